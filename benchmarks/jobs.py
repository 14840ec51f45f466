"""The whole jobs by which speed on a GPU is judged. Each is a line of code, which an earlier release can run too."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

import torchclust as tc

from . import own_models


@dataclass(frozen=True)
class Job:
    """Some rows, and a call on them.

    Attributes:
        rows: Makes the rows.
        call: The call, in terms of `tc`, `torch`, `own`, `x` and `device`.
        seconds: The target on an H100.
        launches: The target for launches, if it has one.
    """

    rows: Callable[[], np.ndarray]
    call: str
    seconds: float
    launches: int | None = None

    def on(self, device: Any) -> Callable[[], Any]:
        """Return the call, with its rows made."""
        return partial(
            eval, self.call, {"tc": tc, "torch": torch, "own": own_models, "x": self.rows(), "device": device}
        )


def groups(n_samples: int, n_features: int, n_groups: int = 3, dtype: type = np.float64) -> np.ndarray:
    """Return clusters that each stand out on a thirtieth of the features."""
    x, width = np.random.default_rng(0).standard_normal((n_samples, n_features)), max(n_features // 30, 1)
    for group in range(n_groups):
        x[group::n_groups, group * width : (group + 1) * width] += 1.5
    return x.astype(dtype, copy=False)


def _huang() -> np.ndarray:
    return np.asarray(tc.datasets.make_huang(n_samples=100, n_features=1000, random_state=0).data)


_SIGCLUST = "tc.sigclust(x, method={!r}, n_sim={}, random_state=0, device=device)"
_ANALYZE = "tc.analyze(x, random_state=0, device=device)"

JOBS = {
    "sigclust, soft, 100 x 1000, 1000 draws": Job(_huang, _SIGCLUST.format("soft", 1000), 0.012, 400),
    "the same, 30,000 draws": Job(_huang, _SIGCLUST.format("soft", 30_000), 0.03, 1200),
    "the scan, 1000 draws": Job(_huang, _SIGCLUST.format("scan", 1000), 0.04, 1500),
    "gap tuning, 60 x 1000": Job(
        lambda: np.asarray(tc.datasets.make_bi(0.7, 1000, random_state=0).data),
        "tc.SparseKMeans(3, criterion='gap', random_state=0, device=device).fit(x)",
        0.08,
        4000,
    ),
    "analyze, Golub": Job(lambda: np.asarray(tc.datasets.load_golub().data), _ANALYZE, 0.6, 32_000),
    "analyze, 200 x 20,000": Job(partial(groups, 200, 20_000, 4, np.float32), _ANALYZE, 1.0),
    "analyze, 2000 x 2000": Job(partial(groups, 2000, 2000), _ANALYZE, 2.0),
    "MixtureSearch(), 100 x 300": Job(
        lambda: np.asarray(tc.datasets.make_xie(2, random_state=0).data),
        "tc.MixtureSearch(random_state=0, device=device).fit(x)",
        0.12,
    ),
    "a Poisson model, 2000 x 1000, K = 4": Job(
        partial(own_models.rows_for, "Poisson", 2000, 1000),
        "tc.PenalizedMixture(own.Poisson, 4, random_state=0, device=device).fit(x)",
        0.4,
        12_000,
    ),
}
