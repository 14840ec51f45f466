"""Fitting one mixture along a sequence of strengths."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ..data.rows import Rows
from ..partition.hartigan import canonical
from ..runtime import spans
from .fitting import batch_limit, partitions_of
from .loop import solve
from .plan import Plan
from .state import Fits, Solver, State, select

ANCHOR_SPACING = 10
"""Every start is tried at strengths this many places apart, and at both ends."""

SAME_OPTIMUM = 10
"""Two objectives within this many tolerances belong to one optimum."""

_MEMORY, _TIE = 0.5, 1e-12
"""The weight of earlier fits in the matching of clusters, and the edge that keeps their order when nothing decides."""


@torch.no_grad()
def fit_path(plan: Plan, rows: Rows, from_starts: Callable[[Tensor], Fits], strengths: Tensor, solver: Solver) -> Fits:
    """Return the best fit that is found at each of (S, penalties) strengths, which are in order.

    The likelihood has many optima, and a single chain of warm starts would stay on its first one. So all starts
    are tried at a few anchors, by the function `from_starts`. Every other strength then starts from the anchors on
    both of its sides, in one batch. Last, each fit is offered to its neighbours, and travels on for as long as it wins.
    """
    count, device = len(strengths), strengths.device
    places = torch.arange(count, device=device)
    anchors = torch.linspace(0, count - 1, math.ceil((count - 1) / ANCHOR_SPACING) + 1, device=device).round().long()
    at_anchors = from_starts(strengths[anchors])

    def warm(sources: Fits, members: Tensor, targets: Tensor) -> Fits:
        batches = spans(len(targets), batch_limit(plan, rows))
        starts = (State(select(sources.parameters, members[batch])) for batch in batches)
        return Fits.join(
            [solve(plan.steps, rows, start, solver, strengths[targets[batch]]) for start, batch in zip(starts, batches)]
        )

    after = torch.searchsorted(anchors, places)
    fits, between = at_anchors[after], places[anchors[after] != places]
    if len(between):
        found = warm(
            at_anchors, torch.stack([after[between] - 1, after[between]], 1).flatten(), between.repeat_interleave(2)
        )
        fits = _replaced(fits, between, found[found.best(2)])
    margin = SAME_OPTIMUM * solver.tolerance(rows)
    for side in (1, -1):
        fits = _passed_on(
            fits,
            side,
            warm,
            margin,
            lambda own: canonical(partitions_of(plan.steps, rows.sample, own.parameters), plan.model.n_components),
        )
    return fits


def _passed_on(
    fits: Fits,
    side: int,
    warm: Callable[[Fits, Tensor, Tensor], Fits],
    margin: float,
    partitions: Callable[[Fits], Tensor],
) -> Fits:
    """Start each strength from its neighbour on one side, wherever their partitions differ, until none gains."""
    sources = torch.arange(len(fits.reasons), device=fits.reasons.device)
    while len(sources := sources[(sources + side >= 0) & (sources + side < len(fits.reasons))]):
        sources = sources[(partitions(fits[sources]) != partitions(fits[sources + side])).any(1)]
        if not len(sources):
            break
        found, old = warm(fits, sources, sources + side), fits[sources + side]
        pairs = torch.arange(2 * len(sources), device=sources.device).view(2, -1).T.flatten()
        wins = Fits.join([old, found])[pairs].best(2) % 2 == 1
        wins &= ~((found.objective - old.objective).abs() <= margin)
        sources = (sources + side)[wins]
        fits = _replaced(fits, sources, found[wins.nonzero()[:, 0]])
    return fits


def _replaced(fits: Fits, places: Tensor, others: Fits) -> Fits:
    order = torch.arange(len(fits.reasons), device=places.device)
    order[places] = len(order) + torch.arange(len(places), device=places.device)
    return Fits.join([fits, others])[order]


@torch.no_grad()
def matching_orders(plan: Plan, rows: Rows, fits: Fits) -> Tensor:
    """Return (S, K) orders of the clusters under which each fit agrees most with those before it.

    Agreement is the covariance of memberships. A fit whose clusters have merged has none, and so misleads no other.
    """
    orders, reference = [], None
    for batch in spans(len(fits.reasons), batch_limit(plan, rows)):
        parameters = select(fits.parameters, batch)
        for shares in plan.steps.density(parameters)(rows.sample).softmax(-2).double().nan_to_num(0.0):
            centered = shares - shares.mean(1, keepdim=True)
            reference = centered if reference is None else reference
            agreement = reference @ centered.T + _TIE * torch.eye(len(shares), dtype=shares.dtype, device=shares.device)
            orders.append(linear_sum_assignment(agreement.cpu().numpy(), maximize=True)[1].tolist())
            reference = _MEMORY * reference + centered[orders[-1]]
    return fits.reasons.new_tensor(orders)
