"""The scan test: do the leading components, at any rank, cluster better than one Gaussian's would?

The 2-means index sees only splits along the largest variance. Whitened components give a faint split the same
say as a strong trend. Under one Gaussian they are a uniformly random frame (Langsrud 2005), so the null needs no
model of the covariance. Everything that is done to the data's frame is done to every draw, which keeps the test exact.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.design import Design
from ..partition.hartigan import Geometry, canonical, hartigan
from ..runtime import Randomness, run_tasks, seeded, seeded_draws, task_budget
from . import members
from .decomposition import Decomposition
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
    data: Decomposition,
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
        data: The rows and their design.
        n_sim: The number of rotations.
        generator: The source of randomness.
        sides: (n,) a split to test. The draws then get their best split in two, and no more clusters.
        suggested: (n,) a split that competes with the scan's own to be reported. It plays no part in the test.
        progress: Whether to show a bar.
        distributed: Whether to divide the draws among processes.
    """
    frame, singular = _leading(data)
    frame, scan = with_random_signs(frame[None], generator), _Scan(data.design, singular[None], with_many=sides is None)
    draws = scan.simulate(n_sim, generator, progress, distributed)[0]
    observed = scan.observe(frame, generator) if sides is None else scan.scores_of(frame, sides[None, None])[:, 0]
    best = _statistics(torch.cat([observed, draws]), scan.n_ranks)
    if sides is None:
        sides = scan.clearest_split(frame, draws, suggested, generator)
    return Outcome(float(best[0]), best[1:], sides)


@torch.no_grad()
def scan_pvalues(
    tables: Iterable[Decomposition | None], n_sim: int, seed: int, progress: bool | None = False
) -> list[float]:
    """Return the scan's p-value for each of many small tables, or NaN for None and for one that cannot be tested.

    Without covariates, tables with as many rows and components have the same null for all members but the classic
    one, so they share their draws. Each p-value is still exact. Only splits in two are sought.
    """
    groups, pvalues = defaultdict[tuple[int, ...], list[tuple[int, Design, Tensor, Tensor]]](list), []
    for place, data in enumerate(tables):
        pvalues.append(math.nan)
        if data is not None and not _is_equidistant(data):
            frame, singular = _leading(data)
            groups[(*frame.shape, place if data.design.adjusts else -1)].append((place, data.design, frame, singular))

    def test(key: tuple[int, ...]) -> None:
        places, designs, frames, singular = zip(*groups[key])
        scan, generator = _Scan(designs[0], torch.stack(singular), with_many=False), seeded(seed, frames[0].device)
        observed = scan.observe(with_random_signs(torch.stack(frames), generator), generator)
        for place, own, draws in zip(places, observed, scan.simulate(n_sim, generator)):
            best = _statistics(torch.cat([own[None], draws]), scan.n_ranks)
            pvalues[place] = Outcome(float(best[0]), best[1:], own).pvalue

    run_tasks(test, list(groups), "Scans of pairs", progress)
    return pvalues


def _is_equidistant(data: Decomposition) -> bool:
    squares, freedom = data.principal[1], data.design.freedom
    return len(squares) >= freedom and bool(squares[freedom - 1] > (1 - _SAME) ** 2 * squares[0])


def _leading(data: Decomposition) -> tuple[Tensor, Tensor]:
    """Return the (n, m) frame that the scan looks at, and its singular values over the largest, in float32."""
    if _is_equidistant(data):
        raise ValueError(EQUIDISTANT)
    frame, singular = data.frame(members.WIDTH)
    return frame.float(), (singular / singular[0]).float()


def _statistics(values: Tensor, n_ranks: int) -> Tensor:
    """Combine the (1 + draws, members) log indices of the data and its draws into one number each."""
    # The data is standardized together with the draws, so that they stay exchangeable.
    values = _checked(_standardized(values.double()))
    many = values[:, 1 + n_ranks :]
    if many.shape[1] > 1:  # Real groups show a little at every rank, so the sum of these is one more member.
        values = torch.cat([values, _standardized(many.sum(1, keepdim=True)) - HEAD_START], 1)
    return torch.minimum(values[:, 0] - HEAD_START, _standardized(values[:, 1:].amin(1)))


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
    """The members in their order: the classic index, its check, a split at each rank, and many groups at each rank.

    It tests G tables of one design at once, which differ in their (G, m) `singular` values.
    """

    design: Design
    singular: Tensor
    with_many: bool

    @property
    def n_ranks(self) -> int:
        return len(members.ranks_for(self.design, self.singular.shape[1]))

    def views(self, frames: Tensor, singular: Tensor) -> list[_View]:
        """Return the component scores of (B, n, m) frames, the same evened, and the whitened ones at each rank.

        The first two have G B members, for (G, B, m) singular values or values that broadcast to them.
        """
        whitened, n_samples = members.evened(frames, self.design), frames.shape[1]
        singular = singular.expand(-1, len(frames), -1)[:, :, None]
        leading, ranks = singular[..., : whitened.shape[2]], members.ranks_for(self.design, frames.shape[2])
        return [
            _View((frames * singular).flatten(0, 1), singular.square().sum(3).flatten(0, 1)),
            _View((whitened * leading).flatten(0, 1), n_samples * leading.square().sum(3).flatten(0, 1)),
            *(_View(whitened[..., :rank].contiguous(), n_samples) for rank in ranks),
        ]

    def simulate(
        self, n_sim: int, generator: torch.Generator, progress: bool | None = False, distributed: bool = False
    ) -> Tensor:
        """Return the (G, n_sim, members) log indices of random frames."""
        n_samples, n_fixed = self.design.basis.shape

        def draw(count: int, own: Randomness) -> Tensor:
            frames = with_random_signs(random_frames(self.design, self.singular.shape[1], count, own), own)
            return self.values(frames, self.singular[:, None], own).transpose(0, 1)

        budget = _CACHES_PER_CHUNK * task_budget(generator.device, cached=True)
        size = budget // (n_samples * (members.WIDTH + n_fixed))
        return seeded_draws(draw, n_sim, size, generator, "Scan test", progress, distributed).transpose(0, 1)

    def observe(self, frames: Tensor, generator: Randomness) -> Tensor:
        """Return the (G, members) log indices of the tables' own (G, n, m) frames."""
        return self.values(frames, self.singular[None], generator)[0]

    def values(self, frames: Tensor, singular: Tensor, generator: Randomness) -> Tensor:
        """Return the (G, B, members) log indices of the best groups in the `views` of (B, n, m) frames."""
        plain, evened, *whitened = self.views(frames, singular)
        found = members.classic_splits(plain.rows, generator)
        classic, best = plain.scores(found).min(1)
        own = [classic, evened.scores(found.take_along_dim(best[:, None, None], 1))[:, 0]]
        shared = [view.scores(members.whitened_splits(view.rows, generator)).amin(1) for view in whitened]
        for rows, _ in whitened[1:] if self.with_many else ():
            if (rows.shape[2] + 1) * members.ROWS_PER_CLUSTER <= rows.shape[1]:
                shared.append(members.many_groups(rows, generator))
        shape = len(singular), len(frames)
        return torch.stack([each.view(shape) for each in own] + [each.expand(shape) for each in shared], 2)

    def scores_of(self, frame: Tensor, splits: Tensor) -> Tensor:
        """Return the (1, S, views) log indices of (1, S, n) splits."""
        return torch.stack([view.scores(splits) for view in self.views(frame, self.singular[None])], -1)

    def clearest_split(
        self, frame: Tensor, draws: Tensor, suggested: Tensor | None, generator: torch.Generator
    ) -> Tensor:
        """Return the (n,) split in two that stands out most from the draws, in any view."""
        scores, _, *whitened = (view.rows for view in self.views(frame, self.singular[None]))
        found = [members.classic_splits(scores, generator)]
        found += [
            hartigan(Geometry.of(view), members.whitened_splits(view, generator, THOROUGH), 2)[0] for view in whitened
        ]
        splits = torch.cat(found if suggested is None else [suggested[None, None], *found], 1)
        values = self.scores_of(frame, splits)[0]
        clearest = _checked(_standardized(values, draws[:, : values.shape[1]])).amin(1)
        return canonical(splits[0, clearest.masked_fill(members.too_small(splits[0]), torch.inf).argmin()], 2)
