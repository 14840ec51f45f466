"""How wide the gaps between clusters are."""

from __future__ import annotations

import torch
from torch import Tensor

from ..kernels import memberships

DISTINCT, GAUSSIAN_CUT = 4.5, 2.65
"""The separation from which a gap lies between two clusters, and that of a Gaussian's halves. A uniform's is 3.46."""

FEWEST_ROWS = 3
"""A smaller cluster has no spread to speak of, and so no separation."""


def separations(points: Tensor, labels: Tensor, n_clusters: int, used: Tensor | None = None) -> Tensor:
    """Return the (..., K, K) distances between the clusters that (..., n) labels make of (n, d) points.

    The unit is the two clusters' pooled spread. Each row is projected on the line between the two means as they are
    without that row. Otherwise noise alone would part any two groups in many dimensions. The diagonal is infinite, and
    so are the distances to a cluster outside the (..., K) mask `used`.
    """
    members = memberships(labels, n_clusters, points.dtype)
    sizes = members.sum(-1, keepdim=True)
    means = members @ points / sizes.clamp_min(1)
    own_size, tiny = members.mT @ sizes, torch.finfo(points.dtype).eps
    own = (members.mT @ means).mul_(own_size).sub_(points).div_((own_size - 1).clamp_min(1))
    to_own = torch.linalg.vector_norm(points - own, dim=-1, keepdim=True).square()
    beyond_middle = (torch.cdist(points, means).square() - to_own) / (2 * torch.cdist(own, means).clamp_min(tiny))
    offsets = members @ beyond_middle / sizes.clamp_min(1)
    squares = members @ (beyond_middle - members.mT @ offsets).square()
    spread = ((squares + squares.mT) / (sizes + sizes.mT - 2)).sqrt()
    ratios = ((offsets + offsets.mT) / spread.clamp_min(1e-6 * means.abs().amax((-2, -1), keepdim=True))).nan_to_num(0)
    ratios.masked_fill_(torch.minimum(sizes, sizes.mT) < FEWEST_ROWS, 0).diagonal(dim1=-2, dim2=-1).fill_(torch.inf)
    return ratios if used is None else ratios.masked_fill_(~(used[..., None] & used[..., None, :]), torch.inf)
