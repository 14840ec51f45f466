"""The tests of an analysis: the one that decides whether there is structure, and those that stand beside it."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ...inference.significance import draws_for
from ...inference.significance.scan import ScanResult, scan_test
from ..preparation import AutoPreparation
from ..preparation.for_test import rows_for_test
from ..significance.splits import SigClustResult, sigclust, sigclust_pairs
from ..significance.tree import SigClustTree, sigclust_tree
from ..validation import as_generator, from_numpy

MOST_PAIRED = 8
"""With more clusters than this, their pairs are not tested."""

SMALLEST_NODE = 10
"""The fewest samples that are split further when the splits count the clusters."""

NARROW = 0.1
"""Thinning and normal scores are random, and leave the test a little liberal. So a rejection with a p-value above this
share of `alpha` is tried again with fresh ones, and the larger p-value stands."""

_LOOSE_ALPHA = 0.5  # Descriptive p-values meet no cutoff, so they need none of the draws that Holm's would add.
_NEVER = 2**62  # A node size that is never reached, so that only the root is tested.


@dataclass(frozen=True)
class Evidence:
    """Whether there is structure.

    Attributes:
        significant: Whether the deciding test rejects one Gaussian.
        pvalue: Its p-value.
        values: The (n, p) rows that were tested.
        tree: The rotation test's splits of them.
        scan: The scan test, if that is what decides.
        steps: What was done to the prepared rows for the test alone, in sentences.
    """

    significant: bool
    pvalue: float
    values: np.ndarray
    tree: SigClustTree
    scan: ScanResult | None = None
    steps: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Tester:
    """Tests of (n, p) prepared rows, with the `random_state`, `device` and `progress` in `options`."""

    values: np.ndarray
    alpha: float
    n_sim: int
    options: dict[str, Any]

    def rotate(self, count_clusters: bool) -> Evidence:
        """Let the rotation test decide, and go on splitting below it if it is to count the clusters."""
        tree = self._tree(self.values, SMALLEST_NODE if count_clusters else _NEVER)
        return Evidence(bool(tree.table["significant"][0]), float(tree.table["pvalue"][0]), self.values, tree)

    def scan(self, raw: pd.DataFrame, preparation: AutoPreparation | None) -> Evidence:
        """Let the scan test decide, on rows that the preparation has made as Gaussian as one population can be."""
        generator = as_generator(self.options["random_state"], self.options["device"])
        values, steps, found = self._scan_once(raw, preparation, generator)
        if steps and NARROW * self.alpha < found.pvalue <= self.alpha:
            found = max(found, self._scan_once(raw, preparation, generator)[2], key=lambda each: each.pvalue)
        return Evidence(found.pvalue <= self.alpha, found.pvalue, values, self._tree(values, _NEVER), found, steps)

    def _scan_once(
        self, raw: pd.DataFrame, preparation: AutoPreparation | None, generator: torch.Generator
    ) -> tuple[np.ndarray, list[str], ScanResult]:
        values, kept, steps = rows_for_test(raw, self.values, preparation, generator)
        x = from_numpy(values[kept]).to(generator.device)
        found = scan_test(x, draws_for(self.alpha, self.n_sim), generator, self.options["progress"])
        return values, steps, replace(found, null_distribution=found.null_distribution.cpu())

    def table(self, evidence: Evidence, labels: np.ndarray) -> tuple[pd.DataFrame, SigClustResult | None]:
        """Return a row per tested split and per pair of clusters, and the soft test of the first split."""
        records, softs, tree = [], [], evidence.tree
        for node in tree.table[tree.table["tested"]].itertuples():
            rows = tree.members[node.node]
            soft, note = self._soft(evidence.values[rows], tree.splits[node.node], draws_for(node.cutoff, self.n_sim))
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
        if (scan := evidence.scan) is not None:
            records[0] |= {"pvalue_scan": scan.pvalue, "significant": evidence.significant, "n_samples": scan.n_samples}
            if scan.rescaled or evidence.steps:
                records[0]["kind"] = "approximate"
            if scan.rescaled:
                note = "Some samples are noisier than others, so the scan test brought all to one scale."
                records[0]["note"] = f"{note} {records[0]['note']}".strip()
        if 1 < len(set(labels)) <= MOST_PAIRED:
            records += self._pairs(labels, self.alpha if scan is None else _LOOSE_ALPHA)
        return pd.DataFrame(records), softs[0]

    def _tree(self, values: np.ndarray, min_size: int) -> SigClustTree:
        settings: dict[str, Any] = self.options | {"split": "kmeans", "min_size": min_size}
        return sigclust_tree(values, self.alpha, "rotation", self.n_sim, **settings)

    def _soft(self, values: np.ndarray, sides: np.ndarray, n_sim: int) -> tuple[SigClustResult | None, str]:
        """The soft test only stands beside the verdict, so what goes wrong with it becomes a note."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = sigclust(values, sides, "soft", n_sim, **self.options)
            except ValueError as error:
                return None, f"No soft test: {error}"
        return found, " ".join(str(each.message) for each in caught)

    def _pairs(self, labels: np.ndarray, alpha: float) -> list[dict[str, Any]]:
        found = {}
        for method in ("rotation", "soft"):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # These p-values are only descriptive, and a failure leaves a note.
                try:
                    found[method] = sigclust_pairs(self.values, labels, method, self.n_sim, alpha=alpha, **self.options)
                except ValueError:
                    break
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
            }
            for pair in found.get("rotation", pd.DataFrame()).itertuples()
        ]
