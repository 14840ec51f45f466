"""Improving a partition by moving one row at a time, as Hartigan's rule does for k-means.

With thousands of features each row pulls its own cluster's means and variances so far toward itself that EM never
moves it. A move is judged here by refitting both clusters without that pull.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ....models import Chunk
from ...kernels import memberships

Merit = Callable[[int, Tensor, Tensor, Tensor], Tensor]
"""From a cluster's number and (B, p) counts, sums and sums of squares, its (B,) best penalized log-likelihood."""

MOST_MOVES_PER_ROW = 3
"""Every move raises the objective, so the search ends by itself. This only bounds what rounding could prolong."""


def exchange_rows(
    chunk: Chunk, labels: Tensor, n_clusters: int, merit: Merit, smallest: float, tolerance: float
) -> Tensor:
    """Take the best single move from (n,) `labels` until none gains over `tolerance`.

    The objective is the sum of the clusters' merits and of the rows' log mixing weights. A row with a known label
    stays, and so does one whose cluster would fall below the size `smallest`.
    """
    labels = labels.clone() if chunk.labels is None else torch.where(chunk.labels >= 0, chunk.labels, labels)
    weights = chunk.weighted(chunk.x.new_ones(len(chunk)))
    cells = torch.ones_like(chunk.x[:, :1]) if chunk.observed is None else chunk.observed
    moments = [weights[:, None] * part for part in (cells, chunk.x, chunk.squares)]

    def gains(cluster: int) -> Tensor:
        """Return what the cluster gains if each row alone joins it, or leaves it."""
        inside = (labels == cluster).to(chunk.x.dtype)
        signs = torch.cat([1 - 2 * inside, inside.new_zeros(1)])  # The last member is the cluster as it is.
        toggled = [torch.addcmul(inside @ part, signs[:, None], torch.cat([part, part[:1]])) for part in moments]
        sizes = (inside @ weights + signs * torch.cat([weights, weights[:1]])).double().clamp_min(0)
        values = merit(cluster, *toggled) + torch.xlogy(sizes, sizes)
        return (values[:-1] - values[-1]).masked_fill((inside > 0) & (sizes[:-1] < smallest), -torch.inf)

    table = torch.stack([gains(cluster) for cluster in range(n_clusters)], 1)
    fixed = torch.zeros_like(labels, dtype=torch.bool) if chunk.labels is None else chunk.labels >= 0
    for _ in range(MOST_MOVES_PER_ROW * len(chunk)):
        barred = (memberships(labels, n_clusters, chunk.x.dtype).T > 0) | fixed[:, None]
        moves = (table + table.gather(1, labels[:, None])).masked_fill(barred, -torch.inf).nan_to_num(-torch.inf)
        if not moves.amax() > tolerance:
            break
        row, target = divmod(int(moves.argmax()), n_clusters)
        source, labels[row] = int(labels[row]), target
        table[:, source], table[:, target] = gains(source), gains(target)
    return labels
