"""Several numbers of clusters that are fitted in one batch, each padded to the largest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import kernels
from ..kernels import Geometry
from ..runtime import seeded
from .hartigan import CONSENSUS_STARTS, best_start, vote_points


@dataclass(frozen=True)
class Sizes:
    """G numbers of clusters. Each has its own generator, so its starts do not depend on which others share its batch.

    Attributes:
        values: The numbers.
        generators: One for each.
        tensor: (G,) the numbers, on the device.
    """

    values: Sequence[int]
    generators: Sequence[torch.Generator]
    tensor: Tensor

    @classmethod
    def of(cls, values: Sequence[int], seed: int, device: torch.device) -> Sizes:
        return cls(values, [seeded(seed + size, device) for size in values], torch.tensor(values, device=device))

    @property
    def largest(self) -> int:
        return max(self.values)

    @property
    def used(self) -> Tensor:
        """(G, K) whether a cluster is real, and not padding."""
        return torch.arange(self.largest, device=self.tensor.device) < self.tensor[:, None]

    def shares(self, *shape: int) -> Tensor:
        """Return (G, *shape, K) uniform numbers, one for each seed of k-means++."""
        shares = self.tensor.new_zeros(len(self.values), self.largest, *shape, dtype=torch.float32)
        for own, size, generator in zip(shares, self.values, self.generators):
            own[:size].uniform_(generator=generator)
        return shares.movedim(1, -1)

    def best_on_shared(self, views: Geometry, n_init: int) -> Tensor:
        """Return the (G, V, n) best k-means partitions of V views, at every number of clusters."""
        shares = self.shares(len(views.norms), n_init).transpose(0, 1).flatten(1, 2)
        found = k_means(views, shares, self.tensor[:, None].expand(-1, n_init).flatten())
        labels = best_start(*(each.unflatten(1, (-1, n_init)).flatten(0, 1) for each in found))[0]
        return labels.unflatten(0, (len(views.norms), -1)).transpose(0, 1)

    def best_on_own(self, views: Geometry, n_init: int) -> Tensor:
        """The same for G V views, of which each number of clusters has V of its own."""
        n_views = len(views.norms) // len(self.values)
        sizes = self.tensor[:, None].expand(-1, n_views).reshape(-1, 1)
        labels = best_start(*k_means(views, self.shares(n_views, n_init).flatten(0, 1), sizes))[0]
        return labels.unflatten(0, (-1, n_views))

    def consensus(self, partitions: Tensor, scales: Tensor) -> Tensor:
        """Return the (G, V, n) k-means of the memberships in (G, V, S, n) partitions, each times one of `scales`."""
        points = vote_points(partitions, self.largest, torch.float32, scales).flatten(0, 1)
        return self.best_on_own(Geometry.for_many_starts(points), CONSENSUS_STARTS)


def k_means(views: Geometry, shares: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Seed every start and improve it. `kernels.seed_labels` describes the arguments."""
    return kernels.hartigan(views, kernels.seed_labels(views, shares, sizes), shares.shape[-1], sizes=sizes)
