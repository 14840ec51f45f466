"""Which columns of a sample sheet the clusters follow."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...inference.significance.association import association
from ..preparation.auto import plain_number
from ..preparation.sheets import amounts, categories, holds_amounts
from ..validation import encode_labels
from .survival import Survival, censored_times

STRONG = 0.5
"""Clusters follow a column from this strength on, if chance seldom gives as much."""

MOST_DESCRIBED = 6
"""The clusters whose typical value is given."""

MOST_COUNTED = 30
"""The values of a category that get a column in its table of counts."""

CENSORED = "censored time"

COLUMNS = ["annotation", "kind", "n_samples", "strength", "pvalue", "follows", "detail"]


def associate(
    sheet: pd.DataFrame, labels: np.ndarray, alpha: float, seed: int, survival: Survival | None = None
) -> pd.DataFrame:
    """Return a row per column of the sheet, those that the (n,) clusters follow first.

    A censored time is no plain amount, so it gets the log-rank test of `survival`, or none.
    """
    records, told = [], dict[str, dict[str, Any]]()
    for time, event in censored_times(sheet).items():
        example = f"survival=({time!r}, {event or 'EVENT'!r}) (--survival {time} {event or 'EVENT'})"
        told[time] = {
            "kind": CENSORED,
            "detail": f"It seems to be a censored time. For the log-rank test, give {example}.",
        }
    if survival is not None:
        count = survival.clusters["n_samples"].sum()
        detail = f"The log-rank test, with the events in {survival.event!r}."
        told[survival.time] = {"kind": "survival", "n_samples": count, "pvalue": survival.pvalue, "detail": detail}
    for name, column in sheet.items():
        if survival is None or name != survival.event:
            found = told.get(name) or _compare(column, labels, alpha, np.random.default_rng(seed))
            records.append({"annotation": name, "follows": False, "n_samples": column.notna().sum()} | found)
    table = pd.DataFrame(records, columns=COLUMNS).astype({"strength": float, "pvalue": float, "follows": bool})
    return table.sort_values(["follows", "strength"], ascending=False, kind="stable", ignore_index=True)


def crosstabs(sheet: pd.DataFrame, labels: np.ndarray) -> dict[str, pd.DataFrame]:
    """Count the samples of each of the (n,) clusters by each column of categories, with its rarest values together."""
    tables = {}
    for name, column in sheet.items():
        if not holds_amounts(column):
            values = categories(column).fillna("(unknown)")
            values = values.where(values.isin(values.value_counts().index[:MOST_COUNTED]), "(others)")
            counts = pd.crosstab(labels, values.to_numpy()).rename_axis(index=None, columns=None)
            counts.insert(0, "cluster", counts.index, allow_duplicates=True)
            tables[str(name)] = counts
    return tables


def _compare(column: pd.Series, labels: np.ndarray, alpha: float, rng: np.random.Generator) -> dict[str, Any]:
    numeric = holds_amounts(column)
    values = amounts(column) if numeric else categories(column)
    seen = values.notna().to_numpy()
    values, (codes, names) = values[seen], encode_labels(labels[seen])
    record = {"kind": "amount" if numeric else "category", "n_samples": len(values)}
    for untestable, why in (
        (values.nunique() < 2, "It has fewer than two values."),
        (not numeric and values.is_unique, "Every sample has a value of its own."),
        (len(names) < 2, "Its samples are all in one cluster."),
    ):
        if untestable:
            return record | {"detail": why}
    strength, pvalue = association(codes, values.rank().to_numpy() if numeric else pd.factorize(values)[0], rng)
    # With few samples even a perfect match has a large p-value, and a batch must not pass for that reason.
    identical = not numeric and values.nunique() == len(names) and np.isclose(strength, 1)
    typical = []
    for code, name in enumerate(names[:MOST_DESCRIBED]):
        own = values[codes == code]
        if numeric:
            middle = own.median()
            shown = column[seen][codes == code].median() if column.dtype.kind in "mM" else plain_number(middle)
            typical.append(f"cluster {name}: median {shown}")
        else:
            shares = own.value_counts(normalize=True)
            typical.append(f"cluster {name}: {shares.iloc[0]:.0%} {shares.index[0]}")
    detail = "; ".join(typical) + "; ..." * (len(names) > MOST_DESCRIBED)
    follows = identical or (strength >= STRONG and pvalue <= alpha)
    return record | {"strength": strength, "pvalue": pvalue, "follows": follows, "detail": detail}
