"""The graphical lasso, single and joint."""

from .joint import joint_graphical_lasso, joint_precisions
from .results import GraphicalLassoResult
from .single import graphical_lasso, sparse_precisions

__all__ = ["GraphicalLassoResult", "graphical_lasso", "joint_graphical_lasso", "joint_precisions", "sparse_precisions"]
