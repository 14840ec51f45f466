"""The arguments of the Triton kernels for diagonal mixtures."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...models import Chunk, Statistics
from ...models.statistics import least_log_responsibility
from .compiled import Launch
from .diagonal import EMPTY

NARROW_CLUSTERS, NARROW_BLOCK, WIDE_BLOCK = 16, 128, 512
"""Up to this K the rows are taken in blocks of the second size. Beyond it their sums are large, and take the third."""

N_TASKS, LEAST_PART, LEAST_TOTALS = 528, 128, 2**24
"""The rows are cut into parts of at least the second size, until there are this many tasks: four for each processor of
an H100. The parts' sums may take as much memory as the rows, or the third number of elements."""

UPDATED_COLUMNS = 256
"""The columns in a task of the M-step."""


@dataclass(frozen=True)
class CompiledDiagonal:
    """An EM step in three launches, and two more where the rows are cut into parts."""

    run: Callable[[Launch], None]

    def diagonal_statistics(self, chunk: Chunk, logits: Tensor, means: Tensor, log_variances: Tensor) -> Statistics:
        """Return the E-step of B models on complete rows without labels."""
        x, (count, n_clusters, width), n_rows = chunk.x.contiguous(), means.shape, len(chunk)
        slopes, curves, levels = x.new_empty(means.shape), x.new_empty(means.shape), x.new_empty(logits.shape)
        given: Any = (each.contiguous() for each in (means, log_variances, logits))
        arguments = *given, slopes, curves, levels, n_clusters, log_variances.shape[1], width
        self.run(Launch("diagonal_coefficients", levels.numel(), arguments))

        size = 2 * means.numel() + levels.numel()
        n_parts = max(min(n_rows // LEAST_PART, N_TASKS // count, max(x.numel(), LEAST_TOTALS) // size), 1)
        part_rows, block_rows = -(-n_rows // n_parts), NARROW_BLOCK if n_clusters <= NARROW_CLUSTERS else WIDE_BLOCK
        n_parts = -(-n_rows // part_rows)
        totals, log_likelihoods = x.new_empty(n_parts, size), x.new_empty(n_parts, count, dtype=torch.float64)
        weights = x if chunk.weights is None else chunk.weights.to(x.dtype).contiguous()
        sizes = n_rows, width, n_clusters, count, int(chunk.weights is not None), part_rows, block_rows
        least = least_log_responsibility(torch.finfo(x.dtype).eps)
        arguments = x, weights, slopes, curves, levels, totals, log_likelihoods, *sizes, least
        self.run(Launch("diagonal_sums", n_parts * count, arguments, block_rows * n_clusters, n_clusters=n_clusters))

        total, log_likelihood = (each[0] if n_parts == 1 else each.sum(0) for each in (totals, log_likelihoods))
        sums, squares, counts = total.split([means.numel(), means.numel(), levels.numel()])
        moments = {"squares": squares.view(means.shape), "cells": counts.view(count, n_clusters, 1)}
        return Statistics(log_likelihood, counts.view(logits.shape), sums.view(means.shape), moments)

    def diagonal_update(
        self, statistics: Statistics, log_variances: Tensor, floor: Tensor, mean_slopes: Tensor, variance_slopes: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """As in `diagonal`, if no cell is missing."""
        sums, counts = statistics.sums, statistics.counts
        slopes = [each.to(sums.dtype).contiguous() for each in (mean_slopes, variance_slopes)]
        given = [each.contiguous() for each in (sums, statistics.moments["squares"], counts, log_variances, floor)]
        found = sums.new_empty(counts.shape), sums.new_empty(sums.shape), sums.new_empty(log_variances.shape)
        strides = *slopes[0].expand_as(sums).stride(), *slopes[1].expand_as(log_variances).stride()
        arguments: Any = *given, *slopes, *found, sums.shape[1], log_variances.shape[1], sums.shape[2], *strides, EMPTY
        self.run(Launch("diagonal_update", len(sums) * -(-sums.shape[2] // UPDATED_COLUMNS), arguments))
        return found
