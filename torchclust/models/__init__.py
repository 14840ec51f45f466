"""Models: mixtures and the factor model as modules, and their Pyro programs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .._moved import allow_old_names, old_module
from .base import BaseMixture
from .bernoulli import BernoulliMixture
from .block_mixture import BlockMixture, blocks
from .factor import FactorModel, theoretical_cluster_index
from .gaussian import DiagonalMixture, FactorMixture, Mixture, PrecisionMixture
from .negative_binomial import NegativeBinomialMixture
from .regression import RegressionMixture
from .statistics import Chunk, Statistics
from .student import StudentMixture

if TYPE_CHECKING:
    from .pyro.distribution import ModelDistribution
    from .pyro.factor_program import FactorProgram
    from .pyro.priors import Horseshoe
    from .pyro.program import MixtureProgram

__all__ = [
    "BaseMixture",
    "BernoulliMixture",
    "BlockMixture",
    "Chunk",
    "DiagonalMixture",
    "FactorMixture",
    "FactorModel",
    "FactorProgram",
    "Horseshoe",
    "Mixture",
    "MixtureProgram",
    "ModelDistribution",
    "NegativeBinomialMixture",
    "PrecisionMixture",
    "RegressionMixture",
    "Statistics",
    "StudentMixture",
    "blocks",
    "theoretical_cluster_index",
]

allow_old_names(
    {"models.diagonal": DiagonalMixture, "models.precision": PrecisionMixture, "models.factor_mixture": FactorMixture}
)

# Importing Pyro patches torch and takes a while, so it waits until one of these names is used.
_WITH_PYRO = {
    "FactorProgram": "factor_program",
    "Horseshoe": "priors",
    "MixtureProgram": "program",
    "ModelDistribution": "distribution",
}


def __getattr__(name: str) -> Any:
    if name in _WITH_PYRO:
        return getattr(import_module(f".pyro.{_WITH_PYRO[name]}", __name__), name)
    return old_module(__name__, name)
