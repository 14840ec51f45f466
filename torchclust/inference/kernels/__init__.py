"""The few operations that take the time.

Each has one signature and a plain torch form, which defines its result. K-means and the sparse weights are also written
in Triton for CUDA and in C for a CPU, and large E-steps and factorizations in NumPy and SciPy. `choice` decides which
form runs, and nothing above it asks.
"""

from .choice import (
    column_sweeps,
    diagonal_update,
    e_step,
    factorize,
    factorizing,
    forms_for,
    give_up_graphs,
    graph_capture,
    hartigan,
    invert,
    seed_labels,
    small_ascent,
    sparse_weights,
    spectral_halves,
    stepping,
)
from .geometry import Geometry, memberships

__all__ = [
    "Geometry",
    "column_sweeps",
    "diagonal_update",
    "e_step",
    "factorize",
    "factorizing",
    "forms_for",
    "give_up_graphs",
    "graph_capture",
    "hartigan",
    "invert",
    "memberships",
    "seed_labels",
    "small_ascent",
    "sparse_weights",
    "spectral_halves",
    "stepping",
]
