"""Telling two groups from the two ends of a gradient."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..data.design import NOTHING_LEFT
from ..data.subsets import Designs, Subset, in_batches
from .separation import FEWEST_ROWS

LEAST_GAP = 4.0
"""No smaller gap is distinct, in standard deviations. The halves of a long, even gradient lie 3.46 apart."""

CHANCE = 0.03
"""A gap must also be wider than an even gradient of as many rows gives this often, at any of its cuts."""

N_GRADIENTS, LONGEST_GRADIENT = 20_000, 300
"""The gradients that are simulated for that. In longer ones chance never reaches `LEAST_GAP`."""


@dataclass(frozen=True)
class Gap:
    """How far apart two clusters lie, along the direction that best tells them apart.

    Attributes:
        width: The distance between their means, in standard deviations within them; NaN if one is too small.
        needed: The width above which they are distinct.
        positions: (m,) each row's place along that direction, in the same unit, on the host. The second cluster
            is on the right.
    """

    width: float
    needed: float
    positions: Tensor


def measure_gaps(
    points: Tensor, labels: Tensor, pairs: Sequence[Subset], n_cuts: int = 1, progress: bool | None = False
) -> list[Gap]:
    """Measure the gap within each of some pairs of clusters, among which `n_cuts` cuts were made.

    Args:
        points: (n, d) all rows, in float64.
        labels: (n,) their clusters. In a pair, the one with the higher number comes second.
        pairs: The rows of each pair, at least one.
        n_cuts: The clusters less one.
        progress: Whether to show a bar.
    """
    gaps = {}
    for places, rows, designs in in_batches(pairs, points.shape[1], points.device, "Gaps", progress):
        own = labels[rows].masked_fill(~designs.present, -1)
        widths, positions = _measure(points[rows], own == own.amax(1, keepdim=True), designs)
        found = zip(places, widths.tolist(), positions.cpu(), designs.n_rows, designs.freedom)
        for place, width, along, n_rows, freedom in found:
            if along.isnan().any():
                gaps[place] = Gap(math.nan, math.nan, along.new_zeros(n_rows))
            else:
                gaps[place] = Gap(width, needed_gap(freedom + 1, n_cuts), along[:n_rows])
    return [gaps[place] for place in range(len(pairs))]


def _measure(points: Tensor, second: Tensor, designs: Designs) -> tuple[Tensor, Tensor]:
    """Return the (G,) widths and (G, m) positions of (G, m, d) points, split by a mask. NaN marks what has none."""
    if points.shape[1] < 2:
        return points.new_full((len(points),), math.nan), points.new_full(second.shape, math.nan)
    marks, freedom = second.double(), points.new_tensor(designs.freedom)[:, None]
    sides = torch.stack([marks, designs.present.double() - marks], 1)
    contrast, sizes = designs.residuals(marks[..., None]), sides.sum(2)
    along = designs.residuals(_held_out_discriminant(points, contrast, designs))
    distance = (along * contrast).sum(1) / contrast.square().sum(1)
    noise = along[..., 0] - distance * contrast[..., 0]
    squares, smaller = (sides * noise.square()[:, None]).sum(2), sizes.amin(1, keepdim=True)
    # Pooling would let a tight majority hide the spread of a long tail, so the clusters also count equally.
    total = torch.maximum(squares.sum(1), (squares / sizes).mean(1) * sizes.sum(1))[:, None]
    spread = (total / (freedom - 1)).sqrt().clamp_min(NOTHING_LEFT).masked_fill((smaller < 2) | (freedom < 2), math.nan)
    widths = (distance.clamp_min(0) / spread).masked_fill(smaller < FEWEST_ROWS, math.nan)
    return widths[:, 0], (noise + distance * (marks - 0.5)) / spread


def _held_out_discriminant(points: Tensor, contrast: Tensor, designs: Designs) -> Tensor:
    """Return each row's (G, m, 1) score on Fisher's discriminant as it is without that row. NaN if no row varies.

    With the row, noise alone would part any two groups in many dimensions. The discriminant is a ridge regression
    whose penalty is the median eigenvalue. So it discounts strong trends, which would tilt the plain line between
    the means and hide a gap, and does not chase the weakest directions.
    """
    frame, singular = designs.components(points)
    squares = singular.square()
    ridge = squares.masked_fill(squares == 0, math.nan).nanquantile(0.5, 1, keepdim=True)
    shares = (squares / (squares + ridge))[..., None]
    free = 1 - designs.basis.square().sum(2, keepdim=True)
    errors = contrast - frame @ (shares * (frame.mT @ contrast))
    remaining = free - frame.square() @ shares
    held_out = contrast / free.clamp_min(NOTHING_LEFT) - errors / remaining.clamp_min(NOTHING_LEFT)
    return held_out * (free > NOTHING_LEFT)  # A row that is alone in its batch has nothing left.


def needed_gap(n_rows: int, n_cuts: int = 1) -> float:
    """Return the width that a gap among so many rows must exceed. Few rows leave wide gaps by chance."""
    if n_rows > LONGEST_GRADIENT:
        return LEAST_GAP
    return max(LEAST_GAP, float(np.quantile(_gradient_gaps(n_rows), 1 - CHANCE / n_cuts)))


@cache
def _gradient_gaps(n_rows: int) -> np.ndarray:
    """Return the widths at the best cuts of uniform samples. They are a table, so the seed is fixed."""
    values = np.random.default_rng(0).random((N_GRADIENTS, n_rows), np.float32)
    values.sort()
    sums = torch.from_numpy(values)
    total = torch.linalg.vector_norm(sums.sub_(sums.mean(1, keepdim=True)), dim=1).square().numpy()
    least = min(FEWEST_ROWS, n_rows // 2)
    sizes = np.arange(least, n_rows - least + 1)
    products = (sizes * (n_rows - sizes) / n_rows).astype(np.float32)
    between = sums.cumsum_(1)[:, least - 1 : n_rows - least].square().div_(torch.from_numpy(products)).numpy()
    best = between.argmax(1)
    most = between[np.arange(N_GRADIENTS), best]
    return np.sqrt(most / products[best] / np.maximum(total - most, NOTHING_LEFT**2) * (n_rows - 2))
