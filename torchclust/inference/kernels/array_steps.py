"""The E-steps of `diag` and `full` on many rows in a CPU's memory, by NumPy on views of the same tensors.

These products are thin, and torch's threads gain little on them. Blocks of rows that stay in the cache are run side by
side instead, and NumPy's operations cost less to call. The models' own E-steps define the result.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, starmap
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...models import Chunk, DiagonalMixture, PrecisionMixture, Statistics
from ...models.gaussian.diagonal import diagonal_coefficients
from ...models.gaussian.precision import precision_coefficients
from ...models.statistics import Parameters, least_log_responsibility
from ..runtime import spans
from ..threads import blas_threads, n_threads, n_workers, side_by_side

FEWEST_ROWS = 8192
"""With fewer rows, starting the threads costs more than they save."""

MOST_PRECISION_ENTRIES = 2**18
"""With more entries in a model's precisions than this, torch's products are wide enough for its own threads."""

BLOCK_BYTES, LEAST_BLOCK, N_TASKS = 2**21, 256, 8
"""The size of a block's largest temporary, the fewest rows in a block, and the tasks that share the blocks."""

TILE = 64
"""The rows in one thin product. OpenBLAS multiplies matrices this small without copying them, at twice the speed."""

Weigh = Callable[[np.ndarray], np.ndarray]
"""A function that overwrites (B K, m) joint log densities with responsibilities times the rows' weights."""


@dataclass(frozen=True)
class ArrayStep:
    """The E-step of B models with K clusters each.

    Attributes:
        shape: (B, K).
        per_row: The elements per row of its largest temporary.
        sums: A function from (m, p) rows and their `Weigh` to the (B K, p) weighted sums and the second moments.
        moments: A function from the (B, K) counts and the (B, K, ...) second moments to the model's moments by name.
    """

    shape: tuple[int, ...]
    per_row: int
    sums: Callable[[np.ndarray, Weigh], tuple[np.ndarray, np.ndarray]]
    moments: Callable[[Tensor, Tensor], dict[str, Tensor]]

    def __call__(self, chunk: Chunk) -> Statistics:
        x = chunk.x.detach().numpy()
        weights = None if chunk.weights is None else chunk.weights.detach().numpy()
        size = max(BLOCK_BYTES // (self.per_row * x.itemsize), LEAST_BLOCK) // TILE * TILE
        edges = sorted({*range(0, len(x), size), len(x) // TILE * TILE, len(x)})
        blocks = list(starmap(slice, pairwise(edges)))

        def add_up(part: slice) -> list[np.ndarray]:
            totals: list[np.ndarray] = []
            with np.errstate(all="ignore"):  # A member that has collapsed shows in its objective.
                for rows in blocks[part]:
                    found = self._block(x[rows], None if weights is None else weights[rows])
                    totals = [np.add(a, b, out=a) for a, b in zip(totals, found)] or [a.astype(float) for a in found]
            return totals

        with blas_threads(n_threads() // n_workers()):
            parts = side_by_side(add_up, spans(len(blocks), -(-len(blocks) // N_TASKS)))
        log_likelihood, counts, sums, second = (torch.from_numpy(np.sum(each, 0)) for each in zip(*parts))
        counts, sums, second = (each.to(chunk.x.dtype).unflatten(0, self.shape) for each in (counts, sums, second))
        return Statistics(log_likelihood, counts, sums, self.moments(counts, second))

    def _block(self, x: np.ndarray, weights: np.ndarray | None) -> list[np.ndarray]:
        found = []

        def weigh(joint: np.ndarray) -> np.ndarray:
            shares = joint.reshape(*self.shape, -1)
            peak = shares.max(1, keepdims=True)
            shares -= peak
            least = least_log_responsibility(float(np.finfo(x.dtype).eps))
            total = np.exp(np.maximum(shares, least, out=shares), out=shares).sum(1, keepdims=True)
            shares *= (1 if weights is None else weights) / total
            per_row = peak + np.log(total)
            found.append((per_row if weights is None else per_row * weights).sum((1, 2), dtype=np.float64))
            found.append(joint.sum(1))
            return joint

        moments = self.sums(x, weigh)
        return [*found, *moments]


def suits(model: Any, data: Any) -> bool:
    """Say whether the model's class has such an E-step, and the rows are many, complete, unlabelled and in memory."""
    if type(model) not in STEPS or not isinstance(data, Chunk):
        return False
    if STEPS[type(model)] is precision_step and (model.shared or model.precisions.numel() > MOST_PRECISION_ENTRIES):
        return False
    return len(data) >= FEWEST_ROWS and data.observed is None and data.labels is None


def diagonal_step(model: DiagonalMixture, parameters: Parameters) -> ArrayStep:
    """Return the E-step for the (B, K) log densities constant + linear x - precisions x**2 / 2."""
    linear, precisions, constant = diagonal_coefficients(model, parameters)
    slopes, curves, offsets = map(_by_cluster, (linear, -precisions.expand_as(linear) / 2, constant[..., None]))

    slopes, curves = np.asfortranarray(slopes), np.asfortranarray(curves)

    def sums(x: np.ndarray, weigh: Weigh) -> tuple[np.ndarray, np.ndarray]:
        tiles = x.reshape(-1, min(len(x), TILE), x.shape[1])
        squares, parts = tiles * tiles, np.empty((2, len(slopes), *tiles.shape[:2]), x.dtype)
        by_tile, (joint, quadratic) = parts.swapaxes(1, 2), parts.reshape(2, len(slopes), -1)
        np.matmul(slopes, tiles.mT, out=by_tile[0])
        np.matmul(curves, squares.mT, out=by_tile[1])
        joint += quadratic
        joint += offsets
        weigh(joint)
        return (by_tile[0] @ tiles).sum(0), (by_tile[0] @ squares).sum(0)

    per_row = max(linear.shape[-1], constant.numel())
    return ArrayStep(constant.shape, per_row, sums, lambda counts, own: {"squares": own, "cells": counts[..., None]})


def precision_step(model: PrecisionMixture, parameters: Parameters) -> ArrayStep:
    """Return the E-step for the (B, K) log densities constant + linear x - |L'x|**2 / 2, with L' in `bands`."""
    linear, bands, constant = precision_coefficients(parameters, parameters["logits"].log_softmax(-1))
    slopes, offsets = _by_cluster(linear), _by_cluster(constant[..., None])
    factors = [(start, (stacked * math.sqrt(0.5)).detach().numpy()) for start, stacked in bands]

    def sums(x: np.ndarray, weigh: Weigh) -> tuple[np.ndarray, np.ndarray]:
        columns = np.ascontiguousarray(x.T)
        joint = slopes @ columns + offsets
        for start, factor in factors:
            whitened = (factor @ columns[start:]).reshape(len(joint), -1, len(x))
            joint -= np.einsum("kbn,kbn->kn", whitened, whitened)
        shares, scaled = weigh(joint), np.empty_like(columns)
        products = np.empty((len(shares), len(columns), len(columns)), x.dtype)
        for own, roots in zip(products, np.sqrt(shares)):
            np.matmul(np.multiply(columns, roots, out=scaled), scaled.T, out=own)  # NumPy computes one triangle.
        return shares @ x, products

    per_row = max(2 * linear.shape[-1], *(len(factor) for _, factor in factors))
    return ArrayStep(constant.shape, per_row, sums, lambda _, own: {"products": own})


STEPS: dict[type, Callable[[Any, Parameters], ArrayStep]] = {
    DiagonalMixture: diagonal_step,
    PrecisionMixture: precision_step,
}
"""By the exact class, since a subclass may have changed the model's own E-step."""


def _by_cluster(values: Tensor) -> np.ndarray:
    return values.detach().flatten(0, 1).contiguous().numpy()
