"""From starting partitions to a batch of models."""

from __future__ import annotations

import copy
from itertools import chain
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...models import Chunk, Statistics
from ...models.inputs import evenly, for_chunk
from ...models.probes import saddled
from ...models.randomness import noise_like
from ...models.statistics import Parameters
from ..data.rows import Rows
from ..data.stacks import Stack
from .loss import free_parameters
from .state import Penalties, State, joined, select, state_of
from .steps import Steps

START_TOLERANCE = 1e-4
"""An unpenalized fit for a start stops at this gain per cell."""

START_BLUR = 0.01
"""The share of each row that a start gives to the other clusters, so that a cluster of zeros has a finite estimate."""

SADDLE_NUDGE, SADDLE_ROWS = 0.1, 16
"""A parameter that starts on a saddle, as loadings of zero do, is moved this far. It is tried on so many rows."""


class Starts:
    """The starts of any mixture, which takes these `steps`."""

    screens_starts: ClassVar[bool] = True
    """Whether, on tall data, the starts are first fitted to a sample and only the best goes on."""

    _reads_partitions: ClassVar[bool] = False  # Whether `neutral_parameters` looks at more than their number.
    _takes_raw_values: ClassVar[bool] = True  # Whether the features may have any units and any skew.
    _pooled: Parameters | None = None

    def __init__(self, steps: Steps) -> None:
        self._own_steps: Any = steps
        self.model: Any = steps.model

    @property
    def _has_own_partitions(self) -> bool:
        return type(self).starting_partitions is not Starts.starting_partitions

    def _anew(self) -> Starts:
        """Return starts for other rows. These remember their fit of one cluster."""
        starts = copy.copy(self)
        starts._pooled = None
        return starts

    def _evidence(self, rows: Rows) -> Tensor:
        """Return the (m, w) values by which k-means should divide `rows.sample`."""
        return rows.sample.with_nan()

    def starting_partitions(self, rows: Rows, found: Tensor, generator: torch.Generator) -> Tensor:
        """Return the partitions of `rows.sample` to start from, given the (S, m) ones that k-means found."""
        return found

    def neutral_parameters(self, rows: Rows, partitions: Tensor) -> Parameters:
        """Return (S, ...) parameters in which all clusters describe the whole of `rows.sample`."""
        if self._pooled is None:
            self._pooled = select(self._pooled_fits(rows.stand_in, rows.sample.x[None], rows.sample), 0)
        return {name: value.expand(len(partitions), *value.shape).clone() for name, value in self._pooled.items()}

    def _neutral_by_set(self, stack: Stack, partitions: Tensor) -> Parameters:
        """Return `neutral_parameters` for each member of a stack."""
        return select(self._pooled_fits(stack.one_each(), stack.data.x, stack.data[0]), stack.owners)

    def _pooled_fits(self, rows: Rows, x: Tensor, sample: Chunk) -> Parameters:
        """Return a fit with identical clusters to each of the (D, m, p) data sets that the rows hold.

        `sample` is one of them.
        """
        zeros = x.new_zeros(x.shape[:2], dtype=torch.long)
        first = select(state_of(self.model).parameters, zeros[:, 0])
        some = sample[evenly(len(sample), SADDLE_ROWS, x.device)]
        for place, name in enumerate(dict.fromkeys(chain(*saddled(for_chunk(self.model, some), some.with_nan())))):
            like = first[name][0, :1] if name in self.model.cluster_parameters() else first[name][0]
            first[name] += SADDLE_NUDGE * noise_like(like, place)
        # From far away, a rich covariance would stretch to the data, and the means would stay behind.
        if self.model.location_parameter in free_parameters(self.model):
            first[self.model.location_parameter].copy_(x.mean(1, keepdim=True))
        return separated(self._own_steps, self._expectation(rows, zeros, first), first, blur=1.0)

    def _expectation(self, rows: Rows, partitions: Tensor, parameters: Parameters) -> Any:
        return rows.for_members(self._own_steps.from_partitions)(rows, partitions, parameters)

    def start(
        self, rows: Rows, partitions: Tensor, neutral: Parameters, penalties: Penalties, tolerance: float, copies: int
    ) -> State:
        """Return the state that the (S, n) `partitions` of `rows` imply, `copies` times over: once per strength.

        Nothing is shrunk at first: a threshold that is set by the pooled spread would erase differences that survive
        once the spread within clusters is known. All strengths share that work.
        """
        state, expectation = self._unpenalized_start(rows, partitions, neutral, tolerance)
        if copies > 1:
            starts = torch.arange(len(partitions), device=partitions.device).repeat(copies)
            state, expectation = state[starts], expectation[starts]
        return self._penalized_start(expectation, state, penalties, tolerance)

    def _unpenalized_start(
        self, rows: Rows, partitions: Tensor, neutral: Parameters, tolerance: float
    ) -> tuple[State, Any]:
        """Return the estimates and the expectation of (S, n) partitions."""
        expectation = self._expectation(rows, partitions, neutral)
        return State(separated(self._own_steps, expectation, neutral)), expectation

    def _penalized_start(self, expectation: Any, state: State, penalties: Penalties, tolerance: float) -> State:
        """Bring the penalties in, with the partitions still fixed."""
        return self._own_steps.m_step(expectation, state, penalties, tolerance)

    def _exchanged(self, rows: Rows, labels: Tensor, penalties: Penalties, tolerance: float) -> Tensor:
        """Return the (n,) `labels` after single rows have been moved for as long as that raises the objective."""
        raise ValueError(
            "exchange=True is for covariance_type='diag' under L1 penalties, and needs the rows in memory if init "
            "gives labels. Leave it out."
        )


class ClosedFormStarts(Starts):
    """The starts of a model whose M-step solves its problem at once."""

    def neutral_parameters(self, rows: Rows, partitions: Tensor) -> Parameters:
        return select(state_of(self.model).parameters, partitions.new_zeros(len(partitions)))

    def _neutral_by_set(self, stack: Stack, partitions: Tensor) -> Parameters:
        if not self._reads_partitions:
            return self.neutral_parameters(stack, partitions)
        sets = (stack.in_place_of(stack.data[owner]) for owner in stack.owners.tolist())
        return joined([self.neutral_parameters(rows, own[None]) for rows, own in zip(sets, partitions)])

    def _unpenalized_start(
        self, rows: Rows, partitions: Tensor, neutral: Parameters, tolerance: float
    ) -> tuple[State, Statistics]:
        statistics = self._expectation(rows, partitions, neutral)
        return self._own_steps.m_step(statistics, State(neutral), Penalties(), tolerance), statistics

    def _penalized_start(self, expectation: Any, state: State, penalties: Penalties, tolerance: float) -> State:
        if all(term.penalty is None for term in penalties.terms.values()):
            return state
        return super()._penalized_start(expectation, state, penalties, tolerance)


def separated(steps: Steps, expectation: Any, first: Parameters, blur: float = START_BLUR) -> Parameters:
    """Return the unpenalized estimates from the expectation of partitions."""
    rows, shares = expectation.rows, steps._blurred(expectation.values, blur)
    tolerance = START_TOLERANCE * rows.weight * rows.n_features
    return steps._lowered(steps._misfit(rows, shares, len(shares)), State(first), None, tolerance).parameters
