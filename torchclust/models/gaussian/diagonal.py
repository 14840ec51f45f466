"""Mixtures with diagonal covariances."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, Normal

from ..._precision import float32_at_least
from ...penalties import Penalty
from ..statistics import Chunk, Density, Parameters
from .base import LOG_TWO_PI, Mixture

_LINEAR_FLOOR = 100
"""Under the linear scheme a variance is 1 + departure, which resolves no less than this many epsilons."""


def _expanded(means: Tensor, log_variances: Tensor, offset: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return a, b and c of offset + log N(x) = c + a x - b x**2 / 2, and each feature's log v + mean**2 / v."""
    precisions = (-log_variances).exp_()
    linear = means * precisions
    by_feature = torch.addcmul(log_variances, means, linear)
    return linear, precisions, offset - 0.5 * (by_feature.sum(-1) + means.shape[-1] * LOG_TWO_PI), by_feature


def diagonal_density(means: Tensor, log_variances: Tensor, offset: Tensor) -> Density:
    """Return offset + log N(x; means, diag(variances)) as two matrix products. Missing cells drop out."""
    linear, precisions, constant, by_feature = _expanded(means, log_variances, offset)

    def density(chunk: Chunk) -> Tensor:
        value = _product(linear, chunk.x).sub_(_product(precisions, chunk.squares), alpha=0.5)
        if chunk.observed is None:
            return value.add_(constant[..., None])
        return value - 0.5 * _product(by_feature + LOG_TWO_PI, chunk.observed) + offset[..., None]

    return density


def _product(coefficients: Tensor, rows: Tensor) -> Tensor:
    return torch.nn.functional.linear(coefficients, rows)


def log_variances_of(model: Any, parameters: Parameters) -> Tensor:
    """Return the log variances that the departures stand for."""
    return parameters["departures"] if model.variance_scheme == "log" else parameters["departures"].log1p()


def diagonal_coefficients(model: DiagonalMixture, parameters: Parameters) -> tuple[Tensor, Tensor, Tensor]:
    """Return a, b and c of the joint log density c + a x - b x**2 / 2."""
    return _expanded(parameters["means"], log_variances_of(model, parameters), parameters["logits"].log_softmax(-1))[:3]


class DiagonalMixture(Mixture, keeps_shortcuts=True):
    """A mixture with diagonal covariances (Pan and Shen 2007; Xie, Pan and Shen 2008).

    NaN in the input marks a missing cell, which is integrated out.

    Args:
        n_components: The number of clusters, K.
        n_features: The number of features, p.
        shared: Whether all clusters have the same variances (`tied_diag`) or their own (`diag`).
        variance_scheme: How a variance departs from 1: `"log"` for log v, `"linear"` for v - 1.
        mean_penalty: A `Penalty` on the (K, p) means, or a number for L1.
        covariance_penalty: The same for the departures.
        device: The parameters' device.
        dtype: The parameters' dtype.

    Attributes:
        departures: (K, p), or (1, p) when shared. A zero is a variance of exactly 1.
    """

    covariance_parameter = "departures"
    integrates_missing = True

    def __init__(
        self,
        n_components: int,
        n_features: int,
        *,
        shared: bool = False,
        variance_scheme: str = "log",
        mean_penalty: Penalty | float | None = None,
        covariance_penalty: Penalty | float | None = None,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(n_components, n_features, mean_penalty, covariance_penalty, device, dtype)
        if variance_scheme not in ("log", "linear"):
            raise ValueError(f"variance_scheme must be 'log' or 'linear', got {variance_scheme!r}.")
        self.shared, self.variance_scheme = shared, variance_scheme
        self.departures = nn.Parameter(self.means.new_zeros(1 if shared else n_components, n_features))

    @property
    def variances(self) -> Tensor:
        """(K, p) variances, or (1, p) when shared."""
        return self.to_variances(self.departures)

    def to_variances(self, departures: Tensor) -> Tensor:
        """Turn departures from 1 into variances, in any shape."""
        return departures.exp() if self.variance_scheme == "log" else 1 + departures

    def to_departures(self, variances: Tensor) -> Tensor:
        """Turn variances into departures from 1, in any shape."""
        return variances.log() if self.variance_scheme == "log" else variances - 1

    @property
    def variance_floor(self) -> Tensor:
        floor = super().variance_floor
        if self.variance_scheme == "log":
            return floor
        return floor.clamp_min(max(_LINEAR_FLOOR * torch.finfo(floor.dtype).eps, torch.finfo(self.logits.dtype).eps))

    def components(self) -> Distribution:
        return Independent(Normal(self.means, self.variances.sqrt()), 1)

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.means, self.variances.expand_as(self.means)

    def _covariance(self, inverse: bool = False) -> Tensor:
        return self.variances.double() ** (-1 if inverse else 1)

    @float32_at_least
    def feature_importance(self) -> Tensor:
        """Return (p,) weights: the spread of the clusters' standardized means and of their log variances."""
        by_variance = 0 if self.shared else self._spread(self.variances.log()) / 2
        return (super().feature_importance().square() + by_variance).sqrt()

    def _vague_penalty(self, name: str, value: Tensor, width: float) -> Tensor:
        if name != "departures":
            return super()._vague_penalty(name, value, width)
        return value.square().sum((-2, -1)) / (2 * width**2)

    @float32_at_least
    def support(self, parameters: Parameters | None = None) -> Tensor:
        parameters = parameters or self.current()
        return self.mean_support(parameters) | self._differs(parameters["departures"], self.covariance_penalty)

    def curvature(self, counts: Tensor) -> Parameters:
        variances, sizes = self.variances.detach(), counts[:, None]
        by_variance = (counts.sum() if self.shared else sizes) / 2 * torch.ones_like(variances)
        if self.variance_scheme == "linear":
            by_variance = by_variance / variances.square()
        return {"logits": counts, "means": sizes / variances, "departures": by_variance}

    def constraint(self, name: str) -> dict[str, Any]:
        return {"minimum": self.to_departures(self.variance_floor)} if name == "departures" else {}

    def _joint_density(self, parameters: Parameters, log_weights: Tensor) -> Density:
        return diagonal_density(parameters["means"], log_variances_of(self, parameters), log_weights)

    def _second_moments(self, parameters: Parameters, chunk: Chunk, weighted: Tensor) -> dict[str, Tensor]:
        cells = weighted.sum(-1, keepdim=True) if chunk.observed is None else weighted @ chunk.observed
        return {"squares": weighted @ chunk.squares, "cells": cells}

    def _draw_noise(self, parameters: Parameters, labels: Tensor, generator: torch.Generator | None) -> Tensor:
        scales = self.to_variances(parameters["departures"]).sqrt().expand(self.n_components, -1)
        return scales[labels] * self._standard_normal(len(labels), self.n_features, generator)

    def _covariance_freedom(self, parameters: Parameters, free_means: tuple[Tensor, Tensor]) -> Tensor | int:
        if self.shared:
            return self.n_features
        # Xie, Pan and Shen count a cluster's mean and variance of one feature once, together.
        n_means, means = free_means
        n_departed, departed = self._count_free(parameters["departures"], self.covariance_penalty, 1.0, 2)
        return self.n_features + n_departed - (means & departed).sum((-2, -1)).minimum(n_departed).minimum(n_means)
