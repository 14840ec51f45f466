"""Features whose noise has heavy tails. Many rows of them gather along the axes, and can pass for clusters."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

FEWEST_ROWS, ROWS_PER_FEATURE, MOST_FEATURES = 200, 10, 1000
"""Only a tall table shows such tails to a test, and lets each feature be predicted from the others."""

SAMPLE_ROWS = 2000
"""The prediction and the tails are measured on about so many evenly spaced rows, or on `ROWS_PER_FEATURE` each."""

RIDGE = 0.03
"""What is added to the correlations' diagonal, so that features with a fixed sum do not predict each other's noise."""

HEAVY = 2.1
"""The `_reach` from which tails are heavy. A Gaussian's is 2, and that of Student's t(5) is 2.4."""

_TINY = 1e-8


def with_light_tails(values: np.ndarray) -> np.ndarray | None:
    """Return (n, p) values whose noise has a Gaussian's tails, or None if they are not tall or the tails not heavy.

    A feature's noise is what the other features do not predict of it. Only that is bent, by an inverse sinh, since a
    bent factor would pass for two groups. Unlike normal scores, a smooth map keeps a gap.
    """
    n_rows, n_features = values.shape
    if n_rows < max(FEWEST_ROWS, ROWS_PER_FEATURE * n_features) or n_features > MOST_FEATURES:
        return None
    n_parts = max(n_rows // max(SAMPLE_ROWS, ROWS_PER_FEATURE * n_features), 1)
    sample = values[::n_parts].astype(np.float64)
    means, scales = sample.mean(0), sample.std(0)
    scales[scales == 0] = 1
    sample = (sample - means) / scales
    precision = np.linalg.inv(sample.T @ sample / len(sample) + RIDGE * np.eye(n_features))
    is_continuous = _reach(sample)[2] > 0  # In a feature that is mostly one value, the rest is no noise.
    to_noise = precision / precision.diagonal() * is_continuous
    noise = sample @ to_noise
    center, spread, reach = _reach(noise)
    spread[spread < _TINY] = 1
    if not _is_heavy((noise - center) / spread):
        return None
    # The reach of sinh(bend * z), for a Gaussian z, is 2 cosh(bend).
    bend = np.arccosh(np.maximum(reach / 2, 1)).clip(_TINY)
    light = values.copy()
    for part in np.array_split(light, n_parts):
        noise = (part - means) / scales @ to_noise - center
        part += (np.arcsinh(noise * np.sinh(bend) / spread) * spread / bend - noise) * scales
    return light


def _is_heavy(noise: np.ndarray) -> bool:
    """Say whether the median column has heavy tails once every row has the same length.

    A noisy row is long in all features at once. The scan allows for that, and bending each feature would undo it.
    """
    lengths = np.linalg.norm(noise, axis=1, keepdims=True).clip(_TINY)
    return bool(np.median(_reach(noise / lengths)[2]) > HEAVY)


def _reach(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's median, its central spread, and how far its shorter tail reaches.

    The reach compares the quantiles at which a Gaussian is two and one standard deviations out. A small group
    lengthens only one tail. Where ties leave a side with no spread, the reach is 0.
    """
    center, low, high, lowest, highest = np.quantile(values, ndtr([0, -1, 1, -2, 2]), axis=0)
    near, far = abs(np.stack([low, high]) - center), abs(np.stack([lowest, highest]) - center)
    return center, near.mean(0), np.divide(far, near, out=np.zeros_like(far), where=near > _TINY).min(0)
