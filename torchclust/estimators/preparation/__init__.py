"""Preparing raw values for clustering."""

from .auto import AutoPreparation
from .covariates import CovariateAdjustment
from .manual import Clip, DudoitFilter, Log, MostVariable, Preparation

__all__ = ["AutoPreparation", "Clip", "CovariateAdjustment", "DudoitFilter", "Log", "MostVariable", "Preparation"]
