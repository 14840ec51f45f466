"""The tests that stand beside the verdict, and the table of all tests. They run on first use."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..._precision import full_precision
from ..._warnings import held_warnings
from ...inference.significance import Decomposition, draws_for
from ..significance import SigClustResult, SigClustTree
from ..significance.pairs import compare_pairs
from ..significance.splits import run_test
from ..validation import encode_labels, from_numpy
from .evidence import Evidence, Tester, at_most, taken
from .exhibit import Exhibit

MOST_PAIRED = 8
"""With more clusters than this, their pairs are not tested."""


@dataclass
class SideTests:
    """The fields of `Analysis` that the verdict does not use. Each test has the analysis' seed, whenever it runs."""

    tester: Tester
    evidence: Evidence
    labels: np.ndarray
    verdict: str
    pairs: pd.DataFrame
    clustering: Any
    signature: list[int]
    _done: dict[Any, Any] = field(default_factory=dict)

    @full_precision
    def _once(self, key: Any, compute: Callable[[], Any]) -> Any:
        if key not in self._done:
            self._done[key] = compute()
        return self._done[key]

    @property
    def tree(self) -> SigClustTree:
        return self.evidence.tree or self._once("tree", lambda: self.tester.first_split(self.evidence))

    @property
    def soft(self) -> SigClustResult | None:
        return self._soft_at(0)[0]

    @property
    def pvalue_soft(self) -> float:
        return np.nan if self.soft is None else self.soft.pvalue

    @property
    def tests(self) -> pd.DataFrame:
        return self._once("tests", self._table)

    @property
    def exhibit(self) -> Exhibit:
        parts = self.tester.samples, self.clustering, self.labels, self.signature, self.tester.options["random_state"]
        return self._once("exhibit", lambda: Exhibit.of(*parts))

    def _soft_at(self, node: int) -> tuple[SigClustResult | None, str]:
        """Return the soft test of a node's split, and a note on what went wrong with it."""
        tree = self.tree
        rows = np.searchsorted(self.evidence.rows, tree.members[node])
        n_sim = draws_for(tree.table["cutoff"].iloc[node], self.tester.n_sim)
        return self._once(node, lambda: _soft(self.tester, self.evidence, rows, tree.splits[node], n_sim))

    def _table(self) -> pd.DataFrame:
        """Return a row per tested split and per pair of clusters."""
        records, evidence, tree = [], self.evidence, self.tree
        for node in tree.table[tree.table["tested"]].itertuples():
            soft, note = self._soft_at(node.node)
            records.append(
                {
                    "test": f"split of node {node.node}" if node.node else "any clusters",
                    "kind": "family-wise" if node.node else "exact",
                    "n_samples": len(tree.members[node.node]),
                    "statistic": node.statistic,
                    "pvalue_rotation": node.pvalue,
                    "pvalue_soft": np.nan if soft is None else soft.pvalue,
                    "cutoff": node.cutoff,
                    "significant": node.significant,
                    "n_sim": node.n_sim,
                    "note": note,
                }
            )
        decided = {f"pvalue_{evidence.test.name}": evidence.pvalue, "significant": evidence.significant}
        records[0] |= decided | {"verdict": self.verdict, "kind": "exact" if evidence.is_exact else "approximate"}
        if 1 < len(set(self.labels)) <= MOST_PAIRED:
            judged = self.pairs.set_index(["cluster_a", "cluster_b"]).filter(list(records[0]))
            records += _pairs(self.tester, evidence, self.labels, judged)
        return pd.DataFrame(records)


def _soft(
    tester: Tester, evidence: Evidence, rows: np.ndarray, sides: np.ndarray, n_sim: int
) -> tuple[SigClustResult | None, str]:
    """The soft test only stands beside the verdict, so what goes wrong with it becomes a note."""
    if tester.samples.covariates is not None:
        return None, "No soft test: it has no null for adjusted rows."
    with held_warnings() as caught:
        try:
            data = evidence.data if len(rows) == len(evidence.rows) else Decomposition.of(evidence.data.rows[rows])
            found = run_test(
                data,
                sides,
                "soft",
                n_sim,
                tester.generator(),
                most_whole_rows=evidence.test.most_whole_rows,
                progress=tester.options["progress"],
            )
        except ValueError as error:
            return None, f"No soft test: {error}"
    return found, " ".join(map(str, caught))


def _pairs(tester: Tester, evidence: Evidence, labels: np.ndarray, judged: pd.DataFrame) -> list[dict[str, Any]]:
    """Return a row per pair of clusters, with what `judged` says of it."""
    rows = tester.typical if tester.leaves_outliers_out(evidence.rows) else tester.measured
    most = evidence.test.most_per_cluster or len(rows)
    clusters = (rows[labels[rows] == name] for name in pd.unique(labels[rows]))
    rows = np.sort(np.concatenate([at_most(own, most, tester.generator()) for own in clusters]))
    codes, names = encode_labels(labels[rows])
    if not 1 < len(names) < len(rows):
        return []
    methods = ("rotation", "soft") if tester.samples.covariates is None else ("rotation",)
    with held_warnings():  # These p-values are only descriptive, and a failure leaves a note.
        found = compare_pairs(
            from_numpy(taken(tester.values, rows)).to(tester.options["device"]),
            codes,
            names,
            tester.covariates_of(rows),
            {method: tester.generator() for method in methods},
            draws_for((evidence.test.pair_alpha or tester.alpha) / math.comb(len(names), 2), tester.n_sim),
            tester.options["progress"],
            most_whole_rows=evidence.test.most_whole_rows,
        )
    if found["rotation"]["pvalue"].isna().all():
        return []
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
