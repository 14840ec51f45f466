"""The penalized Gaussian mixture."""

from __future__ import annotations

import copy
import warnings
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import ClusterMixin
from sklearn.exceptions import ConvergenceWarning

from ..inference.em import Fits
from ..inference.fitting import Solver, fit_labels, fit_starts, resume
from ..inference.runtime import gather, progress_bar
from ..models import Mixture, PrecisionMixture
from ..penalties import Penalty
from .fitted_mixture import FittedMixture
from .posterior import Posterior, fit_posterior
from .problem import DIAGONAL, Problem, cluster_names, read, solver_for, widen
from .validation import as_generator, encode_labels, from_numpy, per_row, to_numpy


class PenalizedGaussianMixture(ClusterMixin, FittedMixture):
    """A Gaussian mixture that maximizes the summed log-likelihood minus penalties, and so selects features.

    Args:
        n_components: The number of clusters, K.
        covariance_type: `"tied_diag"` or `"diag"` (diagonal, shared or not), `"tied"` or `"full"` (sparse
            precision matrices, shared or not), or `"factor"` (shared, low rank plus diagonal).
        mean_penalty: A number for L1 at that strength, 0 for none, or a `Penalty`. The default is
            sqrt(n (K - 1) log p) / K; 0.4 of that for `tied` and `full`; and none for `factor`.
        covariance_penalty: The same for the variances' departures from 1, the precisions or the loadings.
            The default is the means' over sqrt(2) for `diag`, 0.75 sqrt(n log p) for `tied`,
            0.3 sqrt(n log p / K) for `full`, and none otherwise.
        variance_scheme: Whether a departure is log v (`"log"`) or v - 1 (`"linear"`).
        n_factors: The number of shared factors for `factor`. By default it is read from the data's spectrum.
        adaptive: Whether to fit again with the L1 penalties divided by the first fit's estimates.
        solver: `"em"` or `"proximal"`.
        standardize: Whether to divide features by their standard deviations. They are always centered.
            The default penalties assume it.
        init: `"auto"`, `"kmeans"`, `"random"`, or a starting label for each row.
        n_init: The most starts. Starts that coincide are run once.
        tol: Stop when the objective has less than `tol * n * p` left to gain. The default is 1e-8, or 1e-5
            for `tied` and `full` from 50 features on, where each step solves graphical lassos.
        max_iter: The most steps.
        batch_size: Rows per minibatch of the proximal solver. A `DataLoader` that shuffles gives its own.
        distributed: Whether each process of `torch.distributed` holds a different share of the rows.
        random_state: A seed or a generator.
        device: Where to compute; by default, where `X` is.
        progress: Whether to show a bar; by default, on a terminal or in a notebook.

    Attributes:
        labels_: (n,) clusters, under the names in `classes_`.
        classes_: (K,) the clusters' names: 0 to K - 1, or those of `known_labels`.
        weights_: (K,) mixing proportions.
        means_: (K, p) on the data's own scale.
        support_: (p,) False for a feature that cannot change any membership probability.
        mean_support_: (p,) whether a feature's mean differs between clusters.
        objective_: The log-likelihood minus the penalties, in the module's coordinates.
        history_: The winning start's objective at each step.
        n_iter_: Its steps.
        converged_: Whether it reached `tol`.
        module_: The fitted `torchclust.models.Mixture`, on the centered and scaled non-constant features.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        covariance_type: str = "diag",
        mean_penalty: Penalty | float | None = None,
        covariance_penalty: Penalty | float | None = None,
        variance_scheme: str = "log",
        n_factors: int | None = None,
        adaptive: bool = False,
        solver: str = "em",
        standardize: bool = True,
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
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.mean_penalty = mean_penalty
        self.covariance_penalty = covariance_penalty
        self.variance_scheme = variance_scheme
        self.n_factors = n_factors
        self.adaptive = adaptive
        self.solver = solver
        self.standardize = standardize
        self.init = init
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.batch_size = batch_size
        self.distributed = distributed
        self.random_state = random_state
        self.device = device
        self.progress = progress

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, known_labels: Any = None) -> Self:
        """Fit the mixture.

        Args:
            X: (n, p) rows. A `DataLoader` or a memory-mapped array is streamed. The diagonal types accept NaN.
            y: Ignored.
            sample_weight: A weight per row, which counts as that many copies of it.
            known_labels: A class per row, with None or NaN where unknown (or -1, if there is no NaN).
        """
        problem = Problem(read(self, X, sample_weight, known_labels), self.standardize, self.distributed)
        generator = as_generator(self.random_state, problem.device, self.distributed)
        with progress_bar(None, "Mixture", self.progress) as bar:
            solver = solver_for(self, problem, generator, bar.update)
            model = problem.model(self)
            fits = self._from_starts(problem, model, solver, generator)
            if self.adaptive:
                model.assign({name: value[0] for name, value in fits.parameters.items()})
                model = problem.model(copy.copy(self).set_params(**problem.adaptive_penalties(model)))
                fits = resume(model, problem.rows, fits.parameters, solver)
        return self._adopt(problem, model, fits)

    def posterior(self, X: Any, method: str = "svi", **options: Any) -> Posterior:
        """Return the posterior given the rows `X`, started at this fit. `fit_posterior` lists the options."""
        return fit_posterior(self, X, method, **options)

    def _from_starts(self, problem: Problem, model: Mixture, solver: Solver, generator: torch.Generator) -> Fits:
        if isinstance(self.init, str):
            return fit_starts(model, problem.rows, problem.partitions(model, self, generator), solver)
        data = problem.data
        codes, own = encode_labels(per_row(self.init, "init", data.index, data.count()))
        names = encode_labels(
            np.array([name for part in gather(own.tolist(), self.distributed) for name in part], object)
        )[1]
        if (codes < 0).any() or len(names) > self.n_components:
            raise ValueError(f"init must give every row one of at most n_components={self.n_components} labels.")
        known = [] if data.classes is None else data.classes.tolist()
        order = [*known, *(name for name in names.tolist() if name not in known)]
        order = order if len(order) <= self.n_components else names.tolist()
        labels = np.array([order.index(name) for name in own.tolist()], dtype=np.int64)[codes]
        return fit_labels(model, problem.rows, from_numpy(labels).to(problem.device), solver)

    def _adopt(self, problem: Problem, model: Mixture, fits: Fits) -> Self:
        result = fits.result(0)
        if not result.history[-1].isfinite():
            raise ValueError("The objective is not finite. Check the penalties, standardize the data, or use float64.")
        model.assign({name: value[0] for name, value in fits.parameters.items()})
        kept = problem.scaling.kept
        self._remember_features(problem.data.columns, len(kept))
        self.module_, self._scaling = model, problem.scaling
        self.classes_ = cluster_names(problem.data.classes, model.n_components)
        self.weights_, self.means_ = to_numpy(model.logits.double().softmax(0)), self._unscaled(model.means)
        self.support_ = to_numpy(widen(model.support(), kept, False))
        self.mean_support_ = to_numpy(widen(model.mean_support(), kept, False))
        self.history_, self.objective_ = to_numpy(result.history), float(result.history[-1])
        self.n_iter_, self.converged_ = result.n_iter, result.converged
        self.labels_ = self._labels(problem.data)
        self._warn(result.reason)
        return self

    def _warn(self, reason: str) -> None:
        model = self.module_
        if reason == "max_iter":
            message = f"The fit did not converge in {self.max_iter} steps. Raise max_iter or tol."
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        elif reason == "collapsed":
            message = (
                "A cluster collapsed to too few samples in every start, so the fit is not reliable. Lower "
                "n_components, remove outliers, or share the covariance between clusters."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        elif model.n_components > 1 and not self.support_.any():
            message = "The penalties removed every feature, so the clusters are identical. Lower them, or n_components."
            warnings.warn(message, stacklevel=4)
        if isinstance(model, PrecisionMixture):
            variances = 1 / model.precisions.diagonal(dim1=-2, dim2=-1) / 4
        else:
            variances = getattr(model, "variances", model.reference_variances)
        floored = int((variances <= 1.05 * model.variance_floor).any(0).sum())
        if floored and reason != "collapsed":
            message = (
                f"{floored} features are constant or redundant within a cluster, so their variances rest on the floor "
                "and inflate the likelihood. Drop them, or raise covariance_penalty."
            )
            warnings.warn(message, stacklevel=4)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.covariance_type in DIAGONAL
        return tags
