"""A file per model with closed forms: its M-step, starts, default strengths and grids."""

from .diagonal import DiagonalFamily
from .factor import FactorFamily
from .gaussian import GaussianFamily
from .precision import PrecisionFamily
from .registry import family_of, register_family

__all__ = ["DiagonalFamily", "FactorFamily", "GaussianFamily", "PrecisionFamily", "family_of", "register_family"]
