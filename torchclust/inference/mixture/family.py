"""How a mixture is fitted. `Family` serves any model, and its subclasses put closed forms in its place."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...models import BaseMixture, Chunk
from ...models.shortcuts import density_of_rows
from ...models.statistics import Density, Parameters
from ...penalties.freedom import count_by_penalty
from ..data.rows import Rows
from ..runtime import cache_budget, memory_budget
from .generalized import Responsibilities, collected, descend, hard_responsibilities, keeping_pattern, without_penalty
from .objective import NumericalMaps, Objective
from .state import Fits, Penalties, State, members_of, select, stack

Grid = list[list[float]]
"""The strengths to try for each of a model's penalties, in the order of `penalties()`."""

LEAST_CHUNK = 512
"""Fewer rows per chunk than this do not pay for adding up their statistics."""

FINAL_TOLERANCE, CANDIDATE_TOLERANCE = 1e-8, 1e-5
"""The gain per cell at which a fit stops by default. A search's candidates only have to be ranked."""

SMALLEST_CLUSTER = 2.5
"""With a spread of its own, a cluster of one or two rows wins on any objective."""

M_STEP_ITERATIONS, M_STEP_SHARE = 40, 1e-3
"""A generalized M-step takes at most this many steps, and stops at one that adds under this share to its gain."""

START_ITERATIONS, START_TOLERANCE = 100, 1e-4
"""An unpenalized fit for a start takes at most this many steps, and stops at this gain per cell."""

START_BLUR = 0.01
"""The share of each row that a start gives to the other clusters, so that a cluster of zeros has a finite estimate."""


class Family:
    """The steps, starts and grids of any mixture, from its `loss` alone. Each public method is a hook.

    The M-step is generalized (Dempster, Laird and Rubin 1977): proximal gradient steps raise the penalized
    expected log joint, and none is kept that lowers it, so the objective never falls. Parameters come in
    batches of B models, under the names of `model._stored_parameters()`.

    Args:
        model: The mixture. It is only read.
    """

    default_criterion: ClassVar[str] = "bic"
    """How a search ranks its candidates unless told: `"bic"` or `"cv"`."""

    check_every: ClassVar[int] = 1
    """The EM steps between two checks for convergence. A check makes the host wait for the device."""

    caches_per_chunk: ClassVar[int] = 2
    """The size of a chunk's temporaries, in caches."""

    screens_starts: ClassVar[bool] = True
    """Whether, on tall data, the starts are first fitted to a sample and only the best goes on."""

    trusts_curvature: ClassVar[bool] = False
    """Whether `model.curvature` gives a sound step at any parameters."""

    weak_penalties_are_slow: ClassVar[bool] = False
    """Whether a search should follow the last penalty's grid downward only while the held-out score rises."""

    n_search_starts: ClassVar[int] = 2
    """The best partitions of a search's first fits that go on to the whole grid."""

    def __init__(self, model: BaseMixture) -> None:
        self.model: Any = model
        self._pooled: Parameters | None = None

    def suits(self, sample: Chunk | None) -> bool:
        """Return whether this family's shortcuts hold for the model, and for data like `sample`."""
        return True

    def _is_verified(self) -> bool:
        """Return whether the model is known to keep the contract, so that it need not be checked before a fit."""
        return False

    def _own_state(self) -> State:
        """Return the model's present values as a batch of one."""
        return State(stack([self.model._stored_parameters()]))

    def _free_parameters(self) -> list[str]:
        """Return the names of the parameters that a fit moves."""
        return [
            name for name, value in self.model._stored_parameters().items() if value.requires_grad and value.numel()
        ]

    # The objective, and what is read from fitted values.

    def _density_of(self, model: BaseMixture) -> Density:
        """Return the joint log density of one model of this family, as a function of chunks."""
        return density_of_rows(model.joint_log_prob)

    def density(self, parameters: Parameters) -> Density:
        """Return a function from a chunk to its (B, K, n) joint log density."""
        each = [self._density_of(self.model.with_values(member)) for member in members_of(parameters)]
        return lambda chunk: torch.stack([density(chunk) for density in each])

    def penalty(self, parameters: Parameters, penalties: Penalties) -> Tensor:
        """Return the (B,) part of `loss` that no row enters."""
        return torch.stack([model._loss_without_data() for model in penalties.models(self.model, parameters)]).double()

    def objective(self, model: BaseMixture, rows: Rows, *arguments: Any) -> Objective:
        """Return the loss of one model of this family, for a proximal optimizer."""
        return Objective(model, self._free_parameters(), self._density_of, rows, self._chunk_size(), *arguments)

    def support(self, parameters: Parameters) -> Tensor:
        """Return the (B, p) selected features."""
        return torch.stack([self.model.support(values) for values in self._visible(parameters)])

    def degrees_of_freedom(self, parameters: Parameters) -> Tensor:
        """Return the (B,) numbers of free parameters."""
        return torch.stack([self.model.degrees_of_freedom(values) for values in self._visible(parameters)])

    # EM.

    def e_step(self, rows: Rows, parameters: Parameters, chunk_size: int) -> Any:
        """Return what `m_step` needs of the rows. It has a (B,) `log_likelihood` and (B, K) `counts`, and is indexed by
        member.
        """
        density = self.density(parameters)
        shares, log_likelihood = [], torch.zeros((), dtype=torch.float64, device=self.model.logits.device)
        for chunk in rows.chunks(chunk_size):
            joint = density(chunk)
            impossible = joint.isneginf()  # The least share of such a row would make the M-step's bound infinite.
            responsibilities, own = chunk.normalize(joint)
            shares.append(chunk.weighted(responsibilities.masked_fill_(impossible, 0)))
            log_likelihood = log_likelihood + own
        return collected(rows, shares, log_likelihood)

    def from_partitions(self, rows: Rows, partitions: Tensor, parameters: Parameters) -> Any:
        """Return the same as if the (B, n) `partitions` of this process's rows were the responsibilities."""
        shares = [
            chunk.weighted(hard_responsibilities(chunk, partitions[:, place], self.model.n_components))
            for place, chunk in rows.placed_chunks()
        ]
        return collected(rows, shares, shares[0].new_zeros(len(partitions), dtype=torch.float64))

    def m_step(self, expectation: Any, state: State, penalties: Penalties, tolerance: float) -> State:
        """Return B models whose penalized expected log joint is no lower. Inner solvers stop at `tolerance`."""
        members, stalled, maps = [], [], state.maps or [NumericalMaps() for _ in expectation.values]
        for model, shares, own in zip(penalties.models(self.model, state.parameters), expectation.values, maps):
            objective = self.objective(model, expectation.rows, shares, None, own)
            stalled.append(descend(objective, tolerance, M_STEP_ITERATIONS, M_STEP_SHARE))
            members.append(objective.parameters)
        return State(stack(members), stalled=torch.tensor(stalled, device=expectation.counts.device), maps=maps)

    # Starts.

    def starting_partitions(self, rows: Rows, found: Tensor, generator: torch.Generator) -> Tensor:
        """Return the partitions of `rows.sample` to start from, given the (S, m) ones that k-means found."""
        return found

    def _exchanged(self, rows: Rows, labels: Tensor, penalties: Penalties, tolerance: float) -> Tensor:
        """Return the (n,) `labels` after single rows have been moved for as long as that raises the objective."""
        raise ValueError(
            "exchange=True is for covariance_type='diag' under L1 penalties, and needs the rows in memory if init "
            "gives labels. Leave it out."
        )

    def neutral_parameters(self, rows: Rows, partitions: Tensor) -> Parameters:
        """Return (S, ...) parameters in which all clusters describe the whole of `rows.sample`."""
        if self._pooled is None:
            model, sample, count = self.model, rows.stand_in.sample, self.model.n_components
            shares = sample.weighted(sample.x.new_full((count, len(sample)), 1 / count))
            # From far away, a rich covariance would stretch to the data, and the means would stay behind.
            if model.location_parameter in self._free_parameters():
                model = model.with_values({model.location_parameter: sample.x.mean(0).expand(count, -1)})
            self._pooled = self._unpenalized(model, rows.stand_in, shares).parameters
        return stack([self._pooled] * len(partitions))

    def _neutral_for_labels(self, rows: Rows, labels: Tensor) -> Parameters:
        """Return the same, as a batch of one, for a start from (n,) `labels` of all of this process's rows."""
        return self.neutral_parameters(rows, labels.new_zeros(1, len(rows.sample)))

    def start(
        self, rows: Rows, partitions: Tensor, neutral: Parameters, penalties: Penalties, tolerance: float, copies: int
    ) -> State:
        """Return the state that the (S, n) `partitions` of `rows` imply, `copies` times over: once per strength."""
        expectation = self.from_partitions(rows, partitions, neutral)
        free = stack([objective.parameters for objective in self._separated(expectation, neutral)])
        starts = torch.arange(len(partitions), device=partitions.device).repeat(copies)
        return self.m_step(expectation[starts], State(select(free, starts)), penalties, tolerance)

    # The search.

    def estimates(self, name: str, rows: Rows, partitions: Tensor) -> tuple[Tensor, Tensor]:
        """Return (S, ...) unpenalized estimates of a parameter and their variances, from which its grid is derived."""
        partitions = partitions[:2]
        neutral = self.neutral_parameters(rows, partitions)
        objectives = self._separated(self.from_partitions(rows.stand_in, partitions, neutral), neutral)
        for objective in objectives:
            objective.closure()
        variances = [
            1 / dict(zip(each.values, each.bounded()))[name].expand_as(each.values[name]) for each in objectives
        ]
        return torch.stack([each.values[name].detach() for each in objectives]), torch.stack(variances)

    def _needs_penalty(self, name: str) -> bool:
        """Return whether a parameter has no estimate at strength 0, and keeps a part that no strength erases."""
        return False

    def _nests_smaller_models(self) -> bool:
        """Return whether the penalties let K clusters predict about as well as fewer, so that K is a close choice.

        A search by held-out rows then refines its axes, and takes the smallest K within a standard error of the best.
        """
        return False

    def _trial_strengths(self, grid: Grid, rows: Rows) -> Grid:
        """Return the few points of a grid at which a search tries all of its starts."""
        return [[axis[len(axis) // 2]] for axis in grid]

    def _relaxed_log_likelihood(self, rows: Rows, fits: Fits, tolerance: float) -> Tensor | None:
        """Return the (B,) log-likelihood with each fit's zeros and ties kept and its shrinkage undone, or None."""
        penalties = [penalty for penalty in self.model.penalties().values() if penalty is not None]
        if not (penalties and self.model._has_separable_penalty() and all(each.has_prox for each in penalties)):
            return None
        # The refit keeps zeros and ties between clusters, and so would undo any other that a penalty counts on.
        first = select(fits.parameters, 0)
        separable = self.model._split_penalty().separable.items()
        if any(count_by_penalty(penalty, first[name]) is not None for name, penalty in separable):
            return None
        shares, relaxed = self.e_step(rows, fits.parameters, self._chunk_size()).values, []
        for member, own in zip(members_of(fits.parameters), shares):
            objective = self.objective(self.model.with_values(member), rows, own, keeping_pattern)
            descend(objective, tolerance, M_STEP_ITERATIONS, M_STEP_SHARE)
            relaxed.append(objective.parameters)
        return self.e_step(rows, stack(relaxed), self._chunk_size()).log_likelihood

    def _selection_charge(self) -> float:
        """Return what the relaxed BIC adds per selected feature: for picking it, and which clusters it sets apart.

        Without the second part, a further cluster that only recombines fused values would cost almost nothing.
        """
        return math.log(self.model.n_features) / 2 + (self.model.n_components - 1) * math.log(2)

    # Limits.

    def _default_tolerance(self, candidate: bool) -> float:
        """Return the gain per cell at which a final fit stops, or a candidate of a search."""
        return CANDIDATE_TOLERANCE if candidate else FINAL_TOLERANCE

    def smallest_cluster(self) -> float:
        """Return the rows below which a cluster has collapsed: too few to estimate what is its own."""
        return SMALLEST_CLUSTER

    def _threads_for(self, rows: Rows) -> AbstractContextManager[object]:
        """Return the context in which EM runs on these rows, for an E-step that arranges its own threads."""
        return nullcontext()

    def _collapse_size(self, rows: Rows) -> float:
        """Return `smallest_cluster` in units of the rows' weights."""
        return 0.0 if self.model.n_components == 1 else self.smallest_cluster() * min(1.0, rows.weight / rows.n_rows)

    def _chunk_size(self, n_members: int = 1) -> int:
        """Return the rows per chunk: few enough for the cache, and enough to pay for adding up their results."""
        (per_row, fixed), like = self.model.elements(), self.model.logits
        # A chunk's squares are a temporary too. Past a few megabytes each one costs fresh pages from the system.
        squares = self.model.n_features * like.element_size() // 8
        budget = self.caches_per_chunk * cache_budget(like.device)
        least = min(LEAST_CHUNK, memory_budget(like.device) // per_row + 1)
        return max(budget // max(n_members * per_row, squares), least, fixed // per_row)

    def _visible(self, parameters: Parameters) -> list[Parameters]:
        return [self.model.with_values(member).current() for member in members_of(parameters)]

    def _separated(self, expectation: Responsibilities, neutral: Parameters) -> list[Objective]:
        """Fit each start without its penalties. Shrinking at once would erase differences that a fit would keep."""
        blurred = torch.lerp(expectation.values, expectation.values.mean(1, keepdim=True), START_BLUR)
        models = map(self.model.with_values, members_of(neutral))
        return [self._unpenalized(model, expectation.rows, shares) for model, shares in zip(models, blurred)]

    def _unpenalized(self, model: BaseMixture, rows: Rows, shares: Tensor) -> Objective:
        objective = self.objective(model, rows, shares, without_penalty)
        descend(objective, START_TOLERANCE * rows.weight * model.n_features, START_ITERATIONS, 0.0)
        return objective
