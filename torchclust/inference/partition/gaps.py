"""The gap between two clusters, and how wide it must be to tell two groups from the two ends of a gradient."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ...models.medians import lower_median
from ..data.design import NOTHING_LEFT, Design
from ..kernels import memberships

LEAST_GAP, GAUSSIAN_CUT = 4.0, 2.65
"""No smaller gap is distinct, in standard deviations; and the gap of a Gaussian's halves. A uniform's is 3.46."""

FEWEST_ROWS = 3
"""A smaller cluster has no spread to speak of, and so no gap."""

CHANCE = 0.03
"""A gap must also be wider than an even gradient of as many rows gives this often, at any of its cuts."""

N_GRADIENTS, LONGEST_GRADIENT = 20_000, 300
"""The gradients that are simulated for that. In longer ones chance never reaches `LEAST_GAP`."""


@dataclass(frozen=True)
class Gaps:
    """How far apart every two of K clusters lie, along the direction that best tells them apart.

    Attributes:
        widths: (..., K, K) the distance between two clusters' means, in standard deviations within them. It is NaN
            on the diagonal, and for a cluster that is too small.
        margins: (..., n, K) how far a row lies beyond the midpoint between another cluster and its own.
        spreads: (..., K, K) the standard deviation of two clusters' margins.
        freedom: (..., K) each cluster's residual degrees of freedom.
    """

    widths: Tensor
    margins: Tensor
    spreads: Tensor
    freedom: Tensor

    @property
    def nearest(self) -> Tensor:
        """(..., K) each cluster's narrowest gap, or 0 if it has none."""
        return self.widths.nan_to_num(torch.inf).amin(-1).nan_to_num(posinf=0.0)


def measure_gaps(scores: Tensor, labels: Tensor, n_clusters: int, design: Design | None = None) -> Gaps:
    """Measure the gaps that (..., n) labels leave in (..., n, d) principal component scores, which are float64.

    Each row is projected on Fisher's discriminant as it is without that row. With the row, noise alone would part any
    two groups in many dimensions. The discriminant has a ridge of the median eigenvalue. So it discounts strong trends,
    which would tilt the plain line between the means and hide a gap, and does not chase the weakest directions.
    """
    members = memberships(labels, n_clusters, scores.dtype)
    means, residuals, free, pull = _regression(scores, members, design)
    scatter = residuals.mT @ residuals
    scatter.diagonal(dim1=-2, dim2=-1).add_(lower_median(scores.square().sum(-2), -1)[..., None])
    factor = torch.linalg.cholesky_ex(scatter).L.mT
    means, residuals = (torch.linalg.solve_triangular(factor, x, upper=True, left=False) for x in (means, residuals))

    # e is a row's error under the fit without it, and d runs from each other mean to its own, also without it.
    errors = residuals.div_(free.clamp_min(NOTHING_LEFT))
    ee, along = errors.square().sum(-1, keepdim=True), errors @ means.mT
    ed = along.gather(-1, labels[..., None].expand_as(ee)) - along - pull * ee
    dd = members.mT @ torch.cdist(means, means).square() - pull * (2 * ed + pull * ee)
    # Sherman and Morrison's formula takes the row out of the scatter too.
    boost = free / (1 - free * ee).clamp_min(NOTHING_LEFT**2)
    dd, ed = (dd + boost * ed.square()).clamp_min(NOTHING_LEFT**4), ed * (1 + boost * ee)
    margins = (ed + dd / 2) * dd.rsqrt()

    counted, sizes = members * (free.mT > NOTHING_LEFT), members.sum(-1, keepdim=True)
    offsets, freedom = counted @ margins / counted.sum(-1, keepdim=True).clamp_min(1), members @ free
    # Leaving a row out moves its mean away from it, by a factor that is undone here.
    deviations = (margins - members.mT @ offsets) * (free / (1 - pull / 2).clamp_min(NOTHING_LEFT))
    squares = members @ deviations.square()
    pooled, own = (squares + squares.mT) / (freedom + freedom.mT), squares / freedom
    # Pooling would let a tight majority hide the spread of a long tail, so the clusters also count equally.
    spreads = torch.maximum(pooled, (own + own.mT) / 2).sqrt().clamp_min(NOTHING_LEFT)
    widths = ((offsets + offsets.mT) / spreads).clamp_min(0)
    widths.masked_fill_(torch.minimum(sizes, sizes.mT) < FEWEST_ROWS, torch.nan)
    widths.diagonal(dim1=-2, dim2=-1).fill_(torch.nan)
    return Gaps(widths, members.mT @ offsets + deviations, spreads, freedom[..., 0])


def _regression(scores: Tensor, members: Tensor, design: Design | None) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Fit the (..., K, n) memberships and any covariates to the scores.

    Returns:
        The (..., K, d) means, the (..., n, d) residuals, (..., n, 1) one less each row's leverage, and a row's weight
        in the difference between its own mean and each other one, which broadcasts to (..., n, K).
    """
    if design is None or not design.adjusts:
        shares = members.sum(-1, keepdim=True).clamp_min(1).reciprocal()
        means, leverage = members @ scores * shares, members.mT @ shares
        return means, scores - members.mT @ means, 1 - leverage, leverage
    n_clusters = members.shape[-2]
    terms = torch.cat([members, design.basis[:, 1:].T.expand(*members.shape[:-2], -1, -1)], -2)
    weights = torch.linalg.pinv(terms @ terms.mT, rtol=NOTHING_LEFT**2, hermitian=True) @ terms
    fitted, in_means = weights @ scores, weights[..., :n_clusters, :]
    free = (1 - (terms * weights).sum(-2, keepdim=True)).clamp_min(0)
    pull = (in_means * members).sum(-2, keepdim=True) - in_means
    return fitted[..., :n_clusters, :], scores - terms.mT @ fitted, free.mT, pull.mT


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
