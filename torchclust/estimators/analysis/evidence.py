"""The test that decides whether the samples of an analysis have structure."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...inference.significance import Decomposition, draws_for, null_model
from ...inference.significance.index import MOST_WHOLE_ROWS
from ...inference.significance.scan import scan_pvalues
from ...inference.significance.tree import split_and_test
from ..preparation.for_test import rows_for_test
from ..significance import SigClustResult, SigClustTree
from ..significance.splits import check_size, run_test
from ..significance.tree import tree_of
from ..validation import as_generator, from_numpy, to_numpy
from .samples import Samples

SMALLEST_NODE = 10
"""The fewest samples that are split further when the splits count the clusters."""

MOST_ROWS = 2000
"""The scan tests larger data on a random sample of this many rows, which keeps the level."""

PAIR_ROWS, PAIR_DRAWS = 200, 99
"""The most rows, and the fewest draws, in the scan of a pair of clusters. Its p-value only describes the pair."""

MOST_WHOLE_BESIDE_SCAN = 100
"""Where the scan decides, the tests beside it take this in place of `MOST_WHOLE_ROWS`."""

_NEVER = 2**62  # A node size that is never reached, so that only the root is tested.


@dataclass(frozen=True)
class Evidence:
    """Whether there is structure.

    Attributes:
        significant: Whether the deciding test rejects one Gaussian.
        pvalue: Its p-value.
        rows: (m,) the positions of the rows that were tested.
        data: Those rows, as the test saw them.
        tree: The rotation test's splits of them.
        scan: The scan test, if that is what decides.
        sides: (m,) the clearest split that the deciding test found.
        steps: What was done to the prepared rows for the test alone, in sentences.
    """

    significant: bool
    pvalue: float
    rows: np.ndarray
    data: Decomposition
    tree: SigClustTree
    sides: np.ndarray
    scan: SigClustResult | None = None
    steps: list[str] = field(default_factory=list)

    @property
    def most_whole_rows(self) -> int:
        """The most rows at which the tests of the cluster index draw whole data sets."""
        return MOST_WHOLE_ROWS if self.scan is None else MOST_WHOLE_BESIDE_SCAN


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
        data = self._decomposed(self.values, rows)
        tree = self._tree(data, rows, min_size, MOST_WHOLE_ROWS)
        if self.samples.outlying.any():
            typical = self._decomposed(self.values[self.typical], self.typical)
            without = self._tree(typical, self.typical, min_size, MOST_WHOLE_ROWS)
            if without.n_clusters != tree.n_clusters:
                data, tree, rows = typical, without, self.typical
        root = tree.table.iloc[0]
        return Evidence(bool(root["significant"]), float(root["pvalue"]), rows, data, tree, tree.splits[0])

    def scan(self) -> Evidence:
        """Let the scan test decide, on rows that the preparation has made as Gaussian as one population can be."""
        generator = self.generator()
        rows = at_most(self.typical, MOST_ROWS, generator)
        raw = self.samples.raw if len(rows) == len(self.values) else self.samples.raw.iloc[rows]
        known = None if self.samples.covariates is None else self.samples.covariates[rows]
        values, kept, steps = rows_for_test(raw, taken(self.values, rows), self.samples.preparation, known, generator)
        data, own = self._decomposed(values, rows := rows[kept]), as_generator(generator, generator.device)
        found = run_test(data, None, "scan", draws_for(self.alpha, self.n_sim), own, progress=self.options["progress"])
        tree = self._tree(data, rows, _NEVER, MOST_WHOLE_BESIDE_SCAN)
        return Evidence(found.pvalue <= self.alpha, found.pvalue, rows, data, tree, found.labels, found, steps)

    def pair_pvalues(self, evidence: Evidence, pairs: Iterable[np.ndarray]) -> list[float]:
        """Return the scan's p-value for the rows in each (n,) mask, or NaN if they cannot be tested."""

        def rows_of(pair: np.ndarray) -> Decomposition | None:
            inside = np.flatnonzero((pair & ~self.samples.outlying)[evidence.rows])
            own = at_most(inside, PAIR_ROWS, self.generator())
            try:
                return self._decomposed(evidence.data.rows[own], evidence.rows[own])
            except ValueError:
                return None

        n_draws = draws_for(self.alpha, PAIR_DRAWS)
        return scan_pvalues(map(rows_of, pairs), n_draws, self.options["random_state"], self.options["progress"])

    def generator(self) -> torch.Generator:
        """Return a generator at the analysis' seed."""
        return as_generator(self.options["random_state"], self.options["device"])

    def _decomposed(self, values: np.ndarray | Tensor, rows: np.ndarray) -> Decomposition:
        """Return the `values` of some rows, with those rows' covariates."""
        check_size(len(rows))
        x = values if isinstance(values, Tensor) else from_numpy(values).to(self.options["device"])
        return Decomposition.of(x, self.covariates_of(rows))

    def covariates_of(self, rows: np.ndarray) -> Tensor | None:
        """Return the coded covariates of some rows, on the device."""
        known = self.samples.covariates
        return None if known is None else known[rows].on(self.options["device"])

    def _tree(self, data: Decomposition, rows: np.ndarray, min_size: int, most_whole_rows: int) -> SigClustTree:
        """Return the tree of some rows, told in positions among all. Each other row joins its nearest."""
        nodes = split_and_test(
            data,
            partial(null_model, method="rotation"),
            self.generator(),
            alpha=self.alpha,
            n_sim=self.n_sim,
            min_size=min_size,
            split="kmeans",
            covariates=self.covariates_of(rows),
            most_whole_rows=most_whole_rows,
            progress=self.options["progress"],
        )
        tree = tree_of(nodes)
        nearest = self.samples.stand_ins(~np.isin(np.arange(len(self.values)), rows))
        members = [rows[each] for each in tree.members]
        return replace(tree, labels=tree.labels[np.searchsorted(rows, nearest)], members=members)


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


def taken(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return some sorted rows, with no copy if they are all."""
    return values if len(rows) == len(values) else values[rows]


def at_most(rows: np.ndarray, count: int, generator: torch.Generator) -> np.ndarray:
    """Return the rows, or so many of them at random, in order."""
    if len(rows) <= count:
        return rows
    return np.sort(rows[to_numpy(torch.randperm(len(rows), generator=generator, device=generator.device)[:count])])
