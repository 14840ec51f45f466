"""Mixtures as a user would write them, and data for each. Earlier releases load this file too."""

import math

import numpy as np
import torch
from torch import distributions as D
from torch import nn

import torchclust as tc


class Poisson(tc.models.BaseMixture):
    """The README's model."""

    def __init__(self, n_components: int, n_features: int) -> None:
        super().__init__(n_components, n_features)
        self.log_rates = nn.Parameter(torch.zeros(n_components, n_features))
        self.register_penalty("log_rates", tc.penalties.PairwiseFusion(20.0))

    def components(self) -> D.Distribution:
        return D.Independent(D.Poisson(self.log_rates.exp()), 1)


class Diagonal(tc.models.BaseMixture):
    """`diag`, with its default penalties."""

    def __init__(self, n_components: int, n_features: int) -> None:
        super().__init__(n_components, n_features)
        self.means = nn.Parameter(torch.zeros(n_components, n_features))
        self.departures = nn.Parameter(torch.zeros(n_components, n_features))

    def calibrate(self, x: torch.Tensor, n_samples: float) -> None:
        strength = self.lasso_strength(n_samples, self.n_features, self.n_components)
        self.register_penalty("means", strength)
        self.register_penalty("departures", strength / math.sqrt(2))

    def components(self) -> D.Distribution:
        return D.Independent(D.Normal(self.means, (self.departures / 2).exp()), 1)


class NegativeBinomial(tc.models.BaseMixture):
    """A location for each cluster and feature, and a shape or a scale for each feature."""

    penalty_on_locations = tc.penalties.PairwiseFusion(10.0)

    def __init__(self, n_components: int, n_features: int) -> None:
        super().__init__(n_components, n_features)
        self.locations = nn.Parameter(torch.zeros(n_components, n_features))
        self.log_spreads = nn.Parameter(torch.zeros(n_features))
        self.register_penalty("locations", self.penalty_on_locations)

    def components(self) -> D.Distribution:
        return D.Independent(D.NegativeBinomial(self.log_spreads.exp(), logits=self.locations - self.log_spreads), 1)


class Gumbel(NegativeBinomial):
    penalty_on_locations = tc.penalties.L1(17.0)

    def components(self) -> D.Distribution:
        return D.Independent(D.Gumbel(self.locations, self.log_spreads.exp()), 1)


class Laplace(Gumbel):
    def components(self) -> D.Distribution:
        return D.Independent(D.Laplace(self.locations, self.log_spreads.exp()), 1)


Student = tc.models.StudentMixture


def rows_for(name: str, n_samples: int, n_features: int, seed: int = 0) -> np.ndarray:
    """Return four clusters that differ in a twentieth of the features, or in ten at least."""
    rng, shape = np.random.default_rng(seed), (n_samples, n_features)
    effects = rng.normal(size=(4, n_features)) * (np.arange(n_features) < max(n_features // 20, 10))
    shifts, levels = effects[rng.integers(4, size=n_samples)], rng.normal(size=n_features) / 2
    if name == "Poisson":
        return rng.poisson(np.exp(1 + levels + shifts / 2)).astype(float)
    if name == "NegativeBinomial":
        return rng.negative_binomial(5, 5 / (5 + np.exp(2 + levels + 0.7 * shifts))).astype(float)
    if name == "Student":
        return shifts + rng.normal(size=shape) / np.sqrt(rng.chisquare(4, (n_samples, 1)) / 4)
    if name != "Diagonal":
        return shifts + {"Gumbel": rng.gumbel, "Laplace": rng.laplace}[name](size=shape)
    x = shifts + rng.normal(size=shape)
    return (x - x.mean(0)) / x.std(0)
