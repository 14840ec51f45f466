"""The methods of `analyze`. Each is one object that tests, fits and describes, and nothing else asks which one ran."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from ..._warnings import held_warnings, warn
from ..mixture.covariance_types import COVARIANCE_TYPES
from ..mixture.gaussian import PenalizedGaussianMixture
from ..mixture.search import MixtureSearch
from ..partition import ConsensusClustering, PreparedClustering, ResampledSparseKMeans, SparseKMeans
from ..validation import encode_labels, per_row
from . import methods, summary, tables
from .evidence import ROTATION, SCAN, DecidingTest, Evidence, Tester
from .result import Analysis
from .samples import Samples


@dataclass(frozen=True)
class Request:
    """What was asked of an analysis. `analyze` describes the fields, and `options` go to every estimator."""

    n_clusters: int | None
    max_clusters: int | None
    n_resamples: int
    known_labels: Any
    options: dict[str, Any]


class Method(ABC):
    """One way to test for clusters, find them, and tell of them."""

    name: ClassVar[str]
    test: ClassVar[DecidingTest]

    prepare: ClassVar[str | None]
    """Its preparation, where none is named."""

    pictures: ClassVar[frozenset[str]]
    """Its own parts of the report, beside those that every method has."""

    @property
    def takes_missing(self) -> bool:
        """Whether it can do without a preparation where cells are missing."""
        return False

    @abstractmethod
    def evidence(self, tester: Tester, request: Request) -> Evidence:
        """Run the test that decides."""

    @abstractmethod
    def fit(self, samples: Samples, evidence: Evidence, request: Request) -> tuple[Any, bool]:
        """Return the clustering of the prepared rows, and whether its number of clusters was the user's."""

    def model(self, samples: Samples, clustering: Any) -> Any:
        """Return the estimator that takes raw rows."""
        return PreparedClustering._of_fitted(samples.raw, samples.preparation, clustering, samples.adjustment)

    @abstractmethod
    def description(self, clustering: Any, samples: Samples, request: Request) -> tables.Description:
        """Return the markers, the signature, and the scores and labels at each K."""

    @abstractmethod
    def findings(self, result: Analysis, request: Request, given: bool) -> summary.Topics:
        """Return the summary's sentences on two or more clusters."""

    @abstractmethod
    def wording(self, result: Analysis, request: Request) -> methods.Wording:
        """Return its words in the methods paragraph."""


class Consensus(Method):
    """The scan says whether there are clusters, and the consensus says how many."""

    name, test, prepare = "consensus", SCAN, "auto"
    pictures = frozenset({"runners-up", "consensus matrix", "rotation test"})

    def evidence(self, tester: Tester, request: Request) -> Evidence:
        return tester.scan()

    def fit(self, samples: Samples, evidence: Evidence, request: Request) -> tuple[Any, bool]:
        size = request.n_clusters or (None if evidence.significant else 1)
        model = ConsensusClustering(
            size, max_clusters=request.max_clusters, n_resamples=request.n_resamples, **request.options
        )
        model.fit(samples.data, exclude=samples.outlying if samples.outlying.any() else None)
        return model, request.n_clusters is not None

    def description(self, clustering: Any, samples: Samples, request: Request) -> tables.Description:
        signature = [*clustering.signature_], clustering._signature_columns.tolist(), clustering.signature_accuracy_
        levels = tables.level_table(clustering, samples.data.index)
        return tables.Description(clustering.markers_.copy(), *signature, clustering.results_.copy(), levels)

    def findings(self, result: Analysis, request: Request, given: bool) -> summary.Topics:
        return {
            "sizes": [summary.sizes(result, "as asked" if given else "chosen by consensus", summary.N_LEADERS)],
            "steadiness": [] if given else summary.steadiness(result.by_k, request.max_clusters),
            "pairs": summary.pairs(result),
            "runners-up": summary.runners_up(result.by_k, given),
            "confidence": [summary.confidence(result)],
            "markers": [summary.signature(result)],
        }

    def wording(self, result: Analysis, request: Request) -> methods.Wording:
        return methods.consensus_wording(result)


class SingleModel(Method):
    """Rotation tests count the clusters, and one model is fitted with that many."""

    test, prepare = ROTATION, None
    pictures = frozenset({"tuning", "splits", "soft test"})

    def evidence(self, tester: Tester, request: Request) -> Evidence:
        return tester.rotate(count_clusters=request.n_clusters is None)

    @abstractmethod
    def _fitted(self, data: pd.DataFrame, size: int, request: Request) -> Any:
        """Return the model of some rows."""

    def fit(self, samples: Samples, evidence: Evidence, request: Request) -> tuple[Any, bool]:
        assert evidence.tree is not None
        counted = min(evidence.tree.n_clusters, request.max_clusters or evidence.tree.n_clusters)
        if counted < evidence.tree.n_clusters:
            message = f"The tests count {evidence.tree.n_clusters} clusters, and max_clusters caps them at {counted}."
            warn(message, stacklevel=4)
        size = request.n_clusters or max(counted, _count_classes(request.known_labels, samples.data))
        given = request.n_clusters is not None or size != evidence.tree.n_clusters
        return self._despite_outliers(samples, size, request), given

    def _despite_outliers(self, samples: Samples, size: int, request: Request) -> Any:
        """Fit the rows. If outliers make a cluster, fit again with each one's nearest sample in its place."""
        if not samples.outlying.any():
            return self._fitted(samples.data, size, request)
        with held_warnings() as caught:  # They concern a fit that may be thrown away.
            model = self._fitted(samples.data, size, request)
        if pd.Series(samples.outlying).groupby(model.labels_).mean().max() < 1 / 2:
            for each in caught:
                warn(each, stacklevel=5)
            return model
        data = samples.data.iloc[samples.stand_ins(samples.outlying)].set_axis(samples.data.index)
        return self._fitted(data, size, request)

    def model(self, samples: Samples, clustering: Any) -> Any:
        if samples.preparation is None and samples.adjustment is None:
            return clustering
        return super().model(samples, clustering)

    def description(self, clustering: Any, samples: Samples, request: Request) -> tables.Description:
        return tables.description(clustering.labels_, samples.data, request.options)

    def findings(self, result: Analysis, request: Request, given: bool) -> summary.Topics:
        reason = "as asked" if given else "chosen by significance"
        return {
            "sizes": [summary.sizes(result, reason)],
            "confidence": [summary.confidence(result)],
            "markers": [summary.selection(result)],
        }


class ResampledSparse(SingleModel):
    """Sparse k-means on many subsamples."""

    name = "sparse-kmeans"

    def _fitted(self, data: pd.DataFrame, size: int, request: Request) -> Any:
        if size == 1:
            return SparseKMeans(1, **request.options).fit(data)
        return ResampledSparseKMeans(size, request.n_resamples, **request.options).fit(data)

    def wording(self, result: Analysis, request: Request) -> methods.Wording:
        return methods.Wording(
            "sparse k-means (Witten and Tibshirani 2010), with its bound chosen by BIC in each of "
            f"{request.n_resamples} subsamples (Bi 2012)"
        )


class Mixture(SingleModel):
    """A penalized Gaussian mixture of one covariance type."""

    name = "mixture"

    def __init__(self, covariance_type: str) -> None:
        self.covariance_type, self.kind = covariance_type, COVARIANCE_TYPES[covariance_type]

    @property
    def takes_missing(self) -> bool:
        return self.kind.model_class.integrates_missing

    def _fitted(self, data: pd.DataFrame, size: int, request: Request) -> Any:
        estimator = MixtureSearch if self.kind.in_analysis is None else PenalizedGaussianMixture
        model = estimator(
            size, covariance_type=self.covariance_type, **(self.kind.in_analysis or {}), **request.options
        )
        return model.fit(data, known_labels=request.known_labels)

    def wording(self, result: Analysis, request: Request) -> methods.Wording:
        known = "" if request.known_labels is None else ", given the classes of some of them"
        return methods.Wording(self.kind.description + known)


def _count_classes(known_labels: Any, data: pd.DataFrame) -> int:
    if known_labels is None:
        return 1
    codes, names = encode_labels(per_row(known_labels, "known_labels", data.index, len(data), partial=True))
    return len(names) - (-1 in names.tolist() and not (codes < 0).any())
