"""Preparing raw values for clustering."""

from .auto import AutoPreparation
from .manual import Clip, DudoitFilter, Log, MostVariable, Preparation

__all__ = ["AutoPreparation", "Clip", "DudoitFilter", "Log", "MostVariable", "Preparation"]
