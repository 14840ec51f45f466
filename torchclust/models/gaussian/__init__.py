"""The Gaussian mixtures, whose densities and sufficient statistics are matrix products over a batch of models."""

from .base import Mixture
from .diagonal import DiagonalMixture
from .factor import FactorMixture
from .precision import PrecisionMixture

__all__ = ["DiagonalMixture", "FactorMixture", "Mixture", "PrecisionMixture"]
