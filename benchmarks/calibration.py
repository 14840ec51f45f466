"""How often `analyze` and `sigclust_tree` claim clusters in one Gaussian, and whether they count real ones."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

import torchclust as tc

from .common import run


def _counts(x: np.ndarray, seed: int) -> tuple[int, int]:
    # The resamples come after the count, so a few are enough here.
    return tc.analyze(x, n_resamples=2, random_state=seed).n_clusters, tc.sigclust_tree(x, random_state=seed).n_clusters


def false_claims(options: Namespace) -> Iterator[dict[str, Any]]:
    counts = []
    for seed in range(options.repeats):
        rng = np.random.default_rng(seed)
        n_factors = 1 + seed % 5
        shared = rng.standard_normal((60, n_factors)) @ rng.standard_normal((n_factors, 500)) * rng.uniform(0.1, 1)
        counts.append(
            _counts(rng.normal(8, 2, 500) + shared + rng.standard_normal((60, 500)) * rng.uniform(0.5, 2, 500), seed)
        )
    yield {"data_sets": len(counts)} | dict(zip(("analyze", "sigclust_tree"), (np.array(counts) > 1).sum(0)))


def separated(options: Namespace) -> Iterator[dict[str, Any]]:
    for size in range(2, 7):
        counts = []
        for seed in range(options.repeats // 10):
            rng = np.random.default_rng([size, seed])
            x = rng.standard_normal((90, 500))
            x[:, :50] += 2 * rng.standard_normal((size, 50))[np.arange(90) % size]
            counts.append(_counts(x, seed))
        yield {"k": size, "data_sets": len(counts)} | dict(
            zip(("analyze", "sigclust_tree"), (np.array(counts) == size).sum(0))
        )


if __name__ == "__main__":
    run(__doc__, {"false_claims": false_claims, "right_count": separated}, repeats=200)
