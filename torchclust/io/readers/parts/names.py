"""The words that tables use for what is not data. Those for annotations of the samples are in `estimators.headings`."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

import numpy as np

from ....estimators.headings import LONGEST_HEADING, OF_SAMPLES, Vocabulary, plain

NAME_COLUMN = re.compile(
    r"|#|unnamed: 0|index|iid|row\.?names|id_ref|"
    r"(entrez[ _.]?)?(sample|gene|probe|probeset|feature|patient|subject|cell|row)?"
    r"s?[ _.]?(id|name|symbol)?",
    re.IGNORECASE,
)
"""The heading of a column of names."""

FEATURE_CORNER = re.compile(
    r"gene(?!r)|probe|feature|id_ref|transcript|protein|voxel|hugo|ensembl|entrez|symbol|mirna|metabolite|compound|"
    r"peptide|composite.element|^sequence|(?<![a-z])(otu|asv|taxon|snp|cpg|m/?z|mass.rt)",
    re.IGNORECASE,
)
SAMPLE_CORNER = re.compile(r"sample|patient|subject|cell|participant|donor|specimen|barcode", re.IGNORECASE)
"""Words in the heading over the rows' names that say what the rows are."""

_IDENTIFIES_FEATURES = (
    r"(entrez|ncbi|ensembl|hugo|hgnc|mgi|refseq|uniprot|unigene|locuslink|kegg|hmdb|pubchem|chebi)[a-z]*|"
    r"(gene|probe|probeset|transcript|protein|feature|peak|compound|metabolite|locus)"
    r"(ids?|names?|symbols?|title|description|accession(number)?|(bio)?type|length|start|end)(bp)?|"
    r"symbol|chr|chrom|chromosome(name)?|seqnames?|strand|cytoband|biotype|gweight|"
    r"(row|average)?(mz|retentiontime|rt)(min|max|med)?|taxonomy|fastaheaders"
)
OF_FEATURES = Vocabulary(_IDENTIFIES_FEATURES)
"""Headings that only a list of features has."""

MOSTLY_OF_FEATURES = Vocabulary(r"accession|description|annotation|sequence|formula|pathway")
"""Headings that a list of features has more often than one of samples."""

FEATURE_NOTE = Vocabulary(
    rf"{_IDENTIFIES_FEATURES}|(tx|cds|chrom|genomic)?(start|end|stop|pos|position|coordinate)(pos|position|bp)?|"
    r"(eff|effective|exon|exonic|merged|sequence)?length(bp|kb)?|width|mapinfo|(percent(age)?)?gc(content|percent)?|"
    r"mass|(mol|molecular)weight(kda)?|mwkda|charge|n?(unique)?peptides|npeaks|(row|alignment)?id|index|idx|unnamed0|"
    r"basemean|aveexpr|log(2|10)?(fc|foldchange|cpm)|foldchange|lfcse|stat|score|fdr|padj|(adj)?[pq]val(ue)?|"
    r"detectionp(val|value)?\d*|\w+(pvalue|padj|qvalue|log2?fc|foldchange)|(sequence)?coverage|psms?|aas|calcpi"
)
"""Headings of what is said about each feature. No sample has such a name."""

COMPARISON = Vocabulary(r"\w*ratio|(mean|average|avg|median|stdev)\w+|\w+(mean|average|avg|median|stdev)")
"""Headings of figures worked out from some of the samples. Where most headings are such, they are the samples."""

IDENTIFIER = re.compile(r"(?i:(?<![^\W_])(id|otu|asv))$|[a-z](ID|Id)$")
"""The end of a heading over identifiers, which may be numbers."""

SUMMARY = Vocabulary(
    r"(grand|row|col|column)?(totals?|sums?|summe|means?|average|avg|median|sd|stdev|std|variance)|"
    r"(max|plate)?[lu]?lo[dq]|limitof(detection|quanti[a-z]+)|detectionlimit|missing(data|values?)?(freq|frequency|rate)"
)
"""Headings of a row or column that sums up the others, or gives their limits."""

UNCOUNTED = re.compile(
    r"(X?__)?(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)|"
    r"N_(unmapped|multimapping|noFeature|ambiguous)|Unassigned_[A-Z]\w+"
)
"""The rows in which HTSeq, STAR and featureCounts count the reads that went to no gene."""

_UNIT = re.compile(
    r"[(\[]?("
    r"[numck\u00b5\u03bcpfd]?(g|l|m|mol|s|v|hz|pa|eq|u|iu)[23\u00b2\u00b3]?|.+/.+|%|\u00b0.|mmhg|pp[mb]|a\.?u\.?|bpm|min|h|"
    r"years?|yrs?|days?|counts?|reads|tpm|[fr]pkm|cpm|log2?|ratio|units?|score|intensity|k?da|kcal|"
    r"numeric|number|num|continuous|float\d*|double|real|int(eger)?\d*|<(dbl|int)>"
    r")[)\]]?",
    re.IGNORECASE,
)


def matching(names: Iterable[str], patterns: Collection[str]) -> np.ndarray:
    """Return a mask of the names that the user gave, where '*' stands for any text."""
    given = re.compile("|".join(".*".join(map(re.escape, each.split("*"))) for each in patterns), re.DOTALL)
    return np.array([bool(patterns and given.fullmatch(name)) for name in names], dtype=bool)


def are_units(heading: str, cells: np.ndarray) -> bool:
    """Say whether a row under the header gives units or types. 'M' and 'F' or 'S' and 'L' alone are classes."""
    if plain(heading) in ("unit", "units", "uom", "dtype", "datatype"):
        return True
    filled = [str(cell) for cell in cells[:200] if cell]
    known = [cell for cell in filled if len(cell) <= LONGEST_HEADING and _UNIT.fullmatch(cell)]
    letters = all(len(cell) == 1 and cell.isupper() for cell in known)
    return heading not in OF_SAMPLES and len(known) > len(filled) * 0.6 and not letters
