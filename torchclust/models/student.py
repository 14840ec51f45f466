"""A robust diagonal mixture. It uses only what `BaseMixture` offers to any author."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Chi2, Distribution, constraints

from ..penalties import Penalty
from .base import BaseMixture
from .medians import lower_median
from .selection import differs_by_feature
from .statistics import Parameters

MAD_TO_DEVIATION = 1.4826
"""The standard deviation of a Gaussian, in median absolute deviations."""

CALIBRATION_STEPS = 10
"""The reweighting steps from the medians toward the fit of a single t. Two or three do nearly all of it."""

LEAST_VARIANCE = 1e-4
"""The floor of a cluster's squared scale, as a share of its feature's. Without one the likelihood is unbounded."""


class DiagonalStudent(Distribution):
    """The multivariate t with a diagonal scale matrix: a Gaussian row, divided by one sqrt(chi-squared / df).

    NaN in a row marks a missing cell, which is integrated out.

    Args:
        df: The degrees of freedom.
        loc: (..., p) locations.
        scale: (..., p) positive scales, which broadcast to `loc`.
    """

    arg_constraints: Any = {}  # noqa: RUF012
    support: Any = constraints.real_vector

    def __init__(self, df: float, loc: Tensor, scale: Tensor) -> None:
        self.df, self.loc, self.scale = df, loc, scale
        super().__init__(loc.shape[:-1], loc.shape[-1:], validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.loc if self.df > 1 else self.loc * math.nan

    @property
    def variance(self) -> Tensor:
        return self.scale.square().expand_as(self.loc) * (self.df / (self.df - 2) if self.df > 2 else math.inf)

    def log_prob(self, value: Tensor) -> Tensor:
        observed = (~value.isnan()).to(self.loc.dtype)
        distance = ((value.nan_to_num(0.0) - self.loc) / self.scale * observed).square().sum(-1)
        width, log_volume = observed.sum(-1), (self.scale.log() * observed).sum(-1)
        power = (self.df + width) / 2
        constant = power.lgamma() - math.lgamma(self.df / 2) - width / 2 * math.log(self.df * math.pi)
        return constant - log_volume - power * (distance / self.df).log1p()

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        noise = torch.randn_like(self.loc.expand(*sample_shape, *self.loc.shape))
        mixing = Chi2(self.loc.new_full((), self.df)).sample(noise.shape[:-1]) / self.df
        return self.loc + self.scale * noise / mixing.sqrt()[..., None]


class StudentMixture(BaseMixture):
    """A mixture of multivariate t densities with diagonal scales (Peel and McLachlan 2000), which selects features.

    A row's weight in the fit falls with its distance, so a gross outlier moves nothing. The parameters are those
    of `DiagonalMixture`, in units that `calibrate` takes from a robust fit of one cluster.

    Args:
        n_components: The number of clusters, K.
        n_features: The number of features, p.
        df: The degrees of freedom, which are not fitted. Fewer make the tails heavier.
        shared: Whether all clusters have the same scales. With their own they can differ in spread alone, but
            outliers that are wild in only a few cells can then win a cluster.
        mean_penalty: A `Penalty` on the (K, p) means, a number for L1, or None. With `"auto"`, `calibrate`
            registers the L1 that `tied_diag` and `diag` have by default.
        covariance_penalty: The same for the departures. `"auto"` leaves shared ones free.
        device: The parameters' device.
        dtype: The parameters' dtype.

    Attributes:
        means: (K, p) locations, as offsets from `center` in multiples of `unit`.
        departures: (K, p), or (1, p) when shared: the log of each squared scale, in those units.
        center: (p,) zero until `calibrate`.
        unit: (p,) one until `calibrate`.
    """

    integrates_missing = True
    center: Tensor
    unit: Tensor

    def __init__(
        self,
        n_components: int,
        n_features: int,
        *,
        df: float = 4.0,
        shared: bool = True,
        mean_penalty: Penalty | float | str | None = "auto",
        covariance_penalty: Penalty | float | str | None = "auto",
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(n_components, n_features, device, dtype)
        if not 0 < df < math.inf:
            raise ValueError(f"df must be positive and finite, got {df}. For Gaussian tails use DiagonalMixture.")
        self.df, self.shared = float(df), shared
        self.means = nn.Parameter(self.logits.new_zeros(n_components, n_features))
        self.departures = nn.Parameter(self.logits.new_zeros(1 if shared else n_components, n_features))
        self.register_buffer("center", self.logits.new_zeros(n_features))
        self.register_buffer("unit", self.logits.new_ones(n_features))
        given: dict[str, Any] = {"means": mean_penalty, "departures": covariance_penalty}
        self.automatic = [name for name, penalty in given.items() if penalty == "auto"]
        for name in given:
            self.register_penalty(name, None if name in self.automatic else given[name])

    def components(self) -> Distribution:
        return DiagonalStudent(self.df, self.center + self.unit * self.means, self.unit * (self.departures / 2).exp())

    def calibrate(self, x: Tensor, n_samples: float) -> None:
        """Take each feature's center and unit from (m, p) rows, and set the default penalties for their number."""
        center = lower_median(x).nan_to_num(0.0)
        distances = (x - center).abs()
        unit = MAD_TO_DEVIATION * lower_median(distances)
        # Where most values are equal the median distance is zero, and the root mean square stands in.
        unit = torch.where(unit > 0, unit, distances.square().nanmean(0).sqrt())
        unit = torch.where(unit > 0, unit, 1.0)
        for _ in range(CALIBRATION_STEPS):
            # EM's weights for one t. Medians alone are so noisy that the penalty would keep features for their error.
            distances = ((x - center) / unit).square().nanmean(1, keepdim=True).nan_to_num(1.0) * self.n_features
            weights = ~x.isnan() / (self.df + distances)
            weights = (weights / weights.sum(0)).nan_to_num(0.0)
            center = center + (weights * (x - center)).nansum(0)
            spread = (weights * (x - center).square()).nansum(0).sqrt()
            unit = torch.where(spread > 0, spread, unit)
        self.assign({"center": center, "unit": unit})
        strength = self.lasso_strength(n_samples, self.n_features, self.n_components)
        for name, default in (("means", strength), ("departures", 0.0 if self.shared else strength / math.sqrt(2))):
            if name in self.automatic and self.penalties()[name] is None:
                self.register_penalty(name, default)

    def support(self, parameters: Parameters | None = None) -> Tensor:
        return differs_by_feature(self.with_values(parameters), ["means", "departures"])

    def conditional_means(self, x: Tensor) -> Tensor:
        return self.center + self.unit * self.means

    def curvature(self, counts: Tensor) -> dict[str, Tensor]:
        sizes, precisions = counts[:, None], (-self.departures.detach()).exp()
        by_departure = (counts.sum() if self.shared else sizes) / 2 * torch.ones_like(precisions)
        return {"means": sizes * precisions, "departures": by_departure}

    def constraint(self, name: str) -> dict[str, Any]:
        return {"minimum": self.logits.new_full((), math.log(LEAST_VARIANCE))} if name == "departures" else {}

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, df={self.df:g}"
