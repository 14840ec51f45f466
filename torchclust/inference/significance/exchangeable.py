"""Making data that is not Gaussian fit for a test of one Gaussian, without hiding its clusters."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...models.medians import lower_median
from ..runtime import spans, task_budget

SHALLOW = 0.1
"""A sample with less than this share of the median depth is left out, so that the others need not be thinned to it."""

N_SCALINGS = 8
"""The rounds in which the rates of rows and of features are scaled to match their numbers of counts above zero."""


def thinned(counts: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Thin (n, p) counts binomially to one depth. Return those of the rows that are kept, and an (n,) mask of them.

    Dividing by the depth is not enough: shallow samples stay noisier, and a test takes that for a cluster. The
    depth weighs all well-counted features alike, since a total depends on the luck of the largest few. NaN stays.
    """
    blocks = _blocks(counts)
    totals = sum((_whole(counts[:, part]).sum(1) for part in blocks), counts.new_zeros(len(counts)))
    first = _whole(counts[:: len(blocks)])
    offset, observed, expected = lower_median(first[first > 0]), 0 * totals, 0 * totals
    for part in blocks:
        whole = _whole(counts[:, part])
        typical = totals.clamp_min(1).reciprocal() @ whole * totals.mean() / len(counts)
        observed += whole @ (1 / (typical + offset))
        expected += (~counts[:, part].isnan()).to(whole.dtype) @ (typical / (typical + offset))
    depths = observed / expected.clamp_min(1e-12)
    kept = depths > SHALLOW * lower_median(depths)
    chances = (depths[kept].amin() / depths[kept])[:, None]
    drawn = counts.new_empty(len(chances), counts.shape[1])
    for part in blocks:
        own = counts[kept, part]
        drawn[:, part] = torch.binomial(_whole(own), chances.expand_as(own).contiguous(), generator=generator)
        drawn[:, part].masked_fill_(own.isnan(), torch.nan)
    return drawn, kept


def _whole(counts: Tensor) -> Tensor:
    return counts.nan_to_num(0).round_()


def _blocks(x: Tensor) -> list[slice]:
    """Cut the columns into blocks, so that temporaries stay small beside many rows."""
    return spans(x.shape[1], 2 * task_budget(x.device) // len(x))


def blurred_presence(present: Tensor, generator: torch.Generator) -> Tensor:
    """Return (n, p) nearly Gaussian rows for very sparse counts, given the mask of those above zero.

    Thinning and normal scores would leave such counts nothing but noise. Each cell is instead compared with its chance
    of being above zero, from its row's depth and its feature's rate. That takes out depth, and words that come in
    bursts. Rows get a length of 1. Two rows that share a rare feature would still pass for a cluster, so each feature
    then gets Gaussian noise of its own variance.
    """
    x = present.float()
    by_row, by_feature = x.sum(1, keepdim=True), x.sum(0)
    depths, rates, chances = by_row.clone(), by_feature / by_feature.sum(), torch.empty_like(x)

    def fitted() -> Tensor:
        return torch.mul(depths, -rates, out=chances).expm1_().neg_()

    for _ in range(N_SCALINGS):
        rates *= by_feature / fitted().sum(0).clamp_min(1e-12)
        depths *= by_row / fitted().sum(1, keepdim=True).clamp_min(1e-12)
    x -= fitted()
    x *= chances.addcmul_(chances, chances, value=-1).add_(by_row.mean() / x.shape[1]).rsqrt_()
    x /= torch.linalg.vector_norm(x, dim=1, keepdim=True).clamp_min(1e-12)
    return x.addcmul_(chances.normal_(generator=generator), x.std(0))


def normal_scores(x: Tensor, generator: torch.Generator) -> Tensor:
    """Replace each column of (n, p) values by a Gaussian sample in the same order, with the same spread.

    Ties are broken at random. Skew and rare large values, which a test would take for clusters, are gone, and
    features that agree on a grouping of the rows still do.
    """
    scores = torch.empty_like(x)
    for part in _blocks(x):
        spreads = x[:, part].std(0)
        order = _sorted(_keys(x[:, part], spreads, generator), positions=True)
        normals = _sorted(torch.empty_like(order, dtype=torch.float32).normal_(generator=generator))
        scores[:, part].copy_(torch.empty_like(normals).scatter_(1, order, normals).T).mul_(spreads)
    return scores


def _keys(x: Tensor, spreads: Tensor, generator: torch.Generator) -> Tensor:
    """Return (p, n) integers that sort as the columns do: a value's bits in float32, and random bits below them."""
    values = (x - x[0]).div_(spreads.clamp_min(torch.finfo(x.dtype).tiny)).float().add_(0.0)  # That makes -0 into 0.
    bits = values.T.contiguous().view(torch.int32)
    bits ^= (bits >> 31).bitwise_and_(0x7FFFFFFF)  # Negative floats run backward.
    return bits.long().bitwise_left_shift_(32).add_(bits.random_(generator=generator))


def _sorted(rows: Tensor, positions: bool = False) -> Tensor:
    """Sort each row, and return the values or their `positions`. On a CPU, NumPy is several times as fast as torch."""
    if rows.device.type == "cpu":
        return torch.from_numpy(np.argsort(rows.numpy()) if positions else np.sort(rows.numpy()))
    return rows.argsort() if positions else rows.sort().values
