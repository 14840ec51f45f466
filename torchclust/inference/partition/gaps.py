"""Telling two groups from the two ends of a gradient."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..data.design import NOTHING_LEFT, Design, components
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
        positions: (m,) each row's place along that direction, in the same unit. The second cluster is on the right.
    """

    width: float
    needed: float
    positions: Tensor


def measure_gap(points: Tensor, sides: Tensor, design: Design, n_cuts: int = 1) -> Gap:
    """Measure the gap between the (m,) `sides`, 0 and 1, of (m, d) points: one of `n_cuts` that were made."""
    marks, residuals = sides.double()[:, None], design.residuals(points)
    contrast, second = design.residuals(marks), sides.bool()
    if not (contrast.any() and residuals.any()) or min(second.sum(), (~second).sum()) < 2 or design.freedom < 2:
        return Gap(math.nan, math.nan, 0 * marks[:, 0])
    along = design.residuals(_held_out_discriminant(residuals, contrast, design))
    distance = (along * contrast).sum() / contrast.square().sum()
    noise = (along - distance * contrast)[:, 0]
    # Pooling would let a tight majority hide the spread of a long tail, so the clusters also count equally.
    variance = torch.maximum(
        noise.square().mean(), (noise[second].square().mean() + noise[~second].square().mean()) / 2
    )
    spread = (variance * len(noise) / (design.freedom - 1)).sqrt().clamp_min(NOTHING_LEFT)
    width = float(distance.clamp_min(0) / spread) if min(second.sum(), (~second).sum()) >= FEWEST_ROWS else math.nan
    return Gap(width, needed_gap(design.freedom + 1, n_cuts), (noise + distance * (marks[:, 0] - 0.5)) / spread)


def _held_out_discriminant(residuals: Tensor, contrast: Tensor, design: Design) -> Tensor:
    """Return each row's (m, 1) score on Fisher's discriminant as it is without that row.

    With the row, noise alone would part any two groups in many dimensions. The discriminant is a ridge regression
    whose penalty is the median eigenvalue. So it discounts strong trends, which would tilt the plain line between
    the means and hide a gap, and does not chase the weakest directions.
    """
    frame, singular = components(residuals)
    squares = singular.square()
    shares = squares / (squares + squares.quantile(0.5))
    free = 1 - design.basis.square().sum(1, keepdim=True)
    leverage = (frame.square() * shares).sum(1, keepdim=True)
    errors = contrast - frame @ (shares[:, None] * (frame.T @ contrast))
    held_out = contrast / free.clamp_min(NOTHING_LEFT) - errors / (free - leverage).clamp_min(NOTHING_LEFT)
    return held_out * (free > NOTHING_LEFT)  # A row that is alone in its batch has nothing left.


def needed_gap(n_rows: int, n_cuts: int = 1) -> float:
    """Return the width that a gap among so many rows must exceed. Few rows leave wide gaps by chance."""
    if n_rows > LONGEST_GRADIENT:
        return LEAST_GAP
    return max(LEAST_GAP, float(np.quantile(_gradient_gaps(n_rows), 1 - CHANCE / n_cuts)))


@cache
def _gradient_gaps(n_rows: int) -> np.ndarray:
    """Return the widths at the best cuts of uniform samples. They are a table, so the seed is fixed."""
    values = np.sort(np.random.default_rng(0).random((N_GRADIENTS, n_rows), np.float32))
    values -= values.mean(1, keepdims=True)
    least = min(FEWEST_ROWS, n_rows // 2)
    sizes = np.arange(least, n_rows - least + 1)
    products = (sizes * (n_rows - sizes) / n_rows).astype(np.float32)
    between = values.cumsum(1)[:, sizes - 1] ** 2 / products
    best, within = between.argmax(1), np.maximum((values**2).sum(1) - between.max(1), NOTHING_LEFT**2)
    return np.sqrt(between.max(1) / products[best] / within * (n_rows - 2))
