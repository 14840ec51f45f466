"""Preparing raw values for clustering."""

from .manual import Clip, DudoitFilter, Log, MostVariable, Preparation

__all__ = ["Clip", "DudoitFilter", "Log", "MostVariable", "Preparation"]
