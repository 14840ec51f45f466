"""How wide the gaps between clusters are."""

from __future__ import annotations

import torch
from torch import Tensor

from .hartigan import cluster_means, memberships

DISTINCT, GAUSSIAN_CUT = 4.5, 2.65
"""The separation from which a gap lies between two clusters, and that of a Gaussian's halves. A uniform's is 3.46."""

FEWEST_ROWS = 3
"""A smaller cluster has no spread to speak of, and so no separation."""


def separations(points: Tensor, labels: Tensor, n_clusters: int) -> Tensor:
    """Return the (K, K) distances between clusters of (n, d) points, in units of their pooled spread.

    Each row is projected on the line between the two means as they are without that row. Otherwise noise alone
    would part any two groups in many dimensions. The diagonal is infinite.
    """
    members = memberships(labels, n_clusters, points.dtype)
    sizes = members.sum(1, keepdim=True)
    means = cluster_means(points, labels, n_clusters)
    own = (sizes[labels] * means[labels] - points) / (sizes[labels] - 1).clamp_min(1)
    to_own = (points - own).square().sum(1, keepdim=True)
    lengths = torch.cdist(own, means).clamp_min(torch.finfo(points.dtype).eps)
    beyond_middle = (torch.cdist(points, means).square() - to_own) / (2 * lengths)
    offsets = cluster_means(beyond_middle, labels, n_clusters)
    squares = members @ (beyond_middle - offsets[labels]).square()
    spread = ((squares + squares.T) / (sizes + sizes.T - 2)).sqrt()
    ratios = ((offsets + offsets.T) / spread.clamp_min(1e-6 * means.abs().amax())).nan_to_num(0)
    return ratios.masked_fill(torch.minimum(sizes, sizes.T) < FEWEST_ROWS, 0).fill_diagonal_(torch.inf)
