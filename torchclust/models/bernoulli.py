"""A sparse mixture for binary data. It uses only what `BaseMixture` offers to any author."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Distribution, Independent

from ..penalties import PairwiseFusion, Penalty
from .base import BaseMixture

LEAST_VARIANCE = 0.02
"""A feature is taken to vary at least this much, which keeps the unit of a rare one finite."""


class BernoulliMixture(BaseMixture):
    """A mixture of independent zeros and ones, or a latent class model, which selects features.

    Args:
        n_components: The number of clusters, K.
        n_features: The number of features, p.
        effect_penalty: A `Penalty` on the (K, p) effects, a number for `PairwiseFusion`, or None. With `"auto"`,
            `calibrate` registers that fusion at `fusion_strength`.
        device: The parameters' device.
        dtype: The parameters' dtype.

    Attributes:
        effects: (K, p) log odds, as offsets from `center` in multiples of `unit`.
        center: (p,) the log odds among all rows; zero until `calibrate`.
        unit: (p,) their standard errors from one row, so that a penalty treats all features alike; one until then.
    """

    center: Tensor
    unit: Tensor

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
        self.register_buffer("center", self.logits.new_zeros(n_features))
        self.register_buffer("unit", self.logits.new_ones(n_features))
        self.is_automatic = effect_penalty == "auto"
        given: Any = None if self.is_automatic else effect_penalty
        self.register_penalty("effects", given if isinstance(given, Penalty | None) else PairwiseFusion(given))

    @property
    def log_odds(self) -> Tensor:
        """(K, p) the log odds of a one."""
        return self.center + self.unit * self.effects

    def components(self) -> Distribution:
        return Independent(Bernoulli(logits=self.log_odds), 1)

    def calibrate(self, x: Tensor, n_samples: float) -> None:
        """Take each feature's center and unit from (m, p) rows, and set the default penalty for their number."""
        shares = (x.clamp(0, 1).nansum(0) + 0.5) / ((~x.isnan()).sum(0) + 1)
        self.assign({"center": shares.logit(), "unit": (shares * (1 - shares)).clamp_min(LEAST_VARIANCE).rsqrt()})
        if self.is_automatic and self.penalties()["effects"] is None:
            strength = self.fusion_strength(n_samples, self.n_features, self.n_components)
            self.register_penalty("effects", PairwiseFusion(strength))
