"""A sparse mixture of linear regressions. It uses only what `BaseMixture` offers to any author."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, Normal

from .._precision import float32_at_least
from ..penalties import Penalty
from .base import BaseMixture

LEAST_SCALE = 1e-3
"""The floor of a cluster's noise, as a share of its response's deviation. Without one the likelihood is unbounded."""

STRENGTH_SHARE = 0.2
"""The default strength, in multiples of sqrt(n / K) log q. The penalty also inflates the noise, so the lasso's usual
sqrt(n log q / K) blurs clusters that are well apart."""


class RegressionMixture(BaseMixture):
    """A mixture of Gaussian linear regressions, which selects covariates (Städler, Bühlmann and van de Geer 2010).

    The rows are the responses, usually a single column. The input `covariates` is (n, q), or (n,) for one. Each
    cluster has its own intercept, coefficients and noise. As in the paper, the penalty acts on the coefficients over
    the noise's deviation, so that it does not depend on the response's unit, and each M-step is convex.

    Args:
        n_components: The number of clusters, K.
        n_features: The number of responses, p. They are independent, given the cluster and the covariates.
        n_covariates: q. By default `calibrate` takes it from the data.
        slope_penalty: A `Penalty` on the (K, p, q) slopes, a number for L1, or None. With `"auto"`, `calibrate`
            registers L1 at sqrt(n / K) log(q) / 5.
        device: The parameters' device.
        dtype: The parameters' dtype.

    Attributes:
        slopes: (K, p, q) the coefficients of the standardized covariates, over the noise's deviation.
        levels: (K, p) the mean at the covariates' center, as an offset from `center`, over the same.
        log_scales: (K, p) the log of that deviation, in multiples of `unit`.
        center: (p,) the responses' means; zero until `calibrate`.
        unit: (p,) their deviations; one until then.
        covariate_center: (q,) the same for the covariates.
        covariate_unit: (q,) likewise.
    """

    center: Tensor
    unit: Tensor
    covariate_center: Tensor
    covariate_unit: Tensor

    def __init__(
        self,
        n_components: int,
        n_features: int,
        *,
        n_covariates: int | None = None,
        slope_penalty: Penalty | float | str | None = "auto",
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(n_components, n_features, device, dtype)
        self._size_for(n_covariates or 0)
        self.levels = nn.Parameter(self.logits.new_zeros(n_components, n_features))
        self.log_scales = nn.Parameter(self.logits.new_zeros(n_components, n_features))
        self.register_buffer("center", self.logits.new_zeros(n_features))
        self.register_buffer("unit", self.logits.new_ones(n_features))
        self.is_automatic = slope_penalty == "auto"
        given: Any = None if self.is_automatic else slope_penalty
        self.register_penalty("slopes", given)

    @property
    def deviations(self) -> Tensor:
        """(K, p) the standard deviations of the noise."""
        return self.unit * self.log_scales.exp()

    @property
    def coefficients(self) -> Tensor:
        """(K, p, q) the coefficients in the data's own units. Those that the penalty has dropped are exactly zero."""
        return self.slopes * self.deviations[..., None] / self.covariate_unit

    @property
    def intercepts(self) -> Tensor:
        """(K, p) the mean responses where all covariates are zero."""
        return self.center + self.deviations * self.levels - self.coefficients @ self.covariate_center

    def components(self, covariates: Tensor) -> Distribution:  # type: ignore[override]
        products = standardized_covariates(self, covariates) @ self.slopes.flatten(0, 1).T
        fitted = products.unflatten(1, self.levels.shape)
        return Independent(Normal(self.center + self.deviations * (fitted + self.levels), self.deviations), 1)

    @float32_at_least
    def predict(self, covariates: Any, **others: Any) -> Tensor:
        """Return the (n, p) mean responses from (n, q) covariates alone: the clusters' means, under their weights.

        Pass any inputs of a subclass's `log_weights` by name.
        """
        model = self.with_inputs({"covariates": covariates, **others})
        return (model.mixing_log_probs().exp()[..., None] * model._row_moments()[0]).sum(-2)

    def calibrate(self, x: Tensor, n_samples: float, covariates: Tensor) -> None:  # type: ignore[override]
        """Take the centers and units from (m, p) responses and their covariates, and set the default penalty."""
        values = covariates.reshape(len(x), -1).to(x.dtype)
        if not len(self.covariate_unit):
            self._size_for(values.shape[1])
        standardized_covariates(self, covariates)  # It checks the shape.
        for prefix, own in (("", x), ("covariate_", values)):
            center = own.nanmean(0).nan_to_num(0.0)
            unit = (own - center).square().nanmean(0).sqrt()
            varies = unit > 10 * torch.finfo(own.dtype).eps * center.abs()
            self.assign({f"{prefix}center": center, f"{prefix}unit": torch.where(varies, unit, 1.0)})
        if self.is_automatic and self.penalties()["slopes"] is None:
            spread = math.sqrt(n_samples / self.n_components) * math.log(max(values.shape[1], 2))
            self.register_penalty("slopes", STRENGTH_SHARE * spread)

    def fit_warning(self) -> str:
        if (self.log_scales > math.log(LEAST_SCALE) + 1e-3).all():
            return ""
        return "A regression fits its rows exactly, and so has no noise. Raise the penalty, or lower n_components."

    def constraint(self, name: str) -> dict[str, Any]:
        return {"minimum": self.logits.new_full((), math.log(LEAST_SCALE))} if name == "log_scales" else {}

    def _size_for(self, n_covariates: int) -> None:
        self.slopes = nn.Parameter(self.logits.new_zeros(self.n_components, self.n_features, n_covariates))
        self.register_buffer("covariate_center", self.logits.new_zeros(n_covariates))
        self.register_buffer("covariate_unit", self.logits.new_ones(n_covariates))


def standardized_covariates(model: RegressionMixture, covariates: Tensor) -> Tensor:
    """Return the (n, q) covariates as the slopes read them."""
    values, width = covariates[:, None] if covariates.ndim == 1 else covariates, len(model.covariate_unit)
    if values.shape[1:] != (width,):
        remedy = f"must be (n, {width})" if width else "needs n_covariates, or a call of calibrate, and must be (n, q)"
        raise ValueError(f"The input 'covariates' {remedy}; got {tuple(covariates.shape)}.")
    return (values.to(model.covariate_unit.dtype) - model.covariate_center) / model.covariate_unit
