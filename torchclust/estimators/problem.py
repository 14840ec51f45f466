"""From an estimator's settings and its data to a module, rows and starts."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..inference.correlated_starts import choose_n_factors, correlated_partitions
from ..inference.fitting import Solver, default_strengths
from ..inference.rows import Census, Rows, Scaling
from ..inference.runtime import gather
from ..inference.starts import STRATEGIES, starting_partitions
from ..models import Chunk, DiagonalMixture, FactorMixture, Mixture, PrecisionMixture
from ..models.mixture import as_penalty
from ..penalties import L1, AdaptiveL1, Penalty
from ..penalties.restricted import Restricted
from .streams import Data, open_data
from .validation import check_choice, check_distinct, check_integer, check_number, count_distinct

if TYPE_CHECKING:
    from .mixture import PenalizedGaussianMixture

COVARIANCE_TYPES = ("tied_diag", "diag", "tied", "full", "factor")
DIAGONAL, DENSE = ("tied_diag", "diag"), ("tied", "full")
MAX_DENSE_FEATURES = 5000


def read(settings: PenalizedGaussianMixture, X: Any, sample_weight: Any, known_labels: Any) -> Data:
    """Check the settings, and then the data."""
    check_integer("n_components", settings.n_components, 1)
    check_choice("covariance_type", settings.covariance_type, COVARIANCE_TYPES)
    check_choice("variance_scheme", settings.variance_scheme, ("log", "linear"))
    check_choice("solver", settings.solver, ("em", "proximal"))
    check_integer("n_init", settings.n_init, 1)
    check_integer("max_iter", settings.max_iter, 1)
    if settings.tol is not None:
        check_number("tol", settings.tol, 0, closed=True)
    if isinstance(settings.init, str):
        check_choice("init", settings.init, STRATEGIES)
    if (
        settings.batch_size is not None
        and check_integer("batch_size", settings.batch_size, 1)
        and settings.solver == "em"
    ):
        raise ValueError("batch_size is for solver='proximal'. EM sizes its own chunks.")
    if settings.n_factors is not None and settings.covariance_type != "factor":
        raise ValueError("n_factors is for covariance_type='factor'. Set that, or leave n_factors out.")
    data = open_data(X, settings.device, settings.covariance_type in DIAGONAL, 1 if settings.distributed else 2)
    n_features = data.head.x.shape[1]
    if settings.covariance_type in DENSE and n_features > MAX_DENSE_FEATURES:
        matrices = 14 + 9 * (settings.n_components if settings.covariance_type == "full" else 1)
        raise ValueError(
            f"covariance_type={settings.covariance_type!r} takes at most {MAX_DENSE_FEATURES} features; these "
            f"{n_features} would need about {matrices * n_features**2 * data.head.x.itemsize / 1e9:.0f} GB of memory. "
            "Keep the most variable features, or use covariance_type='factor'."
        )
    return data.annotated(sample_weight, known_labels, lambda value: gather(value, settings.distributed))


class Problem:
    """Data in a model's coordinates: centered, perhaps standardized, and without constant columns."""

    def __init__(self, data: Data, standardize: bool, distributed: bool = False) -> None:
        census = Census.of(data.chunks, distributed)
        if census.weight == 0:
            raise ValueError("Every sample_weight is zero. Give at least two rows a positive weight.")
        self.data, self.scaling = data, Scaling.of(census, standardize)
        kept, self.dtype, self.device = self.scaling.kept, data.head.x.dtype, data.head.x.device
        if not kept.any():
            raise ValueError("Every feature is constant: the data has 1 distinct row, and nothing to cluster.")
        if (empty := int((census.cells == 0).sum())) > 0:
            warnings.warn(f"{empty} features have no observed value, and are left out of the model.", stacklevel=3)
        self.variances = (census.scatter / census.cells / self.scaling.scale.square())[kept].to(self.dtype)
        if not (self.variances.log().isfinite().all() and (1 / self.scaling.scale).to(self.dtype).isfinite().all()):
            raise ValueError(f"The data's variances are beyond the range of {self.dtype}. Rescale it first.")
        transform = self.scaling.transformer(self.dtype)

        def stream() -> Iterator[Chunk]:
            return map(transform, data.chunks())

        shuffled = data.shuffled
        batches = None if shuffled is None else lambda generator: map(transform, shuffled(generator))
        self.rows = Rows(stream if data.streamed else next(stream()), census, distributed, batches)

    def n_distinct(self, enough: int) -> int:
        """Count distinct rows, stopping at `enough`."""
        count = count_distinct([self.rows.sample.x], enough)
        if count < enough and not self.rows.distributed:
            blocks = (chunk.x if chunk.weights is None else chunk.x[chunk.weights > 0] for chunk in self.rows.chunks())
            count = count_distinct(blocks, enough)
        return count

    def model(self, settings: PenalizedGaussianMixture) -> Mixture:
        """Build the module that the settings describe."""
        kind, n_components, n_features = settings.covariance_type, settings.n_components, len(self.variances)
        check_distinct(self.n_distinct(n_components), n_components, "n_components")
        if self.data.classes is not None and len(self.data.classes) > n_components:
            raise ValueError(
                f"known_labels has {len(self.data.classes)} classes, so raise n_components to at least that."
            )
        defaults = default_strengths(kind, self.rows.weight, n_features, n_components)
        options: dict[str, Any] = {
            "mean_penalty": self._penalty(settings.mean_penalty, defaults[0], False),
            "covariance_penalty": self._penalty(settings.covariance_penalty, defaults[1], kind in DENSE),
            "device": self.device,
            "dtype": self.dtype,
        }
        model: Mixture
        if kind in DIAGONAL:
            scheme = settings.variance_scheme if options["covariance_penalty"] is not None else "log"
            model = DiagonalMixture(
                n_components, n_features, shared=kind == "tied_diag", variance_scheme=scheme, **options
            )
        elif kind in DENSE:
            if options["covariance_penalty"] is None:
                self.check_rank(kind, n_components)
            model = PrecisionMixture(n_components, n_features, shared=kind == "tied", **options)
        else:
            n_factors = settings.n_factors
            n_factors = choose_n_factors(self.rows.sample, n_components) if n_factors is None else n_factors
            if check_integer("n_factors", n_factors, 0) > max(self.rows.n_rows, self.rows.weight) - n_components - 1:
                raise ValueError(f"{self.rows.n_rows} rows are too few for n_factors={n_factors}. Lower it.")
            model = FactorMixture(n_components, n_features, n_factors, **options)
        model.reference_variances.copy_(self.variances)
        return model

    def _penalty(self, given: Any, default: float, square: bool) -> Penalty | None:
        penalty = as_penalty(default if given is None else given)
        if penalty is None or float(torch.as_tensor(penalty.strength, device="cpu").detach()) == 0:
            return None
        kept = self.scaling.kept
        names = range(len(kept)) if self.data.columns is None else self.data.columns.tolist()
        penalty = copy.deepcopy(penalty).bind(names).to(self.device)
        plain = type(penalty) is L1 and penalty.weights is None
        return penalty if plain or kept.all() else Restricted(penalty, kept, square)

    def check_rank(self, kind: str, n_components: int) -> None:
        """Raise if there are too few rows for an unpenalized dense covariance."""
        n_features, n_rows = len(self.variances), round(self.rows.weight) if self.rows.whole else self.rows.n_rows
        needed = n_features + n_components if kind == "tied" else (n_features + 1) * n_components
        if n_rows < needed:
            raise ValueError(
                f"With n={n_rows} samples and p={len(self.scaling.kept)} features an unpenalized {kind!r} covariance "
                f"is singular; it needs {needed} samples. Set covariance_penalty above 0, or leave it at its default."
            )

    def partitions(self, model: Mixture, settings: PenalizedGaussianMixture, generator: torch.Generator) -> Tensor:
        """Return the starting partitions of the sample."""
        sample, n_components = self.rows.sample, model.n_components
        found = starting_partitions(sample, n_components, settings.init, settings.n_init, generator)
        if settings.init == "auto" and n_components > 1:
            found = correlated_partitions(model, self.rows, found, generator)
        return found[: settings.n_init]

    def adaptive_penalties(self, pilot: Mixture) -> dict[str, Any]:
        """Return settings with the pilot's L1 penalties reweighted by its own estimates."""
        values = [pilot.means, getattr(pilot, pilot.covariance_parameter)]
        if isinstance(pilot, DiagonalMixture):
            values[1] = pilot.variances - 1
        settings: dict[str, Any] = {}
        for name, value in zip(("mean_penalty", "covariance_penalty"), values):
            penalty = getattr(pilot, name)
            if penalty is not None and (type(penalty) is not L1 or penalty.weights is not None):
                raise ValueError(f"adaptive=True reweights the plain L1 penalty, so give {name} as a number.")
            wide = widen(value.detach(), self.scaling.kept, 0.0, square=value.ndim == 3)
            settings[name] = 0 if penalty is None else AdaptiveL1(penalty.strength, pilot=wide)
        return settings


def widen(values: Tensor, kept: Tensor, fill: float, square: bool = False) -> Tensor:
    """Put the constant columns back, with `fill` as their value or, in matrices, on their diagonal."""
    columns = kept.nonzero()[:, 0]
    if not square:
        return values.new_full((*values.shape[:-1], len(kept)), fill).index_copy_(-1, columns, values)
    wide = torch.diag_embed(values.new_full((*values.shape[:-2], len(kept)), fill))
    wide[..., columns[:, None], columns] = values
    return wide


def default_tol(settings: PenalizedGaussianMixture, problem: Problem, candidate: bool = False) -> float:
    """Return the tolerance of a final fit, or of a search's candidate."""
    if settings.covariance_type in DENSE and len(problem.variances) >= 50:
        return 2e-4 if candidate else 1e-5
    return 1e-5 if candidate else 1e-8


def solver_for(
    settings: PenalizedGaussianMixture,
    problem: Problem,
    generator: torch.Generator,
    on_step: Any = None,
    candidate: bool = False,
) -> Solver:
    """Return the solver that the settings describe."""
    tol = default_tol(settings, problem, candidate) if settings.tol is None else settings.tol
    return Solver(settings.solver, tol, settings.max_iter, settings.batch_size, generator, on_step)


def cluster_names(classes: np.ndarray | None, n_components: int) -> np.ndarray:
    """Name the clusters: the known classes first, then the next free numbers or `new_1`, `new_2`, ..."""
    if classes is None:
        return np.arange(n_components)
    extra = n_components - len(classes)
    if not extra:
        return classes
    if classes.dtype.kind in "iuf":
        return np.append(classes, classes.max() + 1 + np.arange(extra))
    free = (name for number in range(1, n_components + 1) if (name := f"new_{number}") not in classes.tolist())
    return np.array([*classes.tolist(), *free][:n_components], dtype=object)
