"""The words that tables use for what is not data."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

_LONGEST_HEADING = 80


class Vocabulary:
    """Headings that mean one kind of thing, however they are capitalized and punctuated."""

    def __init__(self, pattern: str) -> None:
        self._match = re.compile(pattern).fullmatch

    def __contains__(self, name: str) -> bool:
        return len(name) <= _LONGEST_HEADING and bool(self._match(plain(name)))

    def among(self, names: Iterable[str]) -> np.ndarray:
        """Return a mask of the names that belong."""
        return np.array([name in self for name in names], dtype=bool)


_PUNCTUATION = re.compile(r"[\W_]+")


def plain(name: str) -> str:
    """Keep only letters and digits, in lower case. R turns 'Gene name' into 'Gene.name', and others use '_'."""
    return _PUNCTUATION.sub("", name.lower())


NAME_COLUMN = re.compile(
    r"|#|unnamed: 0|index|row\.?names|id_ref|"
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

_CLASS = (
    r"(sample|patient|cell|tumou?r|cancer|disease|tissue|true|class)?"
    r"(label|class|classe|group|subtype|type|condition|diagnosis|phenotype|status|category|treatment|genotype)"
    r"(s|es|id|label|code)?|(cluster|batch|plate|cohort|site|lane|donor)(id|no|number)?|target|outcome|response|"
    r"sex|gender|stage|grade|tissue|species|replicate|timepoint"
)
OF_SAMPLES = Vocabulary(_CLASS)
"""Headings of the classes that samples fall into."""

SERIAL = Vocabulary(
    r"(sample|patient|subject|case|participant|record|row|animal)?(id|no|nr|number)|idx|index|unnamed0|"
    r"(run|injection)order|samples?|patients?|subjects?"
)
"""Headings of a number that only tells samples apart."""

SUMMARY = Vocabulary(r"(grand|row|col|column)?(totals?|sums?|summe|means?|average|avg|median|sd|stdev|std|variance)")
"""Headings of a row or column that sums up the others."""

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


def are_units(heading: str, cells: np.ndarray) -> bool:
    """Say whether a row under the header gives units or types. 'M' and 'F' or 'S' and 'L' alone are classes."""
    if plain(heading) in ("unit", "units", "uom", "dtype", "datatype"):
        return True
    filled = [str(cell) for cell in cells[:200] if cell]
    known = [cell for cell in filled if len(cell) <= _LONGEST_HEADING and _UNIT.fullmatch(cell)]
    letters = all(len(cell) == 1 and cell.isupper() for cell in known)
    return heading not in OF_SAMPLES and len(known) > len(filled) * 0.6 and not letters
