"""Finding, in the columns' names, the same samples under several measures: 'A.Signal', 'A.Pval', 'B.Signal', ..."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....estimators.headings import plain

BEST_FIRST = (
    "LFQ intensity",
    "MaxLFQ intensity",
    "Reporter intensity corrected",
    "Reporter intensity",
    "Ratio H/L normalized",
    "iBAQ",
    "Intensity",
    "Abundances normalized",
    "Abundance",
    "PG Quantity",
    "AVG Signal",
    "expected count",
    "est counts",
    "NumReads",
    "raw counts",
    "read counts",
    "read count",
    "counts",
    "count",
    "TPM",
    "FPKM",
    "RPKM",
    "CPM",
)
"""The well-known measures that can be the data."""
_LESSER = (
    "Ratio H/L",
    "Ratio H/L count",
    "Ratio H/L iso-count",
    "Ratio H/L variability",
    "Reporter intensity not corrected",
    "Reporter intensity count",
    "iBAQ peptides",
    "MS/MS count",
    "Spectral count",
    "Unique spectral count",
    "Total spectral count",
    "Unique intensity",
    "Total intensity",
    "Peptides",
    "Unique peptides",
    "Razor unique peptides",
    "Sequence coverage",
    "Detection Pval",
)
_LOOSE = {
    measure: r"[\W_]*".join(re.findall(r"[^\W_]+", measure))
    for measure in sorted(BEST_FIRST + _LESSER, key=len, reverse=True)
}
_ANY = "|".join(_LOOSE.values())
_BEFORE = re.compile(rf"({_ANY})[\W_]+(.+)", re.IGNORECASE)
_AFTER = re.compile(rf"(.+?)[\W_]+({_ANY})\)?", re.IGNORECASE)
BY_PLAIN = {plain(measure): measure for measure in _LOOSE}
_MOST_COLUMNS = 20_000
_LONGEST_NAME = 200


def _word(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\W_])(?:{pattern})(?![^\W_])", re.IGNORECASE)


_AMOUNTS = (
    r"(max)?lfq|(avg|average)[\W_]*beta|beta[\W_]*values?|npx",
    r"normali[sz]ed|corrected",
    r"counts?|reads",
    r"(un)?methylated",
    r"intensity|signal|abundance|quantity|ibaq|expression|concentration|area|height|tpm|[fr]pkm|cpm",
)
"""Words for how much there is of a feature, the best first. No word here is also a usual name for a group."""
_QUALITY = (
    r"(det(ection)?|adj)?[\W_]*[pq][\W_]*val(ue)?s?|detp|detection|fdr|padj|std[\W_]*(err|dev)|stdev|error|n?beads|"
    r"score|prob(ability)?|peptides|psms?|spectral|coverage|depth|flags?|quality"
)
"""Words for how well it was measured."""
_RANKED, _OF_QUALITY = [_word(each) for each in (*_AMOUNTS, "raw")], _word(_QUALITY)
MEASURE_WORD = _word("|".join([*_AMOUNTS, "raw", _QUALITY]))
_SURE = _word(rf"{_AMOUNTS[0]}|(detection[\W_]*)?p[\W_]*val(ue)?|tpm|[fr]pkm")
_REPLICATE = re.compile(r"(rep|r)?[\W_]*(\d+|[a-z])", re.IGNORECASE)
_GAP = re.compile(r"[\W_]+")

BARE = "unmarked"
"""The name of the measure whose columns have only their samples' names."""

Blocks = dict[str, dict[int, str]]
"""Each measure's samples, by their columns' positions."""


def known_blocks(names: np.ndarray) -> Blocks:
    """Return the columns of the well-known measures."""
    blocks: Blocks = defaultdict(dict)
    for position, name in enumerate(names if len(names) <= _MOST_COLUMNS else ()):
        if len(name) > _LONGEST_NAME or plain(name) in BY_PLAIN:
            continue
        if match := _BEFORE.fullmatch(name):
            blocks[BY_PLAIN[plain(match[1])]][position] = match[2]
        elif match := _AFTER.fullmatch(name):
            blocks[BY_PLAIN[plain(match[2])]][position] = match[1]
    return {measure: block for measure, block in blocks.items() if len(block) > 1}


def has_blocks(names: np.ndarray) -> bool:
    """Say whether most names give the same samples under several well-known measures."""
    samples = [plain(sample) for block in known_blocks(names).values() for sample in block.values()]
    return len(samples) > len(names) / 2 and len(set(samples)) <= len(samples) * 0.6


class _Affix(NamedTuple):
    text: str
    leads: bool


def _splits(name: str) -> Iterator[tuple[_Affix, str]]:
    """Yield each way to read a name as a measure and a sample."""
    yield _Affix("", False), name
    for gap in _GAP.finditer(name if len(name) <= _LONGEST_NAME else ""):
        if (head := name[: gap.start()]) and (tail := name[gap.end() :]):
            yield _Affix(head, True), tail
            yield _Affix(tail, False), head


def crossed_blocks(names: np.ndarray) -> Blocks:
    """Return any measures that recur with the same samples, if one of them has a measure's word in it.

    Groups cross with patients in the same way, as in 'P1_tumor' and 'P1_normal', and only those words tell them apart.
    """
    if len(names) > _MOST_COLUMNS or sum(bool(MEASURE_WORD.search(name)) for name in names) < 2:
        return {}
    columns: dict[_Affix, dict[str, int]] = defaultdict(dict)
    for position, name in enumerate(names):
        for affix, sample in _splits(name):
            columns[affix][sample] = position
    columns = {affix: own for affix, own in columns.items() if len(own) > 1}
    seeds = {frozenset(own) for affix, own in columns.items() if MEASURE_WORD.search(affix.text)}
    best: tuple[tuple[int, ...], list[_Affix]] = ((len(names) // 2 + 1,), [])
    for samples in sorted(seeds, key=sorted):
        affixes = [affix for affix, own in columns.items() if samples <= own.keys()]
        if _are_measures([affix.text for affix in affixes]):
            # The reading that explains the most columns, with the most samples, under their fullest names.
            best = max(best, ((len(affixes) * len(samples), len(samples), sum(map(len, samples))), affixes))
    marked = {sample for affix in best[1] if affix.text for sample in columns[affix]}
    return {
        affix.text or BARE: {at: sample for sample, at in columns[affix].items() if affix.text or sample in marked}
        for affix in best[1]
    }


def has_sure_measures(names: np.ndarray) -> bool:
    """Say whether the names cross samples with a measure that only a sample has. Features too have areas and scores."""
    return len(names) <= _MOST_COLUMNS and any(map(_SURE.search, names[:50])) and bool(crossed_blocks(names))


def _are_measures(texts: list[str]) -> bool:
    words = {tuple(match[0].lower() for match in MEASURE_WORD.finditer(text)) for text in texts}
    unknown = [text for text in texts if text and not MEASURE_WORD.search(text)]
    if len(words) < 2 or any(map(_REPLICATE.fullmatch, unknown)):
        return False
    return not unknown or any(map(_OF_QUALITY.search, texts))


def best_measure(measures: list[str]) -> str | None:
    """Return the one among crossed measures that is the data, or None if several are as likely."""

    def rank(measure: str) -> float:
        if _OF_QUALITY.search(measure):
            return np.inf
        if measure == BARE:
            return 0.5
        return next((place for place, word in enumerate(_RANKED) if word.search(measure)), len(_RANKED))

    ranks = [rank(measure) for measure in measures]
    return measures[np.argmin(ranks)] if ranks.count(min(ranks)) == 1 and min(ranks) < np.inf else None
