"""The estimator for any mixture."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ..._warnings import warn
from ...inference.data.rows import Rows
from ...inference.mixture.partitions import partitions_of_raw_values
from ...models import BaseMixture, Chunk
from ...models.base import bind_features
from ...models.contract import check_is_mixture, check_objective
from ...models.degeneracy import has_spike
from ...models.inputs import bound, calibrate, checked_inputs, for_chunk
from ...models.penalized import Target
from ...models.randomness import seeded_globally
from ...models.terms import with_fixed_penalties, with_strengths
from ...models.values import check_finite, check_gaps, check_values
from ..validation import OutOfRange, check_number, to_numpy
from .base import MixtureEstimator
from .given import Given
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
        weights_: (K,) mixing proportions. Under `log_weights`, their means over the rows.
        support_: (p,) whether a feature's distribution differs between clusters.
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
        """(K, p) the means of the components, if their distribution states them, at the inputs of typical rows."""
        check_is_fitted(self, "module_")
        try:
            return to_numpy(self.module_.moments()[0].double())
        except NotImplementedError as error:
            raise AttributeError(f"The components of {type(self.module_).__name__} have no known mean.") from error

    def _open_for_fit(self, X: Any, given: Any, min_rows: int) -> Rows:
        if isinstance(self.factory, torch.nn.Module) or not callable(self.factory):
            raise TypeError(
                "The model must be a BaseMixture class, or a function of (n_components, n_features) that builds one; "
                f"got a {type(self.factory).__name__}. To fit a module in place, use inference.fit_mixture."
            )
        names = X.columns.tolist() if isinstance(X, pd.DataFrame) else None

        def model_for(width: int) -> BaseMixture:
            """Only a model can say which inputs it takes, and whether it takes NaN."""
            return self._built(names or range(width), 0, torch.device("cpu"))

        return open_rows(X, Given(given, model_for), self.device, True, min_rows, self.distributed)

    def _scaled(self, raw: Rows) -> Rows:
        return scaled_for_fit(raw, None)

    def _built(self, names: Sequence[Hashable], seed: int, device: torch.device) -> BaseMixture:
        shape = self.n_components, len(names)
        with seeded_globally(seed, device), device:
            model = self.factory(*shape, **({"data_columns": names} if _takes_columns(self.factory) else {}))
        check_is_mixture(model, "The factory must return")
        if (model.n_components, model.n_features) != shape:
            raise ValueError(
                f"The factory was asked for (n_components, n_features) = {shape}, but built "
                f"{(model.n_components, model.n_features)}. Pass both on to BaseMixture.__init__."
            )
        return model

    def _model(self, rows: Rows, generator: torch.Generator) -> BaseMixture:
        check_size(rows, self.n_components)
        seed, sample = generator.initial_seed(), rows.sample
        # A copy, since the factory may hand out the same penalty, or the same module, every time.
        model = _copied(self._built(feature_names(rows), seed, rows.device)).to(rows.device, rows.head.x.dtype)
        for place, chunk in rows.placed_chunks() if sample.given else ():
            check_finite(for_chunk(model, chunk), chunk.with_nan(), place.start)
        with seeded_globally(seed, rows.device), rows.device:
            calibrate(model, sample.with_nan(), rows.weight, sample.given)
        model = with_fixed_penalties(model, "an estimator")
        bind_features(model, feature_names(rows))
        model = with_strengths(model, self._checked_strengths(model)) if self.strengths else model
        for place, chunk in rows.placed_chunks():
            self._check_values(model, chunk, place.start, rows.columns, fitting=True)
        check_objective(for_chunk(model, sample), sample.with_nan())
        return model

    def _at(self, strengths: dict[Any, float]) -> Self:
        return copy.copy(self).set_params(strengths=strengths or None)

    def _checked_strengths(self, model: BaseMixture) -> dict[Target, float]:
        check_penalized(model, self.strengths)
        return {
            name: check_number(f"strengths[{name!r}]", value, 0, closed=True)
            for name, value in (self.strengths or {}).items()
        }

    def _check_values(
        self, model: BaseMixture, chunk: Chunk, first_row: int, columns: pd.Index | None, fitting: bool
    ) -> None:
        model = bound(model, checked_inputs(model, chunk.given or {}), chunk.observed is None)
        try:
            check_values(model, x := chunk.with_nan(), first_row, columns)
        except ValueError as error:
            raise OutOfRange(*error.args) from None
        if chunk.observed is not None:
            check_gaps(model, x, first_row, columns, fitting=fitting)

    def _kmeans_partitions(self, rows: Rows, generator: torch.Generator) -> Tensor:
        return partitions_of_raw_values(rows.sample, self.n_components, self.init, self.n_init, generator)

    def _describe(self, rows: Rows, reason: str) -> None:
        if reason != "collapsed" and (flaw := self.module_.fit_warning()):
            self.converged_ = False
            warn(flaw, ConvergenceWarning, stacklevel=6)
        if reason != "collapsed" and has_spike(for_chunk(self.module_, rows.sample), rows.sample.with_nan()):
            self.converged_, n_constant = False, int((~rows.unscaled.summary.varying).sum())
            message = (
                "A cluster's density has shrunk onto repeated values, where the likelihood has no maximum, so the fit "
                f"is not reliable. Drop the constant features ({n_constant} here), or give the "
                "spread a minimum with constraint()."
            )
            warn(message, ConvergenceWarning, stacklevel=6)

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


def _takes_columns(factory: Any) -> bool:
    try:
        return "data_columns" in inspect.signature(factory).parameters
    except (TypeError, ValueError):
        return False


def _copied(model: BaseMixture) -> BaseMixture:
    try:
        return copy.deepcopy(model)
    except RuntimeError as error:
        raise ValueError(
            f"{type(model).__name__}.__init__ keeps a value that was computed from its parameters, which would go "
            "stale. Compute it in components(), on every call."
        ) from error
