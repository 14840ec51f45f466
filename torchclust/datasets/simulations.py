"""Generators for the papers' simulations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

Seed = int | np.random.Generator | None


@dataclass(frozen=True)
class Dataset:
    """Samples and their true classes.

    Attributes:
        data: (n, p) values.
        target: (n,) classes.
        informative: (p,) booleans that mark the features that differ between classes, where known.
        groups: (p,) a group number per feature, where the simulation has groups.
    """

    data: Any
    target: Any
    informative: Any = None
    groups: Any = None


def _check(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {value!r}.")


def _eighty_and_twenty(shifts: np.ndarray, deviations: np.ndarray, random_state: Seed, groups: Any = None) -> Dataset:
    data = np.random.default_rng(random_state).standard_normal((100, 300))
    data[80:, : len(shifts)] = shifts + deviations * data[80:, : len(shifts)]
    informative = np.zeros(300, dtype=bool)
    informative[: len(shifts)] = (shifts != 0) | (deviations != 1)
    return Dataset(data, np.repeat([0, int(informative.any())], [80, 20]), informative, groups)


def make_xie(setup: int = 2, *, random_state: Seed = None) -> Dataset:
    """Case I of Xie, Pan and Shen (2008): 80 and 20 samples of 300 features, of which 21 may differ.

    In the smaller class they have a mean of 1.5 in set-up 2, a standard deviation of 2 in set-up 3,
    and both in set-up 4. Set-up 1 is one class.
    """
    _check("setup", setup, (1, 2, 3, 4))
    return _eighty_and_twenty(np.full(21, 1.5 * (setup in (2, 4))), np.full(21, 1.0 + (setup > 2)), random_state)


def make_xie_grouped(block_size: int = 7, group_size: int | None = None, *, random_state: Seed = None) -> Dataset:
    """Case II of the same paper: three blocks of features that differ in mean, in spread and in both.

    `groups` puts consecutive features together, `group_size` at a time: by default, a block.

    `data` is (100, 300).
    """
    if not 1 <= block_size <= 100:
        raise ValueError(f"block_size must lie between 1 and 100, got {block_size}.")
    shifts, deviations = np.repeat([1.5, 0, 1.5], block_size), np.repeat([1.0, 2, 2], block_size)
    return _eighty_and_twenty(shifts, deviations, random_state, np.arange(300) // (group_size or block_size))


def make_bi(shift: float = 0.8, n_features: int = 500, *, random_state: Seed = None) -> Dataset:
    """Bi (2012): three classes of 20, with means -shift, 0 and shift on the first 50 features.

    `data` is (60, n_features).
    """
    data = np.random.default_rng(random_state).standard_normal((60, n_features))
    target = np.repeat([0, 1, 2], 20)
    data[:, :50] += shift * (target[:, None] - 1)
    return Dataset(data, target, np.arange(n_features) < 50)


def make_huang(
    spike: float = 30.0,
    n_spikes: int = 1,
    shift: float = 0.0,
    direction: str = "first",
    *,
    n_samples: int = 100,
    n_features: int = 1000,
    random_state: Seed = None,
) -> Dataset:
    """Huang et al. (2015): `n_spikes` features of variance `spike` among features of variance 1.

    With a `shift`, half of the samples move that far in the `"first"` coordinate or in `"all"` of them.

    `data` is (n_samples, n_features).
    """
    _check("direction", direction, ("first", "all"))
    data = np.random.default_rng(random_state).standard_normal((n_samples, n_features))
    data[:, :n_spikes] *= spike**0.5
    target = ((np.arange(n_samples) >= n_samples // 2) & (shift != 0)).astype(int)
    informative = ((np.arange(n_features) == 0) | (direction == "all")) & (shift != 0)
    return Dataset(data + shift * np.outer(target, informative), target, informative)


def make_zhou(
    covariances: tuple[str, str] = ("ar1", "ar1"),
    shift: float = 1.5,
    *,
    correlation: float = 0.6,
    n_samples: int = 80,
    n_features: int = 100,
    random_state: Seed = None,
) -> Dataset:
    """Zhou, Pan and Shen (2009): two equal classes that differ on the first 10 features.

    Each class's covariance there is `"identity"`, `"double"` (variance 2), `"compound"` (one
    correlation for all pairs) or `"ar1"`. The second class has its means at `shift`.

    `data` is (n_samples, n_features).
    """
    lags = np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
    blocks = {
        "identity": np.eye(10),
        "double": 2 * np.eye(10),
        "compound": correlation ** np.minimum(lags, 1),
        "ar1": correlation**lags,
    }
    data = np.random.default_rng(random_state).standard_normal((n_samples, n_features))
    halves = (np.arange(n_samples) >= n_samples // 2).astype(int)
    for half, kind in enumerate(covariances):
        _check("Each of covariances", kind, tuple(blocks))
        data[halves == half, :10] = data[halves == half, :10] @ np.linalg.cholesky(blocks[kind]).T + shift * half
    differs = shift != 0 or covariances[0] != covariances[1]
    return Dataset(data, halves * differs, (np.arange(n_features) < 10) & differs)


def make_networks(
    n_samples: int = 400,
    n_features: int = 30,
    n_clusters: int = 2,
    *,
    shared: float = 0.5,
    partial_correlation: float = 0.45,
    random_state: Seed = None,
) -> tuple[Dataset, np.ndarray]:
    """Equal classes with the same means and variances, which differ only in their networks; and (K, p, p) precisions.

    A class's network is a chain through all features, with partial correlations of one size, below 0.5, and random
    signs. The chains agree on the first `shared` share of the features, and take the others in orders of their own.
    """
    if not (0 <= shared <= 1 and abs(partial_correlation) < 0.5):
        raise ValueError("shared must lie between 0 and 1, and partial_correlation between -0.5 and 0.5.")
    rng, n_common = np.random.default_rng(random_state), round(shared * n_features)
    target, data = np.arange(n_samples) * n_clusters // n_samples, rng.standard_normal((n_samples, n_features))
    signs, precisions = rng.choice([-1, 1], n_features - 1), np.tile(np.eye(n_features), (n_clusters, 1, 1))
    for cluster, precision in enumerate(precisions):
        order = np.append(np.arange(n_common), n_common + rng.permutation(n_features - n_common))
        precision[order[:-1], order[1:]] = precision[order[1:], order[:-1]] = partial_correlation * signs
        deviations = np.sqrt(np.linalg.inv(precision).diagonal())
        precision *= np.outer(deviations, deviations)
        data[target == cluster] = data[target == cluster] @ np.linalg.cholesky(np.linalg.inv(precision)).T
    return Dataset(data, target, ~np.isclose(precisions, precisions[0]).all((0, 2))), precisions


def make_hidden_clusters(
    n_samples: int = 90,
    n_features: int = 500,
    n_clusters: int = 3,
    n_factors: int = 3,
    *,
    shift: float = 1.5,
    factor_scale: float = 1.0,
    random_state: Seed = None,
) -> Dataset:
    """Equal classes under Gaussian factors that ignore them.

    Each class has means drawn from N(0, shift**2) on the first tenth of the features. Every feature
    loads on every factor, with loadings drawn from N(0, factor_scale**2), and has noise of variance 1.

    `data` is (n_samples, n_features).
    """
    rng = np.random.default_rng(random_state)
    target, informative = np.arange(n_samples) * n_clusters // n_samples, np.arange(n_features) < n_features / 10
    means = shift * rng.standard_normal((n_clusters, n_features)) * informative
    shared = rng.standard_normal((n_samples, n_factors)) @ rng.standard_normal((n_factors, n_features))
    return Dataset(means[target] + factor_scale * shared + rng.standard_normal(shared.shape), target, informative)
