"""The EM loop, for a batch of models of one kind."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..models import Mixture, PrecisionMixture
from ..models.statistics import Parameters
from .msteps import Penalties, maximize
from .rows import Rows
from .runtime import CHECK_EVERY, cache_budget
from .stopping import SolverResult, remaining_gain

REASONS = ("max_iter", "converged", "collapsed")


@dataclass(frozen=True)
class Fits:
    """A batch of fitted models.

    Attributes:
        parameters: (B, ...) parameters by name.
        log_likelihood: (B,) at those parameters.
        history: (B, steps + 1) the objective, repeated once a member has stopped.
        n_iter: (B,) each member's steps.
        reasons: (B,) positions in `REASONS`.
    """

    parameters: Parameters
    log_likelihood: Tensor
    history: Tensor
    n_iter: Tensor
    reasons: Tensor

    @property
    def objective(self) -> Tensor:
        """(B,) the log-likelihood minus the penalty."""
        return self.history[:, -1]

    def __getitem__(self, members: Tensor) -> Fits:
        parameters = {name: value[members] for name, value in self.parameters.items()}
        rest = (self.log_likelihood, self.history, self.n_iter, self.reasons)
        return Fits(parameters, *(part[members] for part in rest))

    @classmethod
    def join(cls, parts: Sequence[Fits]) -> Fits:
        """Concatenate batches."""
        if len(parts) == 1:
            return parts[0]
        steps = torch.arange(max(part.history.shape[1] for part in parts), device=parts[0].history.device)
        return cls(
            {name: torch.cat([part.parameters[name] for part in parts]) for name in parts[0].parameters},
            torch.cat([part.log_likelihood for part in parts]),
            torch.cat([part.history[:, steps.clamp_max(part.history.shape[1] - 1)] for part in parts]),
            torch.cat([part.n_iter for part in parts]),
            torch.cat([part.reasons for part in parts]),
        )

    def best(self, group: int) -> Tensor:
        """Return the position of the winner in each run of `group` members.

        A collapsed member wins only against other collapsed ones. Among members within rounding of the
        best, the first wins, so that noise in the last digits cannot renumber the clusters.
        """
        objective = self.objective.nan_to_num(-math.inf, neginf=-math.inf).view(-1, group)
        collapsed = (self.reasons == REASONS.index("collapsed")).view(-1, group)
        objective = objective.masked_fill(collapsed & ~collapsed.all(1, keepdim=True), -math.inf)
        top = objective.amax(1, keepdim=True)
        rounding = torch.finfo(self.parameters["means"].dtype).eps ** 0.5 * 1e-2 * top.abs()
        first = (objective >= top - rounding).byte().argmax(1)
        return first + group * torch.arange(len(first), device=first.device)

    def result(self, member: int) -> SolverResult:
        """Return one member's record."""
        return SolverResult(self.history[member, : int(self.n_iter[member]) + 1], REASONS[int(self.reasons[member])])


def smallest_cluster(model: Mixture, rows: Rows) -> float:
    """Return the size below which a cluster has collapsed: too few rows to estimate what is its own."""
    if model.n_components == 1:
        return 0.0
    needs_rank = isinstance(model, PrecisionMixture) and model.covariance_penalty is None
    size = 0.5 if model.shared else max(2.5, (model.n_features + 0.5) * needs_rank)
    return size * min(1.0, rows.weight / rows.n_rows)


def chunk_rows(model: Mixture, n_members: int = 1) -> int:
    """Return the rows per chunk: few enough for the cache, and enough to pay for adding up their statistics."""
    per_row, fixed = model.elements()
    budget = (5 if isinstance(model, PrecisionMixture) else 2) * cache_budget(model.means.device)
    # A chunk's squares are a temporary too. Past a few megabytes each one costs fresh pages from the system.
    squares = model.n_features * model.means.element_size() // 8
    return max(budget // max(n_members * per_row, squares), 512, fixed // per_row)


@torch.no_grad()
def expectation_maximization(
    model: Mixture,
    rows: Rows,
    parameters: Parameters,
    penalties: Penalties,
    *,
    tolerance: float,
    max_iter: int,
    on_step: Callable[[], object] | None = None,
) -> Fits:
    """Run EM from (B, ...) parameters. A member leaves the batch once it has less than `tolerance` left to gain."""
    count, device = len(parameters["logits"]), model.means.device
    names, smallest, size = list(model.current()), smallest_cluster(model, rows), chunk_rows(model, count)
    interval = 1 if isinstance(model, PrecisionMixture) else CHECK_EVERY  # There a step dwarfs a check.
    active = torch.arange(count, device=device)
    history = [torch.zeros(count, dtype=torch.float64, device=device)]
    finished: list[tuple[Tensor, ...]] = []
    for step in range(max_iter + 1):
        statistics = rows.total(model.accumulator(parameters), size)
        objective = statistics.log_likelihood - penalties.value(model, parameters)
        history.append(history[-1].index_copy(0, active, objective))
        # In wide data the responsibilities harden at once, and half of a search's members are done by step 2.
        if step in (2, max_iter) or (step > 2 and step % interval == 0):
            converged = torch.zeros_like(active, dtype=torch.bool)
            if step >= 2:
                converged = remaining_gain(history[-3][active], history[-2][active], objective) <= tolerance
            if "unfinished" in parameters:  # An inner solver that ran out of steps gains nothing either.
                converged &= ~parameters["unfinished"]
            collapsed = ~(statistics.counts.amin(-1) >= smallest) | ~objective.isfinite()
            reasons = converged.long().masked_fill_(collapsed, REASONS.index("collapsed"))
            leaving = ((reasons > 0) | (step == max_iter)).nonzero()[:, 0]
            if len(leaving):
                own = (active, statistics.log_likelihood, torch.full_like(active, step), reasons)
                finished.append(tuple(part[leaving] for part in (*own, *(parameters[name] for name in names))))
                if len(leaving) == len(active):
                    break
                staying = (reasons == 0).nonzero()[:, 0]
                active, penalties, statistics = active[staying], penalties[staying], statistics[staying]
                parameters = {name: value[staying] for name, value in parameters.items()}
        parameters = maximize(model, statistics, parameters, penalties, tolerance / 10)
        if on_step:
            on_step()
    members, *columns = (torch.cat(column) for column in zip(*finished))
    log_likelihood, n_iter, reasons, *values = (column[members.argsort()] for column in columns)
    return Fits(dict(zip(names, values)), log_likelihood, torch.stack(history[1:], 1), n_iter, reasons)
