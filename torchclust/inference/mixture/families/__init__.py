"""A file per model with closed forms: its steps, its starts and its policy."""

from ..family import family_of, register_family
from .diagonal import DiagonalFamily
from .factor import FactorFamily
from .gaussian import GaussianFamily
from .negative_binomial import NegativeBinomialFamily
from .precision import PrecisionFamily
from .regression import RegressionFamily

__all__ = [
    "DiagonalFamily",
    "FactorFamily",
    "GaussianFamily",
    "NegativeBinomialFamily",
    "PrecisionFamily",
    "RegressionFamily",
    "family_of",
    "register_family",
]
