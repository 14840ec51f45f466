"""The graphical lasso."""

from .single import GraphicalLassoResult, graphical_lasso, sparse_precisions

__all__ = ["GraphicalLassoResult", "graphical_lasso", "sparse_precisions"]
