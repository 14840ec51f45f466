"""Mixture estimators: the Gaussian types, any other model, the search over them, and their posteriors."""

from .gaussian import PenalizedGaussianMixture
from .general import PenalizedMixture
from .path import RegularizationPath, regularization_path
from .posterior import Posterior, fit_posterior
from .search import MixtureSearch

__all__ = [
    "MixtureSearch",
    "PenalizedGaussianMixture",
    "PenalizedMixture",
    "Posterior",
    "RegularizationPath",
    "fit_posterior",
    "regularization_path",
]
