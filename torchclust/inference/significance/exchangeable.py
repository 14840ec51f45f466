"""Making data that is not Gaussian fit for a test of one Gaussian, without hiding its clusters."""

from __future__ import annotations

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
    shuffle = torch.empty_like(x).uniform_(generator=generator).argsort(0)
    order = shuffle.gather(0, x.gather(0, shuffle).argsort(dim=0, stable=True))
    normals = torch.empty_like(x).normal_(generator=generator).sort(0).values
    return torch.empty_like(x).scatter_(0, order, normals).mul_(x.std(0))
