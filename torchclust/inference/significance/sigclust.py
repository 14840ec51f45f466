"""SigClust: is the best split in two stronger than one Gaussian would give?"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._warnings import warn
from ...models import FactorModel
from ...models.medians import lower_median
from ...penalties import Penalty, Trace
from ..kernels import Geometry, hartigan
from ..partition.hartigan import best_start, canonical, spectral_halves
from ..partition.squares import cluster_index as cluster_index
from ..runtime import Randomness, draw_budget, seeded_draws
from .decomposition import Decomposition
from .null import Null, gaussian_null, rotation_null
from .spectrum import fit_factor_model, mad_variance, robust_noise_variance, soft_threshold_for

METHODS = ("soft", "hard", "sample", "rotation", "scan")

ROTATING = ("rotation", "scan")
"""The methods whose null rotates the data, and so can allow for covariates and take any statistic."""

Splitter = Callable[[Geometry, Randomness], Tensor]
"""A rule that returns the (B,) between-cluster sum of squares of its split of each point set."""

_FEWEST_STARTS, _MOST_STARTS, _MANY_ROWS = 2, 20, 100
"""The default 2-means starts fall with the square of the rows, and reach the fewest at about this many."""

_DRIFTING_ROWS, _SHORT_RUN, _FULL_RUN = 2000, 32, 10_000
"""Real clusters settle in a few steps. In thousands of rows without any, the boundary drifts for hundreds."""

_ROUNDING, _ATTAINABLE = 1e-6, 5
"""The relative error of a float32 cluster index, and the attainable p-values that must lie within a cutoff."""

EQUIDISTANT = (
    "Every simulated data set has the same cluster index, so the test is undefined. The rows are too few or all "
    "equally far apart, as after whitening; test the data before such a step."
)


@dataclass(frozen=True)
class Outcome:
    """A test of some rows. As with the cluster index, a lower statistic means clearer clusters.

    Attributes:
        statistic: That of the data.
        draws: (n_sim,) those of the null data sets.
        sides: (n,) the split that was tested, or the clearest one, as 0 and 1.
        unit: The size against which rounding is judged; a draw that differs by rounding alone is a tie.
    """

    statistic: float
    draws: Tensor
    sides: Tensor
    unit: float = 1.0

    @property
    def pvalue(self) -> float:
        """(1 + #(null <= observed)) / (1 + draws), which is never zero."""
        return (1 + int((self.draws <= self.statistic + _ROUNDING * self.unit).sum())) / (1 + len(self.draws))

    @property
    def z_score(self) -> float:
        """The statistic's distance from the null's mean, in its standard deviations."""
        return float((self.statistic - self.draws.mean()) / self.draws.std())


@dataclass(frozen=True)
class NullModel:
    """The single Gaussian that the data is compared with.

    Attributes:
        sample_eigenvalues: (p,) descending, with the divisor n - 1.
        eigenvalues: (p,) those of the null, or (draws, p) if such were given.
        noise_variance: The floor, or NaN where the method uses none.
        null: The source of simulated data.
        rotates: Whether every draw has exactly the sample eigenvalues.
    """

    sample_eigenvalues: Tensor
    eigenvalues: Tensor
    noise_variance: float
    null: Null
    rotates: bool = False


def null_model(
    x: Tensor | Decomposition,
    method: str = "soft",
    noise: str | float = "robust",
    eigenvalues: Tensor | None = None,
    penalty: Penalty | None = None,
) -> NullModel:
    """Estimate the null of (n, p) rows, in float64. `torchclust.sigclust` describes the arguments."""
    data = x if isinstance(x, Decomposition) else Decomposition.of(x)
    (n_samples, n_features), (scores, squares) = data.x.shape, data.principal
    sample = torch.nn.functional.pad(squares / (n_samples - 1), (0, n_features - len(squares)))
    if eigenvalues is not None:
        return NullModel(sample, eigenvalues, math.nan, gaussian_null(eigenvalues, n_samples))
    if method in ROTATING:
        return NullModel(sample, sample, math.nan, rotation_null(sample, data.design), rotates=True)
    x = data.varying()
    if noise == "robust":
        variance = robust_noise_variance(x - x.mean(0), scores)
    else:
        variance = mad_variance(x) if noise == "mad" else float(noise)
    fitted = sample.clone()
    if method != "sample":
        if isinstance(noise, str):
            _check_noise(x, variance)
        fitted[: x.shape[1]] = _thresholded(sample[: x.shape[1]], variance, method, penalty)
    return NullModel(sample, fitted, variance, gaussian_null(fitted, n_samples))


def _check_noise(x: Tensor, variance: float) -> None:
    remedy = "Use method='rotation' or 'sample', which need no noise estimate, or give noise as a number."
    if variance <= 0:
        raise ValueError(f"The noise estimate is zero, because most values are tied or redundant. {remedy}")
    if len(x) > 3 and (x == lower_median(x)).sum() > x.numel() / 2:
        warn(f"Most values are tied, as in sparse counts, so the noise estimate is unsound. {remedy}", stacklevel=2)


def _thresholded(sample: Tensor, variance: float, method: str, penalty: Penalty | None) -> Tensor:
    if penalty is None:  # A closed form on p numbers is a hundred tiny operations, which the host does faster.
        sample = sample.cpu()
        penalty = Trace(soft_threshold_for(sample, variance)) if method == "soft" else None
    model = FactorModel(sample, variance, penalty)
    if not fit_factor_model(model).converged:
        warn("The fit of the spectrum did not converge. Give the penalty a prox method.", stacklevel=2)
    return model.eigenvalues.detach()


def two_means(geometry: Geometry, generator: Randomness, n_init: int | None) -> tuple[Tensor, Tensor]:
    """Return the best (B, n) split and its (B,) between-cluster sum of squares.

    Observed and simulated data both come through here. Any difference in effort would bias the test.
    """
    n_rows = geometry.norms.shape[-1]
    starts = spectral_halves(geometry, n_init or default_starts(n_rows), generator)
    return best_start(*hartigan(geometry, starts, 2, _SHORT_RUN if n_rows > _DRIFTING_ROWS else _FULL_RUN))


def default_starts(n_rows: int) -> int:
    """Return the 2-means starts. Few rows get more: they are cheap, and there a missed optimum matters most."""
    return min(max(round(_FEWEST_STARTS * (_MANY_ROWS / n_rows) ** 2), _FEWEST_STARTS), _MOST_STARTS)


def two_means_splitter(n_init: int | None = None) -> Splitter:
    """Return `two_means` as a splitting rule."""
    return lambda geometry, generator: two_means(geometry, generator, n_init)[1]


def observed_split(x: Tensor, generator: torch.Generator, n_init: int | None = None) -> Tensor:
    """Return (n,) labels of the split that `two_means` finds in (n, p) rows."""
    centered = x - x.mean(0)
    geometry = Geometry.of((centered / centered.abs().amax()).float()[None])
    return canonical(two_means(geometry, generator, n_init)[0][0], 2)


def simulate_indices(
    null: Null,
    splitter: Splitter,
    n_sim: int,
    generator: torch.Generator,
    progress: bool | None = False,
    distributed: bool = False,
) -> Tensor:
    """Return the (n_sim,) cluster indices of null data sets, drawn in chunks of bounded size."""

    @torch.no_grad()
    def simulate(count: int, own: Randomness) -> Tensor:
        geometry = null.draw(count, own)
        return (1 - splitter(geometry, own).double() / geometry.norms.sum(-1).double()).clamp_min(0)

    size = draw_budget(generator.device) // null.elements
    return checked_indices(seeded_draws(simulate, n_sim, size, generator, "SigClust", progress, distributed))


def checked_indices(indices: Tensor) -> Tensor:
    """Return simulated cluster indices, or raise if they do not vary."""
    if indices.std() <= _ROUNDING * (1 - indices.mean()):
        raise ValueError(EQUIDISTANT)
    return indices


def index_outcome(x: Tensor, sides: Tensor, indices: Tensor) -> Outcome:
    """Set the cluster index of a split of (n, p) rows against simulated ones."""
    statistic = float(cluster_index(x, sides))
    return Outcome(statistic, indices, sides, 1 - statistic)


def draws_for(cutoff: float, n_sim: int) -> int:
    """Return at least `n_sim` draws, and enough that five attainable p-values lie within `cutoff`."""
    return max(n_sim, math.ceil(_ATTAINABLE / cutoff))
