"""Telling when a fit is degenerate: a density has shrunk onto repeated values, or clusters are the same."""

from __future__ import annotations

import torch
from torch import Tensor

from .base import BaseMixture
from .checks import CollectedChecks
from .components import component_log_probs, support_of

NUDGE, NUDGE_ROUNDINGS = 1e-6, 4
"""Cells are moved by this share of their column's spread, or by this many units in the last place if that is more."""

SAME_ODDS = 0.02
"""Two clusters are the same if no row's log odds between them lie further than this from the other rows'."""


@torch.no_grad()
def has_spike(model: BaseMixture, x: Tensor) -> Tensor:
    """Return whether moving the continuous cells of (n, p) rows imperceptibly costs more than one nat a row."""
    return torch.stack([_has_spike(part.model, part.x) for part in model._density_parts(x)]).any()


def _has_spike(model: BaseMixture, x: Tensor) -> Tensor:
    support = support_of(model)
    if support is None or support.is_discrete:
        return x.new_zeros((), dtype=torch.bool)
    spread = (x - x.nanmean(0)).abs().nanmean(0)
    nudge = torch.maximum(
        NUDGE * torch.where(spread > 0, spread, 1.0), NUDGE_ROUNDINGS * torch.finfo(x.dtype).eps * x.abs()
    )
    inside = support.check((x + nudge)[:, None]).any(1)
    inside, before = inside if inside.ndim == 2 else inside[:, None], model.log_prob(x)

    def costs_much(columns: Tensor) -> Tensor:
        with CollectedChecks() as checks:
            is_high = ~((before - model.log_prob(torch.where(inside & columns, x + nudge, x))).mean() <= 1)
        return is_high & (checks.marked(before.new_zeros(())) == 0)

    # A density that claims real vectors may have discrete columns all the same, and refuse or misread a fraction there.
    known = x.nan_to_num(0.0)
    is_binary = ((known == 0) | (known == 1)).all(0) & (spread > 0)
    return costs_much(~is_binary) | costs_much((known != known.round()).any(0))


@torch.no_grad()
def identical_clusters(model: BaseMixture, x: Tensor) -> list[list[int]]:
    """Return the pairs of clusters whose densities cannot tell any of the (n, p) rows apart."""
    densities = component_log_probs(model, x).T
    pairs = []
    for first, own in enumerate(densities[:-1]):
        odds = densities[first + 1 :] - own
        is_same = (odds - odds.mean(1, keepdim=True)).abs().amax(1) <= SAME_ODDS
        pairs += [[first, first + 1 + place] for place in is_same.nonzero()[:, 0].tolist()]
    return pairs
