"""The scan test: do the leading components, at any rank, cluster better than one Gaussian's would?

The 2-means index sees only splits along the largest variance. Whitened components give a faint split the same
say as a strong trend. Under one Gaussian they are a uniformly random frame (Langsrud 2005), so the null needs no
model of the covariance. Everything that is done to the data's frame is done to every draw, which keeps the test exact.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.design import Design, components
from ..partition.hartigan import Geometry, canonical, hartigan
from ..runtime import cache_budget, seeded_draws
from . import members
from .null import random_frames, with_random_signs
from .sigclust import EQUIDISTANT, Outcome

HEAD_START = 0.5
"""The classic index is ahead of the other members by this many standard deviations: about two thirds of the level."""

THOROUGH = 64
"""The directions per component from which the split that is reported is sought. The test itself uses fewer."""

_LEAST_SPREAD, _SAME = 1e-4, 1e-6
"""The spread below which a member's null counts as constant, and the ratio within which singular values are equal."""

_CACHES_PER_CHUNK = 2
"""The size of a chunk of frames. Smaller ones lose more to Python than they gain from the cache."""


@torch.no_grad()
def scan_test(
    x: Tensor,
    design: Design,
    n_sim: int,
    generator: torch.Generator,
    *,
    sides: Tensor | None = None,
    suggested: Tensor | None = None,
    progress: bool | None = False,
    distributed: bool = False,
) -> Outcome:
    """Test whether what a design leaves of (n, p) rows comes from one Gaussian.

    Args:
        x: The rows, which must be `testable`.
        design: The constant, and any covariates.
        n_sim: The number of rotations.
        generator: The source of randomness.
        sides: (n,) a split to test. The draws then get their best split in two, and no more clusters.
        suggested: (n,) a split that competes with the scan's own to be reported. It plays no part in the test.
        progress: Whether to show a bar.
        distributed: Whether to divide the draws among processes.
    """
    frame, singular = components(design.residuals(x), design.freedom)
    if len(singular) == design.freedom and singular[-1] > (1 - _SAME) * singular[0]:
        raise ValueError(EQUIDISTANT)
    frame, singular = frame[:, : members.WIDTH], singular[: members.WIDTH]
    frame, singular = with_random_signs(frame.float()[None], generator), (singular / singular[0]).float()
    scan = _Scan(design, singular, with_many=sides is None)

    def simulate(count: int, own: torch.Generator) -> Tensor:
        return scan.values(with_random_signs(random_frames(design, len(singular), count, own), own), own)

    size = _CACHES_PER_CHUNK * cache_budget(frame.device) // (len(x) * (members.WIDTH + design.basis.shape[1]))
    draws = seeded_draws(simulate, n_sim, size, generator, "Scan test", progress, distributed)
    observed = scan.values(frame, generator) if sides is None else scan.scores_of(frame, sides[None, None])[:, 0]
    # The data is standardized together with the draws, so that they stay exchangeable.
    values = _standardized(torch.cat([observed, draws]).double())
    many = values[:, 1 + len(members.ranks_for(design, len(singular))) :]
    if many.shape[1] > 1:  # Real groups show a little at every rank, so the sum of these is one more member.
        values = torch.cat([values, _standardized(many.sum(1, keepdim=True))], 1)
    best = torch.minimum(values[:, 0] - HEAD_START, _standardized(values[:, 1:].amin(1)))
    if sides is None:
        sides = scan.clearest_split(frame, draws, suggested, generator)
    return Outcome(float(best[0]), best[1:], sides)


def _standardized(values: Tensor, like: Tensor | None = None) -> Tensor:
    like = values if like is None else like
    return (values - like.mean(0)) / like.std(0).clamp_min(_LEAST_SPREAD)


@dataclass(frozen=True)
class _Scan:
    """The members in their order: the classic index, a split at each rank, and then the many groups at each rank."""

    design: Design
    singular: Tensor
    with_many: bool

    def views(self, frames: Tensor) -> Iterator[tuple[Tensor, Tensor | float]]:
        """Yield the (B, n, d) rows that each split is scored on, and the most that one can explain."""
        yield frames * self.singular, self.singular.square().sum()
        whitened = members.evened(frames, self.design)
        for rank in members.ranks_for(self.design, len(self.singular)):
            yield whitened[..., :rank].contiguous(), frames.shape[1]

    def values(self, frames: Tensor, generator: torch.Generator) -> Tensor:
        """Return the (B, members) log indices of the best groups in (B, n, m) frames."""
        splits, groups = [], []
        for position, (view, total) in enumerate(self.views(frames)):
            found = (members.whitened_splits if position else members.classic_splits)(view, generator)
            splits.append(members.log_index(members.between_sums(view, found).amax(1), total))
            if self.with_many and position > 1 and (view.shape[2] + 1) * members.ROWS_PER_CLUSTER <= view.shape[1]:
                groups.append(members.many_groups(view, generator))
        return torch.stack(splits + groups, 1)

    def scores_of(self, frame: Tensor, splits: Tensor) -> Tensor:
        """Return the (1, S, views) log indices of (1, S, n) splits."""
        scores = [members.log_index(members.between_sums(view, splits), total) for view, total in self.views(frame)]
        return torch.stack(scores, -1)

    def clearest_split(
        self, frame: Tensor, draws: Tensor, suggested: Tensor | None, generator: torch.Generator
    ) -> Tensor:
        """Return the (n,) split in two that stands out most from the draws, in any view."""
        scores, *whitened = (view for view, _ in self.views(frame))
        found = [members.classic_splits(scores, generator)]
        found += [
            hartigan(Geometry.of(view), members.whitened_splits(view, generator, THOROUGH), 2)[0] for view in whitened
        ]
        splits = torch.cat(found if suggested is None else [suggested[None, None], *found], 1)
        values = self.scores_of(frame, splits)[0]
        clearest = _standardized(values, draws[:, : values.shape[1]]).amin(1)
        return canonical(splits[0, clearest.masked_fill(members.too_small(splits[0]), torch.inf).argmin()], 2)
