"""The steps of a fit that every mixture estimator shares."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import torch
from sklearn.base import ClusterMixin
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from ..._precision import full_precision
from ..._warnings import warn
from ...inference.data.rows import Rows
from ...inference.mixture.fitting import fit_labels, fit_starts
from ...inference.mixture.partitions import STRATEGIES
from ...inference.mixture.plan import Plan, plan_for
from ...inference.mixture.state import Fits, Solver, select
from ...inference.runtime import progress_bar
from ...models import BaseMixture
from ...models.degeneracy import identical_clusters
from ...models.inputs import for_chunk
from ..validation import as_generator, check_choice, check_integer, check_number, to_numpy
from .fitted import FittedMixture
from .posterior import Posterior, fit_posterior
from .streams import annotated
from .training import cluster_names, mean_weights, starting_clusters

_WARNINGS = {
    "max_iter": "The fit did not converge in {max_iter} steps. Raise max_iter or tol.",
    "collapsed": (
        "A cluster collapsed to too few samples in every start, so the fit is not reliable. Lower "
        "n_components, remove outliers, or share the covariance between clusters."
    ),
    "stalled": "The fit stalled before it could be shown to be an optimum. {cause}",
}

_STALLED_ON_A_KINK = (
    "That happens at a kink in the density, or at one in the penalty that is hidden in torch.where. Smooth the kink, "
    "or register the penalty on one parameter with a prox."
)


class MixtureEstimator(ClusterMixin, FittedMixture):
    """Reads the data, fits a model from several starts, and reports. A subclass says which model, on what scale."""

    n_components: int
    solver: str
    init: Any
    n_init: int
    tol: float | None
    max_iter: int
    batch_size: int | None
    distributed: bool
    device: Any
    progress: bool | None
    exchange: bool = False

    @torch.inference_mode(False)  # A model without closed forms is fitted by autograd, whatever the caller's mode.
    @full_precision
    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, known_labels: Any = None, *, given: Any = None
    ) -> Self:
        """Fit the mixture.

        Args:
            X: (n, p) rows. A `DataLoader` or a memory-mapped array is streamed. NaN marks a missing cell, for the
                diagonal and factor types, `StudentMixture`, and any density that factors over features.
            y: Ignored.
            sample_weight: A weight per row, which counts as that many copies of it.
            known_labels: A class per row, with None or NaN where unknown (or -1, if there is no NaN).
            given: The inputs that the model's `components` and `log_weights` take: a dict of arrays with a row per
                sample. Pandas objects are matched to a DataFrame by name. A loader may yield `(x, given)` instead.
        """
        rows = self._read(X, sample_weight, known_labels, given)
        generator = as_generator(self.random_state, rows.device, self.distributed)
        with progress_bar(None, "Mixture", self.progress) as bar:
            (plan := self._plan(self._model(rows, generator), rows)).warn()
            plan, fits = self._fit(rows, plan, self._solver(plan, generator, bar.update), generator)
        return self._adopt(rows, plan, fits)

    def posterior(self, X: Any, method: str = "svi", **options: Any) -> Posterior:
        """Return the posterior given the (n, p) rows `X`, started at this fit. `fit_posterior` lists the options."""
        return fit_posterior(self, X, method, **options)

    def _open_for_fit(self, X: Any, given: Any, min_rows: int) -> Rows:
        """Check the subclass's own settings, and then `X`."""
        raise NotImplementedError

    def _scaled(self, raw: Rows) -> Rows:
        raise NotImplementedError

    def _model(self, rows: Rows, generator: torch.Generator) -> BaseMixture:
        """Build the model that the settings describe."""
        raise NotImplementedError

    def _kmeans_partitions(self, rows: Rows, generator: torch.Generator) -> Tensor:
        raise NotImplementedError

    def _at(self, strengths: dict[Any, float]) -> Self:
        """Return the settings with other strengths, given for each of the model's penalties that is not None."""
        raise NotImplementedError

    def _vary(self, parameter: Any) -> None:
        """Change the settings so that the model has a penalty on `parameter`, whose strength a path can vary."""

    def _idle_strengths(self, rows: Rows) -> dict[Any, float]:
        """Return the default strengths of the penalties that cannot change this fit, by parameter."""
        return {}

    def _check_rank(self, rows: Rows, n_components: int) -> None:
        """Raise if there are too few rows for the parameters that need a penalty to go without."""

    def _plan(self, model: BaseMixture, rows: Rows) -> Plan:
        return plan_for(model, rows.sample if self._takes_raw_values else None, self.solver)

    def _read(self, X: Any, sample_weight: Any, known_labels: Any, given: Any = None) -> Rows:
        check_integer("n_components", self.n_components, 1)
        check_choice("solver", self.solver, ("em", "proximal"))
        check_integer("n_init", self.n_init, 1)
        check_integer("max_iter", self.max_iter, 1)
        if self.tol is not None:
            check_number("tol", self.tol, 0, closed=True)
        if isinstance(self.init, str):
            check_choice("init", self.init, STRATEGIES)
        if self.batch_size is not None and check_integer("batch_size", self.batch_size, 1) and self.solver == "em":
            raise ValueError("batch_size is for solver='proximal'. EM sizes its own chunks.")
        raw = self._open_for_fit(X, given, 1 if self.distributed else 2)
        return self._scaled(annotated(raw, sample_weight, known_labels))

    def _solver(
        self, plan: Plan, generator: torch.Generator, on_step: Callable[[], Any] | None = None, candidate: bool = False
    ) -> Solver:
        tol = plan.policy.default_tolerance(candidate) if self.tol is None else self.tol
        return Solver(self.solver, tol, self.max_iter, self.batch_size, generator, on_step, bool(self.exchange))

    def _partitions(self, rows: Rows, plan: Plan, generator: torch.Generator) -> Tensor:
        found = self._kmeans_partitions(rows, generator)
        if self.init == "auto" and self.n_components > 1:
            found = plan.starts.starting_partitions(rows, found, generator)
        return found[: self.n_init]

    def _fit(self, rows: Rows, plan: Plan, solver: Solver, generator: torch.Generator) -> tuple[Plan, Fits]:
        if isinstance(self.init, str):
            return plan, fit_starts(plan, rows, self._partitions(rows, plan, generator), solver)
        return plan, fit_labels(plan, rows, starting_clusters(rows, self.init, self.n_components), solver)

    def _adopt(self, rows: Rows, plan: Plan, fits: Fits) -> Self:
        model, result = plan.model, fits.result(0)
        if not result.history[-1].isfinite():
            raise ValueError("The objective is not finite. Check the penalties, standardize the data, or use float64.")
        model.assign(select(fits.parameters, 0))
        self._remember_features(rows.columns, rows.unscaled.n_features)
        self.module_, self._scaling = model, rows.scaling
        self._keep(
            _input_columns=rows.input_columns, _unobserved=to_numpy(rows.unscaled.summary.cells == 0).nonzero()[0]
        )
        self.plan_ = plan.describe(self.solver, rows, isinstance(self.init, str) and self.init != "random")
        self.classes_ = cluster_names(rows.classes, model.n_components)
        self.weights_ = to_numpy(mean_weights(model, rows))
        self.support_ = to_numpy(self._scaling.widen(model.support(), False) & rows.unscaled.summary.varying)
        self.history_, self.objective_ = to_numpy(result.history), float(result.history[-1])
        self.n_iter_, self.converged_ = result.n_iter, result.converged
        self.labels_ = self._labels(rows.unscaled)
        self._reference = self._reference_of(rows, self.labels_)
        if not result.converged:
            message = _WARNINGS[result.reason].format(max_iter=self.max_iter, cause=fits.unsolved or _STALLED_ON_A_KINK)
            warn(message, ConvergenceWarning, stacklevel=5)
        if result.reason != "collapsed" and (message := self._sameness(rows)):
            warn(message, stacklevel=5)
        self._describe(rows, result.reason)
        return self

    def _keep(self, **values: Any) -> None:
        """Set fitted values that most fits go without."""
        for name, value in values.items():
            self.__dict__.pop(name, None)
            if value is not None and len(value):
                setattr(self, name, value)

    def _sameness(self, rows: Rows) -> str:
        """Return a warning if some clusters have ended identical, or else nothing."""
        model, size = self.module_, self.module_.n_components
        remedy = "Lower the penalties or n_components, or try another init."
        if size > 1 and not self.support_.any():
            cause = "The penalties removed every feature" if any(model.penalties().values()) else "No feature differs"
            return f"{cause}, so the clusters are identical. {remedy}"
        if not (pairs := identical_clusters(for_chunk(model, rows.sample), rows.sample.with_nan())):
            return ""
        first, second = self.classes_[pairs[0]].tolist()
        which = "All clusters" if len(pairs) == size * (size - 1) // 2 else f"The clusters {first!r} and {second!r}"
        return f"{which} are identical, as far as the rows can tell. {remedy}"

    def _describe(self, rows: Rows, reason: str) -> None:
        """Add the subclass's own results and warnings."""
