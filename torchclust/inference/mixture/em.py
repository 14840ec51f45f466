"""The EM loop, for a batch of models of one family."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...models.statistics import Parameters
from ...penalties.maps.unsolved import collecting_unsolved
from ..data.rows import Rows
from ..optim.stopping import remaining_gain
from .family import Family
from .state import Fits, Penalties, Reason, State, batch_size, select

INNER_TOLERANCE = 0.1
"""The tolerance of an M-step's inner solver, as a share of the loop's."""

FIRST_CHECK = 2
"""Extrapolation needs three objectives. In wide data half of a search's members have converged by then."""


@dataclass(frozen=True)
class _Finished:
    """Members that left the batch at one step. `places` are their positions in the whole batch."""

    places: Tensor
    parameters: Parameters
    log_likelihood: Tensor
    n_iter: Tensor
    reasons: Tensor


@torch.no_grad()
def expectation_maximization(
    family: Family,
    rows: Rows,
    state: State,
    penalties: Penalties,
    *,
    tolerance: float,
    max_iter: int,
    on_step: Callable[[], object] | None = None,
) -> Fits:
    """Run EM from a batch of models. A member leaves the batch once it has less than `tolerance` left to gain."""
    count, device = batch_size(state.parameters), family.model.logits.device
    smallest, size = family._collapse_size(rows), family._chunk_size(count)
    active = torch.arange(count, device=device)
    history = [torch.zeros(count, dtype=torch.float64, device=device)]
    finished, unsolved = list[_Finished](), ""
    for step in range(max_iter + 1):
        expectation = family.e_step(rows, state.parameters, size)
        objective = expectation.log_likelihood - family.penalty(state.parameters, penalties)
        history.append(history[-1].index_copy(0, active, objective))
        if step in (FIRST_CHECK, max_iter) or (step > FIRST_CHECK and step % family.check_every == 0):
            converged = torch.zeros_like(active, dtype=torch.bool)
            if step >= FIRST_CHECK:
                converged = remaining_gain(history[-3][active], history[-2][active], objective) <= tolerance
            reasons = _reasons(state, converged, ~(expectation.counts.amin(-1) >= smallest) | ~objective.isfinite())
            leaving = ((reasons != Reason.MAX_ITER) | (step == max_iter)).nonzero()[:, 0]
            if len(leaving):
                own, likelihood = select(state.parameters, leaving), expectation.log_likelihood[leaving]
                steps = torch.full_like(leaving, step)
                finished.append(_Finished(active[leaving], own, likelihood, steps, reasons[leaving]))
                if len(leaving) == len(active):
                    break
                staying = (reasons == Reason.MAX_ITER).nonzero()[:, 0]
                active, state = active[staying], state[staying]
                penalties, expectation = penalties[staying], expectation[staying]
        with collecting_unsolved() as reports:
            state = family.m_step(expectation, state, penalties, INNER_TOLERANCE * tolerance)
        if reports:
            state, unsolved = replace(state, stalled=torch.ones_like(active, dtype=torch.bool)), reports[0]
        if on_step:
            on_step()
    fits = _in_order(finished, torch.stack(history[1:], 1))
    return replace(fits, unsolved=unsolved)


def _reasons(state: State, converged: Tensor, collapsed: Tensor) -> Tensor:
    """Return why each member stops now, or `MAX_ITER` for one that could go on."""
    if state.unfinished is not None:
        converged = converged & ~state.unfinished
    reasons = converged.long() * Reason.CONVERGED
    if state.stalled is not None:
        reasons.masked_fill_(converged & state.stalled, Reason.STALLED)
    return reasons.masked_fill_(collapsed, Reason.COLLAPSED)


def _in_order(parts: list[_Finished], history: Tensor) -> Fits:
    order = torch.cat([part.places for part in parts]).argsort()
    return Fits(
        {name: torch.cat([part.parameters[name] for part in parts])[order] for name in parts[0].parameters},
        torch.cat([part.log_likelihood for part in parts])[order],
        history,
        torch.cat([part.n_iter for part in parts])[order],
        torch.cat([part.reasons for part in parts])[order],
    )
