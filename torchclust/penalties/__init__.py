"""Penalties: a differentiable value and a proximal map. They see tensors, never models."""

from .base import Penalty, Sum
from .elementwise import L1, MCP, SCAD, AdaptiveL1, ElasticNet, Ridge
from .fusion import PairwiseFusion
from .grouped import CAP, GroupLasso, LInfinity
from .joint import JointGraphical
from .neighbours import GraphLaplacian, TotalVariation
from .ordered import SortedL1
from .spectral import Rank, Trace

__all__ = [
    "CAP",
    "L1",
    "MCP",
    "SCAD",
    "AdaptiveL1",
    "ElasticNet",
    "GraphLaplacian",
    "GroupLasso",
    "JointGraphical",
    "LInfinity",
    "PairwiseFusion",
    "Penalty",
    "Rank",
    "Ridge",
    "SortedL1",
    "Sum",
    "TotalVariation",
    "Trace",
]
