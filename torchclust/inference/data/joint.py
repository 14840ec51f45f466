"""What blocks of features on the same rows have in common: a test of it, and filling in a block that a row lacks."""

from __future__ import annotations

import numpy as np

N_SHUFFLES = 499
"""The permutations in a test of shared structure."""

N_ROUNDS = 20
"""The rounds in which the factors and the filled rows are updated in turn."""

_ROUNDING = 1e-9


def shared_pvalue(first: np.ndarray, second: np.ndarray, rng: np.random.Generator) -> float:
    """Return the permutation p-value of the summed squared covariances of (n, a) and (n, b) columns."""
    first, second = first - first.mean(0), second - second.mean(0)
    orders = [np.arange(len(first)), *(rng.permutation(len(first)) for _ in range(N_SHUFFLES))]
    sums = np.array([np.square(first[order].T @ second).sum() for order in orders])
    return float((sums >= sums[0] * (1 - _ROUNDING)).mean())


def joint_factors(scores: np.ndarray, count: int) -> np.ndarray:
    """Return (d, count) loadings for (n, d) centered columns with NaN, in units of the noise that they leave."""
    complete = np.nan_to_num(scores)
    for _ in range(N_ROUNDS if np.isnan(scores).any() else 1):
        variances, directions = (each[..., ::-1] for each in np.linalg.eigh(complete.T @ complete / len(scores)))
        noise = max(variances[min(count, len(variances) - 1)], _ROUNDING * variances[0])
        loadings = directions[:, :count] * np.sqrt((variances[:count] / noise - 1).clip(0))
        complete = filled_by_factors(scores, loadings)
    return loadings


def filled_by_factors(centered: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Replace the NaN of (n, p) rows by their means under (p, r) loadings, given the rest. Rows share few patterns."""
    missing = np.isnan(centered)
    groups: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(missing.any(1)).tolist():
        groups.setdefault(missing[row].tobytes(), []).append(row)
    filled = centered.copy() if groups else centered
    for rows in groups.values():
        seen = ~missing[rows[0]]
        known = loadings[seen]
        factors = np.linalg.solve(known.T @ known + np.eye(known.shape[1]), known.T @ centered[rows][:, seen].T)
        filled[np.ix_(rows, ~seen)] = (loadings[~seen] @ factors).T
    return filled
