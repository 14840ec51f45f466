"""Any fitted model as a chain of steps, from the features that it is given to those that it clusters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ..base import Estimator, as_clustered
from ..preparation import AutoPreparation
from ..preparation.blocks import BlockPreparation
from ..preparation.manual import FeatureTransformer
from .reference import Reference

NO_REFERENCE = (
    "This model keeps no sample of its fitted rows, since an earlier release saved it, so it cannot tell whether new "
    "rows are like them. To get one, fit it again on its data, or run analyze again."
)

_OF_ANCHORS: WeakKeyDictionary[Any, Reference] = WeakKeyDictionary()
"""The references that were made for a consensus of an earlier release. The model itself stays as it was saved."""


@dataclass(frozen=True)
class Chain:
    """A model, taken apart.

    Attributes:
        foreign: A `Pipeline` of the leading steps, up to the last one from another library; or None.
        steps: Our transformers after those.
        model: The last step: a clustering, or a `PreparedClustering`.
    """

    foreign: Any
    steps: list[FeatureTransformer]
    model: Any

    @classmethod
    def of(cls, model: Any) -> Chain:
        """Take an estimator, a `Pipeline` that ends in one, or the result of `analyze`."""
        model = model.model if hasattr(type(model), "verdict") else model
        steps = [step for _, step in model.steps] if isinstance(model, Pipeline) else [model]
        if not isinstance(steps[-1], Estimator) or not hasattr(steps[-1], "fit_predict"):
            raise TypeError(
                f"A {type(steps[-1]).__name__} is no clustering model of this library. Pass a fitted estimator, or the "
                "result of analyze. tc.load reads a saved one."
            )
        check_is_fitted(steps[-1], "n_features_in_")
        others = [place for place, step in enumerate(steps[:-1]) if not isinstance(step, FeatureTransformer)]
        start = max(others, default=-1) + 1
        return cls(model[:start] if start else None, steps[start:-1], steps[-1])

    @property
    def first(self) -> Any:
        """The step that matches features by name."""
        return [*self.steps, self.model][0]

    @property
    def preparation(self) -> Any:
        """That of a `PreparedClustering`, or None."""
        return vars(self.model).get("preparation_")

    @property
    def adjustment(self) -> Any:
        """The same for its adjustment."""
        return vars(self.model).get("adjustment_")

    @property
    def clustering(self) -> Any:
        """The estimator that made the clusters."""
        inner = vars(self.model).get("clustering_", self.model)
        return getattr(inner, "best_estimator_", inner)

    @cached_property
    def reference(self) -> Reference | None:
        """What that keeps of its rows, if anything."""
        if not hasattr(self.clustering, "_reference") and hasattr(self.clustering, "_reference_of_anchors"):
            if self.clustering not in _OF_ANCHORS:
                _OF_ANCHORS[self.clustering] = self.clustering._reference_of_anchors()
            return _OF_ANCHORS[self.clustering]
        return getattr(self.clustering, "_reference", None)

    @property
    def names(self) -> np.ndarray:
        """(K,) the clusters' names."""
        if hasattr(self.clustering, "classes_"):
            return self.clustering.classes_
        assert self.reference is not None
        return np.arange(len(self.reference.shares))

    @cached_property
    def sources(self) -> np.ndarray:
        """For each of the clustering's features, its position among those that the first step is given."""
        positions = np.arange(self.first.n_features_in_)
        for step in self.steps:
            positions = positions[step.support_]
        return positions

    @cached_property
    def needed(self) -> np.ndarray:
        """(p,) whether a given feature reaches the clustering."""
        used = self.sources if self.preparation is None else self.sources[self.preparation.support_]
        return np.isin(np.arange(self.first.n_features_in_), used)

    @property
    def blocks(self) -> list[slice]:
        """The places of the blocks among the given features. Most models have one."""
        whole = self.automatic
        return [span for _, span in whole._spans()] if isinstance(whole, BlockPreparation) else [slice(None)]

    @property
    def automatic(self) -> Any:
        """The step that chose a transform from the values, or None."""
        steps = [*self.steps, self.preparation]
        return next((each for each in steps if isinstance(each, (AutoPreparation, BlockPreparation))), None)

    def as_clustered(self, frame: pd.DataFrame, adjust_for: Any) -> tuple[pd.DataFrame, np.ndarray]:
        """Return rows of all given features as the clustering sees them, and a mask of the missing cells."""
        for step in self.steps:
            frame = step.transform(frame)
        gaps = frame.isna().to_numpy()
        return as_clustered(self.model, frame, adjust_for), gaps
