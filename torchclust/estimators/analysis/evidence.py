"""The test that decides whether the samples of an analysis have structure."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..._warnings import warn
from ...inference.data.design import Design
from ...inference.data.reduction import leading_components
from ...inference.data.subsets import Subset
from ...inference.partition.centers import Centered
from ...inference.partition.views import LEADING_COMPONENTS
from ...inference.significance import Decomposition, draws_for, null_model
from ...inference.significance.index import MOST_WHOLE_ROWS
from ...inference.significance.scan import scan_pvalues
from ...inference.significance.tree import split_and_test
from ..preparation.blocks import BlockPreparation
from ..preparation.for_test import rows_for_test
from ..significance import SigClustResult, SigClustTree
from ..significance.splits import FEWEST_ROWS, check_size, run_test
from ..significance.tree import tree_of
from ..validation import as_generator, from_numpy, to_numpy
from .blocks import joined_for_test, measured_together
from .samples import Samples

SMALLEST_NODE = 10
"""The fewest samples that are split further when the splits count the clusters."""

MOST_ROWS = 2000
"""The scan tests more rows than this in blocks, and the tests beside it take a random sample of this many."""

PAIR_ROWS, PAIR_DRAWS = 200, 99
"""The most rows, and the fewest draws, in the scan of a pair of clusters. Its p-value only describes the pair."""

_NEVER = 2**62  # A node size that is never reached, so that only the root is tested.


@dataclass(frozen=True)
class DecidingTest:
    """How a test is described, and how much effort the tests beside it get.

    Attributes:
        name: The `method` of `sigclust`.
        comparison: What it compares with the rotations, for the methods paragraph.
        outliers_fate: What became of the outliers, for the same paragraph.
        caption: That of its null distribution in the report.
        guide: How to read the report's table of tests.
        most_whole_rows: The most rows at which the tests beside it draw whole data sets.
        most_per_cluster: The most random rows of a cluster that the tests of a pair take, or None for all.
        pair_alpha: The level that those tests need the draws for, or None for the analysis' own.
    """

    name: str
    comparison: str
    outliers_fate: str
    caption: str
    guide: str
    most_whole_rows: int = MOST_WHOLE_ROWS
    most_per_cluster: int | None = None
    pair_alpha: float | None = None


SCAN = DecidingTest(
    "scan",
    comparison="k-means statistics of the leading principal components with those",
    outliers_fate=", left out of the test and the clustering and labelled afterwards",
    caption="The scan test: the clearest grouping of these samples, against those that one Gaussian gives.",
    guide=(
        "The verdict starts from the first row's scan p-value, which says that there is structure and not how many "
        "clusters. The rotation and soft tests see only the best split in two, so they miss groups that lie off the "
        "largest variance."
    ),
    most_whole_rows=100,
    most_per_cluster=500,
    pair_alpha=0.5,  # Descriptive p-values meet no cutoff, so they need none of the draws that Holm's would add.
)

ROTATION = DecidingTest(
    "rotation",
    comparison="the 2-means cluster index with that",
    outliers_fate="",
    caption="The rotation test: the best split of the data, against those of Gaussians with its eigenvalues.",
    guide=(
        "The verdict starts from the first row's rotation p-value, which noisy samples and heavy tails can also make "
        "small. Further splits are held to stricter cutoffs, so that any false split is unlikely."
    ),
)


@dataclass(frozen=True)
class Evidence:
    """Whether there is structure.

    Attributes:
        test: The test that decides.
        significant: Whether it rejects one Gaussian.
        pvalue: Its p-value.
        n_draws: Its draws.
        is_exact: Whether no outlier was left out of it, and no cell was filled in or changed for its sake.
        tested: (m,) the positions of the rows that were tested.
        sides: (m,) the clearest split that it found.
        rows: Those positions, or a sample of them if they are many.
        data: The rows at `rows`, as the test saw them.
        tree: The rotation test's splits, if that is what decides.
        scan: The scan test, if that is what decides.
        steps: What was done to the prepared rows for the test alone, in sentences.
    """

    test: DecidingTest
    significant: bool
    pvalue: float
    n_draws: int
    is_exact: bool
    tested: np.ndarray
    sides: np.ndarray
    rows: np.ndarray
    data: Decomposition
    tree: SigClustTree | None = None
    scan: SigClustResult | None = None
    steps: list[str] = field(default_factory=list)

    @property
    def scan_pvalue(self) -> float:
        """The scan's p-value, or NaN if there was no scan."""
        return np.nan if self.scan is None else self.scan.pvalue


class Tester:
    """Tests of an analysis' samples, with the `random_state`, `device` and `progress` in `options`."""

    def __init__(self, samples: Samples, alpha: float, n_sim: int, options: dict[str, Any]) -> None:
        self.samples, self.alpha, self.n_sim, self.options = samples, alpha, n_sim, options
        data, measured, self.steps = samples.data, np.ones(len(samples.data), dtype=bool), list[str]()
        if isinstance(samples.preparation, BlockPreparation):
            measured, columns, self.steps = measured_together(samples.raw, samples.preparation)
            data = data if columns.all() else data.loc[:, columns]
        self.values = _complete(data)
        self.measured, self.typical = np.flatnonzero(measured), np.flatnonzero(measured & ~samples.outlying)

    def rotate(self, count_clusters: bool) -> Evidence:
        """Let the rotation test decide, and go on splitting below it if it is to count the clusters.

        The outliers are left out only if they change the count, so that they alter no other result.
        """
        min_size, rows = SMALLEST_NODE if count_clusters else _NEVER, self.measured
        data = self._decomposed(taken(self.values, rows), rows)
        tree = self._tree(data, rows, min_size, ROTATION.most_whole_rows)
        if self.samples.outlying.any():
            typical = self._decomposed(self.values[self.typical], self.typical)
            without = self._tree(typical, self.typical, min_size, ROTATION.most_whole_rows)
            if without.n_clusters != tree.n_clusters:
                data, tree, rows = typical, without, self.typical
        root = tree.table.iloc[0]
        found = bool(root["significant"]), float(root["pvalue"]), int(root["n_sim"]), self._is_exact(rows)
        return Evidence(ROTATION, *found, rows, tree.splits[0], rows, data, tree=tree, steps=self.steps)

    def scan(self) -> Evidence:
        """Let the scan test decide, on rows that the preparation has made as Gaussian as one population can be."""
        generator, rows, samples = self.generator(), self.typical, self.samples
        known = None if samples.covariates is None else samples.covariates[rows]
        if isinstance(samples.preparation, BlockPreparation):
            values, kept, steps = joined_for_test(samples.raw, rows, samples.preparation, known, generator)
        else:
            values, kept, steps = rows_for_test(samples.raw, self.values, rows, samples.preparation, known, generator)
        tested = rows[kept]
        places, all_rows = at_most(np.arange(len(tested)), MOST_ROWS, generator), None
        data = self._decomposed(taken(values, places), rows := tested[places])
        if len(rows) < len(tested):
            centered = Centered(from_numpy(values).to(generator.device)).values
            all_rows = self._decomposed(leading_components(centered, LEADING_COMPONENTS, generator)[0], tested)
        n_sim, own = draws_for(self.alpha, self.n_sim), as_generator(generator, generator.device)
        found = run_test(data, None, "scan", n_sim, own, all_rows=all_rows, progress=self.options["progress"])
        is_exact = not steps and self._is_exact(tested) and (all_rows is None or known is None)
        figures = found.pvalue <= self.alpha, found.pvalue, len(found.null_distribution), is_exact
        return Evidence(SCAN, *figures, tested, found.labels, rows, data, scan=found, steps=[*self.steps, *steps])

    def first_split(self, evidence: Evidence) -> SigClustTree:
        """Return the rotation test of the best split in two, beside another test that decides."""
        return self._tree(evidence.data, evidence.rows, _NEVER, evidence.test.most_whole_rows)

    def pair_pvalues(self, evidence: Evidence, pairs: Iterable[np.ndarray]) -> list[float]:
        """Return the scan's p-value for the rows in each (n,) mask, or NaN if they cannot be tested."""
        insides = (np.flatnonzero((pair & ~self.samples.outlying)[evidence.rows]) for pair in pairs)
        chosen = [at_most(inside, PAIR_ROWS, self.generator()) for inside in insides]
        subsets = [self.subset(own, evidence.rows) for own in chosen if len(own) >= FEWEST_ROWS]
        # The component scores have the rows' distances, and in wide data far fewer columns.
        points, seed = evidence.data.principal[0], self.options["random_state"]
        found = iter(scan_pvalues(points, subsets, draws_for(self.alpha, PAIR_DRAWS), seed, self.options["progress"]))
        return [next(found) if len(own) >= FEWEST_ROWS else np.nan for own in chosen]

    def subset(self, places: np.ndarray, rows: np.ndarray) -> Subset:
        """Return some places among `rows`, with the design of the samples in them."""
        own, known = torch.from_numpy(places), self.samples.covariates
        return Subset(own, Design.of(own, None if known is None else known[rows[places]].on("cpu")))

    def leaves_outliers_out(self, rows: np.ndarray) -> bool:
        """Say whether an outlier is not among some rows."""
        return not np.isin(self.measured[self.samples.outlying[self.measured]], rows).all()

    def _is_exact(self, rows: np.ndarray) -> bool:
        prepared = [(raw, own) for _, raw, _, own in self.samples.parts() if own is not None]
        filled = any(len(own._codes) or raw.isna().any(axis=None) for raw, own in prepared)
        return not (filled or self.leaves_outliers_out(rows))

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
        warn(f"The tests use only the {whole.sum()} of {len(whole)} features with no missing value.", stacklevel=4)
    return values if whole.all() else values[:, whole]


def taken(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return some sorted rows, with no copy if they are all."""
    return values if len(rows) == len(values) else values[rows]


def at_most(rows: np.ndarray, count: int, generator: torch.Generator) -> np.ndarray:
    """Return the rows, or so many of them at random, in order."""
    if len(rows) <= count:
        return rows
    return np.sort(rows[to_numpy(torch.randperm(len(rows), generator=generator, device=generator.device)[:count])])
