"""The table of an analysis' tests: the one that decides, and the descriptive ones that stand beside it."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ...inference.significance import Decomposition, draws_for
from ..significance import SigClustResult
from ..significance.pairs import compare_pairs
from ..significance.splits import run_test
from ..validation import encode_labels, from_numpy
from .evidence import Evidence, Tester, at_most, taken

MOST_PAIRED = 8
"""With more clusters than this, their pairs are not tested."""

MOST_PER_CLUSTER = 500
"""Beside the scan, the other tests of a pair take at most this many random rows of each cluster."""

_LOOSE_ALPHA = 0.5  # Descriptive p-values meet no cutoff, so they need none of the draws that Holm's would add.


def tests_table(
    tester: Tester, evidence: Evidence, labels: np.ndarray, verdict: str, pairs: pd.DataFrame
) -> tuple[pd.DataFrame, SigClustResult | None]:
    """Return a row per tested split and per pair of clusters, and the soft test of the first split."""
    records, softs, tree = [], [], evidence.tree
    for node in tree.table[tree.table["tested"]].itertuples():
        rows = np.searchsorted(evidence.rows, tree.members[node.node])
        soft, note = _soft(tester, evidence, rows, tree.splits[node.node], draws_for(node.cutoff, tester.n_sim))
        softs.append(soft)
        records.append(
            {
                "test": f"split of node {node.node}" if node.node else "any clusters",
                "kind": "family-wise" if node.node else "exact",
                "n_samples": len(rows),
                "statistic": node.statistic,
                "pvalue_rotation": node.pvalue,
                "pvalue_soft": np.nan if soft is None else soft.pvalue,
                "cutoff": node.cutoff,
                "significant": node.significant,
                "n_sim": node.n_sim,
                "note": note,
            }
        )
    if evidence.scan is not None:
        records[0] |= {"pvalue_scan": evidence.pvalue, "significant": evidence.significant}
    records[0]["verdict"] = verdict
    left_out = not np.isin(np.flatnonzero(tester.samples.outlying), evidence.rows).all()
    filled = tester.samples.preparation is not None and tester.samples.raw.isna().any(axis=None)
    if evidence.steps or left_out or filled:
        records[0]["kind"] = "approximate"
    if 1 < len(set(labels)) <= MOST_PAIRED:
        records += _pairs(tester, evidence, labels, pairs, left_out)
    return pd.DataFrame(records), softs[0]


def _soft(
    tester: Tester, evidence: Evidence, rows: np.ndarray, sides: np.ndarray, n_sim: int
) -> tuple[SigClustResult | None, str]:
    """The soft test only stands beside the verdict, so what goes wrong with it becomes a note."""
    if tester.samples.covariates is not None:
        return None, "No soft test: it has no null for adjusted rows."
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            data = evidence.data if len(rows) == len(evidence.rows) else Decomposition.of(evidence.data.rows[rows])
            found = run_test(
                data,
                sides,
                "soft",
                n_sim,
                tester.generator(),
                most_whole_rows=evidence.most_whole_rows,
                progress=tester.options["progress"],
            )
        except ValueError as error:
            return None, f"No soft test: {error}"
    return found, " ".join(str(each.message) for each in caught)


def _pairs(
    tester: Tester, evidence: Evidence, labels: np.ndarray, pairs: pd.DataFrame, left_out: bool
) -> list[dict[str, Any]]:
    rows, by_scan = tester.typical if left_out else np.arange(len(labels)), evidence.scan is not None
    if by_scan:
        clusters = (rows[labels[rows] == name] for name in np.unique(labels[rows]))
        rows = np.sort(np.concatenate([at_most(own, MOST_PER_CLUSTER, tester.generator()) for own in clusters]))
    codes, names = encode_labels(labels[rows])
    if not 1 < len(names) < len(rows):
        return []
    methods = ("rotation", "soft") if tester.samples.covariates is None else ("rotation",)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # These p-values are only descriptive, and a failure leaves a note.
        found = compare_pairs(
            from_numpy(taken(tester.values, rows)).to(tester.options["device"]),
            codes,
            names,
            tester.covariates_of(rows),
            {method: tester.generator() for method in methods},
            draws_for((_LOOSE_ALPHA if by_scan else tester.alpha) / math.comb(len(names), 2), tester.n_sim),
            tester.options["progress"],
            most_whole_rows=evidence.most_whole_rows,
        )
    if found["rotation"]["pvalue"].isna().all():
        return []
    judged = pairs.set_index(["cluster_a", "cluster_b"])[["pvalue_scan"] * by_scan + ["verdict"]]
    return [
        {
            "test": f"cluster {pair.group_a} vs {pair.group_b}",
            "kind": "descriptive",
            "n_samples": pair.n_a + pair.n_b,
            "statistic": pair.statistic,
            "pvalue_rotation": pair.pvalue,
            "pvalue_soft": found["soft"]["pvalue"][pair.Index] if "soft" in found else np.nan,
            "n_sim": pair.n_sim,
            "note": pair.note,
            **judged.loc[pair.group_a, pair.group_b],
        }
        for pair in found["rotation"].itertuples()
    ]
