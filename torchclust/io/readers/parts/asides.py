"""Numbers that are not data: facts about features, the classes of samples, and summaries.

Every function here takes a table with its samples in rows.
"""

from __future__ import annotations

import re

import numpy as np
from scipy import stats

from ....estimators.headings import OF_SAMPLES, RELATIVE, SERIAL, TALLY
from ....estimators.preparation.kinds import observed
from ..notes import counted, listed, report
from ..table import Table, texts
from .names import COMPARISON, FEATURE_NOTE, SUMMARY, UNCOUNTED

_EDGE = 12
"""Notes and summaries stand among this many rows or columns at either end, where a name alone does not show them."""
_JUDGED_FEATURES = 2000
_FEWEST_JUDGED = 30
_ALIKE, _UNLIKE = 0.6, 0.3
"""Samples correlate with the typical sample by more than the first, and a stranger by less than the second."""
_ROUNDING = 0.01


def _edges(size: int) -> list[int]:
    return sorted({*range(min(_EDGE, size)), *range(max(size - _EDGE, 0), size)})


def _numbered(names: np.ndarray) -> np.ndarray:
    return np.array([bool(re.search(r"\d", name)) for name in names])


def empty_rows(table: Table) -> list[int]:
    """Return the positions of the rows that have no value."""
    suspects = np.flatnonzero(np.isnan(table.values[:, 0])).tolist()
    return [index for index in suspects if np.isnan(table.values[index]).all()]


def without_feature_notes(table: Table, side: str, set_aside: tuple[str, ...]) -> Table:
    """Take out the false samples: identifiers, coordinates, lengths and statistics of the features."""
    names = table.rows.names
    found = FEATURE_NOTE.among(names)
    if found.all():
        found[:] = False
    if side == "column" and (derived := COMPARISON.among(names)).sum() < (~found).sum() / 2:
        found |= derived
    found |= np.isin(names, set_aside)
    if side == "column" and table.rows.named:
        found[_strangers(table, found)] = True
    if found.any():
        report(
            f"Set aside {counted(found.sum(), side)} of numbers about the features: "
            f"{listed(names[found], 8)}. Rename any that is a sample."
        )
    return table.without_rows(found)


def _strangers(table: Table, known: np.ndarray) -> list[int]:
    """Return the samples at either end whose name and values are both unlike the others'."""
    names, part = table.rows.names, table.values[:, :: max(table.values.shape[1] // _JUDGED_FEATURES, 1)]
    numbered = _numbered(names)
    suspects = [index for index in _edges(len(names)) if not numbered[index] and not known[index]]
    usual = np.flatnonzero(numbered & ~known)
    if not suspects or len(usual) < max(3, 2 * len(suspects)) or part.shape[1] < _FEWEST_JUDGED:
        return []
    rest = np.nan_to_num(part[usual[:: max(len(usual) // 20, 1)]])
    typical = np.median(rest, axis=0)

    def likeness(values: np.ndarray) -> float:
        with np.errstate(all="ignore"):  # Constant values have no correlation, and so count as neither.
            return float(np.corrcoef(stats.rankdata([np.nan_to_num(values), typical], axis=1))[0, 1])

    def is_identifier(values: np.ndarray) -> bool:
        seen = values[~np.isnan(values)]
        distinct = len(np.unique(seen)) > 0.95 * len(values)
        return distinct and bool((seen == seen.round()).all() and (rest != rest.round()).mean() > 0.5)

    alike = np.median([likeness(sample) for sample in rest]) > _ALIKE
    return [i for i in suspects if is_identifier(part[i]) or (alike and abs(likeness(part[i])) < _UNLIKE)]


def without_sample_notes(table: Table, set_aside: tuple[str, ...]) -> Table:
    """Turn the false features into annotations: classes written as numbers, serial numbers and tallies."""
    names, n_samples = table.columns.names, len(table.values)
    found, identifiers, in_front = np.isin(names, set_aside), [], []
    for index in _edges(len(names)):
        name, seen = names[index], table.values[:, index][~np.isnan(table.values[:, index])]
        n_distinct, whole = len(np.unique(seen)), (seen == seen.round()).all()
        is_class = name in OF_SAMPLES and n_distinct <= (max(n_samples / 2, 2) if whole else 1)
        is_serial = name in SERIAL and whole and (n_distinct == 0 or n_distinct > n_samples / 2)
        is_tally = name in TALLY and whole and (n_distinct == 1 or len(names) > _EDGE)
        found[index] |= is_class or is_serial or is_tally
        if whole and (name in RELATIVE or name in OF_SAMPLES):
            in_front.append(index)
        if whole and n_distinct == n_samples and (name in SERIAL or name in OF_SAMPLES):
            identifiers.append(index)
    for index in in_front:  # These headings are too weak alone, and count in front of another annotation.
        found[index] |= found[index:_EDGE].any()
    identifiers = [index for index in identifiers if found[index]]
    if found.all():
        return table
    for index in np.flatnonzero(found).tolist():
        table.rows.note(names[index], table.values[:, index].astype(float))
    if identifiers and not table.rows.named and not table.strays:
        table.rows.names, table.rows.named = texts(table.values[:, identifiers[0]]), True
    return table.without_columns(found)


def without_footer(table: Table) -> Table:
    """Drop the few rows under the last empty line, if their names or their values show that they are no data.

    This alone takes a table as its file lays it out.
    """
    start = len(table.rows.names) - table.n_apart
    if not table.rows.named or not 0 < table.n_apart <= min(_EDGE, start / 2):
        return table
    names, step = table.rows.names, max(table.values.shape[1] // _JUDGED_FEATURES, 1)
    above, below = table.values[:start, ::step], table.values[start:, ::step]
    numbered = _numbered(names)
    beyond = ((below < np.fmin.reduce(above)) | (below > np.fmax.reduce(above))).mean(1) > 1 / 2
    unlike = numbered[:start].all() & ~numbered[start:]
    footer = SUMMARY.among(names[start:]) | (unlike & beyond)
    if not footer.any() or (numbered[start:] & ~footer).any():
        return table
    report(f"Set aside {counted(table.n_apart, 'row')} under an empty line, as no data: {listed(names[start:], 5)}.")
    return table.without_rows(np.arange(len(names)) >= start)


def without_blanks(table: Table, side: str) -> Table:
    """Drop the rows that have no value, and no name or only a summary's. They come of remarks and totals."""
    names = table.rows.names
    found = np.zeros(len(names), dtype=bool)
    found[[index for index in empty_rows(table) if not names[index] or names[index] in SUMMARY]] = True
    if found.all() or not found.any():
        return table
    report(f"Skipped {counted(found.sum(), side)} with no values and no name of its own: {listed(names[found])}.")
    return table.without_rows(found)


def without_uncounted(table: Table) -> Table:
    """Drop the reads that a counter gave to no gene."""
    names = table.columns.names
    found = np.array([bool(UNCOUNTED.fullmatch(name)) for name in names], dtype=bool)
    if found.any():
        report(f"Dropped {found.sum()} summaries of the read counter, which are no genes: {listed(names[found], 5)}.")
    return table.without_columns(found)


def without_summaries(table: Table, side: str, by_name: bool) -> Table:
    """Drop the rows that sum up the others. With `by_name`, those at the end need not add up to be dropped."""
    names = table.rows.names
    named = [index for index in _edges(len(names)) if names[index] in SUMMARY]
    if not named or len(names) - len(named) < 2:
        return table
    found = np.isin(np.arange(len(names)), named)
    part = table.values[:, :: max(table.values.shape[1] // _JUDGED_FEATURES, 1)]
    with np.errstate(all="ignore"):
        figures = [observed(sum_up, part[~found]) for sum_up in (np.nansum, np.nanmean, np.nanmedian, np.nanstd)]
    for index in named:
        adds_up = any(np.isclose(part[index], figure, rtol=_ROUNDING).mean() > 0.8 for figure in figures)
        found[index] = adds_up or (by_name and all(later in named for later in range(index, len(names))))
    if found.any():
        report(f"Dropped the {side} {listed(names[found])} as a summary of the others. Rename it if it is data.")
    return table.without_rows(found)
