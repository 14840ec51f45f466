"""The one loop that takes a solver's steps. Between runs of them the host looks, and finished members leave."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...models.terms import has_separable_penalty
from ..data.rows import Rows
from ..kernels import stepping
from ..optim.runs import Run
from .em import EM
from .proximal import Proximal
from .replay import Entry, Runs
from .state import Fits, Iterate, Penalties, Solver, State, batch_size
from .steps import Steps

SOLVERS: dict[str, Any] = {"em": EM, "proximal": Proximal}


def runs_blind(steps: Steps, penalties: Penalties) -> bool:
    """Return whether a look inside a step would make the host wait for a device, and nothing else needs one."""
    is_plain = steps._can_stack and not steps._needs_host and has_separable_penalty(steps.model)
    return is_plain and not steps.model.logits.is_cpu and all(term.mapless is None for term in penalties.terms.values())


def solve(steps: Steps, rows: Rows, state: State, solver: Solver, strengths: Tensor | None = None) -> Fits:
    """Fit from a batch of B models, at (B, penalties) strengths or the model's own.

    On a GPU, inner solvers look at their results only until the first check. From then on they take as many steps as
    they have last needed. If that cuts one short, the run is taken again with twice as many.
    """
    method, penalties = SOLVERS[solver.name](steps, rows, solver), Penalties.of(steps.model, strengths)
    runs, has_kernel = Runs(method), solver.name == "em" and steps._may_use_kernels
    with torch.no_grad(), stepping(steps.model, rows.data) if has_kernel else nullcontext():
        record, is_blind = _Record(batch_size(state.parameters), rows.device), runs_blind(steps, penalties)
        for checked in method.first(state, penalties):
            record.add([(checked.n_iter, checked.recent[:, -1])])
        while True:
            count = method.until_check(checked)
            now, entries = runs.next_for(checked, count)(checked, count)
            n_active, needed = _look(now)
            if now.run.length is not None and needed > now.run.length:
                checked = replace(checked, run=Run(2 * now.run.length, now.run.probes))
                continue
            record.add(entries)
            if solver.on_step:
                for _ in entries:
                    solver.on_step()
            if is_blind:
                now = replace(now, run=Run(max(needed, 1), now.run.probes))
            if n_active < len(now.active) and not (n_active and runs.keeps_finished(now)):
                leaving, staying = now.active.byte().argsort(stable=True).tensor_split([len(now.active) - n_active])
                record.finish(now, leaving, staying, *method.finished(now, leaving))
                if not n_active:
                    break
                now = now[staying]
            checked = now
        exact = steps._exact_steps(fits := record.fits())
    return fits if exact is None else solve(exact, rows, state, solver, strengths)


def _look(now: Iterate) -> list[int]:
    """Return the number of active members and the inner steps that they needed, in one read."""
    if isinstance(now.run.needed, int):
        return [int(now.active.sum()), now.run.needed]
    return torch.stack([now.active.sum(), now.run.needed]).tolist()


class _Record:
    """The objectives and the results of a batch whose members leave at different times."""

    def __init__(self, count: int, device: torch.device) -> None:
        self.device, self.places = device, torch.arange(count, device=device)
        self.entries: list[tuple[Tensor, Tensor, Tensor]] = []
        self.finished: list[tuple[Tensor, Fits]] = []

    def add(self, entries: list[Entry]) -> None:
        self.entries += [(self.places, *entry) for entry in entries]

    def finish(self, now: Iterate, leaving: Tensor, staying: Tensor, *results: Any) -> None:
        parameters, log_likelihood, reasons = results
        fits = Fits(
            parameters, log_likelihood, log_likelihood[:, None], now.n_iter.gather(0, leaving), reasons, now.unsolved
        )
        self.finished.append((self.places.gather(0, leaving), fits))
        self.places = self.places.gather(0, staying)

    def fits(self) -> Fits:
        places, parts = zip(*self.finished)
        fits = parts[0] if len(parts) == 1 else Fits.join(parts)[torch.cat(places).argsort()]
        members, n_iter, objectives = map(torch.cat, zip(*self.entries))
        history = objectives.new_zeros(len(fits.n_iter), len(self.entries)).index_put_((members, n_iter), objectives)
        taken = torch.arange(len(self.entries), device=self.device).minimum(fits.n_iter[:, None])
        return replace(fits, history=history.gather(1, taken))
