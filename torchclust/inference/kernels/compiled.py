"""The arguments of the compiled kernels, which are the same in Triton and in C."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .geometry import Geometry
from .reference import LEAST_CHANCE, ROUNDINGS, START_POWER, crowd_share

FEW_CLUSTERS = 4
"""Up to this K a kernel may have a variant of its own, which is proven separately."""

MOST_FUSED, MOST_WORKING_ROWS, MOST_SWEEPS = 16, 600, 100
"""The limits of `sweep_columns`: on the clusters, on a column's entries that may be non-zero, and on its sweeps."""

SMALL_WIDTH, MOST_SMALL_STEPS = 64, 500
"""The limits of `ascend_small`: a matrix has to fit one program's registers."""


@dataclass(frozen=True)
class Launch:
    """One run of a kernel on independent tasks.

    A kernel takes `n_tasks`, the `arguments`, and then two scratch arrays, each followed by its length per worker. A
    worker is a GPU's program or a CPU's thread. It does one task at a time, so no result depends on their number.

    Attributes:
        name: The kernel's.
        n_tasks: The starts of all problems, or the rows of weights.
        arguments: Contiguous tensors, integers, and floats that float32 holds well enough. The first is the data.
        n_reals: The scratch numbers that a worker needs in the data's dtype.
        n_integers: The same in int32.
        n_clusters: The most clusters of any task, which can decide among a kernel's variants.
    """

    name: str
    n_tasks: int
    arguments: tuple[Tensor | int | float, ...]
    n_reals: int = 0
    n_integers: int = 0
    n_clusters: int = 2

    @property
    def data(self) -> Tensor:
        data = self.arguments[0]
        assert isinstance(data, Tensor)
        return data

    def with_scratch(self, n_workers: int) -> tuple[Tensor | int | float, ...]:
        """Return all that the kernel takes."""
        reals = self.data.new_empty(max(n_workers * self.n_reals, 1))
        integers = self.data.new_empty(max(n_workers * self.n_integers, 1), dtype=torch.int32)
        return self.n_tasks, *self.arguments, reals, self.n_reals, integers, self.n_integers


@dataclass(frozen=True)
class Compiled:
    """The operations of `reference`, each as one launch."""

    run: Callable[[Launch], None]

    def seed_labels(self, geometry: Geometry, shares: Tensor, sizes: Tensor | None) -> Tensor:
        n_clusters, labels = shares.shape[-1], _new_labels(geometry, shares.shape[1])
        own = shares.to(geometry.data).contiguous(), _sizes(sizes, n_clusters, labels), labels, n_clusters, LEAST_CHANCE
        arguments = *_points(geometry, labels), *own
        self.run(Launch("seed_labels", labels.shape[:2].numel(), arguments, 3 * labels.shape[2]))
        return labels

    def spectral_halves(self, geometry: Geometry, vectors: Tensor) -> Tensor:
        labels, (n_rows, width) = _new_labels(geometry, vectors.shape[1]), geometry.data.shape[1:]
        arguments = *_points(geometry, labels), vectors.to(geometry.data).contiguous(), labels, START_POWER
        self.run(Launch("spectral_halves", labels.shape[:2].numel(), arguments, n_rows + width))
        return labels

    def hartigan(
        self, geometry: Geometry, labels: Tensor, n_clusters: int, max_steps: int, sizes: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        found, (n_rows, width) = _new_labels(geometry, labels.shape[1]), geometry.data.shape[1:]
        between = geometry.norms.new_empty(found.shape[:2])
        tensors = labels.long().expand_as(found).contiguous(), _sizes(sizes, n_clusters, found), found, between
        rules = max_steps, crowd_share(geometry), torch.finfo(between.dtype).eps, ROUNDINGS
        n_reals = n_rows + n_clusters * (6 + n_rows + (0 if geometry.is_gram else width))
        arguments = *_points(geometry, found), *tensors, *rules
        self.run(Launch("hartigan", between.numel(), arguments, n_reals, 5 * n_rows + n_clusters, n_clusters))
        return found, between

    def sparse_weights(self, between: Tensor, bounds: Tensor, tie: float) -> Tensor:
        between, bounds = torch.broadcast_tensors(between, bounds[..., None])
        weights, bounds = between.new_empty(between.shape), bounds[..., 0].double().contiguous()
        arguments = between.contiguous(), bounds, weights, weights.shape[-1], tie
        self.run(Launch("sparse_weights", bounds.numel(), arguments))
        return weights

    def sweep_columns(
        self,
        scatter: Tensor,
        weights: Tensor,
        bounds: Tensor,
        covariances: Tensor,
        precisions: Tensor,
        tolerances: Tensor,
    ) -> tuple[Tensor, Tensor]:
        (count, n_clusters, width), shift = (
            scatter.shape[:3],
            torch.empty_like(bounds, memory_format=torch.contiguous_format),
        )
        solved, most = scatter.new_empty(count, dtype=torch.int32), min(width, MOST_WORKING_ROWS)
        tensors = scatter, weights.double(), bounds, covariances, precisions, tolerances.double(), shift, solved
        arguments: Any = *(each.contiguous() for each in tensors), width, n_clusters, most, MOST_SWEEPS
        n_reals = width + n_clusters * (width + most * (3 + most))
        self.run(Launch("sweep_columns", count, arguments, n_reals, most + 2 * width))
        return shift, solved != 0

    def ascend_small(
        self, scatter: Tensor, weights: Tensor, bounds: Tensor, shift: Tensor, tolerances: Tensor
    ) -> Tensor:
        (count, n_clusters, width), shift = scatter.shape[:3], shift.clone(memory_format=torch.contiguous_format)
        given: Any = (each.to(scatter.dtype).contiguous() for each in (scatter, weights, bounds, shift, tolerances))
        arguments = *given, width, n_clusters, MOST_SMALL_STEPS, 10 * torch.finfo(scatter.dtype).eps
        n_reals = (shift.shape[1] + 2 * n_clusters) * width**2 + n_clusters * width
        self.run(Launch("ascend_small", count, arguments, n_reals))
        return shift


def _new_labels(geometry: Geometry, n_starts: int) -> Tensor:
    n_problems, n_rows = geometry.norms.shape
    return geometry.norms.new_empty(n_problems, n_starts, n_rows, dtype=torch.long)


def _points(geometry: Geometry, labels: Tensor) -> tuple[Tensor | int, ...]:
    """Return the first arguments of the k-means kernels. The data is (B, width, n), so that rows lie side by side."""
    data = geometry.data if geometry.is_gram else geometry.data.mT
    n_rows, width = geometry.data.shape[1:]
    return data.contiguous(), geometry.norms.contiguous(), n_rows, width, int(geometry.is_gram), labels.shape[1]


def _sizes(sizes: Tensor | None, n_clusters: int, labels: Tensor) -> Tensor:
    """Return each start's (B, S) number of clusters."""
    if sizes is None:
        return labels.new_full(labels.shape[:2], n_clusters)
    return sizes.long().expand(labels.shape[:2]).contiguous()
