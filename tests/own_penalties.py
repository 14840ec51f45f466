"""Penalties as a user would write them."""

import numpy as np
import torch

from torchclust import penalties as P


class Jumps(P.Penalty):
    def forward(self, x):
        return self.strength * x.diff(dim=-1).abs().sum()


class Given(P.Penalty):
    """Any function, with no proximal map."""

    def __init__(self, strength, function):
        super().__init__(strength)
        self.function = function

    def forward(self, x):
        return self.strength * self.function(x)


class Nuclear(P.Penalty):
    scalar_step = True

    def forward(self, x):
        return self.strength * torch.linalg.svdvals(x).sum()

    def prox(self, x, step):
        assert isinstance(step, float)
        left, values, right = torch.linalg.svd(x, full_matrices=False)
        return left * (values - step * self.strength).clamp_min(0) @ right

    def degrees_of_freedom(self, x):
        rank = torch.linalg.matrix_rank(x, atol=1e-6)
        return rank * (sum(x.shape) - rank)

    def largest_strength(self, x, step):
        return torch.linalg.matrix_norm(x / step, 2)


def hidden_size(u):
    """|u|, by no operation that is known to have a kink."""
    return torch.where(u > 0, u, -u)


def run_of_features(n=100, p=30, seed=0):
    """Noise, with columns 5 to 11 raised in every second row."""
    x = np.random.default_rng(seed).normal(size=(n, p))
    x[::2, 5:12] += 1.6
    return x
