"""k-means, sparse k-means, resampling and consensus, and the features and the rule that describe a partition."""
