"""New samples for a fitted model: their clusters, and whether the clusters recur among them."""

from .assignment import assign
from .replication import replicate

__all__ = ["assign", "replicate"]
