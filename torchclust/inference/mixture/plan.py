"""What a model's declared capabilities come to: the parts that fit it, and the fast paths that it has lost."""

from __future__ import annotations

import sys
import traceback
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import torch

from ..._warnings import warn
from ...models import BaseMixture, Chunk
from ...models.contract import CHECKED_ROWS
from ...models.inputs import declared_by, for_chunk
from ...models.shortcuts import declines_shortcuts, density_owner
from ...models.terms import split_penalty
from ...penalties.base import lost_maps
from ..data.rows import Rows
from ..kernels import forms_for
from .blocks import BlockPolicy, BlockStarts, BlockSteps, is_plain_product, split
from .family import FAMILIES, Family, family_of, has_unexpected_gaps
from .general import starts_for, steps_for
from .members import mapped
from .policy import Policy
from .starts import Starts
from .state import Penalties, state_of
from .steps import Steps


class SlowPathWarning(UserWarning):
    """A fit is as right as ever, but several times slower than it could be."""


@dataclass(frozen=True)
class Plan:
    """How one model is fitted. `losses` has the cause and the remedy of each fast path that it does without."""

    steps: Steps
    starts: Starts
    policy: Policy
    losses: tuple[str, ...] = ()

    @property
    def model(self) -> Any:
        """The model."""
        return self.steps.model

    def anew(self) -> Plan:
        """Return the plan for other rows."""
        starts = self.starts._anew()
        return replace(self, starts=starts, steps=starts if self.steps is self.starts else self.steps)  # type: ignore[arg-type]

    def warn(self, but: tuple[str, ...] = ()) -> None:
        """Give a warning for each loss, but for those that have had theirs."""
        for loss in (loss for loss in self.losses if loss not in but):
            modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
            n_own = len(list(takewhile(lambda name: name.partition(".")[0] in ("torch", "torchclust"), modules)))
            warn(loss, SlowPathWarning, stacklevel=n_own + 1)

    def describe(self, solver: str, rows: Rows, from_k_means: bool = False) -> str:
        """Return a line for each of the solver's steps, each proximal map, the kernels and each loss."""
        steps, split = self.steps, split_penalty(self.model)
        forms = forms_for(self.model, rows.data if steps._may_use_kernels else None, rows.head.x)
        lines = {"solver": solver, "batch": "vectorized" if steps._is_mappable else "a loop over its members"}
        if solver == "em":
            own = f" of {type(steps).__name__}" * steps._is_hooked
            lines |= {"E-step": f"{steps._wording[0]}, in {forms['e_step']}", "M-step": steps._m_step_wording() + own}
        for name, term in split.terms.items():
            lines[f"proximal map of {name}"] = f"{type(term).__name__}, {'its own' if term.has_prox else 'numerical'}"
        if split.remainder is not None:
            lines["rest of the penalty"] = "differentiated, or mapped numerically at its kinks"
        if steps._is_inexact:
            lines["repeated"] = "with the density itself, since its expansion had too few digits for these clusters"
        if from_k_means:
            lines["starts"] = f"k-means, in {forms['hartigan']}"
        if steps._needs_host:
            lines["largest factorizations"] = f"in {forms['factorize']}"
        return "\n".join([*(f"{key}: {value}" for key, value in lines.items()), *(f"lost: {x}" for x in self.losses)])


def plan_for(model: BaseMixture, sample: Chunk | None = None, solver: str = "em", batched: bool = True) -> Plan:
    """Resolve how `model` is fitted to data like `sample`. If fits are `batched`, its density is tried in a batch."""
    if sample is not None and is_plain_product(model):
        return _plan_by_block(model, sample, solver, batched)
    family = family_of(model, sample)
    steps, starts, policy = family._three_parts()
    if type(family) is Family and sample is not None:
        steps, starts, policy = _general_parts(model, sample)
    losses = _lost_closed_forms(model, sample, solver, type(family))
    for kind in dict.fromkeys(kind for own in model.penalties().values() if own is not None for kind in lost_maps(own)):
        losses.append(
            f"{kind.__name__} redefines forward, so it loses its parent's prox, and the map is worked out numerically. "
            f"If the value is the same, declare it as `class {kind.__name__}(..., keeps_shortcuts=True)`. If not, "
            "write a prox, or declare keeps_shortcuts=False to go without this warning."
        )
    if (
        batched
        and sample is not None
        and not steps._verified_class
        and not _can_be_mapped(model, sample[:CHECKED_ROWS])
    ):
        steps._is_mappable = False
        losses.append(
            f"torch.vmap cannot run the density of {type(model).__name__}, so starts and strengths are computed one by "
            "one. Write it without item(), NumPy, random draws, or an `if` on the values of its parameters. Some "
            "of torch's distributions have one in their checks, which validate_args=False turns off."
        )
    return Plan(steps, starts, policy, tuple(losses))


def _general_parts(model: BaseMixture, sample: Chunk) -> tuple[Steps, Starts, Policy]:
    steps = steps_for(model, sample)
    starts = starts_for(steps, sample)
    return steps, starts, Policy(steps, starts)


def _plan_by_block(model: Any, sample: Chunk, solver: str, batched: bool) -> Plan:
    plans = {}
    for name, own in split(model, sample).items():
        own = own if own.weights is None or not own.weights.any() else own[own.weights > 0]
        plan = plan_for(block := model.block(name), own, solver, batched)
        hooks = type(plan.steps).e_step, type(plan.steps).from_partitions
        if any(not hook.__module__.startswith("torchclust.") for hook in hooks):
            # A user's E-step cannot be handed another block's evidence.
            plan = Plan(*_general_parts(block, own), plan.losses)
        if sample.observed is not None:  # Rows outside the sample may have gaps in any block.
            plan.steps._expect_gaps()
        plans[name] = plan
    steps = BlockSteps(model, plans)
    steps._is_mappable = all(plan.steps._is_mappable for plan in plans.values())
    losses = dict.fromkeys(loss for plan in plans.values() for loss in plan.losses)
    return Plan(steps, starts := BlockStarts(steps), BlockPolicy(steps, starts), tuple(losses))


def _lost_closed_forms(model: BaseMixture, sample: Chunk | None, solver: str, taken: type) -> list[str]:
    own = type(model)
    nearest = next((kind for kind in own.__mro__ if kind in FAMILIES), None)
    if nearest is None or FAMILIES[nearest] is taken or declines_shortcuts(own):
        return []
    if (owner := density_owner(own)) is density_owner(nearest):
        if solver != "em":  # Only the M-step is lost.
            return []
        if has_unexpected_gaps(family := FAMILIES[nearest](model), sample):
            cause = "the data has missing cells. Impute them, or leave those rows out"
        else:
            cause = family._obstacle(sample) or f"{type(family).__name__}.suits says no. Meet that"
    elif model.input_names().keys() - {name for names in declared_by(nearest).values() for name in names}:
        cause = f"{owner.__name__} takes further inputs"
    else:
        cause = (
            f"{owner.__name__} redefines the density. If that is the same as its parent's, declare it as "
            f"`class {owner.__name__}(..., keeps_shortcuts=True)`"
        )
    return [
        f"This {own.__name__} is fitted without closed forms, since {cause}. To go without this warning, declare a "
        "subclass with keeps_shortcuts=False, or filter out SlowPathWarning."
    ]


@torch.no_grad()
def _can_be_mapped(model: BaseMixture, sample: Chunk) -> bool:
    x = sample.with_nan()
    model = for_chunk(model, sample)
    found = mapped(lambda own: own.joint_log_prob(x), model, state_of(model).parameters, Penalties())
    return found is not None and torch.allclose(found[0], model.joint_log_prob(x), rtol=1e-3, atol=1e-3, equal_nan=True)
