"""The whole job in one call: whether there are clusters, which they are, and the features behind them."""

from .run import Analysis, analyze, describe_pvalue, feature_importance, membership

__all__ = ["Analysis", "analyze", "describe_pvalue", "feature_importance", "membership"]
