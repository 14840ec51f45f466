"""Whether clusters are distinct, overlap, or could be one Gaussian: for each pair, and as a whole."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from ...inference.data.design import Design, components
from ...inference.partition.gaps import measure_gaps
from ...inference.partition.views import FEATURE_COUNTS, most_variable
from ..preparation.covariates import FEWEST_SAMPLES
from ..validation import as_generator, encode_labels, from_numpy, to_numpy
from .evidence import Evidence, Tester
from .samples import filled

MOST_ROWS = 2000
"""Gaps are measured on about this many rows at most, divided evenly among the clusters."""

COLUMNS = ["cluster_a", "cluster_b", "n_a", "n_b", "verdict", "gap", "needed", "pvalue_scan", "decisive"]


@dataclass(frozen=True)
class Verdicts:
    """The verdict on an analysis, and what it rests on. `Analysis` describes the fields."""

    verdict: str
    pairs: pd.DataFrame
    positions: pd.DataFrame


def judge(tester: Tester, evidence: Evidence, labels: np.ndarray) -> Verdicts:
    """Judge the (n,) clusters. If there is one alone, judge the split that the test found, and list no pair."""
    claims = evidence.significant and len(labels) >= FEWEST_SAMPLES
    if len(set(labels)) > 1:
        pairs, positions = _gaps(tester, labels, np.flatnonzero(~tester.samples.outlying))
    elif claims:
        labels = np.zeros(len(labels), dtype=np.int64)
        labels[evidence.rows] = evidence.sides
        pairs = _gaps(tester, labels, evidence.rows)[0]
        return Verdicts("distinct" if _mark_decisive(pairs) else "overlapping", *_no_pairs())
    else:
        return Verdicts("none", *_no_pairs())
    distinct = _mark_decisive(pairs)
    if len(pairs) == 1:
        pairs["pvalue_scan"] = evidence.scan_pvalue
        rejected = pd.Series([claims])
    else:
        both = zip(pairs["cluster_a"], pairs["cluster_b"])
        pairs["pvalue_scan"] = tester.pair_pvalues(evidence, ((labels == a) | (labels == b) for a, b in both))
        rejected = pairs["pvalue_scan"] <= tester.alpha
    cases = [np.full(len(pairs), not claims), pairs["gap"] > pairs["needed"], rejected]
    pairs["verdict"] = np.select(cases, ["none", "distinct", "overlapping"], "none")
    return Verdicts("none" if not claims else "distinct" if distinct else "overlapping", pairs[COLUMNS], positions)


def _no_pairs() -> tuple[pd.DataFrame, pd.DataFrame]:
    return pd.DataFrame(columns=COLUMNS), pd.DataFrame(
        columns=["cluster_a", "cluster_b", "sample", "cluster", "position"]
    )


def _gaps(tester: Tester, labels: np.ndarray, rows: np.ndarray) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a row per pair of clusters, and a row per pair and sample, among the given rows."""
    samples, device = tester.samples, tester.options["device"]
    codes, names = encode_labels(labels)
    if len(rows) > MOST_ROWS:
        generator = as_generator(tester.options["random_state"], device)
        rows = rows[to_numpy(torch.randperm(len(rows), generator=generator, device=device))]
        rows = np.sort(rows[pd.Series(rows).groupby(codes[rows]).cumcount() <= MOST_ROWS // len(names)])
    x = from_numpy(filled(samples.data.iloc[rows])).to(device).double()
    points = most_variable(Design.of(x).residuals(x), FEATURE_COUNTS[0])
    # Every pair then decomposes scores, which are no wider than they are many.
    if len(names) > 2 and 2 * len(points) <= points.shape[1] and points.any():
        points = torch.mul(*components(points))
    pairs, sizes = list(itertools.combinations(range(len(names)), 2)), np.bincount(codes)
    places = {pair: own for pair in pairs if len(own := np.flatnonzero(np.isin(codes[rows], pair)))}
    subsets = [tester.subset(own, rows) for own in places.values()]
    gaps = measure_gaps(points, from_numpy(codes[rows]).to(device), subsets, len(names) - 1, tester.options["progress"])
    measured = {pair: {"gap": gap.width, "needed": gap.needed} for pair, gap in zip(places, gaps)}
    records = [
        {"cluster_a": names[a], "cluster_b": names[b], "n_a": sizes[a], "n_b": sizes[b], **measured.get((a, b), {})}
        for a, b in pairs
    ]
    own = rows[np.concatenate(list(places.values()))]
    first, second = names[np.repeat(list(places), list(map(len, places.values())), 0)].T
    positions = {
        "cluster_a": first,
        "cluster_b": second,
        "sample": samples.data.index.to_flat_index()[own],
        "cluster": labels[own],
        "position": to_numpy(torch.cat([gap.positions for gap in gaps])),
    }
    return pd.DataFrame(records), pd.DataFrame(positions).infer_objects()


def _mark_decisive(pairs: pd.DataFrame) -> bool:
    """Mark the closest pair across the clearest division of the clusters in two, and say whether it is distinct.

    Joining the closest pairs first, that pair is the one which joins the last two sets. Clusters that are too
    small to measure play no part.
    """
    margins = (pairs["gap"] / pairs["needed"]).dropna().sort_values(kind="stable")
    ends, names = pd.factorize(pairs.loc[margins.index, ["cluster_a", "cluster_b"]].to_numpy().ravel())
    sets, decisive = np.arange(len(names)), None
    for row, (first, second) in zip(margins.index, ends.reshape(-1, 2)):
        if sets[first] != sets[second]:
            sets[sets == sets[first]], decisive = sets[second], row
    pairs["decisive"] = pairs.index == decisive
    return decisive is not None and bool(margins[decisive] > 1)
