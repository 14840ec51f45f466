"""Fitting one model to many data sets at once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._precision import HALVES, full_precision
from ...models import BaseMixture, Chunk
from ...models.contract import check_is_mixture
from ...models.degeneracy import has_spike
from ...models.inputs import bound, checked_inputs, evenly, for_chunk
from ...models.statistics import Parameters
from ...models.substitution import copy_in
from ...models.values import check_gaps, check_values
from ..data.rows import Rows
from ..data.stacks import Stack
from ..nests import nested_map
from ..runtime import spans, task_budget
from .fitting import fit_stacked, fit_starts, partitions_of
from .in_place import checked_plan
from .members import over_members
from .partitions import partitions_by_set
from .plan import Plan
from .state import Fits, Penalties, Reason, Solver

STARTS_SHARE = 8
"""The data sets that advance together fill a task's budget. Their starts take this many times as much per cell."""


@dataclass(frozen=True)
class BatchResult:
    """The best fit to each of D data sets.

    Attributes:
        parameters: (D, ...) by name. `model.with_values({name: value[d] ...})` is the fit to data set d.
        labels: (D, n) the most probable clusters.
        objective: (D,) minus `model.loss` of each data set, in float64.
        support: (D, p) the selected features.
        converged: (D,) False where the fit ran out of steps or stalled, where a cluster collapsed in every start or
            shrank onto repeated values, and where all rows are the same.
    """

    parameters: Parameters
    labels: Tensor
    objective: Tensor
    support: Tensor
    converged: Tensor


@torch.inference_mode(False)
@torch.no_grad()
@full_precision
def fit_batch(
    model: BaseMixture,
    x: Tensor,
    *,
    generator: torch.Generator,
    n_init: int = 10,
    solver: str = "em",
    tol: float = 1e-7,
    max_iter: int = 1000,
    given: Any = None,
) -> BatchResult:
    """Minimize `model.loss(x[d])` for every data set d, each from starts of its own. The model stays as it is.

    Args:
        model: Any mixture, with its penalties. Frozen parameters keep their values.
        x: (D, n, p) data sets. Nothing is standardized or calibrated here, so all share the model's units.
        generator: The source of the starts, on the data's device.
        n_init: The most starts for a data set. They are those of the estimators, and any that coincide are run once.
        solver: `"em"` or `"proximal"`.
        tol: The gain in the objective, per cell of a data set, that is not worth further steps.
        max_iter: The most steps.
        given: The rows' inputs by name, each of shape (D, n, ...).

    Examples:
        >>> import torchclust as tc
        >>> generator = torch.Generator().manual_seed(0)
        >>> x = torch.randn(20, 60, 10, generator=generator)
        >>> x[:, :30, :3] += 4
        >>> model = tc.models.DiagonalMixture(2, 10, shared=True, mean_penalty=15.0)
        >>> fits = tc.inference.fit_batch(model, x - x.mean(1, keepdim=True), generator=generator)
        >>> fits.labels.shape, bool(fits.support[:, :3].all())
        (torch.Size([20, 60]), True)
    """
    _check_arguments(model, x, generator, n_init, max_iter)
    dtype = torch.promote_types(model.logits.dtype, x.dtype)
    dtype = torch.float32 if dtype in HALVES else dtype
    model, x = copy_in(dtype, model), x.detach().to(dtype, copy=x.is_inference())
    data = _checked_values(model, x, given)
    # Rows from all data sets decide which shortcuts hold.
    whole = nested_map(lambda each: each.flatten(0, 1), data)
    sample = whole[evenly(len(whole), 64, x.device)]
    plan = checked_plan(model, Rows(sample), solver, "fit_batch", batched=True)[0]
    settings, parts = Solver(solver, tol, max_iter), []
    for sets in spans(len(x), task_budget(x.device) // max(x[0].numel(), n_init * _elements(plan, x.shape[1]))):
        block = nested_map(lambda each, own=sets: each[own], data)  # type: ignore[misc]
        stack = Stack.of(block)
        fits = _fit_block(plan, stack, settings, n_init, generator)
        labels = stack.for_members(lambda rows, own: partitions_of(plan.steps, rows.head, own))(stack, fits.parameters)
        varying = block.with_nan().nan_to_num(-torch.inf).amax(1) > block.with_nan().nan_to_num(torch.inf).amin(1)
        converged = (fits.reasons == Reason.CONVERGED) & varying.any(1) & ~_has_spike(plan, fits, block)
        parts.append((fits, labels, varying, converged))
    fits = Fits.join([part[0] for part in parts])
    labels, varying, converged = (torch.cat(each) for each in list(zip(*parts))[1:])
    return BatchResult(
        fits.parameters, labels, fits.objective, plan.steps.support(fits.parameters) & varying, converged
    )


def _has_spike(plan: Plan, fits: Fits, block: Chunk) -> Tensor:
    """Return which fits have shrunk onto repeated values. The Gaussian types' variances have a floor against that."""
    if plan.steps._verified_class is not None:
        return torch.zeros_like(fits.reasons, dtype=torch.bool)
    given = block.given or {}

    def on_one(own: BaseMixture, x: Tensor, *values: Tensor) -> Tensor:
        return has_spike(bound(own, dict(zip(given, values)), block.observed is None), x).to(x.dtype)

    arguments: Any = plan.model, fits.parameters, Penalties(), block.with_nan(), *given.values()
    return over_members(on_one, *arguments, maps=plan.steps._is_mappable) != 0


def _elements(plan: Plan, n_rows: int) -> int:
    per_row, fixed = plan.steps._elements()
    return max(fixed, per_row * n_rows)


def _fit_block(plan: Plan, stack: Stack, solver: Solver, n_init: int, generator: torch.Generator) -> Fits:
    """Return the best fit to each data set of a stack."""
    x, starts = stack.data.with_nan(), plan.starts
    size, parts = task_budget(x.device) // STARTS_SHARE // x[0].numel(), []
    for own in spans(len(x), size):
        owners, partitions = partitions_by_set(
            x[own], plan.model.n_components, n_init, generator, starts._takes_raw_values
        )
        parts.append((own.start + owners, partitions))
    owners, partitions = map(torch.cat, zip(*parts))
    if plan.steps._can_stack and not starts._has_own_partitions:
        return fit_stacked(plan, replace(stack, owners=owners), partitions, solver, owners)
    sets = [Rows.as_own_sample(stack.data[place]) for place in range(len(x))]
    found = [partitions[owners == place] for place in range(len(sets))]
    if plan.model.n_components > 1:
        found = [starts._anew().starting_partitions(rows, own, generator)[:n_init] for rows, own in zip(sets, found)]
    if not plan.steps._can_stack:
        return Fits.join([fit_starts(plan.anew(), rows, own, solver) for rows, own in zip(sets, found)])
    owners = stack.owners.repeat_interleave(owners.new_tensor([len(own) for own in found]))
    return fit_stacked(plan, replace(stack, owners=owners), torch.cat(found), solver, owners)


def _check_arguments(model: BaseMixture, x: Tensor, generator: torch.Generator, n_init: int, max_iter: int) -> None:
    check_is_mixture(model, "fit_batch expected")
    if not isinstance(x, Tensor):
        raise TypeError(f"x must be a tensor, got a {type(x).__name__}. Convert it with torch.as_tensor.")
    if x.ndim != 3 or not len(x) or x.shape[2] != model.n_features:
        raise ValueError(
            f"x must have the shape (D, n, {model.n_features}), with a data set at least, got {tuple(x.shape)}. "
            "For a single one, pass x[None]."
        )
    if x.shape[1] < max(model.n_components, 2):
        raise ValueError(f"{x.shape[1]} rows are too few for {model.n_components} clusters. Lower n_components.")
    if not isinstance(generator, torch.Generator):
        raise TypeError(
            f"generator must be a torch.Generator, such as torch.Generator().manual_seed(0), got {generator!r}."
        )
    if not x.device == model.logits.device or generator.device.type != x.device.type:
        raise ValueError(
            f"x is on {x.device}, the model on {model.logits.device} and the generator on {generator.device}. Put "
            "all three on one device."
        )
    if not (n_init >= 1 and max_iter >= 1):
        raise ValueError(f"n_init and max_iter must be at least 1, got {n_init} and {max_iter}.")


def _checked_values(model: BaseMixture, x: Tensor, given: Any) -> Chunk:
    """Return the data sets as one chunk, if the model can take every value."""
    given = {} if given is None else nested_map(lambda each: each.detach().clone(), checked_inputs(model, given))
    for name, value in given.items():
        if value.shape[:2] != x.shape[:2]:
            raise ValueError(
                f"The input {name!r} must have a shape that starts with (D, n) = {tuple(x.shape[:2])}, got "
                f"{tuple(value.shape)}. Expand it, if all data sets share it."
            )
    if x.isinf().any():
        place = x.isinf().nonzero()[0].tolist()
        raise ValueError(f"x{place} is {float(x[tuple(place)])}, which {type(model).__name__} cannot take. Replace it.")
    data = replace(Chunk.of(x), given=given or None)

    def check(sets: slice, prefix: str = "") -> None:
        rows = nested_map(lambda each: each[sets].flatten(0, 1), data)
        check_gaps(for_chunk(model, rows), rows.with_nan(), prefix=prefix)
        check_values(for_chunk(model, rows), rows.with_nan(), prefix=prefix)

    for sets in spans(len(x), task_budget(x.device) // (model.n_components * x[0].numel())):
        try:
            check(sets)
        except ValueError:
            for owner in range(sets.start, sets.stop):
                check(slice(owner, owner + 1), f"data set {owner}, ")
    return data
