"""The penalized Gaussian mixture."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ..._precision import full_precision
from ..._warnings import warn
from ...inference.data.rows import Rows
from ...inference.mixture.loop import solve
from ...inference.mixture.partitions import starting_partitions
from ...inference.mixture.plan import Plan
from ...inference.mixture.state import Fits, Solver, State, select
from ...models import BaseMixture
from ...models.gaussian.base import covariances_of
from ...models.gaussian.precision import has_network, network_of
from ...models.penalized import as_penalty
from ...penalties import L1, AdaptiveL1, JointGraphical, Penalty
from ...penalties.restricted import Restricted
from ...penalties.tensors import HELD_FIXED, as_number, checked, is_learnable
from ..validation import check_choice, to_numpy
from .base import MixtureEstimator
from .covariance_types import covariance_type, integrates_missing
from .given import Given
from .streams import open_rows
from .training import check_size, feature_names, scaled_for_fit, variances_of

PENALTIES = ("mean_penalty", "covariance_penalty")

ON_THE_FLOOR = 1.05
"""A variance within this multiple of its floor rests on it."""


class PenalizedGaussianMixture(MixtureEstimator):
    """A Gaussian mixture that maximizes the summed log-likelihood minus penalties, and so selects features.

    Args:
        n_components: The number of clusters, K.
        covariance_type: `"tied_diag"` or `"diag"` (diagonal, shared or not), `"tied"` or `"full"` (sparse
            precision matrices, shared or not), or `"factor"` (shared, low rank plus diagonal).
        mean_penalty: A number for L1 at that strength, 0 for none, or a `Penalty`. The default is
            sqrt(n (K - 1) log p) / K; 0.4 of that for `tied` and `full`; and none for `factor`.
        covariance_penalty: The same for the variances' departures from 1, the precisions or the loadings.
            The default is L1 at the means' strength over sqrt(2) for `diag`, and at 0.75 sqrt(n log p) for `tied`;
            `JointGraphical(1, 1)` at 0.3 sqrt(n log p / K) for `full`; and none otherwise. With `"l1"`, or with
            `adaptive`, `full` has L1 at that strength instead, as in Zhou, Pan and Shen (2009).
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
        exchange: Whether to improve each start by moving single rows, for `diag` under L1. With thousands of features
            EM never leaves its start, and this finds much better optima, at many times the cost.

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
        plan_: Which steps, proximal maps and kernels ran, a line for each, and any fast path that was lost.
        module_: The fitted `torchclust.models.Mixture`, on the centered and scaled non-constant features.
            `to_module_scale` takes rows there.

    Examples:
        >>> import torchclust as tc
        >>> x = tc.datasets.make_xie(2, random_state=0).data  # 21 of 300 features divide 80 samples from 20.
        >>> fit = tc.PenalizedGaussianMixture(2, covariance_type="tied_diag", random_state=0).fit(x)
        >>> fit.means_.shape, int(fit.support_[:21].sum())
        ((2, 300), 21)
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        covariance_type: str = "diag",
        mean_penalty: Penalty | float | None = None,
        covariance_penalty: Penalty | float | str | None = None,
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
        exchange: bool = False,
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
        self.exchange = exchange

    @property
    def covariances_(self) -> np.ndarray:
        """(p,) for `tied_diag`, (K, p) for `diag`, (K, p, p) for `full`, and (p, p) for `tied` and `factor`."""
        return self._second_moments(inverse=False)

    @property
    def precisions_(self) -> np.ndarray:
        """The inverses of `covariances_`, in the same shape."""
        return self._second_moments(inverse=True)

    @property
    def loadings_(self) -> np.ndarray:
        """(p, q) the shared factors' loadings L, for `factor`. The covariance is L L' + diag(`noise_variances_`)."""
        check_is_fitted(self, "module_")
        return to_numpy(self._scaling.widen(self.module_.loadings.double(), 0.0) * self._scaling.scale).T

    @property
    def noise_variances_(self) -> np.ndarray:
        """(p,) the variances that the factors leave, for `factor`."""
        shape = self.loadings_.shape[:1]  # The other types have none, and so lack this attribute too.
        return to_numpy(self._scaling.unscaled_variances(self.module_.variances, 1.0)).reshape(shape)

    def edges(self) -> pd.DataFrame:
        """Return each cluster's network, for `tied` and `full`: a row per non-zero partial correlation.

        `status` is `"equal"` if all clusters have the same precision there, `"shared"` if all have the edge with the
        same sign, and `"specific"` otherwise. `n_clusters` counts the clusters that have the edge.
        """
        check_is_fitted(self, "module_")
        if not has_network(self.module_):
            self.module_.partial_correlations()  # It raises the error that names the types which have one.
        correlations, is_equal = network_of(self.module_)
        correlations = correlations.triu(1).expand(len(self.classes_), -1, -1)
        cluster, first, second = to_numpy(correlations.nonzero()).T
        names = self._feature_names()[to_numpy(self._scaling.kept)]
        across = to_numpy(correlations)[:, first, second]
        values, equal = across[cluster, np.arange(len(cluster))], to_numpy(is_equal)[first, second]
        shared = (np.sign(across) == np.sign(values)).all(0)
        columns = {
            "cluster": self.classes_[cluster],
            "feature_a": names[first],
            "feature_b": names[second],
            "partial_correlation": values,
            "status": np.select([shared & equal, shared], ["equal", "shared"], "specific"),
            "n_clusters": np.count_nonzero(across, 0),
        }
        table = pd.DataFrame({name: np.asarray(column) for name, column in columns.items()})
        return table.iloc[np.lexsort((-abs(values), cluster))].reset_index(drop=True)

    @torch.no_grad()
    @full_precision
    def _second_moments(self, inverse: bool) -> np.ndarray:
        check_is_fitted(self, "module_")
        own = covariances_of(self.module_, inverse)
        values = self._scaling.unscaled_variances(own, 1.0, square=own.ndim == 3, power=-1 if inverse else 1)
        return to_numpy(values[0] if self.module_.shared else values)

    def _open_for_fit(self, X: Any, given: Any, min_rows: int) -> Rows:
        kind = covariance_type(self.covariance_type)
        check_choice("variance_scheme", self.variance_scheme, ("log", "linear"))
        if self.n_factors is not None:
            kind.check_factors(self.n_factors)
        raw = open_rows(X, Given(given), self.device, kind.model_class.integrates_missing, min_rows, self.distributed)
        kind.check_width(
            raw.head.x, self.n_components, kind.covariance_penalty(self.covariance_penalty, 1.0, self.adaptive)
        )
        return raw

    def _scaled(self, raw: Rows) -> Rows:
        return scaled_for_fit(raw, bool(self.standardize))

    def _model(self, rows: Rows, generator: torch.Generator) -> BaseMixture:
        kind, size = covariance_type(self.covariance_type), self.n_components
        check_size(rows, size)
        defaults = kind.default_strengths(rows.weight, rows.n_features, size)
        given = self.mean_penalty, kind.covariance_penalty(self.covariance_penalty, defaults[1], self.adaptive)
        penalties = {name: _bound(rows, own, default) for name, own, default in zip(PENALTIES, given, defaults)}
        if (own := penalties["covariance_penalty"]) is None:
            self._check_rank(rows, size)
        elif isinstance(own, JointGraphical) and not own.sparsity and not (own.similarity and own.kind == "group"):
            self._check_rank(rows, 1 if own.similarity else size)  # Fusion alone only pools the rows.
        model = kind.build(rows, size, self, device=rows.device, dtype=rows.head.x.dtype, **penalties)
        model.reference_variances.copy_(variances_of(rows))
        for name, own in model.penalties().items() if not rows.scaling.kept.all() else ():
            if own is not None and not (is_plain_l1(own) or type(own) is JointGraphical):  # Those treat features alike.
                is_square = bool(model.constraint(str(name)).get("positive_definite"))
                model.register_penalty(name, Restricted(own, rows.scaling.kept, is_square))
        return model

    def _check_rank(self, rows: Rows, n_components: int) -> None:
        kind, n_rows = covariance_type(self.covariance_type), round(rows.weight) if rows.whole else rows.n_rows
        if n_rows < (needed := kind.rows_needed_unpenalized(rows.n_features, n_components)):
            raise ValueError(
                f"With n={n_rows} samples and p={rows.unscaled.n_features} features an unpenalized "
                f"{self.covariance_type!r} covariance is singular; it needs {needed} samples. Set covariance_penalty "
                "above 0, or leave it at its default."
            )

    def _vary(self, parameter: Any) -> None:
        if self.adaptive:
            raise ValueError(
                "adaptive=True gives each strength its own weights, so there is no one path. Fit once without it, and "
                "pass AdaptiveL1(pilot=fit.module_.means) as the penalty."
            )
        names = "means", covariance_type(self.covariance_type).model_class.covariance_parameter
        if (setting := dict(zip(names, PENALTIES)).get(parameter, parameter)) in PENALTIES:
            given = getattr(self, setting)
            setattr(self, setting, given.with_strength(1.0) if isinstance(given, Penalty) else L1())

    def _at(self, strengths: dict[Any, float]) -> Self:
        best, names = copy.copy(self), ("means", covariance_type(self.covariance_type).model_class.covariance_parameter)
        for setting, name in zip(PENALTIES, names):
            penalty, strength = getattr(self, setting), strengths.get(name, 0.0)
            is_plain = not isinstance(penalty, Penalty) or is_plain_l1(penalty)
            setattr(best, setting, strength if is_plain else penalty.with_strength(strength))
        return best

    def _idle_strengths(self, rows: Rows) -> dict[Any, float]:
        kind = covariance_type(self.covariance_type)
        idle = kind.idle_with_one_cluster(self.standardize) if self.n_components == 1 else ()
        return dict(zip(idle, kind.default_strengths(rows.weight, rows.n_features, 1)))

    def _kmeans_partitions(self, rows: Rows, generator: torch.Generator) -> Tensor:
        return starting_partitions(rows.sample, self.n_components, self.init, self.n_init, generator)

    def _fit(self, rows: Rows, plan: Plan, solver: Solver, generator: torch.Generator) -> tuple[Plan, Fits]:
        plan, fits = super()._fit(rows, plan, solver, generator)
        if not self.adaptive:
            return plan, fits
        plan.model.assign(select(fits.parameters, 0))
        plan = self._plan(self._adapted(rows, plan.model)._model(rows, generator), rows)
        return plan, solve(plan.steps, rows, State(fits.parameters), solver)

    def _adapted(self, rows: Rows, pilot: BaseMixture) -> Self:
        """Return the settings with the L1 penalties reweighted by the estimates of the model `pilot`."""
        settings = copy.copy(self)
        for name, value in zip(PENALTIES, covariance_type(self.covariance_type).pilot_estimates(pilot)):
            penalty = getattr(pilot, name)
            if penalty is not None and not is_plain_l1(penalty):
                raise ValueError(f"adaptive=True reweights the plain L1 penalty, so give {name} as a number.")
            wide = rows.scaling.widen(value.detach(), 0.0, square=value.ndim == 3)
            setattr(settings, name, 0 if penalty is None else AdaptiveL1(penalty.strength, pilot=wide))
        return settings

    def _describe(self, rows: Rows, reason: str) -> None:
        self.means_ = to_numpy(self._scaling.unscaled(self.module_.means))
        self.mean_support_ = to_numpy(self._scaling.widen(self.module_.mean_support(), False))
        variances = covariance_type(self.covariance_type).floored_variances(self.module_)
        floored = int((variances <= ON_THE_FLOOR * self.module_.variance_floor).any(0).sum())
        if reason != "collapsed" and floored:
            message = (
                f"{floored} features are constant or redundant within a cluster, so their variances rest on the floor "
                "and inflate the likelihood. Drop them, or raise covariance_penalty."
            )
            warn(message, stacklevel=6)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = integrates_missing(self.covariance_type)
        return tags


def is_plain_l1(penalty: Penalty) -> bool:
    """Return whether a number describes this penalty fully."""
    return type(penalty) is L1 and penalty.weights is None


def _bound(rows: Rows, given: Any, default: float) -> Penalty | None:
    """Return a copy of the penalty that knows the features' names."""
    penalty = as_penalty(default if given is None else given)
    if penalty is not None and is_learnable(penalty):
        warn(HELD_FIXED.format(solver="an estimator"), stacklevel=4)
        penalty = checked(penalty).detached()
    if penalty is None or as_number(penalty.strength) == 0:
        return None
    return copy.deepcopy(penalty).bind(feature_names(rows)).to(rows.device)
