"""Models: mixtures and the factor model as modules, and their Pyro programs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .._moved import old_module
from .base import BaseMixture
from .factor import FactorModel, theoretical_cluster_index
from .gaussian import DiagonalMixture, FactorMixture, Mixture, PrecisionMixture
from .statistics import Chunk, Statistics
from .student import StudentMixture

if TYPE_CHECKING:
    from .pyro.distribution import ModelDistribution
    from .pyro.priors import Horseshoe
    from .pyro.program import FactorProgram, MixtureProgram

__all__ = [
    "BaseMixture",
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
    "StudentMixture",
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
        return getattr(import_module(f".pyro.{_WITH_PYRO[name]}", __name__), name)
    return old_module(__name__, name)
