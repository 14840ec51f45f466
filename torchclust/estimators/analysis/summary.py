"""The findings of an analysis, in sentences."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .tables import Description

CONFIDENT = 0.9
"""The confidence from which a sample counts as firmly placed."""

N_LEADERS, N_RUNNERS_UP = 5, 2
"""The features or clusters, and the other numbers of clusters, that are named."""


def describe_pvalue(pvalue: float, n_sim: int) -> str:
    """Return "p = 0.012", and say so when no smaller value was attainable."""
    return f"p = {pvalue:.2g}" + (f", the least that {n_sim} draws can give" if pvalue <= 1 / (1 + n_sim) else "")


def summarize(
    root: pd.Series, clusters: pd.DataFrame, features: pd.DataFrame, description: Description, given: bool
) -> list[str]:
    """Return the sentences for the first row of the tests, the tables, and whether K was given."""
    by_consensus, counts = "pvalue_scan" in root, clusters["cluster"].value_counts()
    lines = [_verdict(root, by_consensus)]
    if len(counts) == 1:
        return lines
    order = counts.sort_index() if by_consensus else counts.sort_index(key=lambda names: names.astype(str))
    sizes = ", ".join(f"cluster {name} has {count}" for name, count in order.items())
    if by_consensus and len(counts) > N_LEADERS:
        sizes = f"they have from {counts.min()} to {counts.max()}"
    reason = "as asked" if given else "chosen by consensus" if by_consensus else "chosen by significance"
    caution = "" if root["significant"] else " They describe the data and may be noise."
    lines.append(f"{len(counts)} clusters, {reason}: {sizes} samples.{caution}")
    if by_consensus:
        lines += _runners_up(description.by_k, given)
    firm = (clusters["confidence"] >= CONFIDENT).sum()
    lines.append(f"{firm} of {len(clusters)} samples have a confidence of at least {CONFIDENT:.0%}.")
    if by_consensus:
        return [*lines, _signature(description, len(features))]
    chosen = features.index[features["selected"]]
    leaders = f", led by {', '.join(map(str, chosen[:N_LEADERS]))}" if len(chosen) else ""
    return [*lines, f"{len(chosen)} of {len(features)} features were selected{leaders}."]


def _verdict(root: pd.Series, by_scan: bool) -> str:
    if by_scan:
        evidence = f"scan test: {describe_pvalue(root['pvalue_scan'], root['n_sim'])}"
        beside = f"; rotation test of the best split in two: p = {root['pvalue_rotation']:.2g}"
    else:
        evidence = f"rotation test: {describe_pvalue(root['pvalue_rotation'], root['n_sim'])}"
        beside = "" if np.isnan(root["pvalue_soft"]) else f"; soft SigClust: p = {root['pvalue_soft']:.2g}"
    if root["significant"]:
        return f"The samples split more clearly than one Gaussian would ({evidence}{beside})."
    return f"There is no evidence of clusters: one Gaussian could give these samples ({evidence}{beside})."


def _runners_up(by_k: pd.DataFrame, given: bool) -> list[str]:
    others = by_k[~by_k["selected"]].nlargest(N_RUNNERS_UP, "score")
    if others.empty:
        return []
    scores = " and ".join(f"K = {row.k} ({row.score:.3f})" for row in others.itertuples())
    own = by_k["score"][by_k["selected"]].iloc[0]
    why = "" if given or own >= others["score"].max() else ", and was preferred because a gap parts all of its clusters"
    return [f"This K scores {own:.3f}{why}. The best of the others {'is' if len(others) == 1 else 'are'} {scores}."]


def _signature(description: Description, n_features: int) -> str:
    names = description.signature
    shown = ", ".join(map(str, names[:N_LEADERS])) + (", ..." if len(names) > N_LEADERS else "")
    return (
        f"A signature of {len(names)} of the {n_features} features ({shown}) reproduces the clusters in "
        f"{description.signature_accuracy:.0%} of samples, out of fold."
    )
