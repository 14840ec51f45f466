"""The scan test: do the leading components, at any rank, cluster better than one Gaussian's would?

The 2-means index sees only splits along the largest variance. Whitened components give a faint split the same
say as a strong trend. Under one Gaussian they are a uniformly random frame (Langsrud 2005), so the null needs no
model of the covariance. Everything that is done to the data's frame is done to every draw, which keeps the test exact.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.design import Design
from ..data.subsets import Designs, Subset, in_batches
from ..kernels import hartigan
from ..partition.far_groups import CONVINCING, far_group
from ..partition.hartigan import canonical
from ..partition.samples import extended
from ..runtime import Randomness, draw_budget, random_like, seeded, seeded_draws, spans
from . import members
from .decomposition import Decomposition
from .frames import WIDTH, Frames, block_frames
from .sigclust import EQUIDISTANT, Outcome

HEAD_START = 0.5
"""The classic index is this many standard deviations ahead of the other members, which gives it about two thirds of
the level. Among those others, the sum over many groups is as far ahead, since real data shows most there."""

SLACK = 1.0
"""The classic index counts as at most this many standard deviations clearer than its split is in evened rows.

Among very many features of equal variance, the noisiest rows hold the leading components, and any few of them make a
good split. Evening undoes that. It also blurs a real split a little, which the slack forgives.
"""

REJECTING = 2.3
"""The standard deviations from which the scan rejects at level 0.05, roughly. A convincing far group counts as that."""

THOROUGH = 64
"""The directions per component from which the split that is reported is sought. The test itself uses fewer."""

_LEAST_SPREAD, _SAME = 1e-4, 1e-6
"""The spread below which a member's null counts as constant, and the ratio within which singular values are equal."""

_ELEMENTS_PER_ROW = 160
"""A draw's largest temporary holds each row's place along about so many directions, those of all ranks."""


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
    if _is_equidistant(data.principal[1].tolist(), data.design.freedom):
        raise ValueError(EQUIDISTANT)
    frame, singular = data.frame(WIDTH)
    scan = _Scan.of(data.design, singular, with_many=sides is None)
    frame = _with_random_signs(frame[None], generator)
    draws = scan.simulate(n_sim, generator, progress, distributed)
    evened = scan.kinds.evened(frame)
    observed = (
        scan.values(frame, evened, generator) if sides is None else scan.scores_of(frame, evened, sides[None])[None]
    )
    best = scan.statistics(torch.cat([observed, draws], 1))[0]
    if sides is None:
        far, group = scan.far_group(frame[0, 0])
        sides = torch.where(far <= best[0], group, scan.clearest_split(frame, evened, draws[0], suggested, generator))
    return Outcome(float(best[0]), best[1:], sides)


@torch.no_grad()
def scan_in_blocks(
    data: Decomposition, block_rows: int, n_sim: int, generator: torch.Generator, progress: bool | None = False
) -> Outcome:
    """Run the scan test on many rows, with draws that have at most `block_rows`.

    The components of all rows are dealt into blocks, and each member is averaged over those. Under one Gaussian the
    blocks and the draws are exchangeable, so the null averages as many of them at random. A small group would be
    scattered, and is sought among all rows. Its null is taken from the draws, whose tails are no steeper.
    """
    frame, singular = data.frame(WIDTH)
    order, n_blocks = torch.randperm(len(frame), generator=generator, device=frame.device), -(-len(frame) // block_rows)
    blocks = order[: len(frame) // n_blocks * n_blocks].view(n_blocks, -1)
    scan = _Scan.of(Design.of(blocks[0]), singular, with_many=True)
    frames = _with_random_signs(block_frames(frame[blocks].mT).mT, generator).transpose(0, 1)
    draws, evened = scan.simulate(max(n_sim, n_blocks), generator, progress)[0], scan.kinds.evened(frames)
    parts = spans(n_blocks, draw_budget(frame.device) // (_ELEMENTS_PER_ROW * block_rows))
    pool = torch.cat([*(scan.values(frames[:, part], evened[:, part], generator)[0] for part in parts), draws])
    picks = pool.new_empty(1 + n_sim, len(pool)).uniform_(generator=generator)
    picks[0, :n_blocks] = 2
    values = pool[picks.topk(n_blocks).indices].mean(1)
    far, group = scan.far_group(frame.T.float())
    values[:, -1] = torch.cat([far, draws[:n_sim, -1]])
    best = scan.statistics(values[None])[0]
    split = scan.clearest_split(frames[:, :1], evened[:, :1], draws, None, generator)
    sides = extended(frame, blocks[0], split, 2).index_copy_(0, blocks[0], split)
    return Outcome(float(best[0]), best[1:], torch.where(far <= best[0], group, sides))


@torch.no_grad()
def scan_pvalues(
    points: Tensor, subsets: Sequence[Subset], n_sim: int, seed: int, progress: bool | None = False
) -> list[float]:
    """Return the scan's p-value for each of many small subsets of (n, d) points, or NaN if one cannot be tested.

    Without covariates, subsets with as many rows and components have the same null for all members but the classic
    one, so they share their draws. Each p-value is still exact. Only splits in two are sought.
    """
    pvalues, generator = [math.nan] * len(subsets), seeded(seed, points.device)
    per_row = max(points.shape[1], n_sim * WIDTH // 2)
    for places, rows, designs in in_batches(subsets, per_row, points.device, "Scans of pairs", progress):
        frames, singular = designs.components(points[rows])
        widths = {
            index: min(sum(square > 0 for square in squares), freedom, WIDTH)
            for index, (squares, freedom) in enumerate(zip(singular.square().tolist(), designs.freedom))
            if freedom >= 2 and squares[0] > 0 and not _is_equidistant(squares, freedom)
        }
        if widths:
            tested, width = list(widths), max(widths.values())
            tables = frames[tested, :, :width], singular[tested, :width], designs[tested], list(widths.values())
            for index, best in zip(tested, _test_together(*tables, n_sim, generator).cpu()):
                pvalues[places[index]] = Outcome(float(best[0]), best[1:], rows[index]).pvalue
    return pvalues


def _test_together(
    frames: Tensor, singular: Tensor, designs: Designs, widths: list[int], n_sim: int, generator: torch.Generator
) -> Tensor:
    """Return the (G, 1 + n_sim) statistics of G tables' (G, n, m) frames, and of their draws."""
    keys = [
        (n_rows, width, index if freedom < n_rows - 1 else -1)
        for index, (n_rows, freedom, width) in enumerate(zip(designs.n_rows, designs.freedom, widths))
    ]
    firsts = [keys.index(key) for key in dict.fromkeys(keys)]
    own, shared = Frames.of(designs, widths), Frames.of(designs[firsts], [widths[index] for index in firsts])
    owners = torch.tensor([firsts.index(keys.index(key)) for key in keys], device=frames.device)
    singular = _relative(singular) * own.columns
    frames = _with_random_signs(frames, generator) * own.columns
    observed = _Scan(own, singular).values(frames, own.evened(frames), generator)
    draws = _Scan(shared, singular, owners=owners).simulate(n_sim, generator)
    return _statistics(torch.cat([observed, draws], 1), own.searched)


def _is_equidistant(squares: list[float], freedom: int) -> bool:
    return len(squares) >= freedom and squares[freedom - 1] > (1 - _SAME) ** 2 * squares[0]


def _relative(singular: Tensor) -> Tensor:
    """Return (G, m) singular values over their largest, as (G, 1, m, 1) in float32."""
    return (singular / singular[:, :1]).float()[:, None, :, None]


def _with_random_signs(frames: Tensor, generator: torch.Generator) -> Tensor:
    """Return the tables' (G, n, m) frames as (G, 1, m, n) in float32, with signs as random as those of the draws."""
    frames = frames.mT[:, None].float().contiguous()
    return frames * random_like(frames, (*frames.shape[:3], 1), Tensor.bernoulli_, generator).mul_(2).sub_(1)


def _statistics(values: Tensor, searched: Tensor) -> Tensor:
    """Combine the (G, 1 + draws, members) log indices of the data and its draws into one number each.

    `searched` is a (G, ranks) mask of the members that split in two at some rank.
    """
    # The data is standardized together with the draws, so that they stay exchangeable.
    values = _checked(_standardized(values.double()))
    classic, in_two, many = values.tensor_split([1, 1 + searched.shape[1]], -1)
    others = [in_two.masked_fill(~searched[:, None], torch.inf), many]
    if many.shape[-1] > 1:  # Real groups show a little at every rank, so the sum of these is one more member.
        others.append(_standardized(many.sum(-1, keepdim=True)) - HEAD_START)
    return torch.minimum(classic - HEAD_START, _standardized(torch.cat(others, -1).amin(-1, keepdim=True)))[..., 0]


def _standardized(values: Tensor, like: Tensor | None = None) -> Tensor:
    like = values if like is None else like
    return (values - like.mean(-2, keepdim=True)) / like.std(-2, keepdim=True).clamp_min(_LEAST_SPREAD)


def _checked(values: Tensor) -> Tensor:
    """Join the first two columns of standardized values, the classic index and its check, into one."""
    return torch.cat([torch.maximum(values[..., :1], values[..., 1:2] - SLACK), values[..., 2:]], -1)


@dataclass(frozen=True)
class _Scan:
    """The members in their order: the classic index, its check, a split at each rank, and many groups at each rank.

    With the many groups comes a last member, for a small group that lies far out. It is in standard deviations already.

    Attributes:
        kinds: The shapes of the frames.
        singular: (G, 1, m, 1) the singular values of G tables.
        with_many: Whether to seek many groups too, which needs a single table.
        owners: (G,) each table's kind, or None if each has its own.
    """

    kinds: Frames
    singular: Tensor
    with_many: bool = False
    owners: Tensor | None = None

    @classmethod
    def of(cls, design: Design, singular: Tensor, with_many: bool) -> _Scan:
        """Return the scan of one table with (m,) singular values."""
        return cls(
            Frames.of(Designs.of([design], singular.device), [len(singular)]), _relative(singular[None]), with_many
        )

    def statistics(self, values: Tensor) -> Tensor:
        """Combine the (G, 1 + draws, members) values of the data and its draws into one number each."""
        if not self.with_many:
            return _statistics(values, self.kinds.searched)
        return torch.minimum(_statistics(values[..., :-1], self.kinds.searched), values[..., -1])

    def simulate(
        self, n_sim: int, generator: torch.Generator, progress: bool | None = False, distributed: bool = False
    ) -> Tensor:
        """Return the (G, n_sim, members) log indices of random frames."""

        def draw(count: int, own: Randomness) -> Tensor:
            frames = self.kinds.draw(count, own)
            return self.values(frames, self.kinds.evened(frames), own).transpose(0, 1)

        n_kinds, _, n_fixed, n_rows = self.kinds.basis.shape
        elements = n_rows * max(n_kinds * (_ELEMENTS_PER_ROW + n_fixed), len(self.singular) * WIDTH)
        size = draw_budget(generator.device) // elements
        return seeded_draws(draw, n_sim, size, generator, "Scan test", progress, distributed).transpose(0, 1)

    def values(self, frames: Tensor, evened: Tensor, generator: Randomness) -> Tensor:
        """Return the (G, B, members) log indices of the best groups in (U, B, m, n) frames, which come `evened` too."""
        ranks, n_rows = self.kinds.ranks, self.kinds.n_rows[..., 0]
        scores = self._of_tables(frames) * self.singular
        found = members.classic_splits(scores, self._of_tables(self.kinds.present), generator)
        classic, check = self._classic(scores, self._of_tables(evened), found)
        classic, best = classic.min(-1, keepdim=True)

        z = evened[:, :, : ranks[-1]].contiguous()
        splits = members.whitened_splits(z, ranks, n_rows, generator).flatten(2, 3)
        between = members.between_sums(z, splits, n_rows).unflatten(2, (-1, 2))
        shared = [members.log_index((between * members.up_to(ranks, z)[:, None]).sum(-1).amax(-1), n_rows)]
        for rank in ranks[1:] if self.with_many else ():
            if (rank + 1) * members.ROWS_PER_CLUSTER <= z.shape[-1]:
                shared.append(members.many_groups(z[0, :, :rank], generator)[None, :, None])
        if self.with_many:
            shared.append(self.far_group(frames)[0])
        return torch.cat([classic, check.gather(-1, best), *map(self._of_tables, shared)], -1)

    def far_group(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Return the last member's (..., 1) value for a single table's (..., m, n) frames, and the group's mask."""
        evidence, group = far_group(frames * self.singular[0, 0].sqrt())
        return (evidence * (-REJECTING / CONVINCING)).masked_fill_(evidence < CONVINCING / 2, torch.inf), group

    def _of_tables(self, by_kind: Tensor) -> Tensor:
        return by_kind if self.owners is None else by_kind.index_select(0, self.owners)

    def _classic(self, scores: Tensor, evened: Tensor, splits: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (G, B, S) log indices of splits in the scores, and in the evened rows at the scores' scale."""
        n_rows, columns = (self._of_tables(each) for each in (self.kinds.n_rows[..., 0], self.kinds.evened_columns))
        squares = self.singular.square()
        leading = squares[:, :, : columns.shape[2]] * columns
        check = (members.between_sums(evened, splits, n_rows) * leading.mT).sum(-1)
        plain = members.between_sums(scores, splits, n_rows).sum(-1)
        return members.log_index(plain, squares.sum(2)), members.log_index(check, n_rows * leading.sum(2))

    def scores_of(self, frame: Tensor, evened: Tensor, splits: Tensor) -> Tensor:
        """Return the (S, members) log indices of (S, n) splits of one table, under the members that split in two."""
        ranks, n_rows = self.kinds.ranks, self.kinds.n_rows[..., 0]
        between = members.between_sums(evened[:, :, : ranks[-1]], splits, n_rows) @ members.up_to(ranks, frame).T
        classic = torch.stack(self._classic(frame * self.singular, evened, splits), -1)
        return torch.cat([classic, members.log_index(between, self.kinds.n_rows)], -1)[0, 0]

    def clearest_split(
        self, frame: Tensor, evened: Tensor, draws: Tensor, suggested: Tensor | None, generator: torch.Generator
    ) -> Tensor:
        """Return the (n,) split in two of one table that stands out most from its draws, under any member."""
        ranks, n_rows = self.kinds.ranks, self.kinds.n_rows[..., 0]
        z = evened[:, :, : ranks[-1]]
        starts = members.whitened_splits(z, ranks, n_rows, generator, THOROUGH)[0, 0]
        views = members.geometry_of(z[0] * members.up_to(ranks, z)[..., None])
        found = [
            members.classic_splits(frame * self.singular, self.kinds.present, generator)[0, 0].long(),
            hartigan(views, starts, 2)[0].flatten(0, 1),
        ]
        splits = torch.cat(found if suggested is None else [suggested[None], *found])
        values = self.scores_of(frame, evened, splits)
        clearest = _checked(_standardized(values, draws[:, : values.shape[1]])).amin(1)
        return canonical(splits[clearest.masked_fill(members.too_small(splits, n_rows[0, 0]), torch.inf).argmin()], 2)
