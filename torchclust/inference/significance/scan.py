"""The scan test: do the leading components, at any rank, cluster better than one Gaussian's would?

The 2-means index sees only splits along the largest variance. Whitened components give a faint split the same
say as a strong trend. Under one Gaussian they are a uniformly random frame (Langsrud 2005), so the null needs no
model of the covariance. Everything that is done to the data's frame is done to every draw, which keeps the test exact.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.design import Design, components
from ..partition.hartigan import Geometry, canonical, hartigan
from ..runtime import Randomness, seeded_draws, task_budget
from . import members
from .null import random_frames, with_random_signs
from .sigclust import EQUIDISTANT, Outcome

HEAD_START = 0.5
"""The classic index is this many standard deviations ahead of the other members, which gives it about two thirds of
the level. Among those others, the sum over many groups is as far ahead, since real data shows most there."""

SLACK = 1.0
"""The classic index counts as at most this many standard deviations clearer than its split is in evened rows.

Among very many features of equal variance, the noisiest rows hold the leading components, and any few of them make a
good split. Evening undoes that. It also blurs a real split a little, which the slack forgives.
"""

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

    def simulate(count: int, own: Randomness) -> Tensor:
        return scan.values(with_random_signs(random_frames(design, len(singular), count, own), own), own)

    size = (
        _CACHES_PER_CHUNK * task_budget(frame.device, cached=True) // (len(x) * (members.WIDTH + design.basis.shape[1]))
    )
    draws = seeded_draws(simulate, n_sim, size, generator, "Scan test", progress, distributed)
    observed = scan.values(frame, generator) if sides is None else scan.scores_of(frame, sides[None, None])[:, 0]
    # The data is standardized together with the draws, so that they stay exchangeable.
    values = _checked(_standardized(torch.cat([observed, draws]).double()))
    many = values[:, 1 + len(members.ranks_for(design, len(singular))) :]
    if many.shape[1] > 1:  # Real groups show a little at every rank, so the sum of these is one more member.
        values = torch.cat([values, _standardized(many.sum(1, keepdim=True)) - HEAD_START], 1)
    best = torch.minimum(values[:, 0] - HEAD_START, _standardized(values[:, 1:].amin(1)))
    if sides is None:
        sides = scan.clearest_split(frame, draws, suggested, generator)
    return Outcome(float(best[0]), best[1:], sides)


def _standardized(values: Tensor, like: Tensor | None = None) -> Tensor:
    like = values if like is None else like
    return (values - like.mean(0)) / like.std(0).clamp_min(_LEAST_SPREAD)


def _checked(values: Tensor) -> Tensor:
    """Join the first two columns of standardized values, the classic index and its check, into one."""
    return torch.cat([torch.maximum(values[:, :1], values[:, 1:2] - SLACK), values[:, 2:]], 1)


class _View(NamedTuple):
    """(B, n, d) centered rows, and the most of their sum of squares that a split can explain."""

    rows: Tensor
    total: Tensor | float

    def scores(self, splits: Tensor) -> Tensor:
        """Return the (B, S) log indices of (B, S, n) splits."""
        return members.log_index(members.between_sums(self.rows, splits), self.total)


@dataclass(frozen=True)
class _Scan:
    """The members in their order: the classic index, its check, a split at each rank, and many groups at each rank."""

    design: Design
    singular: Tensor
    with_many: bool

    def views(self, frames: Tensor) -> list[_View]:
        """Return the component scores of (B, n, m) frames, the same evened, and the whitened ones at each rank."""
        whitened, n_samples = members.evened(frames, self.design), frames.shape[1]
        leading, ranks = self.singular[: whitened.shape[2]], members.ranks_for(self.design, len(self.singular))
        return [
            _View(frames * self.singular, self.singular.square().sum()),
            _View(whitened * leading, n_samples * leading.square().sum()),
            *(_View(whitened[..., :rank].contiguous(), n_samples) for rank in ranks),
        ]

    def values(self, frames: Tensor, generator: Randomness) -> Tensor:
        """Return the (B, members) log indices of the best groups in (B, n, m) frames."""
        plain, evened, *whitened = self.views(frames)
        found = members.classic_splits(plain.rows, generator)
        classic, best = plain.scores(found).min(1)
        values = [classic, evened.scores(found.take_along_dim(best[:, None, None], 1))[:, 0]]
        values += [view.scores(members.whitened_splits(view.rows, generator)).amin(1) for view in whitened]
        for rows, _ in whitened[1:] if self.with_many else ():
            if (rows.shape[2] + 1) * members.ROWS_PER_CLUSTER <= rows.shape[1]:
                values.append(members.many_groups(rows, generator))
        return torch.stack(values, 1)

    def scores_of(self, frame: Tensor, splits: Tensor) -> Tensor:
        """Return the (1, S, views) log indices of (1, S, n) splits."""
        return torch.stack([view.scores(splits) for view in self.views(frame)], -1)

    def clearest_split(
        self, frame: Tensor, draws: Tensor, suggested: Tensor | None, generator: torch.Generator
    ) -> Tensor:
        """Return the (n,) split in two that stands out most from the draws, in any view."""
        scores, _, *whitened = (view.rows for view in self.views(frame))
        found = [members.classic_splits(scores, generator)]
        found += [
            hartigan(Geometry.of(view), members.whitened_splits(view, generator, THOROUGH), 2)[0] for view in whitened
        ]
        splits = torch.cat(found if suggested is None else [suggested[None, None], *found], 1)
        values = self.scores_of(frame, splits)[0]
        clearest = _checked(_standardized(values, draws[:, : values.shape[1]])).amin(1)
        return canonical(splits[0, clearest.masked_fill(members.too_small(splits[0]), torch.inf).argmin()], 2)
