"""The base of families whose M-step needs only sufficient statistics."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...models import Chunk, Statistics
from ...models.statistics import Parameters, accumulating
from ..data.rows import SAMPLE_ROWS, Rows
from .family import Family
from .generalized import hard_responsibilities
from .state import Fits, Penalties, State, select

EMPTY = 1e-10
"""The least cluster size that a division sees."""


class ClosedFormFamily(Family):
    """A family whose M-step is a function of `Statistics`. A subclass writes `m_step`; see `register_family`.

    It is used only while its formulas hold. A frozen, parametrized or further parameter, an override of `penalty`,
    or a penalty on a parameter outside `penalized` sends the model to the generalized M-step of `Family`.
    """

    updated: ClassVar[tuple[str, ...]] = ()
    """The parameters that `m_step` returns, beside the logits."""

    penalized: ClassVar[tuple[str, ...]] = ()
    """The parameters whose penalties `m_step` takes into account."""

    def suits(self, sample: Chunk | None) -> bool:
        model, stored = self.model, self.model._stored_parameters()
        return (
            set(stored) == {"logits", *self.updated}
            and all(value.requires_grad for value in stored.values())
            and model._has_separable_penalty()
            and all(name in self.penalized for name, penalty in model.penalties().items() if penalty is not None)
        )

    def m_step(self, expectation: Any, state: State, penalties: Penalties, tolerance: float) -> State:
        """Return the state that maximizes the penalized expected log joint, given (B, ...) `Statistics`."""
        raise NotImplementedError(f"{type(self).__name__} must define m_step(statistics, state, penalties, tolerance).")

    @staticmethod
    def logits(statistics: Statistics) -> Tensor:
        """Return the (B, K) log shares of the clusters."""
        return (statistics.counts / statistics.counts.sum(-1, keepdim=True)).clamp_min(EMPTY).log()

    def accumulator(self, parameters: Parameters) -> Callable[[Chunk], Statistics]:
        """Return the E-step of a batch, as a function from a chunk to `model.statistics`, which may add `moments`."""
        return accumulating(self.model, self.density(parameters), parameters)

    def e_step(self, rows: Rows, parameters: Parameters, chunk_size: int) -> Statistics:
        accumulate = self.accumulator(parameters)
        return rows.total(lambda _, chunk: accumulate(chunk), chunk_size)

    def from_partitions(self, rows: Rows, partitions: Tensor, parameters: Parameters) -> Statistics:
        def count(place: slice, chunk: Chunk) -> Statistics:
            shares = hard_responsibilities(chunk, partitions[:, place], self.model.n_components)
            return self.model.statistics(chunk, shares, parameters)

        return rows.total(count, max(self._chunk_size(), SAMPLE_ROWS if rows.is_small else 0))

    def neutral_parameters(self, rows: Rows, partitions: Tensor) -> Parameters:
        return select(self._own_state().parameters, partitions.new_zeros(len(partitions)))

    def start(
        self, rows: Rows, partitions: Tensor, neutral: Parameters, penalties: Penalties, tolerance: float, copies: int
    ) -> State:
        state, statistics = self._unpenalized_start(rows, partitions, neutral, tolerance)
        starts = torch.arange(len(partitions), device=partitions.device).repeat(copies)
        if copies > 1:
            state, statistics = state[starts], statistics[starts]
        return self._penalized_start(statistics, state, penalties, tolerance)

    def _unpenalized_start(
        self, rows: Rows, partitions: Tensor, neutral: Parameters, tolerance: float
    ) -> tuple[State, Statistics]:
        """Return the estimates and the statistics of (S, n) partitions. All strengths share this work.

        Nothing is shrunk yet: a threshold that is set by the pooled variances would erase differences that
        survive once the variances within clusters are known.
        """
        statistics = self.from_partitions(rows, partitions, neutral)
        return self.m_step(statistics, State(neutral), Penalties(), tolerance), statistics

    def _penalized_start(self, statistics: Statistics, state: State, penalties: Penalties, tolerance: float) -> State:
        """Bring the penalties in, with the partitions still fixed."""
        if all(term.penalty is None for term in penalties.terms.values()):
            return state
        return self.m_step(statistics, state, penalties, tolerance)

    def estimates(self, name: str, rows: Rows, partitions: Tensor) -> tuple[Tensor, Tensor]:
        return Family(self.model).estimates(name, rows, partitions)

    def _relaxed_log_likelihood(self, rows: Rows, fits: Fits, tolerance: float) -> Tensor | None:
        return Family(self.model)._relaxed_log_likelihood(rows, fits, tolerance)
