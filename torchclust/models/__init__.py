"""Models: mixtures and the factor model as modules, and their Pyro programs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .diagonal import DiagonalMixture
from .factor import FactorModel, theoretical_cluster_index
from .factor_mixture import FactorMixture
from .mixture import Mixture
from .precision import PrecisionMixture
from .statistics import Chunk, Statistics

if TYPE_CHECKING:
    from .distribution import ModelDistribution
    from .priors import Horseshoe
    from .program import FactorProgram, MixtureProgram

__all__ = [
    "Chunk",
    "DiagonalMixture",
    "FactorMixture",
    "FactorModel",
    "FactorProgram",
    "Horseshoe",
    "Mixture",
    "MixtureProgram",
    "ModelDistribution",
    "PrecisionMixture",
    "Statistics",
    "theoretical_cluster_index",
]

# Importing Pyro patches torch and takes a while, so it waits until one of these names is used.
_WITH_PYRO = {
    "FactorProgram": "program",
    "Horseshoe": "priors",
    "MixtureProgram": "program",
    "ModelDistribution": "distribution",
}


def __getattr__(name: str) -> Any:
    if name in _WITH_PYRO:
        return getattr(import_module(f".{_WITH_PYRO[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
