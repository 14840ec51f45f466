"""The bundled leukemia data, and the simulations of the four source papers."""

from .golub import load_golub
from .simulations import (
    Dataset,
    make_bi,
    make_hidden_clusters,
    make_huang,
    make_networks,
    make_xie,
    make_xie_grouped,
    make_zhou,
)

__all__ = [
    "Dataset",
    "load_golub",
    "make_bi",
    "make_hidden_clusters",
    "make_huang",
    "make_networks",
    "make_xie",
    "make_xie_grouped",
    "make_zhou",
]
