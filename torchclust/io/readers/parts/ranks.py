"""Tables that stack the ranks of a taxonomy, and so count each read once for every rank."""

from __future__ import annotations

import numpy as np

from ..notes import listed, report
from ..table import Table

_JUDGED_SAMPLES = 20
_NESTED = 0.3
"""A table is stacked if this share of its features lie under another."""
_ROUNDING = 0.02


def without_higher_ranks(table: Table) -> Table:
    """Drop each feature that holds the sum of others, as 'a' does of 'a|b' and 'a|c'. The samples are in rows."""
    names, joined = table.columns.names, "".join(table.columns.names)
    mark = max("|;", key=joined.count)
    if joined.count(mark) < _NESTED * len(names):
        return table
    places = {name: place for place, name in enumerate(names) if name}
    parents = np.array([places.get(name.rpartition(mark)[0], -1) for name in names])
    if (nested := parents >= 0).mean() < _NESTED:
        return table
    part = np.nan_to_num(table.values[:: max(len(table.values) // _JUDGED_SAMPLES, 1)])
    higher = np.isin(np.arange(len(names)), parents)
    sums = np.array([np.bincount(parents[nested], row[nested], len(names)) for row in part])[:, higher]
    if sums.any() and (part[:, higher] >= (1 - _ROUNDING) * sums)[sums != 0].mean() > 0.95:
        report(
            f"Dropped {higher.sum()} features that sum up those below them, so that nothing is counted at every rank: "
            f"{listed(names[higher])}. The deepest rank was kept."
        )
        return table.without_columns(higher)
    if mark == "|":
        report(
            f"{nested.sum()} features are named as parts of others, such as {listed(names[nested], 1)}, so a read may "
            "be counted at every rank. All were kept; --set-aside '*|*' leaves the parts out."
        )
    return table
