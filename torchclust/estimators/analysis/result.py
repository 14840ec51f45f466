"""What `analyze` returns."""

from __future__ import annotations

from dataclasses import MISSING, dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from ...inference.significance.scan import ScanResult
from ..significance.splits import SigClustResult
from ..significance.tree import SigClustTree


@dataclass(frozen=True)
class Analysis:
    """What `analyze` found.

    Attributes:
        n_clusters: The number of clusters. None of them is empty.
        significant: Whether the test rejects one Gaussian: the scan test for a consensus, and the rotation
            test for the other methods.
        pvalue: That test's p-value.
        pvalue_soft: Soft SigClust's p-value for the best split in two, or NaN where it has none.
        summary: The findings, in a few plain sentences.
        clusters: A row per sample: `cluster` and `confidence`.
        features: A row per feature, most important first: `selected`, `weight` and each cluster's mean, on the
            scale of the input.
        tests: A row per test. `kind` says whether its p-values are exact, approximate or descriptive.
        model: The fitted estimator. It takes rows on the scale of the input, and can be saved.
        tree: The splits that the rotation test was given; only the first, unless they counted the clusters.
        soft: The soft test, with the eigenvalues and the noise estimate; or None.
        preparation: What was done to the values, in sentences.
        markers: A row per cluster and marker: `cluster`, `feature`, `direction`, `effect_size` (in standard
            deviations, against all other samples) and `in_signature`. There is no p-value, because the clusters
            were found in the same data.
        signature: The names of the fewest features that reproduce the clusters.
        signature_columns: Their positions in the input, which tell apart features that share a name.
        signature_accuracy: The share of samples that so many features assign rightly, out of fold.
        by_k: A row per number of clusters that was fitted, as in `ConsensusClustering.results_`.
        scan: The scan test, with its null distribution; or None.
    """

    n_clusters: int
    significant: bool
    pvalue: float
    pvalue_soft: float
    summary: list[str] = field(repr=False)
    clusters: pd.DataFrame = field(repr=False)
    features: pd.DataFrame = field(repr=False)
    tests: pd.DataFrame = field(repr=False)
    model: Any = field(repr=False)
    tree: SigClustTree = field(repr=False)
    soft: SigClustResult | None = field(repr=False)
    preparation: list[str] = field(repr=False, default_factory=list)
    markers: pd.DataFrame = field(repr=False, default_factory=pd.DataFrame)
    signature: list[Any] = field(repr=False, default_factory=list)
    signature_columns: list[int] = field(repr=False, default_factory=list)
    signature_accuracy: float = field(repr=False, default=float("nan"))
    by_k: pd.DataFrame = field(repr=False, default_factory=pd.DataFrame)
    scan: ScanResult | None = field(repr=False, default=None)

    @property
    def labels(self) -> np.ndarray:
        """(n,) the clusters."""
        return self.clusters["cluster"].to_numpy()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from a release that lacked a field gets that field empty."""
        empty = {each.name: each.default_factory() for each in fields(self) if each.default_factory is not MISSING}
        vars(self).update(empty | state)
