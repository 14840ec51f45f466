"""The tests of an analysis: the one that decides whether there is structure, and those that stand beside it."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ...inference.significance import draws_for
from ..preparation.covariates import Covariates
from ..preparation.for_test import rows_for_test
from ..significance import SigClustResult, SigClustTree, sigclust, sigclust_pairs, sigclust_tree
from ..validation import as_generator, to_numpy
from .samples import Samples

MOST_PAIRED = 8
"""With more clusters than this, their pairs are not tested."""

SMALLEST_NODE = 10
"""The fewest samples that are split further when the splits count the clusters."""

MOST_ROWS = 2000
"""The scan tests larger data on a random sample of this many rows, which keeps the level."""

PAIR_ROWS, PAIR_DRAWS = 200, 99
"""The most rows, and the fewest draws, in the scan of a pair of clusters. Its p-value only describes the pair."""

_LOOSE_ALPHA = 0.5  # Descriptive p-values meet no cutoff, so they need none of the draws that Holm's would add.
_NEVER = 2**62  # A node size that is never reached, so that only the root is tested.


@dataclass(frozen=True)
class Evidence:
    """Whether there is structure.

    Attributes:
        significant: Whether the deciding test rejects one Gaussian.
        pvalue: Its p-value.
        rows: (m,) the positions of the rows that were tested.
        values: (m, q) those rows, as the test saw them.
        tree: The rotation test's splits of them.
        scan: The scan test, if that is what decides.
        sides: (m,) the clearest split that the deciding test found.
        steps: What was done to the prepared rows for the test alone, in sentences.
    """

    significant: bool
    pvalue: float
    rows: np.ndarray
    values: np.ndarray
    tree: SigClustTree
    sides: np.ndarray
    scan: SigClustResult | None = None
    steps: list[str] = field(default_factory=list)


class Tester:
    """Tests of an analysis' samples, with the `random_state`, `device` and `progress` in `options`."""

    def __init__(self, samples: Samples, alpha: float, n_sim: int, options: dict[str, Any]) -> None:
        self.samples, self.alpha, self.n_sim, self.options = samples, alpha, n_sim, options
        self.values, self.typical = _complete(samples.data), np.flatnonzero(~samples.outlying)

    def rotate(self, count_clusters: bool) -> Evidence:
        """Let the rotation test decide, and go on splitting below it if it is to count the clusters.

        The outliers are left out only if they change the count, so that they alter no other result.
        """
        min_size, rows = SMALLEST_NODE if count_clusters else _NEVER, np.arange(len(self.values))
        tree = self._tree(self.values, rows, min_size)
        if self.samples.outlying.any():
            without = self._tree(self.values[self.typical], self.typical, min_size)
            if without.n_clusters != tree.n_clusters:
                tree, rows = without, self.typical
        root = tree.table.iloc[0]
        values = _taken(self.values, rows)
        return Evidence(bool(root["significant"]), float(root["pvalue"]), rows, values, tree, tree.splits[0])

    def scan(self) -> Evidence:
        """Let the scan test decide, on rows that the preparation has made as Gaussian as one population can be."""
        generator = as_generator(self.options["random_state"], self.options["device"])
        rows = _at_most(self.typical, MOST_ROWS, generator)
        raw = self.samples.raw if len(rows) == len(self.values) else self.samples.raw.iloc[rows]
        values, kept, steps = rows_for_test(
            raw, _taken(self.values, rows), self.samples.preparation, self._covariates(rows), generator
        )
        settings: dict[str, Any] = self.options | {
            "random_state": generator,
            "adjust_for": self._covariates(rows[kept]),
        }
        found = sigclust(values, None, "scan", draws_for(self.alpha, self.n_sim), **settings)
        rows, tree = rows[kept], self._tree(values, rows[kept], _NEVER)
        return Evidence(found.pvalue <= self.alpha, found.pvalue, rows, values, tree, found.labels, found, steps)

    def pair_pvalue(self, evidence: Evidence, pair: np.ndarray) -> float:
        """Return the scan's p-value for the rows in an (n,) mask, or NaN if they cannot be tested."""
        generator = as_generator(self.options["random_state"], self.options["device"])
        own = _at_most(np.flatnonzero((pair & ~self.samples.outlying)[evidence.rows]), PAIR_ROWS, generator)
        settings: dict[str, Any] = self.options | {
            "progress": False,
            "adjust_for": self._covariates(evidence.rows[own]),
        }
        try:
            return sigclust(evidence.values[own], None, "scan", draws_for(self.alpha, PAIR_DRAWS), **settings).pvalue
        except ValueError:
            return np.nan

    def _covariates(self, rows: np.ndarray) -> Covariates | None:
        return None if self.samples.covariates is None else self.samples.covariates[rows]

    def table(
        self, evidence: Evidence, labels: np.ndarray, verdict: str, pairs: pd.DataFrame
    ) -> tuple[pd.DataFrame, SigClustResult | None]:
        """Return a row per tested split and per pair of clusters, and the soft test of the first split."""
        records, softs, tree = [], [], evidence.tree
        for node in tree.table[tree.table["tested"]].itertuples():
            rows = np.searchsorted(evidence.rows, tree.members[node.node])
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
        if evidence.scan is not None:
            records[0] |= {"pvalue_scan": evidence.pvalue, "significant": evidence.significant}
        records[0]["verdict"] = verdict
        left_out = not np.isin(np.flatnonzero(self.samples.outlying), evidence.rows).all()
        filled = self.samples.preparation is not None and self.samples.raw.isna().any(axis=None)
        if evidence.steps or left_out or filled:
            records[0]["kind"] = "approximate"
        if 1 < len(set(labels)) <= MOST_PAIRED:
            records += self._pairs(labels, pairs, evidence.scan is not None, left_out)
        return pd.DataFrame(records), softs[0]

    def _tree(self, values: np.ndarray, rows: np.ndarray, min_size: int) -> SigClustTree:
        """Return the tree of some rows, told in positions among all. Each other row joins its nearest."""
        settings: dict[str, Any] = self.options | {
            "split": "kmeans",
            "min_size": min_size,
            "adjust_for": self._covariates(rows),
        }
        tree = sigclust_tree(values, self.alpha, "rotation", self.n_sim, **settings)
        nearest = self.samples.stand_ins(~np.isin(np.arange(len(self.values)), rows))
        members = [rows[each] for each in tree.members]
        return replace(tree, labels=tree.labels[np.searchsorted(rows, nearest)], members=members)

    def _soft(self, values: np.ndarray, sides: np.ndarray, n_sim: int) -> tuple[SigClustResult | None, str]:
        """The soft test only stands beside the verdict, so what goes wrong with it becomes a note."""
        if self.samples.covariates is not None:
            return None, "No soft test: it has no null for adjusted rows."
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = sigclust(values, sides, "soft", n_sim, **self.options)
            except ValueError as error:
                return None, f"No soft test: {error}"
        return found, " ".join(str(each.message) for each in caught)

    def _pairs(self, labels: np.ndarray, pairs: pd.DataFrame, by_scan: bool, left_out: bool) -> list[dict[str, Any]]:
        rows, found = self.typical if left_out else np.arange(len(labels)), {}
        settings: dict[str, Any] = self.options | {
            "alpha": _LOOSE_ALPHA if by_scan else self.alpha,
            "adjust_for": self._covariates(rows),
        }
        judged = pairs.set_index(["cluster_a", "cluster_b"])[["pvalue_scan"] * by_scan + ["verdict"]]
        for method in ("rotation", "soft"):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # These p-values are only descriptive, and a failure leaves a note.
                try:
                    found[method] = sigclust_pairs(
                        _taken(self.values, rows), labels[rows], method, self.n_sim, **settings
                    )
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
                **judged.loc[pair.group_a, pair.group_b],
            }
            for pair in found.get("rotation", pd.DataFrame()).itertuples()
        ]


def _complete(data: pd.DataFrame) -> np.ndarray:
    values = data.to_numpy()
    whole = ~np.isnan(values).any(0)
    if not whole.any():
        raise ValueError("Every feature has a missing value, and the tests need complete ones. Impute them first.")
    if not whole.all():
        warnings.warn(
            f"The tests use only the {whole.sum()} of {len(whole)} features with no missing value.", stacklevel=4
        )
    return values if whole.all() else values[:, whole]


def _taken(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return values if len(rows) == len(values) else values[rows]


def _at_most(rows: np.ndarray, count: int, generator: torch.Generator) -> np.ndarray:
    if len(rows) <= count:
        return rows
    return np.sort(rows[to_numpy(torch.randperm(len(rows), generator=generator, device=generator.device)[:count])])
