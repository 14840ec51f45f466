"""The few operations that take the time.

Each has one signature and a plain torch form in `reference`, which defines its result. The same algorithms are written
in Triton for CUDA and in C for a CPU. `choice` decides which form runs, and nothing above it asks.
"""

from .choice import hartigan, seed_labels, sparse_weights, spectral_halves
from .geometry import Geometry, memberships

__all__ = ["Geometry", "hartigan", "memberships", "seed_labels", "sparse_weights", "spectral_halves"]
