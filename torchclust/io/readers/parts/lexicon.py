"""Whether a list of names looks like one of samples or one of features."""

from __future__ import annotations

import re

import numpy as np

STRONG, WEAK = 5, 2
"""The weight of names from a known catalogue or with a telling word, and of those with only a telling letter."""

_JUDGED_NAMES = 600
_LONGEST_NAME = 200

_SAMPLE = re.compile(
    r"^(TCGA|TARGET|GTEX|ACH|MB|C3[LN])[-._][0-9A-Z]{2}|^(GSM|[SED]R[RXS]|SAM[NED]A?|HG0|NA[12])\d{3}|"
    r"(^|[-_.:])[ACGT]{12,}([-_.]\w+)?$|"
    r"(?i:\.(bam|sam|cram|cel|fastq|fq|idat|raw|mzx?ml|cdf|wiff|nii|png|jpe?g|tiff?|wav)(\.gz)?$)|"
    r"(?i:(?<![a-z])(sample|patient|subj(ect)?|sub|donor|participant|person|individual|mouse|animal|specimen|"
    r"case|control|ctrl|tumou?r|normal|healthy|(un)?treated|replicate|cell|doc|image|obs)[ _.-]?[a-z]?\d)|"
    r"(?i:[ _.-]rep[ _.-]?\d+$)"
)
_SAMPLE_LETTER = re.compile(r"^([Ss]|P|[Pp][Tt]|[Ww][Tt]|[Kk][Oo]|[Qq][Cc])[ _.-]?\d{1,4}$")
_FEATURE = re.compile(
    r"^ENS[A-Z]*[GTPE]\d{9}|_(at|st)$|^(ILMN_|cg|rs|FBgn|WBGene|HMDB|LOC|[NX][MRP]_|GO:|A_\d\d_P)\d{3}|"
    r"^[a-z]{3}[-._](mi[rR]|let)|^miR-|^AT[1-5]G\d{5}|^Y[A-P][LR]\d{3}[WC]|^chr[\dXY]+[:_-]\d|^[kd]__|"
    r"^(sp\||tr\|)?([OPQ]\d[A-Z\d]{3}\d|A0A[A-Z\d]{7})([;|-]|$)|^M\d+T\d+|"
    r"^X?\d+\.\d+[_/@]\d[\d.]*$|"
    r"(?i:^(gene|feat(ure)?|probe|protein|peptide|transcript|voxel|pixel|peak|metabolite|compound|marker|snp|otu|asv|"
    r"var(iable)?|attr?(ibute)?|dim|emb(edding)?|pc|roi)[ _.-]?\d+$)"
)
_FEATURE_LETTER = re.compile(r"^[gfG][ _.-]?\d+$")
_VARIABLE = re.compile(r"^x[ _.-]?\d+$")
"""Over columns these are variables. Down the rows they are as often points."""
_SPECTRAL = re.compile(r"^X?\d+\.\d{2,}(-\d[\d.]*)?$")
_FEWEST_SPECTRAL = 50
"""Many decimal numbers over columns are masses, shifts or wavelengths. A few may be times or doses."""

_GENE_FAMILY = re.compile(
    r"(ABC[A-G]|ADAM(?:TS)?|AKR|ALDH|ANKRD|ARHG[AE][PF]|ATP|BCL|CACN[A-Z]|CASP|CCDC|CC[LR]|CCN[A-E]|CD[HKC]?|CLDN|COL|COX|"
    r"CXC[LR]|CYP|DDX|DNAJ[ABC]|EIF|ERBB|FAM|FBX[LOW]|FGFR?|FOX[A-Z]|GATA|GPR|HIST|HOX[A-D]|HSP[ABDE]?|IGF|IL|ITG[AB]|"
    r"KCN[A-Z]|KIAA|KIF|KLHL|KRT|LINC|LRRC|MAPK?|MIR|MMP|MRP[LS]|MY[HLO]|NDUF[A-Z]|OR|PIK|PPP|PSM[A-E]|RAB|RBM|RNF|RP[LS]|"
    r"SERPIN[A-I]|SLC|SMAD|SNOR[AD]|SOX|STAT|TMEM|TNFR?SF|TP|TRIM|UBE|USP|WDR|WNT|ZBTB|ZFP|ZNF|BRCA|AKT|ESR|MKI|NOTCH|"
    r"AC[A-Z]{1,3}|AD[A-Z]{1,3})\d[A-Z\d]{0,5}|(C\d+ORF\d+|HLA-\w+|MT-\w+|\d{7}[A-Z]\d\dRIK|A1BG|A1CF|A2M|A2ML1|AAAS|AACS|"
    r"AADAC|AAK1|AAMP|AARS1?|ABAT|ACTB|GAPDH|EGFR|MYC|PTEN|KRAS|BRAF|TNF|VEGFA|APOE|PGR|VIM|ALB)"
)
_GENE_SHARE = 0.1
"""A tenth of the names must belong to large gene families, where about a third of all human symbols do."""
_FEWEST_FAMILIES = 3

_MEASUREMENT = re.compile(
    r"(?<![a-z])(age|height|weight|bmi|length|width|depth|area|volume|mass|pressure|[sd]?bp|pulse|rate|temp(erature)?|"
    r"income|score|chol(esterol)?|[hl]dl|insulin|hba1c|waist|ph|density|alcohol|ratio|acid)(?![a-z])|"
    r"[a-z]{3}(ine|ate|ose|itol|erol)(?![a-z])|[(\[](\w{1,4}/\w{1,3}|%|[cmk]m|[mk]g)[)\]]$",
    re.IGNORECASE,
)
_MEASUREMENT_SHARE = 0.3
_FEWEST_MEASUREMENTS = 3


def likeness(names: np.ndarray, across: bool) -> tuple[int, int]:
    """Return how strongly names suggest samples, and how strongly features. `across` says that they head columns."""
    judged = [name[-_LONGEST_NAME:] for name in names[:: max(len(names) // _JUDGED_NAMES, 1)] if name]

    def most(pattern: re.Pattern[str]) -> bool:
        return sum(bool(pattern.search(name)) for name in judged) > len(judged) / 2

    samples = STRONG if most(_SAMPLE) else WEAK * most(_SAMPLE_LETTER)
    catalogued = most(_FEATURE) or (not samples and (_are_genes(judged) or _are_measurements(judged)))
    spectral = len(names) >= _FEWEST_SPECTRAL and most(_SPECTRAL)
    hinted = most(_FEATURE_LETTER) or (across and (most(_VARIABLE) or spectral))
    return samples, STRONG if catalogued else WEAK * hinted


def _are_genes(names: list[str]) -> bool:
    matches = [_GENE_FAMILY.fullmatch(re.split(r"[|; _]", name.upper())[0]) for name in names]
    families = [match[1] or match[2] for match in matches if match]
    return len(families) >= _GENE_SHARE * len(names) and len(set(families)) >= _FEWEST_FAMILIES


def _are_measurements(names: list[str]) -> bool:
    """Samples may be named for a treatment, as in glucose_1, but such names share their words."""
    found = [name for name in names if _MEASUREMENT.search(name)]
    stems = {re.sub(r"[\d\W_]+[a-z]?$", "", name.lower()) for name in found}
    return len(stems) >= max(_MEASUREMENT_SHARE * len(names), _FEWEST_MEASUREMENTS, 0.6 * len(found))


_DATE = re.compile(
    r"\d{1,2}[-. /](feb|mar|mrz|apr|sept?|oct|okt|nov|dec|dez)([-. /]\d{2,4})?|"
    r"(feb|mar|mrz|sep|oct|okt|dec|dez)[-. /]\d\d|"
    r"\d{4}-\d\d-\d\d( 00:00:00)?|\d{1,2}/\d{1,2}/\d{4}",
    re.IGNORECASE,
)


def dates_among(names: np.ndarray) -> list[str]:
    """Return the few names that a spreadsheet made into dates. Where most are dates, they are meant to be."""
    dates = [name for name in names if _DATE.fullmatch(name)]
    return dates if len(dates) < len(names) / 2 else []
