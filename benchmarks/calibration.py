"""How often `analyze` and `sigclust_tree` claim clusters in one population, and whether they count real ones."""

from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchclust as tc
from torchclust.estimators.analysis.evidence import Tester
from torchclust.estimators.analysis.samples import Samples

from .common import run
from .figures import shown

N_DRAWS = 199
"""The draws of each test of counts and other kinds. The level does not depend on them."""


def _counts(x: np.ndarray, seed: int) -> tuple[int, int]:
    # The resamples come after the count, so a few are enough here.
    return tc.analyze(x, n_resamples=2, random_state=seed).n_clusters, tc.sigclust_tree(x, random_state=seed).n_clusters


def _gaussian_claims(repeats: int) -> Iterator[dict[str, Any]]:
    counts = []
    for seed in range(repeats):
        rng = np.random.default_rng(seed)
        n_factors = 1 + seed % 5
        shared = rng.standard_normal((60, n_factors)) @ rng.standard_normal((n_factors, 500)) * rng.uniform(0.1, 1)
        counts.append(
            _counts(rng.normal(8, 2, 500) + shared + rng.standard_normal((60, 500)) * rng.uniform(0.5, 2, 500), seed)
        )
    for name, share in zip(("Gaussian, 60 x 500", "the same, by `sigclust_tree`"), (np.array(counts) > 1).mean(0)):
        yield {"one population": name, "claims": share}


def _count_tables(rng: np.random.Generator) -> dict[str, np.ndarray]:
    def counts(depths: np.ndarray, n_genes: int, level: float, shape: float, n_factors: int = 0) -> np.ndarray:
        shared = 0.2 * rng.standard_normal((len(depths), n_factors)) @ rng.standard_normal((n_factors, n_genes))
        rates = depths[:, None] * rng.lognormal(level, 1.5, n_genes) * np.exp(shared)
        return rng.poisson(rates * rng.gamma(shape, 1 / shape, rates.shape))

    return {
        "counts, two depths, 20 x 400": counts(np.repeat([1, 3], 10), 400, 4, 20),
        "counts, depths tenfold apart, 60 x 1000": counts(10 ** rng.uniform(-0.5, 0.5, 60), 1000, 3, 5, 3),
        "counts, mostly zeros, 100 x 1000": counts(rng.lognormal(0, 0.5, 100), 1000, -1.5, 2),
    }


def _other_tables(rng: np.random.Generator) -> dict[str, np.ndarray]:
    def gaussian(n_samples: int, n_features: int) -> np.ndarray:
        shared = rng.standard_normal((n_samples, 3)) @ rng.standard_normal((3, n_features))
        return 0.4 * shared + rng.standard_normal((n_samples, n_features))

    return {
        "Gaussian, 12 x 400": 8 + gaussian(12, 400),
        "Gaussian, 100 x 10, mixed units": gaussian(100, 10) * 10 ** rng.uniform(-1, 2, 10),
        "lognormal intensities, 40 x 500": np.exp(rng.normal(6, 1.5, 500) + 0.5 * gaussian(40, 500)),
        "proportions, 40 x 500": 1 / (1 + np.exp(rng.normal(0, 2, 500) + 0.5 * gaussian(40, 500))),
        "binary, 40 x 500": gaussian(40, 500) > rng.normal(0.5, 0.5, 500),
    }


def _claims(tables: Callable[[np.random.Generator], dict[str, np.ndarray]], repeats: int) -> Iterator[dict[str, Any]]:
    """Run the steps of `analyze` as far as its verdict. The clustering after it would only cost time."""
    claims = Counter[str]()
    for seed in range(repeats):
        for name, x in tables(np.random.default_rng(seed)).items():
            raw, options = pd.DataFrame(x, dtype=float), {"random_state": seed, "device": torch.device("cpu")}
            tester = Tester(
                Samples.of(raw, tc.AutoPreparation(), None, "cpu"), 0.05, N_DRAWS, options | {"progress": False}
            )
            claims[name] += tester.scan().significant
    return ({"one population": name, "claims": count / repeats} for name, count in claims.items())


@shown({"One population": "{one population}", "Claims": "{claims:.1%}"})
def false_claims(options: Namespace) -> Iterator[dict[str, Any]]:
    yield from _gaussian_claims(options.repeats)
    for tables in (_count_tables, _other_tables):
        yield from _claims(tables, options.repeats)


def right_count(options: Namespace) -> Iterator[dict[str, Any]]:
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
    run(__doc__, false_claims, right_count, repeats=200)
