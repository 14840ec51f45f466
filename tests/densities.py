"""Mixtures as a user would write them, and data that each can give."""

import numpy as np
import torch
from torch import distributions as D
from torch import nn

import torchclust as tc
from examples.new_model import PoissonMixture
from torchclust import penalties as P

LABELS = np.arange(90) % 3
EFFECT = (np.arange(12) % 3 == LABELS[:, None]) & (np.arange(12) < 6)
TRUE = np.arange(12) < 6


class Cells(tc.models.BaseMixture):
    """One value per cluster and feature under a penalty, and one scalar."""

    penalty_on_values = P.PairwiseFusion(20.0)

    def __init__(self, n_components, n_features):
        super().__init__(n_components, n_features)
        self.values = nn.Parameter(torch.zeros(n_components, n_features))
        self.log_shape = nn.Parameter(torch.tensor(0.0))
        self.register_penalty("values", self.penalty_on_values)

    def components(self):
        return D.Independent(self.cell(self.values, self.log_shape.exp()), 1)


class Gamma(Cells):
    def cell(self, values, shape):
        return D.Gamma(shape, shape / values.exp())


class NegativeBinomial(Cells):
    def cell(self, values, shape):
        return D.NegativeBinomial(shape, logits=values - shape.log())


class Bernoulli(Cells):
    penalty_on_values = P.PairwiseFusion(3.0)

    def cell(self, values, shape):
        return D.Bernoulli(logits=values)


class FarNormal(Cells):
    penalty_on_values = P.PairwiseFusion(0.08)

    def cell(self, values, shape):
        return D.Normal(values, shape)


class Multinomial(Cells):
    penalty_on_values = P.L1(60.0)

    def components(self):
        return D.Multinomial(200, logits=self.values)


class DepthMixture(tc.models.BaseMixture):
    def __init__(self, n_components, n_features):
        super().__init__(n_components, n_features)
        self.log_rates = nn.Parameter(torch.zeros(n_components, n_features))
        self.register_penalty("log_rates", tc.penalties.PairwiseFusion(5.0))

    def components(self, offset):
        return D.Independent(D.Poisson((self.log_rates + offset[:, None, None]).exp()), 1)


class Gated(tc.models.DiagonalMixture, keeps_shortcuts=False):
    """Gaussian clusters whose weights depend on age."""

    def __init__(self, n_components, n_features):
        super().__init__(n_components, n_features, shared=True, mean_penalty=P.PairwiseFusion(8.0))
        self.gate = nn.Linear(1, n_components)

    def log_weights(self, age):
        return self.gate(age[:, None])


def _rng():
    return np.random.default_rng(0)


DATA = {
    PoissonMixture: _rng().poisson(8 * 4**EFFECT),
    Gamma: _rng().gamma(8, 1e3 * 5**EFFECT),
    NegativeBinomial: _rng().negative_binomial(8, 8 / (8 + 20 * 6**EFFECT)),
    Bernoulli: _rng().random(EFFECT.shape) < np.where(TRUE, 0.01 + 0.98 * EFFECT, 0.4),
    FarNormal: _rng().normal(1e4 + 500 * EFFECT, 100),
    Multinomial: _rng().multinomial(200, 4**EFFECT / (4**EFFECT).sum(1, keepdims=True)),
}
DATA = {kind: values.astype(float) for kind, values in DATA.items()}
COUNTS = DATA[PoissonMixture]

OFFSET = _rng().normal(0, 0.8, 90)
UNEVEN = np.random.default_rng(1).poisson(np.exp(OFFSET[:, None]) * np.where(TRUE, 2 * 6**EFFECT, 0.05)).astype(float)
"""Counts of unequal depth. The features that do not differ are so rare that a fusion of 5 holds them together."""


def fitted(factory=PoissonMixture, x=None, n_components=3, **settings):
    estimator = tc.PenalizedMixture(factory, n_components, **({"n_init": 2, "random_state": 0} | settings))
    return estimator.fit(DATA.get(factory, COUNTS) if x is None else x)
