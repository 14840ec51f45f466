"""The page and the tables of a replication."""

from __future__ import annotations

from functools import partial

import pandas as pd

from .. import plot
from ..estimators.cohorts.replication import replication_headline
from ..io.results import REPLICATION
from ..io.writing import csv_text
from .pages import figure, page
from .record import Run

MARKERS_PER_CLUSTER = 10
"""The markers that the page lists for each cluster. The CSV file has all."""


def texts(table: pd.DataFrame, run: Run) -> dict[str, str]:
    """Return every file for the result of `replicate`, by name."""
    markers, caption = (
        pd.DataFrame(table.attrs["markers"]),
        "Each cluster's markers. Those on the dashed line recur in full.",
    )
    shown = markers.rename(columns={"fitted": "first cohort", "new": "new cohort"}).groupby("cluster", sort=False)
    report = page(
        "replication.html",
        title=f"Replication in {run.name or 'another cohort'}",
        headline=replication_headline(table),
        verdict="distinct" if table["replicates"].all() else "overlapping" if table["replicates"].any() else "none",
        facts=table.attrs,
        notes=run.notes or [table.attrs["note"]] * bool(table.attrs["note"]),
        clusters=table.rename(columns={"pvalue": "p"}),
        figures={"markers": [figure(caption, partial(plot.replication, table))] if len(markers) else []},
        markers=[(name, own.drop(columns="cluster").head(MARKERS_PER_CLUSTER)) for name, own in shown],
    )
    return dict(zip(REPLICATION, (csv_text(table), csv_text(markers), report)))
