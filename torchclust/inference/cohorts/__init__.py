"""New rows against fitted clusters: where they belong, how a cohort is shifted, and whether the clusters recur."""
