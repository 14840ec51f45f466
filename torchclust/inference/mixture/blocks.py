"""Fitting a model of blocks. Given the responsibilities, each block takes the M-step that it would take alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import torch
from torch import Tensor

from ...models import BaseMixture, BlockMixture, Chunk
from ...models.block_mixture import block_parts
from ...models.freedom import has_own_weights
from ...models.statistics import Density, Parameters, remembered
from ...models.substitution import stored_parameters
from ..data.rows import Rows
from ..kernels.diagonal import log_shares
from .partitions import by_turns, partitions_of_raw_values
from .policy import ByOwnSteps
from .starts import Starts
from .state import Fits, Penalties, State, batch_size
from .steps import Responsibilities, Steps, chunk_size, normalized


def is_plain_product(model: BaseMixture) -> bool:
    """Return whether a model is a product of blocks that share nothing but free weights."""
    if not isinstance(model, BlockMixture) or has_own_weights(model) or not model.logits.requires_grad:
        return False
    kind, own = type(model), [name for name in stored_parameters(model) if name.split(".")[0] not in model.block_names]
    is_same = all(getattr(kind, name) is getattr(BlockMixture, name) for name in ("joint_log_prob", "penalty", "loss"))
    return is_same and own == ["logits"] and not any(BaseMixture.penalties(model).values())


def split(model: Any, chunk: Chunk) -> dict[str, Chunk]:
    """Return each block's chunk, in which a row that lacks the block has a weight of 0."""

    def compute(whole: Chunk) -> dict[str, Chunk]:
        found = {}
        for name, part in zip(model.block_names, block_parts(model, whole)):
            weights = whole.weights if part.present is None else whole.weighted(part.present.to(whole.x.dtype))
            found[name] = replace(part.model.chunk(part.x), weights=weights, labels=whole.labels)
        return found

    return remembered(chunk, model, compute)


@dataclass(frozen=True, eq=False)
class _BlockRows(Rows):
    """One block of `whole_rows`. Its sample has the same rows as theirs."""

    whole_rows: Any = None
    part: Any = None

    @classmethod
    def of(cls, rows: Rows, part: Callable[[Chunk], Chunk]) -> _BlockRows:
        data: Any = part(rows.data) if isinstance(rows.data, Chunk) else lambda: map(part, rows.chunks())
        return cls(data, rows.distributed, whole_rows=rows, part=part)

    @cached_property
    def sample(self) -> Chunk:
        return self.part(self.whole_rows.sample)

    @cached_property
    def stand_in(self) -> Rows:
        return _BlockRows.of(self.whole_rows.stand_in, self.part)


def _of(name: str, values: dict[Any, Any]) -> dict[Any, Any]:
    """Return the entries of one block, under its own names for them."""

    def short(key: Any) -> Any:
        return key.removeprefix(f"{name}.") if isinstance(key, str) else tuple(map(short, key))

    return {short(key): value for key, value in values.items() if short(key) != key}


def _with_logits(name: str, parameters: Parameters) -> Parameters:
    """Return all that one block's model takes: its own parameters, and the logits that the blocks share."""
    return {"logits": parameters["logits"]} | _of(name, parameters)


def _together(by_block: dict[str, Parameters]) -> Parameters:
    return {f"{name}.{key}": value for name, own in by_block.items() for key, value in own.items() if key != "logits"}


def _in_any_block(flags: list[Tensor | None]) -> Tensor | None:
    raised = [flag for flag in flags if flag is not None]
    return reduce(torch.logical_or, raised) if raised else None


class BlockSteps(Steps):
    """`plans` has each block's own plan."""

    _can_stack = False

    def __init__(self, model: BlockMixture, plans: dict[str, Any]) -> None:
        super().__init__(model)
        self.plans, self._rows = plans, dict[tuple[Rows, str], Rows]()

    def rows_for(self, name: str, rows: Rows) -> Rows:
        """Return one block's rows."""
        if (rows, name) not in self._rows:
            self._rows[rows, name] = _BlockRows.of(rows, lambda chunk: split(self.model, chunk)[name])
        return self._rows[rows, name]

    def penalties_for(self, name: str, penalties: Penalties) -> Penalties:
        """Return one block's penalties."""
        places = list(_of(name, {key: place for place, key in enumerate(self.model.penalties())}).values())
        return Penalties(
            _of(name, penalties.terms), None if penalties.strengths is None else penalties.strengths[:, places]
        )

    def joined(self, states: dict[str, State], counts: Tensor) -> State:
        """Return the blocks' states as one, with the weights that (B, K) counts give."""
        values = _together({name: own.parameters for name, own in states.items()})
        values["logits"] = log_shares(counts).to(self.model.logits.dtype)
        unfinished = _in_any_block([own.unfinished for own in states.values()])
        stalled = _in_any_block([own.stalled for own in states.values()])
        warm_start = _together({name: own.warm_start for name, own in states.items()})
        return State({name: values[name] for name in stored_parameters(self.model)}, warm_start, unfinished, stalled)

    def density(self, parameters: Parameters) -> Density:
        densities = self._densities(parameters)

        def density(chunk: Chunk) -> Tensor:
            parts = split(self.model, chunk if chunk.weights is None else replace(chunk, weights=None))
            total = sum(own(parts[name]) for name, own in densities.items())
            return chunk.mask_other_clusters(total + parameters["logits"].log_softmax(-1)[..., None])

        return density

    def _densities(self, parameters: Parameters) -> dict[str, Density]:
        """Return each block's density without the weights, which is 0 in the rows that have a weight of 0."""
        even = {"logits": torch.zeros_like(parameters["logits"])}
        level = even["logits"].log_softmax(-1)[..., None]

        def without_weights(joint: Density, chunk: Chunk) -> Tensor:
            values = joint(chunk) - level
            return values if chunk.weights is None else values.masked_fill(chunk.weights == 0, 0)

        joints = {name: plan.steps.density(even | _of(name, parameters)) for name, plan in self.plans.items()}
        return {name: partial(without_weights, joint) for name, joint in joints.items()}

    def e_step(self, rows: Rows, parameters: Parameters, size: int) -> Responsibilities:
        joint = parameters["logits"].log_softmax(-1)[..., None]
        for name, density in self._densities(parameters).items():
            chunks = self.rows_for(name, rows).chunks(chunk_size(self.plans[name].steps, batch_size(parameters)))
            joint = joint + torch.cat(list(map(density, chunks)), -1)
        parts = (normalized(own, own.mask_other_clusters(joint[..., at])) for at, own in rows.placed_chunks())
        return Responsibilities.of(rows, *zip(*parts))

    def m_step(self, expectation: Any, state: State, penalties: Penalties, tolerance: float) -> State:
        shares, states = torch.nn.functional.normalize(expectation.values, 1, 1).mT, {}
        for name, plan in self.plans.items():
            values = _with_logits(name, state.parameters)
            own = plan.steps.from_partitions(self.rows_for(name, expectation.rows), shares, values)
            # At its own best weights, a block cannot pass off a gain in them as one in its other parameters.
            values["logits"] = log_shares(own.counts).to(values["logits"].dtype)
            before = State(values, _of(name, state.warm_start))
            states[name] = plan.steps.m_step(
                own, before, self.penalties_for(name, penalties), tolerance / len(self.plans)
            )
        return self.joined(states, expectation.counts)

    def smallest_cluster(self) -> float:
        return max(plan.steps.smallest_cluster() for plan in self.plans.values())

    def _m_step_wording(self) -> str:
        return "; ".join(
            f"for {name}, {own.steps._m_step_wording()} on {own.steps._wording[0]}" for name, own in self.plans.items()
        )

    def _exact_steps(self, fits: Fits) -> Steps | None:
        for name, plan in self.plans.items():
            values = _with_logits(name, fits.parameters)
            if plan.steps._exact_steps(replace(fits, parameters=values)) is not None:
                self._is_inexact = True
                return Steps(self.model)
        return None


class BlockStarts(Starts):
    """Partitions come from all blocks together and from each alone. Each block then starts as it would by itself."""

    screens_starts = False

    def _anew(self) -> BlockStarts:
        return BlockStarts(self._own_steps)

    @cached_property
    def _starts(self) -> dict[str, Starts]:
        return {name: plan.anew().starts for name, plan in self._own_steps.plans.items()}

    @property
    def _reads_partitions(self) -> bool:  # type: ignore[override]
        return any(own._reads_partitions for own in self._starts.values())

    def starting_partitions(self, rows: Rows, found: Tensor, generator: torch.Generator) -> Tensor:
        size, views = self.model.n_components, []
        for name, starts in self._starts.items():
            own = self._own_steps.rows_for(name, rows)
            is_absent = own.sample.weighted(torch.ones_like(found[0])) == 0
            views.append(starts._evidence(own).masked_fill(is_absent[:, None], torch.nan))
        chunks = [Chunk.of(view, labels=rows.sample.labels) for view in (torch.cat(views, 1), *views)]
        together, *alone = (
            partitions_of_raw_values(own, size, "auto", max(len(found), 10), generator) for own in chunks
        )
        return by_turns([together[::2], together[1::2], *alone], rows.sample, size)

    def neutral_parameters(self, rows: Rows, partitions: Tensor) -> Parameters:
        found = {
            name: own.neutral_parameters(self._own_steps.rows_for(name, rows), partitions)
            for name, own in self._starts.items()
        }
        return {"logits": self.model.logits.new_zeros(len(partitions), self.model.n_components)} | _together(found)

    def start(
        self, rows: Rows, partitions: Tensor, neutral: Parameters, penalties: Penalties, tolerance: float, copies: int
    ) -> State:
        steps, states = self._own_steps, {}
        for name, starts in self._starts.items():
            values, own = _with_logits(name, neutral), steps.penalties_for(name, penalties)
            states[name] = starts.start(steps.rows_for(name, rows), partitions, values, own, tolerance, copies)
        return steps.joined(states, steps.from_partitions(rows, partitions, neutral).counts.repeat(copies, 1))


class BlockPolicy(ByOwnSteps):
    """Each block derives the grids of its own penalties."""

    steps: Any

    def estimates(self, name: str, rows: Rows, partitions: Tensor) -> tuple[Tensor, Tensor]:
        block, _, own = name.partition(".")
        return self.steps.plans[block].policy.estimates(own, self.steps.rows_for(block, rows), partitions)

    @property
    def needs_penalty(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"{name}.{own}" for name, plan in self.steps.plans.items() for own in plan.policy.needs_penalty)
