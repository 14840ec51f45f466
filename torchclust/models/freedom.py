"""The free values of any mixture, as BIC counts them."""

from __future__ import annotations

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..penalties import Penalty, Sum
from ..penalties.freedom import count_by_penalty
from ..penalties.tensors import needs_scalar_step
from .probes import SHARED, baselines, owners
from .statistics import Parameters
from .substitution import stored_parameters
from .terms import has_separable_penalty

INEXACT_ZERO = 1e-4
"""A numerical proximal map only brings values near each other. Differences below this count as none."""

_ROUNDINGS = 10
"""A proximal map in closed form is exact to about this many units in the last place."""

_SPLITTING_ERROR = 60
"""The map of a sum is iterated until its terms agree to half this multiple of eps**0.85."""


def zero_tolerance(model: Any, name: str, value: Tensor) -> Tensor | float:
    """Return the size below which an entry of a model's tensor `name`, or a difference of two, counts as zero."""
    penalties = model._active()
    penalty = penalties.get(name)
    # A derived tensor is as exact as the least exact penalty.
    acting = [penalty] if name in stored_parameters(model) else penalties.values()
    if not has_separable_penalty(model) or any(each is not None and not each.has_prox for each in acting):
        return INEXACT_ZERO
    eps = torch.finfo(value.dtype).eps
    if isinstance(penalty, Sum) or (penalty is not None and needs_scalar_step(penalty)):
        return _SPLITTING_ERROR * eps**0.85 * value.abs().amax()
    return _ROUNDINGS * eps * (value.abs().amax(0) if value.ndim > 1 else value.abs())


def free_entries(value: Tensor, axis: int | None, zero: Tensor | float, tie: Tensor | float) -> Tensor:
    """Mark the entries that are above `zero` in size, and further than `tie` from earlier clusters' along `axis`."""
    free = value.abs() > zero
    if axis is not None:
        for gap in range(1, value.shape[axis]):
            count = value.shape[axis] - gap
            limit = tie.expand_as(value).narrow(axis, 0, count) if isinstance(tie, Tensor) else tie
            apart = (value.narrow(axis, gap, count) - value.narrow(axis, 0, count)).abs() > limit
            free.narrow(axis, gap, count).logical_and_(apart)
    return free


def penalty_counts(penalty: Penalty | None, value: Tensor, tolerance: Tensor | float, ndim: int) -> Tensor | None:
    """Return a penalty's own (...,) counts of free values, for a batch of parameters with `ndim` axes; or None."""
    if penalty is None:
        return None
    value = value.detach() * (value.abs() > tolerance)
    batch, counts = value.shape[: value.ndim - ndim], []
    for member in value.reshape(-1, *value.shape[value.ndim - ndim :]):
        if (count := count_by_penalty(penalty, member)) is None:
            return None
        counts.append(torch.as_tensor(count, device=value.device))
    return torch.stack(counts).view(batch)


def count_free(model: Any, parameters: Parameters) -> Tensor:
    """Return the number of values that the density reads, and that are not frozen, zero, fused or redundant."""
    values, frozen = stored_parameters(model.with_values(parameters)), model._frozen_parameters()
    (in_density, in_weights, doubled), by_cluster = layout_of(model), model.cluster_parameters()
    size = model.n_components
    has_plain_weights = not has_own_weights(model) and "logits" not in frozen
    total, scattered = model._like().new_tensor((size - 1) * has_plain_weights, dtype=torch.long), []
    for name, value in values.items():
        owner, penalty = in_density.get(name, in_weights.get(name)), model.penalties().get(name)
        if name in frozen or owner is None or not value.numel():
            continue
        value, owner = value.detach(), owner.to(value.device)
        if name not in in_density and penalty is None:  # Only the differences between log weights count.
            total = total + value.numel() - _sizes(owner, size).amin()
            continue
        value = value.triu() if model.constraint(name).get("positive_definite") else value
        tolerance = zero_tolerance(model, name, value)
        count = penalty_counts(penalty, value, tolerance, value.ndim)
        if count is None and name in by_cluster and _is_first_axis(owner):
            count = free_entries(value, 0, tolerance, tolerance).sum()
        elif count is None:
            count = ((value.abs() > tolerance) & (owner == SHARED)).sum()
            scattered.append(torch.stack([value, value * 0 + tolerance, owner.to(value.dtype)]).view(3, -1))
        total = total + count
    for pair in (pair for pair in doubled if not set(pair) & set(frozen)):
        shared, own = (values[name].detach().abs() > zero_tolerance(model, name, values[name]) for name in pair)
        total = total - (shared.flatten() & own.all(0).flatten()).sum()
    return total + _count_scattered(torch.cat(scattered, 1), size) if scattered else total


def has_own_weights(model: Any) -> bool:
    """Return whether `log_weights` gives the clusters' weights, in place of `logits`."""
    return "log_weights" in model._declared


def reads_logits(model: Any) -> bool:
    """Return whether the density depends on `logits`. One with `log_weights` need not."""
    return not has_own_weights(model) or "logits" in layout_of(model).in_weights


def _count_scattered(entries: Tensor, n_components: int) -> Tensor:
    """Count the entries that single clusters own, wherever they are stored. They correspond in the order of storage."""
    values, tolerances, owner = entries
    order, sizes = owner.argsort(stable=True)[int((owner == SHARED).sum()) :], _sizes(owner, n_components)
    if (sizes != sizes[0]).any():
        return (values[order].abs() > tolerances[order]).sum()
    values, tolerances = (each[order].view(n_components, int(sizes[0])) for each in (values, tolerances))
    return free_entries(values, 0, tolerances, tolerances).sum()


def _sizes(owner: Tensor, n_components: int) -> Tensor:
    return (owner.flatten() == torch.arange(n_components, device=owner.device)[:, None]).sum(1)


def _is_first_axis(owner: Tensor) -> bool:
    """Return whether nothing speaks against the clusters' being on the first axis."""
    return bool(((owner == _along_first_axis(owner)) | (owner == SHARED)).all())


def _along_first_axis(like: Tensor) -> Tensor:
    return torch.arange(len(like), device=like.device).view(-1, *[1] * (like.ndim - 1)).expand_as(like)


class Layout(NamedTuple):
    """What gradients show of a model's parameters.

    Attributes:
        in_density: The `owners` of those that the components read.
        in_weights: The same for `log_weights`.
        doubled: Each baseline that all clusters share, with the parameter whose common level it repeats.
    """

    in_density: Parameters
    in_weights: Parameters
    doubled: list[tuple[str, str]]


_LAYOUTS: WeakKeyDictionary[Any, tuple[Any, Layout]] = WeakKeyDictionary()


def layout_of(model: Any) -> Layout:
    """Return a model's layout. It is found once."""
    shapes = {name: value.shape for name, value in stored_parameters(model).items()}
    if model not in _LAYOUTS or _LAYOUTS[model][0] != shapes:
        _LAYOUTS[model] = shapes, _found_layout(model)
    return _LAYOUTS[model][1]


def _found_layout(model: Any) -> Layout:
    if (found := owners(model)) is None:
        found = {name: torch.full_like(own, SHARED, dtype=torch.long) for name, own in stored_parameters(model).items()}
    found = {name: own for name, own in found.items() if "logits" not in name.split(".")}
    by_cluster = [name for name in model.cluster_parameters() if name in found]
    # With one cluster no gradient tells a baseline from the cluster's own value, and each pair is taken only once.
    pairs = [
        (shared, own)
        for own in by_cluster
        for shared, owner in found.items()
        if owner.numel() == found[own][0].numel() and (shared not in by_cluster or shared < own)
    ]
    in_weights = owners(model, of_weights=True) if has_own_weights(model) else None
    return Layout(found, in_weights or {}, baselines(model, pairs) if pairs else [])
