"""Centering rows without losing precision, and their distances to weighted centers."""

from __future__ import annotations

import math

import torch
from torch import Tensor

SMALLEST, LARGEST, N_PROBED_ROWS = 1e-4, 1e4, 64
"""Values are rescaled if the largest of the first rows lies outside this range, where float32 squares are safe."""


class Centered:
    """Rows about their column means, in units of a power of two that keeps float32 squares in range.

    Attributes:
        raw: (n, p) the rows as given.
        values: (n, p) `(raw - origin) / unit`.
        origin: (p,) the means, in float64.
        unit: The power of two.
    """

    def __init__(self, raw: Tensor) -> None:
        self.raw, self.values = raw, raw - raw[0]  # Centering twice makes a constant column exactly zero.
        shift = self.values.mean(0)
        self.values -= shift
        self.origin, self.unit = raw[0].double() + shift, 1.0
        largest = float(self.values[:N_PROBED_ROWS].abs().amax()) or float(self.values.abs().amax())
        if largest and not SMALLEST < largest < LARGEST:
            self.unit = 2.0 ** round(math.log2(largest))
            self.values /= self.unit

    def unscaled(self, centers: Tensor) -> Tensor:
        """Return (K, p) centers on the scale of `raw`."""
        return centers.double() * self.unit + self.origin


def weighted_distances(values: Tensor, centers: Tensor, weights: Tensor) -> Tensor:
    """Return the (n, K) distances of (n, p) rows to (K, p) centers under (p,) feature weights."""
    kept = weights.nonzero()[:, 0]
    own, scale = centers[:, kept], weights[kept].sqrt()
    points = (values[:, kept] - own[0]).mul_(scale)
    return torch.cdist(points, (own - own[0]) * scale, compute_mode="donot_use_mm_for_euclid_dist")


def tight_centers(x: Tensor, tight: Tensor, confidence: Tensor) -> tuple[Tensor, Tensor]:
    """Return the (K, p) means of (K, n) tight members, and (K,) which clusters have none.

    Those average all rows by their (n, K) confidence instead.
    """
    loose = ~tight.any(1, keepdim=True)
    members = torch.where(loose, confidence.T.to(x.dtype), tight)
    return members @ x / members.sum(1, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny), loose[:, 0]
