"""How closely clusters follow something else that is known of the rows."""

from __future__ import annotations

import numpy as np

FEWEST_SHUFFLES, MOST_SHUFFLES, MOST_CELLS = 199, 9999, 2_000_000
"""The permutations are as many as fit in this many cells, within these limits."""

_ROUNDING = 1e-9


def association(clusters: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> tuple[float, float]:
    """Return a strength from 0 to 1, and its p-value by permutation, for (n,) clusters that are numbered from 0.

    Integer `values` are categories, numbered from 0, and get Cramer's V. Floats get the correlation ratio.
    """
    n_samples, sizes, categorical = len(clusters), np.bincount(clusters), values.dtype.kind == "i"
    counts = np.bincount(values) if categorical else np.ones(1)
    n_cells = len(sizes) * len(counts)
    n_shuffles = int(np.clip(MOST_CELLS // max(n_samples, n_cells), FEWEST_SHUFFLES, MOST_SHUFFLES))
    orders = np.vstack([clusters, rng.permuted(np.tile(clusters, (n_shuffles, 1)), axis=1)])
    cells = (np.arange(len(orders))[:, None] * n_cells + orders * len(counts) + (values if categorical else 0)).ravel()
    weights = None if categorical else np.tile((values - values.mean()) / values.std() / n_samples**0.5, len(orders))
    sums = np.bincount(cells, weights, len(orders) * n_cells).reshape(len(orders), len(sizes), len(counts))
    explained = (sums**2 / np.outer(sizes, counts)).sum((1, 2))
    if categorical:
        explained = (explained - 1) / (min(len(sizes), len(counts)) - 1)
    return float(np.clip(explained[0], 0, 1) ** 0.5), float((explained >= explained[0] - _ROUNDING).mean())
