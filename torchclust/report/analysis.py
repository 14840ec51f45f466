"""The page and the tables of an analysis."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex
from matplotlib.ticker import MaxNLocator

from ..estimators import Analysis
from ..estimators.analysis.associations import crosstabs
from ..estimators.mixture.covariance_types import network_names
from ..estimators.validation import encode_labels
from ..io.results import digests
from ..io.writing import csv_text
from ..plot.style import colour
from .pages import page
from .pictures import pictures
from .record import Run, describe, method_of

MOST_SAMPLES, MOST_FEATURES, MOST_PAIRS = 500, 20, 120
"""The rows of the page's tables of samples, of features and of pairs. The CSV files have all."""

MARKERS_PER_CLUSTER, N_BEST_K, MOST_TRACKS = 5, 4, 6
"""The markers that are named for each cluster, the Ks that are listed, and the annotations above the heat map."""


def texts(result: Analysis, run: Run) -> dict[str, str]:
    """Return every file but the model, by name."""
    assert result.record is not None
    record = describe(result, run)
    tables = {name: getattr(result, name) for name in ("clusters", "features", "markers", "by_k", "tests")}
    tables |= {"levels": result.levels.add_prefix("k_"), "signature": result.record.signature_means}
    tables |= {name: own for name in ("pairs", "associations", "blocks") if len(own := getattr(result, name))}
    if network_names(result.model):
        tables["edges"] = result.model.edges()
    if result.survival is not None:
        tables["survival"] = result.survival.curves
    files = {f"{name}.csv": csv_text(table) for name, table in tables.items()}
    summary = json.dumps(record | {"tables": digests(files)}, indent=2, default=str) + "\n"
    return files | {"report.html": _page(result, record, run.name), "summary.json": summary}


def _page(result: Analysis, record: dict[str, Any], name: str | None) -> str:
    assert result.record is not None
    method, sheet, known = method_of(result), result.record.annotations, result.associations
    tracked = known["annotation"][known["strength"].notna()].head(MOST_TRACKS).tolist()
    typical = ~result.clusters["outlier"].to_numpy()
    counts = crosstabs(sheet.loc[typical, tracked], result.labels[typical])
    known = known.assign(detail=known["detail"].mask(known["annotation"].isin(list(counts)), "counted below"))
    columns = ["test", "pvalue_scan", "pvalue_rotation", "pvalue_soft", "cutoff", "significant", "verdict", "kind"]
    columns += ["n_samples", "statistic", "n_sim"] + ["note"] * bool(result.tests["note"].any())
    best = result.by_k.sort_values(["selected", "score"], ascending=False).head(N_BEST_K)
    pairs = result.pairs if len(result.pairs) <= MOST_PAIRS else result.pairs.nsmallest(MOST_PAIRS, "gap")
    selected = result.features[result.features["selected"]]
    return page(
        "analysis.html",
        title=f"Clusters in {name}" if name else f"Clusters in {len(typical)} samples",
        record=record,
        topics=result.record.topics,
        method=method,
        figures=pictures(result, method, sheet[tracked]),
        lines=list(_cluster_lines(result)),
        blocks=result.blocks.filter(["block", "n_samples", "n_features", "kind", "explained", "share", "contributes"]),
        n_pairs=len(result.pairs),
        pairs=pairs.drop(columns="decisive").rename(columns={"n_a": "size_a", "n_b": "size_b"}),
        outliers=result.outlier_table.assign(cluster=result.labels[~typical]),
        associations=known[known["kind"].isin(["amount", "category"])].rename(columns={"pvalue": "p"}),
        crosstabs=counts,
        survival=None if result.survival is None else _at_risk(result.survival),
        by_k=best[["k", "score", "stability", "silhouette", "agreement", "separation", "smallest"]],
        samples=result.clusters.sort_values("confidence", kind="stable").head(MOST_SAMPLES).reset_index(),
        markers=result.markers.groupby("cluster", sort=False).head(MARKERS_PER_CLUSTER),
        features=selected.head(MOST_FEATURES).drop(columns="selected").reset_index(),
        tests=result.tests.filter(columns),
    )


def _cluster_lines(result: Analysis) -> Iterator[dict[str, Any]]:
    """Yield each cluster's colour, size and leading raised markers, or its lowered ones if none is raised."""
    codes, names = encode_labels(result.labels)
    for code, name in enumerate(names if len(names) > 1 else ()):
        own = result.markers[result.markers["cluster"] == name]
        raised = own[own["direction"] == "up"]
        markers = (raised if len(raised) else own)["feature"].head(MARKERS_PER_CLUSTER).tolist()
        words = {"direction": "high" if len(raised) else "low", "markers": markers}
        yield {"name": name, "colour": to_hex(colour(code)), "size": int((codes == code).sum()), **words}


def _at_risk(survival: Any) -> pd.DataFrame:
    """Return the table of clusters, with the samples that are still at risk at a few round times."""
    curves = survival.curves
    times = [time for time in MaxNLocator(5).tick_values(0, curves["time"].max()) if 0 < time <= curves["time"].max()]
    left = {
        f"at risk, {time:g}": survival.clusters["cluster"].map(
            curves[curves["time"] >= time].groupby("cluster")["at_risk"].max()
        )
        for time in times
    }
    table = survival.clusters.assign(**{name: np.nan_to_num(own).astype(int) for name, own in left.items()})
    return table.assign(median=table["median"].astype(object).where(table["median"].notna(), "not reached"))
