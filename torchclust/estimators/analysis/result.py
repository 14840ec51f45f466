"""What `analyze` returns."""

from __future__ import annotations

from dataclasses import MISSING, dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from ..significance.splits import SigClustResult
from ..significance.tree import SigClustTree
from .exhibit import Exhibit
from .survival import Survival

SIDE_TESTS = ("pvalue_soft", "tests", "tree", "soft")
ON_FIRST_USE = (*SIDE_TESTS, "exhibit")
"""The fields that the verdict does not need."""


@dataclass(frozen=True)
class Record:
    """What the report tells beside an analysis' findings.

    Attributes:
        settings: The arguments of `analyze`, with the method and the preparation filled in.
        topics: The sentences of the summary, by their topic.
        annotations: All that is known of the samples.
        signature_means: A row per feature of the signature, with each cluster's mean on the scale of the input.
    """

    settings: dict[str, Any]
    topics: dict[str, list[str]]
    annotations: pd.DataFrame
    signature_means: pd.DataFrame


@dataclass(frozen=True)
class Analysis:
    """What `analyze` found.

    `tests`, `tree`, `soft` and `pvalue_soft` are computed on first use, or when the analysis is pickled. Until all have
    been, it holds on to the rows.

    Attributes:
        n_clusters: The number of clusters. None of them is empty.
        significant: Whether the test rejects one Gaussian: the scan test for a consensus, and the rotation
            test for the other methods.
        pvalue: That test's p-value.
        pvalue_soft: Soft SigClust's p-value for the best split in two, or NaN where it has none.
        summary: The findings, in a few plain sentences.
        clusters: A row per sample: `cluster`, `confidence`, and whether it is an `outlier`.
        features: A row per feature, most important first: `selected`, `weight` and each cluster's mean, on the
            scale of the input.
        tests: A row per test. `kind` says whether its p-values are exact, approximate or descriptive.
        model: The fitted estimator. It takes rows on the scale of the input, and can be saved.
        tree: The splits that the rotation test was given; only the first, unless they counted the clusters.
        soft: The soft test, with the eigenvalues and the noise estimate; or None. Its labels leave out any
            samples that were not tested, as those of `scan` do.
        preparation: What was done to the values, in sentences.
        markers: A row per cluster and marker: `cluster`, `feature`, `direction`, `effect_size` (in standard
            deviations, against all other samples) and `in_signature`. There is no p-value, because the clusters
            were found in the same data.
        signature: The names of the fewest features that reproduce the clusters.
        signature_columns: Their positions in the input, which tell apart features that share a name.
        signature_accuracy: The share of samples that so many features assign rightly, out of fold.
        by_k: A row per number of clusters that was fitted, as in `ConsensusClustering.results_`.
        scan: The scan test, with its null distribution; or None.
        verdict: `"distinct"` if the test rejects and a gap divides the clusters, `"overlapping"` if it rejects and
            none does, and else `"none"`. In a pickle from a release that gave no verdict it is None.
        pairs: A row per pair of clusters: its `verdict`, the `gap` between them in standard deviations, the gap
            that is `needed` to be distinct, a descriptive `pvalue_scan` for the two together, and whether the pair
            is `decisive` for the whole.
        positions: A row per pair and sample: its `position` along the direction in which that gap is measured.
        outliers: The names of the samples that lie apart from all others. They keep a label, and make no cluster.
        outlier_table: A row for each: `sample`, `reason`, and `remoteness`, which is near 1 for a typical sample.
        associations: A row per annotation and covariate: its `strength` from 0 to 1, a `pvalue` by permutation,
            whether the clusters follow it (`follows`), and a `detail` in words.
        methods: A paragraph for a paper's methods section, filled in with the steps and figures of this analysis.
        references: The works that it cites.
        levels: A row per sample, and a column of labels for each K in `by_k`, named by that number.
        headline: The answer in one sentence.
        notes: The warnings about the samples and their clusters, such as that those follow the sequencing depth.
        blocks: A row per `block`, if there were several: its `n_samples` and `n_features`, the `kind` of its values,
            the `weight` that they were multiplied by, the share of its variance that is `explained` by the clusters,
            its `share` of what parts the clusters, and whether it `contributes` anything.
        survival: The log-rank test's `pvalue`, the Kaplan-Meier `curves` and a table of `clusters`; or None.
        record: For `write_report`.
        exhibit: For `write_report`.
    """

    n_clusters: int
    significant: bool
    pvalue: float
    pvalue_soft: float = field(repr=False)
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
    scan: SigClustResult | None = field(repr=False, default=None)
    verdict: str | None = None
    pairs: pd.DataFrame = field(repr=False, default_factory=pd.DataFrame)
    positions: pd.DataFrame = field(repr=False, default_factory=pd.DataFrame)
    outliers: list[Any] = field(repr=False, default_factory=list)
    outlier_table: pd.DataFrame = field(repr=False, default_factory=pd.DataFrame)
    associations: pd.DataFrame = field(repr=False, default_factory=pd.DataFrame)
    methods: str = field(repr=False, default="")
    references: list[str] = field(repr=False, default_factory=list)
    levels: pd.DataFrame = field(repr=False, default_factory=pd.DataFrame)
    headline: str = field(repr=False, default="")
    notes: list[str] = field(repr=False, default_factory=list)
    blocks: pd.DataFrame = field(repr=False, default_factory=pd.DataFrame)
    survival: Survival | None = field(repr=False, default=None)
    record: Record | None = field(repr=False, default=None)
    exhibit: Exhibit | None = field(repr=False, default=None)

    @property
    def labels(self) -> np.ndarray:
        """(n,) the clusters."""
        return self.clusters["cluster"].to_numpy()

    def _deferring_to(self, side_tests: Any) -> Analysis:
        """Take the fields in `ON_FIRST_USE` from an object that computes its attributes of those names."""
        for name in ON_FIRST_USE:
            del vars(self)[name]
        vars(self)["_side_tests"] = side_tests
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A pickle is whole, and needs neither the rows nor their device."""
        for name in ON_FIRST_USE:
            getattr(self, name)
        return dict(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from a release that lacked a field gets that field empty."""
        empty = {each.name: each.default_factory() for each in fields(self) if each.default_factory is not MISSING}
        vars(self).update(empty | {"exhibit": None} | state)


class _OnFirstUse:
    """Python asks this only for a field that the analysis does not hold yet."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, result: Analysis | None, owner: type) -> Any:
        if result is None:
            return self
        held = vars(result)
        if (side_tests := held.get("_side_tests")) is not None:  # Another thread may have been first.
            held.setdefault(self.name, getattr(side_tests, self.name))
        if side_tests is not None and all(name in held for name in SIDE_TESTS):
            held.setdefault("exhibit", side_tests.exhibit)
            held.pop("_side_tests", None)
        return held[self.name]


for _name in ON_FIRST_USE:  # In the class's body, the dataclass would take these for the fields' defaults.
    setattr(Analysis, _name, _OnFirstUse(_name))
