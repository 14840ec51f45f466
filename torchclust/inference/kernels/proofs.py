"""The small problems on which a fast form has to match the reference before it is trusted."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import reference
from .compiled import FEW_CLUSTERS
from .geometry import Geometry

_N_ROWS, _WIDTH, _MANY_CLUSTERS, _N_FEATURES = 133, 35, 18, 1100
"""Each is a little more than a tile, so that the loops over tiles and their edges are tried too."""

_STEPS, _TOLERANCE = 4, 1e-4


def prove(form: Any, name: str, few: bool, device: torch.device, dtype: torch.dtype) -> None:
    """Raise unless a form's operation gives the reference's results, for few clusters or for many."""
    for arguments in _problems(name, FEW_CLUSTERS - 1 if few else _MANY_CLUSTERS, dtype):
        found = getattr(form, name)(*(_moved(each, device) for each in arguments))
        expected = getattr(reference, name)(*arguments)
        for own, other in zip(found, expected) if isinstance(found, tuple) else [(found, expected)]:
            if not torch.allclose(own.cpu(), other, rtol=_TOLERANCE, atol=_TOLERANCE**2):
                raise ArithmeticError(f"{name} disagrees with its reference")


def _problems(name: str, n_clusters: int, dtype: torch.dtype) -> Iterator[tuple[Any, ...]]:
    rng = np.random.RandomState(0)  # Its stream never changes, and these problems are known to hold no near-ties.

    def tensor(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(dtype)

    if name == "sparse_weights":
        yield tensor(rng.exponential(size=(3, _N_FEATURES))), torch.from_numpy(np.array([1.5, 9.0, 40.0])), 1e-12
        return
    points = tensor(rng.normal(size=(2, _N_ROWS, _WIDTH)))
    points -= points.mean(1, keepdim=True)
    for geometry in (Geometry.of_points(points), Geometry.of_gram(points @ points.mT)):
        if name == "seed_labels":
            yield geometry, tensor(rng.uniform(size=(2, 2, _STEPS))), None
        elif name == "spectral_halves":
            yield geometry, tensor(rng.normal(size=(2, 2, _N_ROWS)))
        else:
            yield geometry, tensor(rng.randint(n_clusters, size=(2, 2, _N_ROWS))).long(), n_clusters, _STEPS, None


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, Geometry):
        return Geometry(value.data.to(device), value.is_gram, value.norms.to(device))
    return value.to(device) if isinstance(value, Tensor) else value
