"""The whole job in one call: whether there are clusters, which they are, and the features behind them."""

from .result import Analysis
from .run import analyze
from .summary import describe_pvalue
from .tables import feature_importance, membership

__all__ = ["Analysis", "analyze", "describe_pvalue", "feature_importance", "membership"]
