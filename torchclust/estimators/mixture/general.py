"""The estimator for any mixture."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ...inference.data.rows import Rows
from ...inference.mixture.partitions import partitions_of_raw_values
from ...models import BaseMixture, Chunk
from ...models.contract import check_in_support, check_is_mixture, check_objective
from ...models.degeneracy import has_spike
from ...models.penalized import Target
from ...models.randomness import seeded_globally
from ...models.terms import with_fixed_penalties, with_strengths
from ..validation import check_number, refuse_missing, to_numpy
from .base import MixtureEstimator
from .streams import open_rows
from .training import check_size, feature_names, scaled_for_fit


class PenalizedMixture(MixtureEstimator):
    """Fits any `BaseMixture` by minimizing its `loss`. The data reach the model unscaled, with every column.

    Args:
        factory: A subclass of `BaseMixture`, or any function from `(n_components, n_features)` to one.
        n_components: The number of clusters, K.
        strengths: Strengths that replace those of the registered penalties, by parameter.
        solver: `"em"` or `"proximal"`.
        init: `"auto"`, `"kmeans"`, `"random"`, or a starting label for each row.
        n_init: The most starts. Starts that coincide are run once.
        tol: Stop when the objective has less than `tol * n * p` left to gain. The default is 1e-8.
        max_iter: The most steps.
        batch_size: Rows per minibatch of the proximal solver. A `DataLoader` that shuffles gives its own.
        distributed: Whether each process of `torch.distributed` holds a different share of the rows.
        random_state: A seed or a generator. It also seeds any random first values that the factory draws.
        device: Where to compute; by default, where `X` is.
        progress: Whether to show a bar; by default, on a terminal or in a notebook.

    Attributes:
        labels_: (n,) clusters, under the names in `classes_`.
        classes_: (K,) the clusters' names: 0 to K - 1, or those of `known_labels`.
        weights_: (K,) mixing proportions.
        support_: (p,) whether a feature's own parameters differ between clusters.
        objective_: `-module_.loss(X)`.
        history_: The winning start's objective at each step.
        n_iter_: Its steps.
        converged_: Whether it reached `tol`.
        plan_: Which steps, proximal maps and kernels ran, a line for each, and any fast path that was lost.
        module_: The fitted model, in the data's dtype.

    Examples:
        >>> import torchclust as tc
        >>> x = tc.datasets.make_xie(2, random_state=0).data  # 21 of 300 features divide 80 samples from 20.
        >>> fit = tc.PenalizedMixture(tc.models.StudentMixture, 2, n_init=2, random_state=0).fit(x[:, :30])
        >>> sorted(fit.weights_.round(1).tolist())
        [0.2, 0.8]
    """

    _takes_raw_values = True

    def __init__(
        self,
        factory: Callable[[int, int], BaseMixture],
        n_components: int = 2,
        *,
        strengths: Mapping[Target, float] | None = None,
        solver: str = "em",
        init: Any = "auto",
        n_init: int = 10,
        tol: float | None = None,
        max_iter: int = 1000,
        batch_size: int | None = None,
        distributed: bool = False,
        random_state: Any = None,
        device: Any = None,
        progress: bool | None = None,
    ) -> None:
        self.factory = factory
        self.n_components = n_components
        self.strengths = strengths
        self.solver = solver
        self.init = init
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.batch_size = batch_size
        self.distributed = distributed
        self.random_state = random_state
        self.device = device
        self.progress = progress

    @property
    def means_(self) -> np.ndarray:
        """(K, p) the means of the components, if their distribution states them."""
        check_is_fitted(self, "module_")
        try:
            return to_numpy(self.module_.moments()[0].double())
        except NotImplementedError as error:
            raise AttributeError(f"The components of {type(self.module_).__name__} have no known mean.") from error

    def _open_for_fit(self, X: Any, min_rows: int) -> Rows:
        if isinstance(self.factory, torch.nn.Module) or not callable(self.factory):
            raise TypeError(
                "The model must be a BaseMixture class, or a function of (n_components, n_features) that builds one; "
                f"got a {type(self.factory).__name__}. To fit a module in place, use inference.fit_mixture."
            )
        # Only the model can say whether it takes NaN.
        return open_rows(X, self.device, True, min_rows, self.distributed)

    def _scaled(self, raw: Rows) -> Rows:
        return scaled_for_fit(raw, None)

    def _model(self, rows: Rows, generator: torch.Generator) -> BaseMixture:
        check_size(rows, self.n_components)
        shape = self.n_components, rows.n_features
        with seeded_globally(generator.initial_seed(), rows.device), rows.device:
            model = self.factory(*shape)
            check_is_mixture(model, "The factory must return")
            if (model.n_components, model.n_features) != shape:
                raise ValueError(
                    f"The factory was asked for (n_components, n_features) = {shape}, but built "
                    f"{(model.n_components, model.n_features)}. Pass both on to BaseMixture.__init__."
                )
            # A copy, since the factory may hand out the same penalty, or the same module, every time.
            model = _copied(model).to(rows.device, rows.head.x.dtype)
            with torch.no_grad():
                model.calibrate(rows.sample.with_nan(), rows.weight)
        model = with_fixed_penalties(model, "an estimator")
        for name, penalty in model.penalties().items():
            if penalty is not None:
                model.register_penalty(name, penalty.bind(feature_names(rows)).to(rows.device))
        model = with_strengths(model, self._checked_strengths(model)) if self.strengths else model
        for place, chunk in rows.placed_chunks():
            self._check_values(model, chunk, place.start, rows.columns)
        check_objective(model, rows.sample.with_nan())
        return model

    def _at(self, strengths: dict[Any, float]) -> Self:
        return copy.copy(self).set_params(strengths=strengths or None)

    def _checked_strengths(self, model: BaseMixture) -> dict[Target, float]:
        check_penalized(model, self.strengths)
        return {
            name: check_number(f"strengths[{name!r}]", value, 0, closed=True)
            for name, value in (self.strengths or {}).items()
        }

    def _check_values(self, model: BaseMixture, chunk: Chunk, first_row: int, columns: pd.Index | None) -> None:
        if chunk.observed is not None and not model.integrates_missing:
            refuse_missing(chunk.with_nan(), columns, first_row)
        check_in_support(model, chunk.with_nan(), first_row, columns)

    def _kmeans_partitions(self, rows: Rows, generator: torch.Generator) -> Tensor:
        return partitions_of_raw_values(rows.sample, self.n_components, self.init, self.n_init, generator)

    def _describe(self, rows: Rows, reason: str) -> None:
        if reason != "collapsed" and has_spike(self.module_, rows.sample.with_nan()):
            self.converged_, n_constant = False, int((~rows.unscaled.summary.varying).sum())
            message = (
                "A cluster's density has shrunk onto repeated values, where the likelihood has no maximum, so the fit "
                f"is not reliable. Drop the constant features ({n_constant} here), or give the "
                "spread a minimum with constraint()."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=6)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = getattr(self.factory, "integrates_missing", False)
        return tags


def check_penalized(model: BaseMixture, strengths: Any) -> None:
    """Raise unless `strengths` is a mapping whose keys all have a penalty."""
    names = [name for name, penalty in model.penalties().items() if penalty is not None]
    if not isinstance(strengths, Mapping) or strengths.keys() - set(names):
        raise ValueError(
            f"strengths must be a dictionary whose keys are among the penalized parameters, {names}; got {strengths!r}."
        )


def _copied(model: BaseMixture) -> BaseMixture:
    try:
        return copy.deepcopy(model)
    except RuntimeError as error:
        raise ValueError(
            f"{type(model).__name__}.__init__ keeps a value that was computed from its parameters, which would go "
            "stale. Compute it in components(), on every call."
        ) from error
