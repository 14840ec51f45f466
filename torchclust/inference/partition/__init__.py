"""Consensus clustering, and the features and the rule that describe a partition."""
