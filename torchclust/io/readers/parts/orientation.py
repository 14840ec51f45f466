"""Which axis holds the samples. The names on both axes vote, and the shape and the values break ties."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats

from ....estimators.headings import OF_SAMPLES
from ..notes import Unreadable, listed, report
from ..table import Table
from .lexicon import STRONG, WEAK, likeness
from .measures import has_blocks, has_sure_measures
from .names import FEATURE_CORNER, MOSTLY_OF_FEATURES, OF_FEATURES, SAMPLE_CORNER, UNCOUNTED, are_units

OTHER = {"rows": "columns", "columns": "rows"}

_HEADING_OF_FEATURES, _HEADING_OF_SAMPLES = 4, 3
"""'Sample' in the corner counts for less than 'gene', since it often heads the row of names and not the column."""
_CLOSE = 0.75
"""A vote is in doubt if the losing side has more than this share of the winner's weight."""
_TALL_ROWS, _TALL_RATIO = 300, 3
_SURELY_TALL_ROWS = 1000
"""This library's data seldom has so many samples, and never with so few features."""
_JUDGED_SIDE = 300
_LEVEL_SHARE, _LEVEL_RATIO = 0.4, 8
"""Features differ in level far more than samples do: they explain this much of the ranks' variance, and this many
times what the other axis explains."""
_LEANING_SHARE, _LEANING_RATIO = 0.04, 2
"""Less is enough to bear out a tall shape. The features of four in five corpus sets reach this."""


class Vote(NamedTuple):
    """One sign of where the samples are."""

    samples_in: str
    weight: int
    reason: str


def orientation(table: Table) -> str:
    """Return the axis of the samples, or ask if the signs are missing or disagree."""
    n_rows, n_columns = table.values.shape
    tall = table.rows.named and n_rows >= max(_TALL_ROWS, _TALL_RATIO * n_columns)
    surely_tall = n_rows >= max(_SURELY_TALL_ROWS, _TALL_RATIO * n_columns)
    levels = _levels(table.values) if table.rows.named or surely_tall else _Levels()
    by_values = levels.samples_in()
    votes = [vote for vote in _votes(table) if vote.weight]
    if not votes:
        if not tall and not (by_values == "columns" and n_rows > n_columns):
            return "rows"
        if tall and _are_coordinates(table, levels):
            return "rows"
        if by_values == "rows" and not surely_tall:
            return "rows"
        if tall and by_values != "rows" and (surely_tall or levels.lean_to_columns()):
            return "columns"
        raise _question(table, "The names on neither axis show it")
    weights = {side: sum(vote.weight for vote in votes if vote.samples_in == side) for side in OTHER}
    weights["columns"] += tall
    weights["rows"] += WEAK * (n_columns >= max(_TALL_ROWS, _TALL_RATIO * n_rows))
    if by_values:
        weights[by_values] += 1
    winner = max(weights, key=weights.__getitem__)
    if weights[OTHER[winner]] > _CLOSE * weights[winner]:
        reasons = {vote.samples_in: vote.reason for vote in sorted(votes, key=lambda vote: vote.weight)}
        signs = [reasons.get(side, "the shape and the values suggest " + side) for side in OTHER]
        raise _question(table, f"The signs disagree: {signs[0]}, but {signs[1]}")
    return winner


def _are_coordinates(table: Table, levels: _Levels) -> bool:
    """Named rows over columns that have at most a number, with both signs and no levels of their own: embeddings."""
    names = table.columns.names
    numbered = not table.columns.named or list(names) == list(map(str, range(len(names))))
    return numbered and not levels.amounts and not levels.lean_to_columns()


def report_orientation(samples_in: str, table: Table) -> None:
    """Say what was assumed. `table` has its samples in rows."""
    other, (n_samples, n_features) = OTHER[samples_in], table.values.shape
    report(
        f"Assumed that samples are in {samples_in}: {n_samples} samples ({listed(table.rows.names[:4])}) of "
        f"{n_features} features. If not, give --samples-in {other} (samples_in={other!r})."
    )


def _question(table: Table, why: str) -> Unreadable:
    return Unreadable(
        f"Are the samples its {len(table.rows.names)} rows ({listed(table.rows.names[:4])}) or its "
        f"{len(table.columns.names)} columns ({listed(table.columns.names[:4])})? {why}. Give --samples-in rows or "
        "--samples-in columns (samples_in=)."
    )


def _votes(table: Table) -> Iterator[Vote]:
    of_samples, of_features = SAMPLE_CORNER.search(table.corner), FEATURE_CORNER.search(table.corner)
    if of_samples and not (of_features and re.search(r"[\\/]", table.corner)):
        yield Vote("rows", _HEADING_OF_SAMPLES, f"the rows are headed {table.corner!r}")
    elif of_features and not of_samples:
        yield Vote("columns", _HEADING_OF_FEATURES, f"the rows are headed {table.corner!r}")
    for side, axis in (("rows", table.rows), ("columns", table.columns)):
        if axis.named:
            samples, features = likeness(axis.names, across=side == "columns")
            yield Vote(side, samples, f"the {side} are named like samples")
            yield Vote(OTHER[side], features, f"the {side} are named like features")
        edges = [*axis.names[:10], *axis.names[-10:]]
        if any(map(UNCOUNTED.fullmatch, edges)):
            yield Vote(OTHER[side], 2 * STRONG, f"the {side} include a read counter's summaries")
        # What is said about this axis stands among the other's names, or beside them as text.
        across = table.columns if side == "rows" else table.rows
        headings = [*axis.notes, *across.names[:10], *across.names[-3:]]
        if found := [name for name in headings if name in OF_FEATURES]:
            yield Vote(OTHER[side], _HEADING_OF_FEATURES, f"the {side} have a {found[0]!r}")
        elif any(are_units(*note) for note in axis.notes.items()) and side == "columns":
            yield Vote("rows", _HEADING_OF_FEATURES, "the columns have units")
        elif found := [name for name in headings if name in OF_SAMPLES]:
            yield Vote(side, _HEADING_OF_SAMPLES, f"the {side} have a {found[0]!r}")
        if found := [name for name in headings if name in MOSTLY_OF_FEATURES]:
            yield Vote(OTHER[side], WEAK, f"the {side} have a {found[0]!r}")
    if has_blocks(table.columns.names) or has_sure_measures(table.columns.names):
        yield Vote("columns", _HEADING_OF_SAMPLES, "the columns repeat their names for several measures")


class _Levels(NamedTuple):
    """The share of the ranks' variance that each axis explains, and whether no value is negative."""

    of_rows: float = 0.0
    of_columns: float = 0.0
    amounts: bool = False

    def samples_in(self) -> str | None:
        """Return the axis of the samples, if the other one alone differs much in level."""
        if self.of_columns > max(_LEVEL_SHARE, _LEVEL_RATIO * self.of_rows):
            return "rows"
        # Clusters of centred values can differ in every feature at once, so only amounts show that rows are features.
        if self.of_rows > max(_LEVEL_SHARE, _LEVEL_RATIO * self.of_columns) and self.amounts:
            return "columns"
        return None

    def lean_to_columns(self) -> bool:
        """Say whether the rows differ in level more than the columns do."""
        return self.of_rows > max(_LEANING_SHARE, _LEANING_RATIO * self.of_columns)


def _levels(values: np.ndarray) -> _Levels:
    if sparse.issparse(values) or min(values.shape) < 3:
        return _Levels()
    part = values[:: max(len(values) // _JUDGED_SIDE, 1), :: max(values.shape[1] // _JUDGED_SIDE, 1)]
    seen = ~np.isnan(part)
    if len(np.unique(part[seen])) < 3:
        return _Levels()
    ranks = np.zeros(part.shape)
    ranks[seen] = stats.zscore(stats.rankdata(part[seen]))
    # Chance alone gives the means of m values a variance of 1/m.
    of_rows, of_columns = (max((ranks.mean(axis) ** 2).mean() - 1 / part.shape[axis], 0) for axis in (1, 0))
    return _Levels(of_rows, of_columns, part[seen].min() >= 0)
