"""The Gaussian covariance types. Each is a factory of models for given rows, and the policy of their search."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from ..._memory import check_memory
from ...inference.data.rows import Rows
from ...inference.glasso.joint_dual import DUALS, MATRICES_PER_VARIABLE
from ...inference.mixture.families import diagonal, factor, precision
from ...inference.mixture.policy import Policy
from ...models import DiagonalMixture, FactorMixture, Mixture, PrecisionMixture
from ...models.gaussian.precision import has_network
from ...penalties import JointGraphical
from ..validation import check_choice, check_integer

MOST_FEATURES = 5000
"""Beyond this many features the p x p matrices of a fit take tens of gigabytes."""

SHARED_MATRICES, MATRICES_PER_PRECISION, MATRICES_PER_JOINT_PRECISION = 14, 9, 9
"""The p x p matrices that a fit was measured to hold: in all, for each precision, and for each more when joint."""

SIMILARITY = 1.0
"""The default weight of the fusion, beside that of the sparsity. With less, one of two clusters saves penalty by
giving up its rows and its edges."""


@dataclass(frozen=True)
class CovarianceType:
    """A type's name, whether its clusters share one covariance, and its description in a methods section."""

    name: str
    shared: bool
    description: str

    model_class: ClassVar[type[Mixture]]
    policy: ClassVar[type[Policy]]

    grid_sizes: ClassVar[tuple[int, int]] = (8, 8)
    """How many strengths a search derives for the means and for the covariance parameter."""

    in_analysis: ClassVar[dict[str, Any] | None] = {}
    """The settings with which `analyze` fits it, or None if a search over strengths is quick enough to take over."""

    def build(self, rows: Rows, n_components: int, settings: Any, **options: Any) -> Mixture:
        """Return a model for the scaled `rows`, as the estimator `settings` describes it. It gets the `options`."""
        raise NotImplementedError

    def default_strengths(self, n_samples: float, n_features: int, n_components: int) -> list[float]:
        """Return L1 strengths for the means and the covariance parameter of standardized data."""
        raise NotImplementedError

    def covariance_penalty(self, given: Any, strength: float, plain: bool) -> Any:
        """Return the `given` penalty, or else the type's default at `strength`. None stands for L1 at its default."""
        if isinstance(given, str) and given == "l1":
            raise ValueError("covariance_penalty='l1' is for 'tied' and 'full'. Give a number, or leave it out.")
        return given

    def check_factors(self, n_factors: Any) -> None:
        """Raise unless the model can have so many factors."""
        raise ValueError("n_factors is for covariance_type='factor'. Set that, or leave n_factors out.")

    def check_width(self, head: Tensor, n_components: int, penalty: Any) -> None:
        """Raise if rows like `head` have too many features under this penalty on the covariance."""

    def rows_needed_unpenalized(self, n_features: int, n_components: int) -> int:
        """Return the fewest rows that give a covariance which is not singular without a penalty."""
        return 0

    def idle_with_one_cluster(self, standardized: bool) -> tuple[str, ...]:
        """Return the parameters that are zero at every strength when one cluster fits centered rows."""
        return ("means",)

    def pilot_estimates(self, model: Any) -> tuple[Tensor, Tensor]:
        """Return the values by which adaptive penalties on the means and on the covariance parameter divide."""
        return model.means, getattr(model, model.covariance_parameter)

    def floored_variances(self, model: Any) -> Tensor:
        """Return the (K, p) variances that the model's floor holds up."""
        return model.variances


class Diagonal(CovarianceType):
    """`tied_diag` and `diag`."""

    model_class, policy = DiagonalMixture, diagonal.DiagonalPolicy
    in_analysis = None

    def build(self, rows: Rows, n_components: int, settings: Any, **options: Any) -> Mixture:
        scheme = settings.variance_scheme if options["covariance_penalty"] is not None else "log"
        return DiagonalMixture(n_components, rows.n_features, shared=self.shared, variance_scheme=scheme, **options)

    def default_strengths(self, n_samples: float, n_features: int, n_components: int) -> list[float]:
        unit = DiagonalMixture.lasso_strength(n_samples, n_features, n_components)
        return [unit, 0.0 if self.shared else unit / math.sqrt(2)]

    def idle_with_one_cluster(self, standardized: bool) -> tuple[str, ...]:
        return ("means", "departures") if standardized else ("means",)

    def pilot_estimates(self, model: Any) -> tuple[Tensor, Tensor]:
        return model.means, model.variances - 1


class Precision(CovarianceType):
    """`tied` and `full`."""

    model_class, policy, grid_sizes = PrecisionMixture, precision.PrecisionPolicy, (4, 5)
    in_analysis: ClassVar = {"covariance_penalty": "l1"}  # The paper's model.

    def build(self, rows: Rows, n_components: int, settings: Any, **options: Any) -> Mixture:
        return PrecisionMixture(n_components, rows.n_features, shared=self.shared, **options)

    def default_strengths(self, n_samples: float, n_features: int, n_components: int) -> list[float]:
        return precision.default_strengths(self.shared, n_samples, n_features, n_components)

    def covariance_penalty(self, given: Any, strength: float, plain: bool) -> Any:
        """Fuse the clusters' precisions. Under L1 each pays for p variances, and one cluster beats the true ones."""
        if given is None and not (plain or self.shared):
            return JointGraphical(1.0, SIMILARITY).with_strength(strength)
        return None if isinstance(given, str) and given == "l1" else given

    def check_width(self, head: Tensor, n_components: int, penalty: Any) -> None:
        width, remedy = head.shape[1], "Keep the most variable features, or use covariance_type='factor'."
        n_precisions = 1 if self.shared else n_components
        matrices = SHARED_MATRICES + MATRICES_PER_PRECISION * n_precisions
        if isinstance(penalty, JointGraphical) and n_precisions > 1:
            n_variables = DUALS[penalty.kind].n_matrices(n_precisions)
            matrices += MATRICES_PER_JOINT_PRECISION * n_precisions + MATRICES_PER_VARIABLE * n_variables
            remedy += " covariance_penalty='l1' takes about half the memory."
        n_bytes = matrices * width**2 * head.itemsize
        if width > MOST_FEATURES:
            raise ValueError(
                f"covariance_type={self.name!r} takes at most {MOST_FEATURES} features; these {width} would need about "
                f"{n_bytes / 1e9:.0f} GB of memory. {remedy}"
            )
        check_memory(n_bytes, head.device, f"covariance_type={self.name!r} on {width} features", remedy)

    def rows_needed_unpenalized(self, n_features: int, n_components: int) -> int:
        return n_features + n_components if self.shared else (n_features + 1) * n_components

    def floored_variances(self, model: Any) -> Tensor:
        return 1 / model.precisions.diagonal(dim1=-2, dim2=-1) / 4  # A floored one can exceed the inverse fourfold.


class Factor(CovarianceType):
    """`factor`."""

    model_class, policy = FactorMixture, factor.FactorPolicy

    def build(self, rows: Rows, n_components: int, settings: Any, **options: Any) -> Mixture:
        n_factors = (
            factor.choose_n_factors(rows.sample, n_components) if settings.n_factors is None else settings.n_factors
        )
        if n_factors > max(rows.n_rows, rows.weight) - n_components - 1:
            raise ValueError(f"{rows.n_rows} rows are too few for n_factors={n_factors}. Lower it.")
        return FactorMixture(n_components, rows.n_features, n_factors, **options)

    def default_strengths(self, n_samples: float, n_features: int, n_components: int) -> list[float]:
        """Return no penalty: the factors would take over the job of penalized means, and the clusters dissolve."""
        return [0.0, 0.0]

    def check_factors(self, n_factors: Any) -> None:
        check_integer("n_factors", n_factors, 0)


_TYPES = (
    Diagonal("tied_diag", True, "an L1-penalized Gaussian mixture with one diagonal covariance (Pan and Shen 2007)"),
    Diagonal(
        "diag",
        False,
        "an L1-penalized Gaussian mixture with a diagonal covariance for each cluster (Xie, Pan and Shen 2008)",
    ),
    Precision("tied", True, "a penalized Gaussian mixture with one sparse precision matrix (Zhou, Pan and Shen 2009)"),
    Precision(
        "full",
        False,
        "a penalized Gaussian mixture with a sparse precision matrix for each cluster (Zhou, Pan and Shen 2009)",
    ),
    Factor("factor", True, "a Gaussian mixture whose clusters share one factor covariance"),
)
COVARIANCE_TYPES = {kind.name: kind for kind in _TYPES}


def covariance_type(name: Any) -> CovarianceType:
    """Look a name up."""
    check_choice("covariance_type", name, tuple(COVARIANCE_TYPES))
    return COVARIANCE_TYPES[name]


def integrates_missing(name: Any) -> bool:
    """Return whether `name` is a covariance type that takes NaN."""
    return any(kind.name == name and kind.model_class.integrates_missing for kind in _TYPES)


def network_names(estimator: Any) -> list[Any]:
    """Return the clusters of a fitted estimator that have a network of their own: the first, if all share one."""
    if not (hasattr(estimator, "edges") and has_network(estimator.module_)):
        return []
    return list(estimator.classes_[: 1 if estimator.module_.shared else None])
