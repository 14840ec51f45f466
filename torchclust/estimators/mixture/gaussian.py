"""The penalized Gaussian mixture."""

from __future__ import annotations

import copy
import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ..._precision import full_precision
from ...inference.mixture.families import family_of
from ...inference.mixture.family import Family
from ...inference.mixture.fitting import Solver, resume
from ...inference.mixture.starts import starting_partitions
from ...inference.mixture.state import Fits, State, select
from ...models.penalized import as_penalty
from ...penalties import L1, AdaptiveL1, JointGraphical, Penalty
from ...penalties.restricted import Restricted
from ...penalties.tensors import HELD_FIXED, as_number, checked, is_learnable
from ..validation import check_choice, check_integer, to_numpy
from .base import MixtureEstimator
from .covariance_types import covariance_type, integrates_missing
from .streams import Data, open_data
from .training import TrainingSet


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
        return to_numpy(self._scaling.widen(self.module_._factors()[0].double(), 0.0) * self._scaling.scale).T

    @property
    def noise_variances_(self) -> np.ndarray:
        """(p,) the variances that the factors leave, for `factor`."""
        check_is_fitted(self, "module_")
        return to_numpy(self._scaling.unscaled_variances(self.module_._factors()[1], 1.0))

    def edges(self) -> pd.DataFrame:
        """Return each cluster's network, for `tied` and `full`: a row per non-zero partial correlation.

        `status` is `"equal"` if all clusters have the same precision there, `"shared"` if all have the edge with the
        same sign, and `"specific"` otherwise. `n_clusters` counts the clusters that have the edge.
        """
        check_is_fitted(self, "module_")
        correlations = self.module_._edge_correlations().triu(1).expand(len(self.classes_), -1, -1)
        cluster, first, second = to_numpy(correlations.nonzero()).T
        names = self._feature_names()[to_numpy(self._scaling.kept)]
        across = to_numpy(correlations)[:, first, second]
        values, equal = across[cluster, np.arange(len(cluster))], to_numpy(self.module_._equal_entries())[first, second]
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
        own = self.module_._covariances_or_inverses(inverse)
        values = self._scaling.unscaled_variances(own, 1.0, square=own.ndim == 3, power=-1 if inverse else 1)
        return to_numpy(values[0] if self.module_.shared else values)

    def _open_for_fit(self, X: Any, min_rows: int) -> Data:
        kind = covariance_type(self.covariance_type)
        check_choice("variance_scheme", self.variance_scheme, ("log", "linear"))
        if self.n_factors is not None:
            if not kind.family.has_factors:
                raise ValueError("n_factors is for covariance_type='factor'. Set that, or leave n_factors out.")
            check_integer("n_factors", self.n_factors, 0)
        data = open_data(X, self.device, kind.integrates_missing, min_rows)
        n_precisions, penalty = 1 if kind.shared else self.n_components, self._covariance_penalty(1.0, self.adaptive)
        kind.family.check_width(self.covariance_type, data.head.x, n_precisions, penalty)
        return data

    def _training_set(self, data: Data) -> TrainingSet:
        return TrainingSet(data, bool(self.standardize), self.distributed)

    def _family(self, training: TrainingSet, generator: torch.Generator) -> Family:
        kind, size, rows = covariance_type(self.covariance_type), self.n_components, training.rows
        training.check_size(size)
        defaults = kind.family.default_strengths(kind.shared, rows.weight, len(training.variances), size)
        on_covariances = self._covariance_penalty(defaults[1], plain=self.adaptive)
        options: dict[str, Any] = {
            "mean_penalty": _bound(training, self.mean_penalty, defaults[0], square=False),
            "covariance_penalty": _bound(training, on_covariances, defaults[1], kind.family.has_networks),
        }
        if (own := options["covariance_penalty"]) is None:
            self._check_rank(training, size)
        elif isinstance(own, JointGraphical) and not own.sparsity and not (own.similarity and own.kind == "group"):
            self._check_rank(training, 1 if own.similarity else size)  # Fusion alone only pools the rows.
        model = kind.family.build(
            rows, size, kind.shared, self, device=training.device, dtype=training.dtype, **options
        )
        model.reference_variances.copy_(training.variances)
        return family_of(model)

    def _covariance_penalty(self, strength: float, plain: bool) -> Any:
        """Return the given penalty, or else the type's default at `strength`. None stands for L1 at its default."""
        kind, given = covariance_type(self.covariance_type), self.covariance_penalty
        if isinstance(given, str) and given == "l1":
            if not kind.family.has_networks:
                raise ValueError("covariance_penalty='l1' is for 'tied' and 'full'. Give a number, or leave it out.")
            return None
        own = None if plain or given is not None else kind.family.default_covariance_penalty(kind.shared)
        return given if own is None else own.with_strength(strength)

    def _check_rank(self, training: TrainingSet, n_components: int) -> None:
        """Raise if there are too few rows for an unpenalized covariance."""
        kind, rows = covariance_type(self.covariance_type), training.rows
        n_rows = round(rows.weight) if rows.whole else rows.n_rows
        if n_rows < (needed := kind.family.rows_needed_unpenalized(kind.shared, len(training.variances), n_components)):
            raise ValueError(
                f"With n={n_rows} samples and p={len(training.varying)} features an unpenalized "
                f"{self.covariance_type!r} covariance is singular; it needs {needed} samples. Set covariance_penalty "
                "above 0, or leave it at its default."
            )

    def _vary(self, parameter: Any) -> None:
        if self.adaptive:
            raise ValueError(
                "adaptive=True gives each strength its own weights, so there is no one path. Fit once without it, and "
                "pass AdaptiveL1(pilot=fit.module_.means) as the penalty."
            )
        slots = covariance_type(self.covariance_type).family.model_class._penalty_attributes
        if (setting := slots.get(parameter, parameter)) in slots.values():
            given = getattr(self, setting)
            setattr(self, setting, given.with_strength(1.0) if isinstance(given, Penalty) else L1())

    def _check_unpenalized(self, training: TrainingSet, family: Family, name: Any) -> None:
        if family._needs_penalty(name):
            self._check_rank(training, self.n_components)

    def _kmeans_partitions(self, training: TrainingSet, generator: torch.Generator) -> Tensor:
        return starting_partitions(training.rows.sample, self.n_components, self.init, self.n_init, generator)

    def _fit(
        self, training: TrainingSet, family: Family, solver: Solver, generator: torch.Generator
    ) -> tuple[Family, Fits]:
        family, fits = super()._fit(training, family, solver, generator)
        if not self.adaptive:
            return family, fits
        family.model.assign(select(fits.parameters, 0))
        family = self._adapted(training, family)._family(training, generator)
        return family, resume(family, training.rows, State(fits.parameters), solver)

    def _adapted(self, training: TrainingSet, pilot: Any) -> Self:
        """Return the settings with the L1 penalties reweighted by the estimates of the family `pilot`."""
        settings = copy.copy(self)
        for name, value in zip(("mean_penalty", "covariance_penalty"), pilot.pilot_estimates().values()):
            penalty = getattr(pilot.model, name)
            if penalty is not None and not is_plain_l1(penalty):
                raise ValueError(f"adaptive=True reweights the plain L1 penalty, so give {name} as a number.")
            wide = training.scaling.widen(value.detach(), 0.0, square=value.ndim == 3)
            setattr(settings, name, 0 if penalty is None else AdaptiveL1(penalty.strength, pilot=wide))
        return settings

    def _describe(self, training: TrainingSet, family: Any, reason: str) -> None:
        self.means_ = to_numpy(self._scaling.unscaled(self.module_.means))
        self.mean_support_ = to_numpy(self._scaling.widen(self.module_.mean_support(), False))
        if reason != "collapsed" and (floored := family.floored_features()):
            message = (
                f"{floored} features are constant or redundant within a cluster, so their variances rest on the floor "
                "and inflate the likelihood. Drop them, or raise covariance_penalty."
            )
            warnings.warn(message, stacklevel=6)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = integrates_missing(self.covariance_type)
        return tags


def is_plain_l1(penalty: Penalty) -> bool:
    """Return whether a number describes this penalty fully."""
    return type(penalty) is L1 and penalty.weights is None


def _bound(training: TrainingSet, given: Any, default: float, square: bool) -> Penalty | None:
    """Return a copy of the penalty that knows the features' names, and that the constant ones are left out."""
    penalty, kept = as_penalty(default if given is None else given), training.scaling.kept
    if penalty is not None and is_learnable(penalty):
        warnings.warn(HELD_FIXED.format(solver="an estimator"), stacklevel=4)
        penalty = checked(penalty).detached()
    if penalty is None or as_number(penalty.strength) == 0:
        return None
    penalty = copy.deepcopy(penalty).bind(training.feature_names).to(training.device)
    treats_features_alike = is_plain_l1(penalty) or type(penalty) is JointGraphical
    return penalty if treats_features_alike or kept.all() else Restricted(penalty, kept, square)
