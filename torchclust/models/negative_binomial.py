"""A sparse mixture for overdispersed counts. It uses only what `BaseMixture` offers to any author."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Gamma, Independent, constraints
from torch.nn.functional import softplus

from ..penalties import PairwiseFusion, Penalty
from .base import BaseMixture

LEAST_DISPERSION = 1e-4
"""A feature that is not overdispersed rests here. Its best value would be zero, where the density has no digits."""

LEAST_INFORMATION = 0.05
"""A row is taken to say at least this much about a log mean, which keeps the unit of a rare feature finite."""

WIDEST_OFFSETS = 50.0
"""Offsets that span more than this are no logarithms."""

CALIBRATION_STEPS = 4
"""The rounds in which one cluster's means and dispersions are estimated from each other."""


class NegativeBinomialCell(Distribution):
    """The negative binomial with the variance mean + dispersion * mean**2.

    Torch's own broadcasts its shape to every row and cluster before it takes log gammas, which are most of its time.

    Args:
        log_mean: The logarithm of the mean.
        log_dispersion: That of the dispersion. It broadcasts to `log_mean`.
    """

    arg_constraints: Any = {}  # noqa: RUF012
    support: Any = constraints.nonnegative_integer

    def __init__(self, log_mean: Tensor, log_dispersion: Tensor) -> None:
        self.log_mean, self.log_dispersion = log_mean, log_dispersion
        super().__init__(log_mean.shape, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.log_mean.exp()

    @property
    def variance(self) -> Tensor:
        return self.mean * (1 + (self.log_mean + self.log_dispersion).exp())

    def log_prob(self, value: Tensor) -> Tensor:
        # The terms grow with the count and with the shape, and nearly cancel, so they are added in float64.
        counts, shape = value.double(), (-self.log_dispersion.double()).exp()
        odds, total = self.log_mean.double() + self.log_dispersion, counts + shape
        level = total.lgamma() - shape.lgamma() - (counts + 1).lgamma()
        return (level + counts * odds - total * softplus(odds, threshold=40)).to(self.log_mean.dtype)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = (-self.log_dispersion).exp().expand(self._extended_shape(sample_shape))
        return torch.poisson(Gamma(shape, shape, validate_args=False).sample() * self.mean)


class NegativeBinomialMixture(BaseMixture):
    """A mixture of negative binomials for counts, which selects features (Li et al. 2023).

    In cluster k, a row's mean count of feature j is exp(offset + `log_means[k, j]`). The input `offset` is (n,), or
    (n, p) for one in each cell. By default it is the log of the row's total. Each feature has one dispersion, which is
    fitted with the rest.

    Args:
        n_components: The number of clusters, K.
        n_features: The number of features, p.
        effect_penalty: A `Penalty` on the (K, p) effects, a number for `PairwiseFusion`, or None. With `"auto"`,
            `calibrate` registers that fusion at `fusion_strength`.
        device: The parameters' device.
        dtype: The parameters' dtype.

    Attributes:
        effects: (K, p) log means, as offsets from `center` in multiples of `unit`.
        log_dispersions: (p,) the variance is mean + dispersion * mean**2.
        center: (p,) the log means of one cluster; zero until `calibrate`.
        unit: (p,) their standard errors from one row, so that a penalty treats all features alike; one until then.
        level: The typical offset, which draws have unless they are given one.
    """

    center: Tensor
    unit: Tensor
    level: Tensor

    def __init__(
        self,
        n_components: int,
        n_features: int,
        *,
        effect_penalty: Penalty | float | str | None = "auto",
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(n_components, n_features, device, dtype)
        self.effects = nn.Parameter(self.logits.new_zeros(n_components, n_features))
        self.log_dispersions = nn.Parameter(self.logits.new_zeros(n_features))
        self.register_buffer("center", self.logits.new_zeros(n_features))
        self.register_buffer("unit", self.logits.new_ones(n_features))
        self.register_buffer("level", self.logits.new_zeros(()))
        self.is_automatic = effect_penalty == "auto"
        given: Any = None if self.is_automatic else effect_penalty
        self.register_penalty("effects", given if isinstance(given, Penalty | None) else PairwiseFusion(given))

    @property
    def log_means(self) -> Tensor:
        """(K, p) the log mean counts at an offset of zero."""
        return self.center + self.unit * self.effects

    def components(self, offset: Tensor | None = None) -> Distribution:
        shifts = self.level if offset is None else offsets_by_cell(self, offset)[:, None]
        return Independent(NegativeBinomialCell(self.log_means + shifts, self.log_dispersions), 1)

    def default_inputs(self, x: Tensor) -> dict[str, Tensor]:
        """Return each row's log total. With missing cells it is scaled up by the share that those usually have."""
        observed = (~x.isnan()).to(x.dtype) @ self.center.softmax(0).to(x.dtype)
        return {
            "offset": torch.where(
                observed > 0, (x.nansum(1).clamp_min(1) / observed.clamp_min(1e-30)).log(), self.level
            )
        }

    def calibrate(self, x: Tensor, n_samples: float, offset: Tensor | None = None) -> None:
        """Fit one cluster to (m, p) rows, for the centers, the units and the first dispersions, and set the penalty."""
        offset = offsets_by_cell(self, self.default_inputs(x)["offset"] if offset is None else offset).double()
        if offset.amax() - offset.amin() > WIDEST_OFFSETS:
            raise ValueError(f"The input 'offset' reaches {float(offset.abs().amax()):g}. Pass the logs of the depths.")
        observed, counts = (~x.isnan()).double(), x.nan_to_num(0.0).double()
        exposures, dispersions = (offset - offset.mean()).exp() * observed, counts.new_zeros(self.n_features)
        rates, n_cells = torch.ones_like(dispersions), observed.sum(0).clamp_min(1)
        for _ in range(CALIBRATION_STEPS):
            weights = 1 / (1 + dispersions * rates * exposures)
            # Half a count keeps the mean of an absent feature above zero.
            rates = ((weights * counts).sum(0) + weights.mean(0) / 2) / (weights * exposures).sum(0).clamp_min(1e-300)
            rates = torch.where(observed.any(0), rates, 1 / n_cells.amax())
            means = rates * exposures
            excess = (((counts - means).square() - means) * weights.square()).sum(0)
            dispersions = (excess / (means * weights).square().sum(0)).nan_to_num(0.0).clamp_min(LEAST_DISPERSION)
        information = (means / (1 + dispersions * means)).sum(0) / n_cells
        self.assign({"center": rates.log() - offset.mean(), "unit": information.clamp_min(LEAST_INFORMATION).rsqrt()})
        self.assign({"level": offset.mean(), "log_dispersions": dispersions.log()})
        if self.is_automatic and self.penalties()["effects"] is None:
            strength = self.fusion_strength(n_samples, self.n_features, self.n_components)
            self.register_penalty("effects", PairwiseFusion(strength))

    def constraint(self, name: str) -> dict[str, Any]:
        return {"minimum": self.logits.new_full((), math.log(LEAST_DISPERSION))} if name == "log_dispersions" else {}


def offsets_by_cell(model: NegativeBinomialMixture, offset: Tensor) -> Tensor:
    """Return the offsets as (n, 1) or (n, p)."""
    if offset.shape[1:] not in ((), (1,), (model.n_features,)):
        raise ValueError(f"The input 'offset' must be (n,) or (n, {model.n_features}), got {tuple(offset.shape)}.")
    return offset[:, None] if offset.ndim == 1 else offset
