"""What a solver carries from step to step for a batch of B models, and what it returns."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ...models import BaseMixture
from ...models.penalized import Target
from ...models.statistics import Parameters
from ...models.substitution import stored_parameters
from ...models.terms import with_strengths
from ...penalties.batch import PenaltyBatch
from ...penalties.batching import per_member
from ..data.rows import Rows
from ..optim.runs import Run
from ..optim.stopping import SolverResult

_TIE = 1e-2
"""Objectives that differ by less than this share of sqrt(eps), relatively, are equal but for rounding."""


class Reason(enum.IntEnum):
    """Why a fit stopped."""

    MAX_ITER = 0
    CONVERGED = 1
    COLLAPSED = 2
    STALLED = 3


def select(parameters: Parameters, members: Tensor | int | slice) -> Parameters:
    """Index the batch dimension of every parameter."""
    if isinstance(members, slice) and members == slice(None):  # Even a view costs a step of the backward pass.
        return dict(parameters)
    return {name: value[members] for name, value in parameters.items()}


def chosen(members: Tensor, new: Parameters, old: Parameters) -> Parameters:
    """Return the `new` values of the members that a (B,) mask marks, and the `old` ones of the others."""
    return {name: torch.where(per_member(members, value), value, old[name]) for name, value in new.items()}


def members_of(parameters: Parameters) -> list[Parameters]:
    """Return each member of (B, ...) parameters."""
    return [dict(zip(parameters, values)) for values in zip(*parameters.values())]


def stack(members: Sequence[Parameters]) -> Parameters:
    """Return single models' parameters as one detached batch."""
    return {name: torch.stack([member[name].detach() for member in members]) for name in members[0]}


def joined(batches: Sequence[Parameters]) -> Parameters:
    """Concatenate batches of parameters."""
    return {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}


def batch_size(parameters: Parameters) -> int:
    """Return B."""
    return len(next(iter(parameters.values())))


@dataclass(frozen=True)
class State:
    """A batch of models between two EM steps.

    Attributes:
        parameters: (B, ...) the stored parameters by name.
        warm_start: (B, ...) whatever an inner solver resumes from, such as the graphical lasso's dual.
        unfinished: (B,) whether an inner solver ran out of steps, so that a small gain proves nothing.
        stalled: (B,) whether an inner solver could not move, though its gradient says that it should.
        maps: Each member's map for a penalty that belongs to no single parameter, from a generalized M-step.
        run: How many steps an inner solver may take without making the host wait. None leaves it free to look.
    """

    parameters: Parameters
    warm_start: Parameters = field(default_factory=dict)
    unfinished: Tensor | None = None
    stalled: Tensor | None = None
    maps: list[Any] | None = None
    run: Run | None = None

    def __getitem__(self, members: Tensor | slice) -> State:
        unfinished, stalled = (None if flags is None else flags[members] for flags in (self.unfinished, self.stalled))
        maps = self.maps
        if maps is not None:
            maps = maps[members] if isinstance(members, slice) else [maps[member] for member in members.tolist()]
        parameters, warm_start = select(self.parameters, members), select(self.warm_start, members)
        return State(parameters, warm_start, unfinished, stalled, maps, self.run)


@dataclass(frozen=True)
class Penalties:
    """A model's registered penalties, for a batch whose members may differ in their strengths.

    `penalties.on("means")` applies one of them to a whole batch, with `value(x)` and `prox(x, step)`.

    Attributes:
        terms: Each penalty by the name of its parameter.
        strengths: (B, m) a strength for each of `model.penalties()`, or None for their own.
    """

    terms: dict[Target, PenaltyBatch] = field(default_factory=dict)
    strengths: Tensor | None = None

    @classmethod
    def of(cls, model: BaseMixture, strengths: Tensor | None = None) -> Penalties:
        """Take a model's penalties, at their own strengths or at (B, m) others."""
        own = model.penalties()
        columns = [None] * len(own) if strengths is None else strengths.to(model.logits.dtype).unbind(1)
        return cls({name: PenaltyBatch(own[name], column) for name, column in zip(own, columns)}, strengths)

    def __getitem__(self, members: Tensor | slice) -> Penalties:
        terms = {name: term[members] for name, term in self.terms.items()}
        return Penalties(terms, None if self.strengths is None else self.strengths[members])

    def on(self, name: str) -> PenaltyBatch:
        """Return the penalty on one parameter. It does nothing if there is none."""
        return self.terms.get(name) or PenaltyBatch(None)

    def without(self, name: str) -> Penalties:
        """Return the same with one parameter left free."""
        return replace(self, terms=self.terms | {name: PenaltyBatch(None)})

    def models(self, model: BaseMixture, parameters: Parameters) -> list[BaseMixture]:
        """Return each member as a module, at its own values and strengths."""
        views = [model.with_values(member) for member in members_of(parameters)]
        if self.strengths is None:
            return views
        names = list(model.penalties())  # `terms` may hold only some of them.
        return [with_strengths(view, dict(zip(names, row))) for view, row in zip(views, self.strengths.tolist())]


@dataclass(frozen=True)
class Iterate:
    """A batch between two steps of a solver. A step keeps every shape, and leaves a finished member as it is.

    Attributes:
        state: The models.
        rows: Their data.
        penalties: Their penalties.
        carried: What the solver keeps for its next step, such as EM's expectation. It is indexed by member.
        recent: (B, w) the last few objectives, the newest last.
        active: (B,) False for the members that have finished.
        status: (B,) values of `Reason`; `MAX_ITER` while a member is active.
        n_iter: (B,) each member's steps.
        run: The inner solvers' limit, and what they have needed.
        count: The steps of the whole batch.
        unsolved: The last report of a proximal map that fell short.
    """

    state: State
    rows: Rows
    penalties: Penalties
    carried: Any
    recent: Tensor
    active: Tensor
    status: Tensor
    n_iter: Tensor
    run: Run
    count: int = 0
    unsolved: str = ""

    @classmethod
    def first(cls, state: State, rows: Rows, penalties: Penalties, carried: Any, recent: Tensor) -> Iterate:
        """Return a batch that has taken no step."""
        zeros = recent.new_zeros(len(recent), dtype=torch.long)
        return cls(state, rows, penalties, carried, recent, zeros == 0, zeros, zeros, Run())

    def __getitem__(self, members: Tensor) -> Iterate:
        parts: list[Any] = [
            self.state[members],
            self.rows.of_members(members),
            self.penalties[members],
            self.carried[members],
        ]
        parts += [each.index_select(0, members) for each in (self.recent, self.active, self.status, self.n_iter)]
        parts += [self.run, self.count, self.unsolved]
        return Iterate(*parts)


@dataclass(frozen=True)
class Solver:
    """How to fit.

    Attributes:
        name: `"em"` or `"proximal"`.
        tol: The gain in the objective, per cell of the data, that is not worth further steps.
        max_iter: The most steps.
        batch_size: Rows per minibatch of the proximal solver.
        generator: The source of the minibatches.
        on_step: Called after every step.
        exchange: Whether each start is first improved by moving single rows.
    """

    name: str = "em"
    tol: float = 1e-7
    max_iter: int = 1000
    batch_size: int | None = None
    generator: torch.Generator | None = None
    on_step: Callable[[], object] | None = None
    exchange: bool = False

    def tolerance(self, rows: Rows) -> float:
        """Return the tolerance on the objective's own scale."""
        return self.tol * rows.weight * rows.n_features


@dataclass(frozen=True)
class Fits:
    """A batch of fitted models.

    Attributes:
        parameters: (B, ...) parameters by name.
        log_likelihood: (B,) at those parameters.
        history: (B, steps + 1) the objective, repeated once a member has stopped.
        n_iter: (B,) each member's steps.
        reasons: (B,) values of `Reason`.
        unsolved: What a proximal map reported, if one has stalled a member.
    """

    parameters: Parameters
    log_likelihood: Tensor
    history: Tensor
    n_iter: Tensor
    reasons: Tensor
    unsolved: str = ""

    @property
    def objective(self) -> Tensor:
        """(B,) the log-likelihood minus the penalty."""
        return self.history[:, -1]

    def __getitem__(self, members: Tensor) -> Fits:
        rest = {name: getattr(self, name)[members] for name in ("log_likelihood", "history", "n_iter", "reasons")}
        return replace(self, parameters=select(self.parameters, members), **rest)

    @classmethod
    def join(cls, parts: Sequence[Fits]) -> Fits:
        """Concatenate batches."""
        if len(parts) == 1:
            return parts[0]
        steps = torch.arange(max(part.history.shape[1] for part in parts), device=parts[0].history.device)
        return cls(
            joined([part.parameters for part in parts]),
            torch.cat([part.log_likelihood for part in parts]),
            torch.cat([part.history[:, steps.clamp_max(part.history.shape[1] - 1)] for part in parts]),
            torch.cat([part.n_iter for part in parts]),
            torch.cat([part.reasons for part in parts]),
            max(part.unsolved for part in parts),
        )

    def best(self, group: int) -> Tensor:
        """Return the position of the winner in each run of `group` members.

        A collapsed member wins only against other collapsed ones. Among members within rounding of the
        best, the first wins, so that noise in the last digits cannot renumber the clusters.
        """
        objective = self.objective.nan_to_num(-math.inf, neginf=-math.inf).view(-1, group)
        collapsed = (self.reasons == Reason.COLLAPSED).view(-1, group)
        objective = objective.masked_fill(collapsed & ~collapsed.all(1, keepdim=True), -math.inf)
        top = objective.amax(1, keepdim=True)
        rounding = torch.finfo(next(iter(self.parameters.values())).dtype).eps ** 0.5 * _TIE * top.abs()
        first = (objective >= top - rounding).byte().argmax(1)
        return first + group * torch.arange(len(first), device=first.device)

    def result(self, member: int) -> SolverResult:
        """Return one member's record."""
        reason = Reason(int(self.reasons[member]))
        if self.unsolved and reason == Reason.MAX_ITER:  # More steps would not mend a map that cannot be solved.
            reason = Reason.STALLED
        return SolverResult(self.history[member, : int(self.n_iter[member]) + 1], reason.name.lower())


def state_of(model: BaseMixture) -> State:
    """Return a model's present values as a batch of one."""
    return State(stack([stored_parameters(model)]))


def penalty_total(penalties: Penalties, parameters: Parameters) -> Tensor:
    """Return the (B,) sum of the terms in float64, if each acts on one of the (B, ...) `parameters`."""
    like = next(iter(parameters.values()))
    values = [term.value(parameters[str(name)]) for name, term in penalties.terms.items() if term.penalty is not None]
    return sum(values[1:], values[0].double()) if values else like.new_zeros(len(like), dtype=torch.float64)
