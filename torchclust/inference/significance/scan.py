"""The scan test: do the leading components, at any rank and any K, cluster better than one Gaussian's would?

The 2-means index sees only splits along the largest variance. Whitened components give a faint split the same
say as a strong trend. Under one Gaussian they are a uniformly random centered frame (Langsrud 2005), so the
null needs no model of the covariance.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ...models.factor import RANK_TOLERANCE, principal_components
from ..partition.hartigan import Geometry, hartigan, seed_labels, spectral_halves
from ..runtime import cache_budget, draw_seeds, run_tasks, seeded, spans

RANKS = (1, 2, 3, 5, 8, 12)
"""The numbers of leading components that are tried, as far as `ROWS_PER_RANK` allows."""

ROWS_PER_RANK, ROWS_PER_CLUSTER = 4, 3
"""The fewest samples per component, and per cluster, at which a member of the scan can tell anything."""

CLASSIC_RANK = 24
"""The leading components on which the 2-means index, the one member that is not whitened, is computed."""

N_STARTS, N_STEPS = 2, 8
"""The effort of k-means. The test holds at any effort, since the data and the draws get the same."""

MOST_ROWS = 2000
"""Larger data is tested on a random sample of this many rows, which keeps the level."""

N_RESCALINGS = 4
"""The rounds in which the rows' scales are estimated. More change no verdict in simulations."""

UNEVEN = 5.0
"""Rows are rescaled only if their scales vary more than a Gaussian's by this many standard errors."""

FEW_ROWS, N_ROTATIONS = 100, 200
"""With so few rows that bar is passed by chance, so the scales must also vary more than in this many rotations."""

_ROUNDING, _LEAST_SPREAD = 1e-6, 1e-4
"""What float32 draws cannot resolve, and the spread below which a member's null counts as constant."""


@dataclass(frozen=True)
class ScanResult:
    """The outcome of the scan test.

    Attributes:
        statistic: The best member's evidence, in standard deviations of its null.
        pvalue: (1 + #(null >= observed)) / (1 + draws).
        null_distribution: (draws,) the simulated statistics.
        n_samples: The rows that were tested.
        rescaled: Whether some rows were noisier than others, and all were brought to one scale. The p-value is
            then approximate.
    """

    statistic: float
    pvalue: float
    null_distribution: Tensor
    n_samples: int
    rescaled: bool


@torch.no_grad()
def scan_test(x: Tensor, n_sim: int, generator: torch.Generator, progress: bool | None = False) -> ScanResult:
    """Test whether (n, p) rows come from one Gaussian, against `n_sim` rotations of them."""
    if len(x) > MOST_ROWS:
        x = x[torch.randperm(len(x), generator=generator, device=x.device)[:MOST_ROWS]]
    scores, rescaled = evenly_scaled(x.double(), generator)
    lengths = torch.linalg.vector_norm(scores[:, :CLASSIC_RANK], dim=0)
    frame, singular = (scores[:, :CLASSIC_RANK] / lengths).float(), (lengths / lengths[0]).float()

    def simulate(task: tuple[slice, int]) -> Tensor:
        own = seeded(task[1], x.device)
        return _members(_random_frames(frame, task[0].stop - task[0].start, own), singular, own)

    parts = spans(n_sim, 4 * cache_budget(x.device) // (len(x) * CLASSIC_RANK))
    draws = run_tasks(simulate, list(zip(parts, draw_seeds(generator, len(parts)))), "Scan test", progress)
    # The data is standardized together with the draws, so that they stay exchangeable.
    evidence = _standardized(torch.cat([_members(frame[None], singular, generator), *draws]).double())
    best = torch.maximum(evidence[:, 0], _standardized(evidence[:, 1:].amax(1)))
    return ScanResult(float(best[0]), float((best >= best[0] - _ROUNDING).double().mean()), best[1:], len(x), rescaled)


def _random_frames(like: Tensor, count: int, generator: torch.Generator) -> Tensor:
    normals = like.new_empty(count, *like.shape).normal_(generator=generator)
    return torch.linalg.qr(normals - normals.mean(1, keepdim=True)).Q


def _standardized(values: Tensor) -> Tensor:
    return (values - values.mean(0)) / values.std(0).clamp_min(_LEAST_SPREAD)


def _members(frames: Tensor, singular: Tensor, generator: torch.Generator) -> Tensor:
    """Return (B, members) values of -log(within / total) for (B, n, m) frames. The 2-means index comes first."""
    n_samples, width = frames.shape[1:]
    classic = Geometry.of(frames * singular)
    found = [_evidence(classic, spectral_halves(classic, N_STARTS, generator), 2)]
    for rank in (rank for rank in RANKS if rank <= _highest_rank(n_samples, width)):
        z = frames[..., :rank] * n_samples**0.5
        if rank > 1:  # Pulling the rows toward a sphere keeps a far one from counting as a cluster.
            z = z / (1 + z.square().sum(-1, keepdim=True) / rank).sqrt()
        points = Geometry.of(z - z.mean(1, keepdim=True))
        for size in sorted({2, rank + 1, 2 * rank + 1}):
            if size <= max(2, n_samples // ROWS_PER_CLUSTER):
                found.append(_evidence(points, seed_labels(points, size, N_STARTS, generator), size))
    return torch.stack(found, 1)


def _evidence(points: Geometry, starts: Tensor, n_clusters: int) -> Tensor:
    between = hartigan(points, starts, n_clusters, N_STEPS)[1].amax(1).clamp_min(0)
    return -(1 - between / points.norms.sum(-1)).clamp_min(_ROUNDING).log()


def _highest_rank(n_samples: int, width: int) -> int:
    return max(min(RANKS[-1], n_samples // ROWS_PER_RANK, width), 1)


def evenly_scaled(x: Tensor, generator: torch.Generator) -> tuple[Tensor, bool]:
    """Return the principal component scores of (n, p) rows, and whether the rows were first brought to one scale.

    Whitening turns a noisy row into a component of its own, which looks like a cluster. A row's scale is the
    length of what the leading components leave of it, over 1 - leverage: about what they would leave if they
    had been found without it. Rows that are as even as a Gaussian's are left alone, which keeps the test exact.
    """
    original = scores = _scores(x - x.mean(0))
    rank, weights = _highest_rank(*scores.shape), x.new_ones(len(x), 1)
    if scores.shape[1] <= rank + 1 or not _uneven(scores, rank, generator):
        return scores, False
    for _ in range(N_RESCALINGS):
        variances = _row_variances(scores, rank, weights.square() / weights.square().sum())
        weights = weights * variances.clamp_min(_ROUNDING * variances.mean()).rsqrt()
        weights = weights / weights.mean()
        scores = _scores(weights * (original - (weights.square() * original).sum(0) / weights.square().sum()))
    return scores, True


def _scores(centered: Tensor) -> Tensor:
    scores, squares = principal_components(centered)
    return scores[:, : max(int((squares > RANK_TOLERANCE * squares[0]).sum()), 1)]


def _row_variances(scores: Tensor, rank: int, shares: Tensor | float) -> Tensor:
    """Return the (..., n, 1) squared scales of rows that have these shares in the mean."""
    squares = scores.square()
    leverage = (squares[..., :rank] / squares[..., :rank].sum(-2, keepdim=True)).sum(-1, keepdim=True) + shares
    return squares[..., rank:].sum(-1, keepdim=True) / (1 - leverage).clamp_min(_ROUNDING).square()


def _uneven(scores: Tensor, rank: int, generator: torch.Generator) -> bool:
    """Say whether the rows' scales vary more than they would under one Gaussian with these eigenvalues."""
    n_samples, freedom, squares = len(scores), len(scores) - 1 - rank, scores.square().sum(0)

    def variation(each: Tensor) -> Tensor:
        variances = _row_variances(each, rank, 1 / n_samples)[..., 0]
        return (variances / variances.mean(-1, keepdim=True)).var(-1)

    from_residuals = 2 * (squares[rank:].square().sum() / squares[rank:].sum().square() - 1 / freedom)
    trigamma = torch.special.polygamma(1, scores.new_tensor([freedom, n_samples - 1]) / 2)
    expected = from_residuals + trigamma[0] - trigamma[1]  # The leverage has a beta distribution.
    bar = expected * (1 + UNEVEN * (2 / n_samples) ** 0.5)
    if n_samples <= FEW_ROWS and variation(scores) > bar:
        bar = variation(_random_frames(scores, N_ROTATIONS, generator) * squares.sqrt()).amax()
    return bool(variation(scores) > bar)
