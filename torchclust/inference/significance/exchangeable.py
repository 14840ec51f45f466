"""Making data that is not Gaussian fit for a test of one Gaussian, without hiding its clusters."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...models.medians import lower_median

SHALLOW = 0.1
"""A sample with less than this share of the median depth is left out, so that the others need not be thinned to it."""


def thinned(counts: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Thin (n, p) counts binomially to one depth. Return those of the rows that are kept, and an (n,) mask of them.

    Dividing by the depth is not enough: shallow samples stay noisier, and a test takes that for a cluster. The
    depth weighs all well-counted features alike, since a total depends on the luck of the largest few. NaN stays.
    """
    seen, whole = ~counts.isnan(), counts.nan_to_num(0).round()
    totals = whole.sum(1, keepdim=True)
    typical = (whole / totals.clamp_min(1)).mean(0) * totals.mean()
    weights = 1 / (typical + lower_median(whole[whole > 0]))
    depths = whole @ weights / (seen.to(whole.dtype) @ (typical * weights)).clamp_min(1e-12)
    kept = depths > SHALLOW * lower_median(depths)
    chances = (depths[kept].amin() / depths[kept])[:, None].expand(-1, whole.shape[1])
    drawn = torch.binomial(whole[kept], chances.contiguous(), generator=generator)
    return drawn.masked_fill_(~seen[kept], torch.nan), kept


def normal_scores(x: Tensor, generator: torch.Generator) -> Tensor:
    """Replace each column of (n, p) values by a Gaussian sample in the same order, with the same spread.

    Ties are broken at random. Skew and rare large values, which a test would take for clusters, are gone, and
    features that agree on a grouping of the rows still do.
    """
    spreads = x.std(0)
    order = _sorted(_keys(x, spreads, generator), positions=True)
    normals = _sorted(torch.empty_like(order, dtype=torch.float32).normal_(generator=generator))
    normals = torch.empty_like(normals).scatter_(1, order, normals)
    del order
    return x.new_empty(x.shape).copy_(normals.T).mul_(spreads)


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
