"""Whether fitted clusters recur in a cohort, or one Gaussian with the cohort's own covariance could look the same."""

from __future__ import annotations

import torch
from torch import Tensor

from ..data.design import Design, components
from ..runtime import spans
from ..significance.null import random_frames, with_random_signs
from .agreement import FEWEST_ROWS

N_STEPS = 5
"""The steps in which centers follow the rows, and the EM steps that refine the two Gaussians of a pair."""

_CELLS_PER_BATCH = 2**20
_TINY = 1e-12


def recurrence_pvalues(
    points: Tensor, centers: Tensor, movable: bool, n_sim: int, generator: torch.Generator
) -> Tensor:
    """Return (K,) p-values for (m, d) points and (K, d) fitted centers, adjusted for testing every cluster.

    The null rotates the rows (Langsrud 2005), which keeps their mean and covariance. So a cohort that merely varies
    most in the direction of the clusters gives no evidence. Each `separations` is compared with the largest of a draw.
    If the cohort's position is unknown, the centers are `movable`. They then follow the rows, in every draw alike.
    """
    design = Design.of(points)
    residuals = design.residuals(points)
    if not residuals.any():
        return points.new_ones(len(centers))
    frame = components(residuals)[0]
    loadings, mean = (frame.T @ residuals).float(), points.mean(0)
    centers = (centers - mean).float()
    observed, exceeding = separations(residuals.float()[None], centers, movable)[0], points.new_ones(len(centers))
    for part in spans(n_sim, _CELLS_PER_BATCH // (len(points) * len(centers))):
        frames = random_frames(design, len(loadings), len(range(n_sim)[part]), generator)
        largest = separations(with_random_signs(frames, generator) @ loadings, centers, movable).amax(1, keepdim=True)
        exceeding += (largest >= observed).sum(0)
    return exceeding / (1 + n_sim)


def separations(points: Tensor, centers: Tensor, movable: bool) -> Tensor:
    """Return (B, K) how clearly each cluster stands apart from its nearest neighbour, in (B, m, d) centered points.

    Rows go to their nearest center. Along the line between the two fitted centers, this is the log-likelihood ratio of
    two Gaussians with one variance against a single one. It is minus infinity for a cluster that has no neighbour.
    """
    nearness = 2 * points @ centers.T - centers.square().sum(1)
    labels = nearness.argmax(2)
    for _ in range(N_STEPS * movable):
        labels = (nearness + 2 * centers[labels].mean(1, keepdim=True) @ centers.T).argmax(2)
    clusters = torch.arange(len(centers), device=points.device)
    own = (labels[:, None] == clusters[:, None]).to(points.dtype)
    sizes = own.sum(2, keepdim=True)
    means, absent = own @ points / sizes.clamp_min(1), sizes < FEWEST_ROWS
    apart = torch.cdist(means, means).masked_fill(absent | absent.mT | (clusters[:, None] == clusters), torch.inf)
    distances, neighbours = apart.min(2)
    both = own + (labels[:, None] == neighbours[..., None])
    along, count = (centers - centers[neighbours]) @ points.mT, both.sum(2, keepdim=True).clamp_min(1)
    along -= (both * along).sum(2, keepdim=True) / count
    along /= ((both * along.square()).sum(2, keepdim=True) / count).sqrt().clamp_min(_TINY)
    for _ in range(N_STEPS):  # The rows now have a mean of 0 and a variance of 1, which leaves two parameters.
        share = (own.sum(2, keepdim=True) / count).clamp(1e-6, 1 - 1e-6)
        upper = (own * along).sum(2, keepdim=True) / (count * share)
        lower = -upper * share / (1 - share)
        variance = (1 + upper * lower).clamp_min(1e-4)
        first = share.log() - (along - upper).square() / (2 * variance)
        second = (1 - share).log() - (along - lower).square() / (2 * variance)
        own = both * (first - second).sigmoid()
    ratios = (both * (torch.logaddexp(first, second) + (1 - variance.log()) / 2)).sum(2)
    return ratios.masked_fill(distances.isinf(), -torch.inf)
