"""The E-step and the M-step of a batch of models: in general, and from sufficient statistics."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...models import BaseMixture, Chunk, Statistics
from ...models.inputs import for_chunk
from ...models.statistics import Density, Parameters, accumulating
from ...models.substitution import stored_parameters
from ...models.terms import has_separable_penalty, loss_without_data
from ..data.rows import SAMPLE_ROWS, Rows
from ..data.stacks import Stack
from ..kernels import memberships
from ..kernels.diagonal import EMPTY as EMPTY
from ..kernels.diagonal import log_shares
from ..processes import add_across
from ..runtime import cache_budget, memory_budget
from .members import over_members
from .misfit import Misfit, OnRows, OnSets
from .objective import Objective
from .state import Fits, Penalties, State, batch_size, members_of, penalty_total, state_of

LEAST_CHUNK = 512
"""Fewer rows per chunk than this do not pay for adding up their statistics."""

SMALLEST_CLUSTER = 2.5
"""With a spread of its own, a cluster of one or two rows wins on any objective."""

M_STEP_ITERATIONS, M_STEP_SHARE = 40, 1e-3
"""A generalized M-step takes at most this many steps, and stops at one that adds under this share to its gain."""

START_ITERATIONS = 100
"""The most steps of an unpenalized fit for a start."""


@dataclass(frozen=True)
class Responsibilities:
    """The E-step of a model that has no sufficient statistics.

    Attributes:
        log_likelihood: (B,) the weighted sum over rows.
        counts: (B, K) summed responsibilities.
        values: (B, K, n) the responsibilities of this process's rows, times their weights.
        rows: The rows.
    """

    log_likelihood: Tensor
    counts: Tensor
    values: Tensor
    rows: Rows

    @classmethod
    def of(cls, rows: Rows, shares: Sequence[Tensor], log_likelihoods: Sequence[Tensor]) -> Responsibilities:
        """Join the (B, K, m) weighted responsibilities of this process's chunks, and add up what all have found."""
        values, own = torch.cat(list(shares), -1), sum(log_likelihoods[1:], log_likelihoods[0])
        log_likelihood, counts = add_across([own, values.sum(-1)], rows.distributed)
        return cls(log_likelihood, counts, values, rows)

    def __getitem__(self, members: Tensor) -> Responsibilities:
        return Responsibilities(
            self.log_likelihood[members], self.counts[members], self.values[members], self.rows.of_members(members)
        )


def normalized(chunk: Chunk, joint: Tensor) -> tuple[Tensor, Tensor]:
    """Turn a chunk's (B, K, m) joint log density into weighted responsibilities, in place, and the log-likelihood."""
    impossible = joint.isneginf()  # The least share of such a row would make the M-step's bound infinite.
    responsibilities, log_likelihood = chunk.normalize(joint)
    return chunk.weighted(responsibilities.masked_fill_(impossible, 0)), log_likelihood


class Steps:
    """The steps of any mixture, from its `loss` alone, for B models under the names of `stored_parameters`.

    The M-step is generalized (Dempster, Laird and Rubin 1977): proximal gradient steps raise the penalized expected
    log joint, and none is kept that lowers it, so the objective never falls.
    """

    check_every: ClassVar[int] = 1
    """The EM steps between two checks for convergence. A check makes the host wait for the device."""

    caches_per_chunk: ClassVar[int] = 2
    """The size of a chunk's temporaries, in caches."""

    trusts_curvature: ClassVar[bool] = False
    """Whether `model.curvature` gives a sound step at any parameters."""

    _wording: ClassVar[tuple[str, str]] = "responsibilities", "proximal gradient steps"
    _verified_class: ClassVar[type | None] = None  # The class of model that is known to keep the contract.
    _is_hooked: ClassVar[bool] = False  # Whether a user may have redefined a method.
    _needs_host: ClassVar[bool] = False  # Whether the M-step has to look at its results.
    _reads_gaps: ClassVar[bool] = False  # Whether a family takes missing cells, whatever its model says.
    _is_mappable = True  # Whether the model's methods can be vectorized.
    _effort: ClassVar[tuple[int, float]] = M_STEP_ITERATIONS, M_STEP_SHARE
    _is_inexact = False  # Whether a fit had to be repeated with `_exact_steps`.
    _objective_class: ClassVar[type[Objective]] = Objective

    def __init__(self, model: BaseMixture) -> None:
        self.model: Any = model

    @property
    def _may_use_kernels(self) -> bool:
        """Whether the E-step is the library's own, so that a kernel may compute it."""
        return self._verified_class is not None and not self._is_hooked

    @cached_property
    def _capturable(self) -> dict[int | None, bool]:
        """Whether a graph can hold these steps, by the length of their inner solvers. It is filled in as they run."""
        return {}

    @property
    def _can_stack(self) -> bool:
        """Whether a batch's members may have rows of their own. A user's family expects them to share theirs."""
        return self._is_mappable and not self._is_hooked

    def _elements(self) -> tuple[int, int]:
        """Return the size of one member's largest temporaries: per row of data, and regardless of rows."""
        return self.model.elements()

    def _chunk_size(self, n_members: int) -> int:
        """Return the rows per chunk: few enough for the cache, and enough to pay for adding up their results."""
        (per_row, fixed), like = self._elements(), self.model.logits
        # A chunk's squares are a temporary too. Past a few megabytes each one costs fresh pages from the system.
        squares = self.model.n_features * like.element_size() // 8
        budget = self.caches_per_chunk * cache_budget(like.device)
        least = min(LEAST_CHUNK, memory_budget(like.device) // per_row + 1)
        return max(budget // max(n_members * per_row, squares), least, fixed // per_row)

    def _obstacle(self, sample: Chunk | None) -> str:
        """Return why these steps do not hold for the model or for data like `sample`, and the remedy; or nothing."""
        return ""

    def _expect_gaps(self) -> None:
        """Get ready for missing cells that the sample did not show."""

    def _joint_at(self, parameters: Parameters) -> Density:
        def density(chunk: Chunk) -> Tensor:
            x = chunk.with_nan()
            joint = over_members(
                lambda own: for_chunk(own, chunk).joint_log_prob(x),
                self.model,
                parameters,
                Penalties(),
                maps=self._is_mappable,
            )
            return chunk.mask_other_clusters(joint.mT)

        return density

    def density(self, parameters: Parameters) -> Density:
        """Return a function from a chunk to its (B, K, n) joint log density."""
        return self._joint_at(parameters)

    def penalty(self, parameters: Parameters, penalties: Penalties) -> Tensor:
        """Return the (B,) part of `loss` that no row enters."""
        if penalties.terms and has_separable_penalty(self.model):
            return penalty_total(penalties, parameters)
        return over_members(loss_without_data, self.model, parameters, penalties, maps=self._is_mappable).double()

    def objective(self, model: BaseMixture, rows: Rows, *arguments: Any) -> Objective:
        """Return the loss of `model`, for proximal steps. The arguments are (K, n) responsibilities, if any; or the
        `shares`, `state` and `penalties` of a batch, as `Loss` takes them.
        """
        steps = self
        if len(arguments) != 3 or not isinstance(arguments[1], State):
            shares = arguments[0] if arguments else None
            arguments, steps = (None if shares is None else shares[None], state_of(model), Penalties()), copy.copy(self)
            steps.model = model.with_values(stored_parameters(self.model))  # These say which of them are free.
        misfit = steps._misfit(rows, arguments[0], batch_size(arguments[1].parameters))
        return self._objective_class(steps.model, self._is_mappable, misfit, *arguments[1:])

    def _misfit(self, rows: Rows, shares: Tensor | None, n_members: int) -> Misfit:
        """Return minus the log-likelihood; or, given the `values` of an E-step, minus EM's lower bound."""
        sizes = self.model.n_components, chunk_size(self, n_members), self._elements()[0]
        return (OnSets if isinstance(rows, Stack) else OnRows)(rows, shares, self._joint_at, *sizes)

    def support(self, parameters: Parameters) -> Tensor:
        """Return the (B, p) selected features."""
        return torch.stack([self.model.support(values) for values in self._visible(parameters)])

    def degrees_of_freedom(self, parameters: Parameters) -> Tensor:
        """Return the (B,) numbers of free parameters."""
        return torch.stack([self.model.degrees_of_freedom(values) for values in self._visible(parameters)])

    def e_step(self, rows: Rows, parameters: Parameters, chunk_size: int) -> Any:
        """Return what `m_step` needs of the rows. It has a (B,) `log_likelihood` and (B, K) `counts`, and is indexed by
        member.
        """
        density, parts = self.density(parameters), []
        for chunk in rows.chunks(chunk_size):
            parts.append(normalized(chunk, density(chunk)))
        return Responsibilities.of(rows, *zip(*parts))

    def from_partitions(self, rows: Rows, partitions: Tensor, parameters: Parameters) -> Any:
        """Return the same as if the (B, n) `partitions` of this process's rows were the responsibilities."""
        shares = [
            chunk.weighted(self._hard_shares(chunk, partitions[:, place])) for place, chunk in rows.placed_chunks()
        ]
        return Responsibilities.of(rows, shares, [shares[0].new_zeros(len(partitions), dtype=torch.float64)])

    def m_step(self, expectation: Any, state: State, penalties: Penalties, tolerance: float) -> State:
        """Return B models whose penalized expected log joint is no lower. Inner solvers stop at `tolerance`."""
        if self._is_hooked:
            objective = self.objective(self.model, expectation.rows, expectation.values, state, penalties)
            return objective.lowered(tolerance, M_STEP_ITERATIONS, M_STEP_SHARE)
        misfit = self._misfit(expectation.rows, expectation.values, len(expectation.values))
        return self._lowered(misfit, state, penalties, tolerance)

    def _lowered(self, misfit: Misfit, state: State, penalties: Penalties | None, tolerance: float) -> State:
        """Return models with a lower misfit plus penalty. Without `penalties` this is the fit of a start."""
        objective = Objective(self.model, self._is_mappable, misfit, state, penalties or {})
        if penalties is None:
            return objective.lowered(tolerance, START_ITERATIONS)
        return objective.lowered(tolerance, *self._effort)

    def _m_step_wording(self) -> str:
        return self._wording[1]

    def _blurred(self, values: Tensor, share: float) -> Tensor:
        """Return an expectation's `values` after that share of every row has been spread evenly over the clusters."""
        return torch.lerp(values, values.mean(1, keepdim=True), share)

    def _rough(self, rows: Rows) -> tuple[Steps, Rows] | None:
        """Return much cheaper steps that are close enough to rank starts, and their form of the sample; or None."""
        return None

    def _exact_steps(self, fits: Fits) -> Steps | None:
        """Return slower steps with which to fit again, if these have lost too many digits on the way to `fits`."""
        return None

    def smallest_cluster(self) -> float:
        """Return the rows below which a cluster has collapsed: too few to estimate what is its own."""
        return SMALLEST_CLUSTER

    def _hard_shares(self, chunk: Chunk, partitions: Tensor) -> Tensor:
        """Return (B, K, n) ones and zeros for (B, n) partitions. A row with a known label keeps it.

        A model of blocks passes (B, n, K) responsibilities in place of partitions.
        """
        if partitions.ndim == 3:
            return partitions.mT
        if chunk.labels is not None:
            partitions = torch.where(chunk.labels >= 0, chunk.labels, partitions)
        return memberships(partitions, self.model.n_components, chunk.x.dtype)

    def _visible(self, parameters: Parameters) -> list[Parameters]:
        return [self.model.with_values(member).current() for member in members_of(parameters)]


class ClosedFormSteps(Steps):
    """Steps whose M-step is a function of `Statistics`."""

    updated: ClassVar[tuple[str, ...]] = ()
    """The parameters that `m_step` returns, beside the logits."""

    penalized: ClassVar[tuple[str, ...]] = ()
    """The parameters whose penalties `m_step` takes into account."""

    _wording = "sufficient statistics", "closed form"

    def _obstacle(self, sample: Chunk | None) -> str:
        model, stored = self.model, stored_parameters(self.model)
        if others := stored.keys() ^ {"logits", *self.updated}:
            return f"its parameters differ in {min(others)!r}. Add no parameter, and parametrize none"
        if frozen := [name for name, value in stored.items() if not value.requires_grad]:
            return f"{frozen[0]!r} is frozen. Leave every parameter free"
        if not has_separable_penalty(model):
            return "its penalty is overridden, or couples parameters. Register each term on one parameter"
        if others := {name for name, own in model.penalties().items() if own is not None} - set(self.penalized):
            return f"{min(others)!r} has a penalty. Penalize nothing but {list(self.penalized)}"
        return ""

    def m_step(self, expectation: Any, state: State, penalties: Penalties, tolerance: float) -> State:
        """Return the state that maximizes the penalized expected log joint, given (B, ...) `Statistics`."""
        raise NotImplementedError(f"{type(self).__name__} must define m_step(statistics, state, penalties, tolerance).")

    @staticmethod
    def logits(statistics: Statistics) -> Tensor:
        """Return the (B, K) log shares of the clusters."""
        return log_shares(statistics.counts)

    def accumulator(self, parameters: Parameters) -> Callable[[Chunk], Statistics]:
        """Return the E-step of a batch, as a function from a chunk to `model.statistics`, which may add `moments`."""
        return accumulating(self.model, self.density(parameters), parameters)

    def e_step(self, rows: Rows, parameters: Parameters, chunk_size: int) -> Statistics:
        return rows.total(map(self.accumulator(parameters), rows.chunks(chunk_size)))

    def from_partitions(self, rows: Rows, partitions: Tensor, parameters: Parameters) -> Statistics:
        chunks = rows.placed_chunks(max(chunk_size(self), SAMPLE_ROWS * rows.is_small))
        return rows.total(
            self.model.statistics(own, self._hard_shares(own, partitions[:, at]), parameters) for at, own in chunks
        )


def chunk_size(steps: Steps, n_members: int = 1) -> int:
    """Return the rows that a pass of these steps takes at a time."""
    return steps._chunk_size(n_members)


def collapse_size(steps: Steps, rows: Rows) -> float:
    """Return `smallest_cluster` in units of the rows' weights."""
    return 0.0 if steps.model.n_components == 1 else steps.smallest_cluster() * min(1.0, rows.weight / rows.n_rows)
