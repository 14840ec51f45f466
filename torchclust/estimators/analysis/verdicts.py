"""Whether clusters are distinct, overlap, or could be one Gaussian: for each pair, and as a whole."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
import torch

from ...inference.data.design import Design, components
from ...inference.partition.gaps import Gaps, measure_gaps, needed_gap
from ...inference.partition.views import FEATURE_COUNTS, most_variable
from ..preparation.covariates import FEWEST_SAMPLES
from ..validation import as_generator, encode_labels, from_numpy, to_numpy
from .evidence import Evidence, Tester
from .samples import filled

MOST_ROWS = 2000
"""Gaps are measured on about this many rows at most, divided evenly among the clusters."""

MOST_SCANNED = 120
"""With more pairs than 16 clusters have, those that a gap parts are not scanned."""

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
        labels[evidence.tested] = evidence.sides
        pairs = _gaps(tester, labels, evidence.tested)[0]
        return Verdicts("distinct" if _mark_decisive(pairs) else "overlapping", *_no_pairs())
    else:
        return Verdicts("none", *_no_pairs())
    distinct = _mark_decisive(pairs)
    if len(pairs) == 1:
        pairs["pvalue_scan"] = evidence.scan_pvalue
        rejected = pd.Series([claims])
    else:
        scanned = pairs[~(pairs["gap"] > pairs["needed"])] if len(pairs) > MOST_SCANNED else pairs
        both = zip(scanned["cluster_a"], scanned["cluster_b"])
        found = tester.pair_pvalues(evidence, ((labels == a) | (labels == b) for a, b in both))
        pairs["pvalue_scan"] = pd.Series(found, scanned.index, float)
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
    design = Design.of(x, tester.covariates_of(rows))
    points = most_variable(design.residuals(x), FEATURE_COUNTS[0])
    scores = torch.mul(*components(points)) if points.any() else points[:, :1]
    gaps = measure_gaps(scores, from_numpy(codes[rows]).to(device), len(names), design)
    widths, margins, spreads, freedom = (to_numpy(getattr(gaps, each.name)) for each in fields(Gaps))
    first, second = np.triu_indices(len(names), 1)
    sizes, counts = np.bincount(codes), np.rint(freedom[first] + freedom[second]).astype(int) + 2
    measured = np.isfinite(widths[first, second]) & (counts > 2)
    pairs = {
        "cluster_a": names[first],
        "cluster_b": names[second],
        "n_a": sizes[first],
        "n_b": sizes[second],
        "gap": np.where(measured, widths[first, second], np.nan),
        "needed": [needed_gap(count, len(names) - 1) if own else np.nan for count, own in zip(counts, measured)],
    }
    own = codes[rows]
    pair, row = np.nonzero((own == first[:, None]) | (own == second[:, None]))
    a, b = first[pair], second[pair]
    along = np.where(own[row] == b, margins[row, a], -margins[row, b]) / spreads[a, b]
    positions = {
        "cluster_a": names[a],
        "cluster_b": names[b],
        "sample": samples.data.index.to_flat_index()[rows[row]],
        "cluster": labels[rows[row]],
        "position": np.where(measured[pair], along, 0.0),
    }
    return pd.DataFrame(pairs).infer_objects(), pd.DataFrame(positions).infer_objects()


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
