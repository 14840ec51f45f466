"""Rows on which to try a density, and what its gradients there say about its parameters."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from . import inputs
from .checks import CollectedChecks
from .components import component_log_probs, support_of
from .missing import possible_value
from .randomness import noise_like, seeded_globally
from .statistics import Parameters, rows_of
from .substitution import copy_in, stored_parameters

FEWEST_ROWS, MOST_CELLS = 8, 2**18
"""A density is tried on so many rows. With inputs it gets more, up to the second number of cells in all clusters."""

NUDGE = 1e-3
"""Gradients are taken this far from the parameters' values, so that no zero among them hides another parameter."""

REFUSALS = (ValueError, RuntimeError, IndexError)
"""What a density may raise at values that it was not written for."""

_PROPORTIONAL = 1e-6
"""Products of float64 gradients that agree to this share are equal."""

SHARED = -1
"""The owner of an entry that no single cluster has to itself."""


@torch.no_grad()
def probe(model: Any) -> tuple[Any, Tensor]:
    """Return the model in float64, bound to the inputs of a few rows, and (m, p) values that those rows could have."""
    model, like = inputs.typical(model), model._like()
    model, count = model if like.dtype == torch.float64 else copy_in(torch.float64, model), FEWEST_ROWS
    if model._given:
        most = max(MOST_CELLS // (model.n_components * model.n_features), FEWEST_ROWS)
        count = min(max(inputs.n_bound(model), count), most)
        places = (torch.arange(count, device=like.device) * inputs.n_bound(model)) // count
        model = inputs.bound(model, inputs.converted(rows_of(model._given, places), torch.float64))
    with suppress(*REFUSALS), seeded_globally(0, like.device):
        return model, model.draw_given(torch.arange(count, device=like.device) % model.n_components, None).double()
    noise, support = noise_like(like.new_empty(count, 1, model.n_features, dtype=torch.float64)), support_of(model)
    steps = noise > 0 if support is not None and support.is_discrete else noise.tanh() / 4
    return model, (possible_value(support, noise) + steps)[:, 0]


def nudged(model: Any) -> Parameters:
    """Return copies of the parameters, a little off their values, that require gradients."""
    found = {}
    for name, value in stored_parameters(model).items():
        value = value.detach().clone()
        if not model.constraint(name).get("positive_definite"):
            value += NUDGE * noise_like(value).abs() * torch.where(value == 0, 1.0, value)
        found[name] = value.requires_grad_()
    return found


@torch.inference_mode(False)
@torch.enable_grad()
def owners(model: Any, of_weights: bool = False) -> Parameters | None:
    """Return, for each parameter that the components depend on, the one cluster that each of its entries acts on.

    With `of_weights` it is the same for `log_weights`. The answer is None if gradients cannot show it.
    """
    model, x = probe(model)
    values = nudged(model)
    view = model.with_values(values)
    with suppress(*REFUSALS), CollectedChecks():
        if of_weights:
            return _owners(view.log_weights(**inputs.arguments_of(view, "log_weights")), values)
        return _owners(component_log_probs(view, x), values)
    return None


@torch.inference_mode(False)
@torch.enable_grad()
def baselines(model: Any, pairs: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """Return those pairs of a shared (...) parameter and a (K, ...) one in which moving an entry of the first does the
    same as moving all clusters' entries of the second. Their gradients are then in proportion, on any rows."""
    model, x = probe(model)
    values, found = nudged(model), []
    with suppress(*REFUSALS), CollectedChecks():
        densities = component_log_probs(model.with_values(values), x)
        first, second = (_weighted(densities, values, seed)(densities.new_ones(())) for seed in (0, 1))
        for shared, own in pairs:
            left, right = (
                one[shared].flatten() * other[own].sum(0).flatten() for one, other in ((first, second), (second, first))
            )
            if left.any() and torch.allclose(left, right, _PROPORTIONAL, _PROPORTIONAL**2 * float(left.abs().amax())):
                found.append((shared, own))
    return found


def _owners(by_cluster: Tensor, values: Parameters) -> Parameters | None:
    """Each bit of a cluster's number halves the clusters. An entry that one cluster owns acts on one half each time."""
    clusters, weighted = torch.arange(by_cluster.shape[-1], device=by_cluster.device), _weighted(by_cluster, values)
    found: Parameters = {}
    for bit in range(max((len(clusters) - 1).bit_length(), 1)):
        low, high = (weighted(clusters // 2**bit % 2 == side) for side in (0, 1))
        for name in low:
            if not (low[name] + high[name]).isfinite().all():
                return None
            earlier, is_high = found.get(name, 0), high[name] != 0
            is_owned = ((low[name] != 0) != is_high) & (earlier != SHARED)
            found[name] = torch.where(is_owned, earlier + is_high * 2**bit, SHARED)
    return found


def _weighted(by_cluster: Tensor, values: Parameters, seed: int = 0) -> Callable[[Tensor], Parameters]:
    """Return a function from a (K,) mask to the gradients of a random sum of those clusters' (..., K) terms."""
    weights = noise_like(by_cluster, seed) * by_cluster.isfinite()

    def gradients(mask: Tensor) -> Parameters:
        found = torch.autograd.grad(by_cluster, list(values.values()), weights * mask, True, allow_unused=True)
        return {name: own for name, own in zip(values, found) if own is not None}

    return gradients


@torch.inference_mode(False)
@torch.enable_grad()
def saddled(model: Any, x: Tensor) -> tuple[list[str], list[str]]:
    """Return the free parameters that gradient steps on (n, p) rows would never move from their present values, and
    those in which such steps would keep two slices equal, as they do the columns of loadings that start alike."""
    own, near = stored_parameters(model), nudged(model)
    free = [name for name, value in own.items() if value.requires_grad and value.numel() and not model.constraint(name)]
    x = x.detach().clone()

    def gradients(kept: list[str]) -> Parameters:
        values = near | {name: own[name].detach().clone().requires_grad_() for name in kept}
        joint = model.with_values(values).joint_log_prob(x)
        return _weighted(joint, values)(joint.new_ones(()))

    with suppress(*REFUSALS), CollectedChecks():
        here = gradients(free)
        still = [name for name in free if name in here and not here[name].any()]
        if still:  # Some only wait for the others to move.
            waiting, moved = gradients(still), gradients([])
            still = [name for name in still if not waiting[name].any() and moved[name].any()]
        return still, [name for name in free if name in here and _has_twins(own[name], here[name])]
    return [], []


def _has_twins(value: Tensor, gradient: Tensor) -> bool:
    both = torch.stack([value.detach(), gradient], -1)
    pairs = (both.movedim(axis, 0)[:2] for axis in range(value.ndim) if value.shape[axis] > 1)
    return value.ndim > 1 and any(
        first[..., 1].any() and torch.allclose(first, second, atol=0) for first, second in pairs
    )
