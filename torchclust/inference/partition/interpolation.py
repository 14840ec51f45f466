"""Extending a partition to new rows, by a rule that gives every fitted row its own cluster."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..kernels import memberships
from ..runtime import memory_budget, spans

N_FEATURES = 500
"""The features that the rule looks at: those with the largest sums of squares between clusters."""

RIDGE = 1e-7
"""The smoothing, as a share of the mean distance. It only keeps repeated rows from making the system singular."""

N_LANDMARKS, SAME_ROW = 8, 1e-5
"""A row is recognized by its distances to so many anchors, to within this share of the longest of them."""


def fit_interpolant(anchors: Tensor, labels: Tensor, n_clusters: int) -> Tensor:
    """Return (n + 1, K) coefficients c with f(x) = c[n] - sum_i c[i] |x - anchor_i| equal to each anchor's membership.

    This linear spline (Micchelli 1986) has no bandwidth to tune. In many dimensions it is close to a linear
    discriminant, which discounts trends that the clusters share; in few it follows the nearest rows. A nearest
    centroid does neither, and would not return the labels that were fitted.
    """
    distances = torch.cdist(anchors, anchors).fill_diagonal_(0)
    system = torch.nn.functional.pad(-distances, (0, 1, 0, 1), value=1.0)
    system.diagonal().fill_(1).mul_(RIDGE * distances.mean())
    system[-1, -1] = 0
    targets = torch.nn.functional.pad(memberships(labels, n_clusters, anchors.dtype).T, (0, 0, 0, 1))
    return torch.linalg.solve(system, targets)


def interpolate(points: Tensor, anchors: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """Return the (m,) clusters of (m, d) points, and the (m, `N_LANDMARKS`) distances that identify them."""
    distances = torch.cdist(points, anchors)
    return (coefficients[-1] - distances @ coefficients[:-1]).argmax(1), distances[:, :N_LANDMARKS].clone()


def with_exceptions(labels: Tensor, marks: Tensor, exceptions: np.ndarray) -> Tensor:
    """Correct (m,) interpolated labels for rows that are among the exceptions: their `marks`, and then their cluster.

    Where only some of the fitted rows are anchors, the spline misplaces a few of the others, which lie on a border.
    """
    known = KDTree(exceptions[:, :-1])
    places = known.query(marks.cpu().numpy(), distance_upper_bound=SAME_ROW * known.maxes.max())[1]
    own = labels.new_tensor(np.append(exceptions[:, -1], -1).astype(np.int64)[places])
    return torch.where(own >= 0, own, labels)


def nearest_in_cluster(points: Tensor, labels: Tensor, anchors: Tensor, anchor_labels: Tensor) -> Tensor:
    """Return the (m,) position of the nearest anchor in each point's own cluster."""
    parts = spans(len(points), memory_budget(points.device) // len(anchors))
    return torch.cat(
        [
            torch.cdist(points[part], anchors).masked_fill_(labels[part, None] != anchor_labels, torch.inf).argmin(1)
            for part in parts
        ]
    )
