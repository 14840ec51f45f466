"""The selected features of any mixture, judged by what its density does with them."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .._warnings import warn
from . import inputs
from .checks import CollectedChecks
from .components import checked_components, component_log_probs
from .exponential import cells_of
from .freedom import INEXACT_ZERO, layout_of, zero_tolerance
from .probes import FEWEST_ROWS, MOST_CELLS, REFUSALS, probe
from .randomness import noise_like, seeded_globally
from .substitution import stored_parameters
from .terms import has_separable_penalty

EXACT_ZERO = 1e-7
"""A feature must move the log odds of two clusters by more than this, in float64 and under exact proximal maps."""

N_DRAWS = 512
"""The draws from each cluster that stand in for moments which a density does not state."""

_UNTOLD = (
    "Which features set the clusters of {name} apart cannot be told from its density, since {cause}. The support holds "
    "{rule}. Give its distribution a finite mean and variance, or override support()."
)


def feature_axis(value: Tensor, n_components: int, n_features: int) -> int | None:
    """Return the axis of the features, if `value` has an entry for each cluster and feature, clusters first."""
    if value.ndim < 2 or len(value) != n_components:
        return None
    return next((axis for axis in range(1, value.ndim) if value.shape[axis] == n_features), None)


def selects(model: Any, name: str) -> bool:
    """Return whether a penalty on this stored parameter chooses among features: whether each cluster has values of its
    own there, more than one or one for each feature."""
    if feature_axis(value := stored_parameters(model)[name], model.n_components, model.n_features):
        return True
    owner = layout_of(model).in_density.get(name)
    is_by_cluster = owner is not None and (name in model.cluster_parameters() or bool((owner > 0).any()))
    return is_by_cluster and value.numel() > model.n_components


def differs_by_feature(model: Any, names: list[str]) -> Tensor:
    """Return (p,) booleans: whether the clusters differ anywhere in a feature's slice of these (K, ...) parameters."""
    selected, values = model._like().new_zeros(model.n_features, dtype=torch.bool), model.current()
    for name in names:
        value = values[name].detach()
        if axis := feature_axis(value, model.n_components, model.n_features):
            differs = value.amax(0) - value.amin(0) > zero_tolerance(model, name, value)
            selected = selected | differs.movedim(axis - 1, 0).reshape(model.n_features, -1).any(1)
    return selected


@torch.inference_mode(False)
@torch.no_grad()
def selected_features(model: Any) -> Tensor:
    """Return (p,) booleans: whether a feature's distribution differs between clusters."""
    if model.n_components == 1:
        return model._like().new_zeros(model.n_features, dtype=torch.bool)
    is_exact = has_separable_penalty(model) and all(each.has_prox for each in model._active().values())
    tolerance = EXACT_ZERO if is_exact and model._like().dtype == torch.float64 else INEXACT_ZERO
    exact, x = probe(model)
    components = checked_components(exact) if exact._is_by_components else None
    matters, cause = torch.ones_like(x[0], dtype=torch.bool), "no rows could be found to try it on"
    with suppress(*REFUSALS), CollectedChecks():
        if (cells := cells_of(components)) is not None:
            return _differs(cells.log_prob(x[:, None]), tolerance)
        matters, is_coupled = _moves_odds(exact, x, tolerance, hasattr(components, "total_count"))
        if not (matters & is_coupled).any():
            return matters
        cause = "it couples them"
        # Noise moves the odds too, when it is correlated with a feature that differs, or shares a heavy tail with it.
        own = matters & (~is_coupled | _moments_differ(exact, components, tolerance))
        return own if own.any() else matters
    by_shape = differs_by_feature(model, [name for name in model.current() if name != "logits"]) & matters
    rule = "those whose own parameters differ" if by_shape.any() else "every feature that may change a membership"
    warn(_UNTOLD.format(name=type(model).__name__, cause=cause, rule=rule), stacklevel=2)
    return by_shape if by_shape.any() else matters


def _differs(values: Tensor, tolerance: Tensor | float) -> Tensor:
    """Return (p,) booleans from (..., K, p) values. Two infinite values are equal."""
    return (values.amax(-2) - values.amin(-2) > tolerance).reshape(-1, values.shape[-1]).any(0)


def _moves_odds(model: Any, x: Tensor, tolerance: float, has_total: bool) -> tuple[Tensor, Tensor]:
    """Return (p,) whether a feature moves the clusters' log odds, and whether its effect depends on other features."""
    contrasts = noise_like(x.new_empty(len(x), model.n_components))
    contrasts -= contrasts.mean(1, keepdim=True)
    odds, own = _slopes(model, x, contrasts, contrasts.abs())
    if has_total:  # What all features add to the odds alike is a function of the rows' totals.
        return ((odds - _commonest(odds, tolerance)).abs() > tolerance).any(0), torch.zeros_like(x[0], dtype=torch.bool)
    units, kept = x.std(0).clamp_min(x.abs().mean(0) * tolerance), noise_like(x) > 0
    units = torch.where(units > 0, units, 1.0)
    (mixed,) = _slopes(model, torch.where(kept, x, x.roll(1, 0)), contrasts.abs())
    is_coupled = (((mixed - own).abs() * units > tolerance * (1 + own.abs() * units)) & kept).any(0)
    matters = (odds.abs() * units > tolerance).any(0)
    if len(blind := (~(own.abs() > 0).any(0)).nonzero()[:, 0]):
        matters[blind] = _swaps_move_odds(model, x, blind, tolerance)
    return matters, is_coupled


@torch.enable_grad()
def _slopes(model: Any, x: Tensor, *weights: Tensor) -> list[Tensor]:
    """Return the (m, p) derivatives, in the rows, of sums of the clusters' log densities under (m, K) weights."""
    densities = component_log_probs(model, x := x.clone().requires_grad_())
    if not (usable := densities.isfinite().all(1, keepdim=True)).any():
        raise ValueError("No row has a finite density.")
    densities = densities + 0 * x[:, :1]
    return [torch.autograd.grad(densities, x, own * usable, True)[0].nan_to_num(0.0, 0.0, 0.0) for own in weights]


def _swaps_move_odds(model: Any, x: Tensor, features: Tensor, tolerance: float) -> Tensor:
    """Try other values in each of the features that have no derivative, such as categories: other rows', 0 and 1."""
    model, x = inputs.part_of(model, slice(FEWEST_ROWS)), x[:FEWEST_ROWS]
    others, found = x.roll(1, 0), []
    others[0], others[1] = x[0] == 0, x[1] != 1
    before = component_log_probs(model, x)
    for some in features.split(max(4 * MOST_CELLS // (x.numel() * model.n_components), 1)):
        rows = torch.where(some[:, None, None] == torch.arange(x.shape[1], device=x.device), others, x)
        changes = component_log_probs(*inputs.flattened(model, rows)).view(len(some), *before.shape) - before
        found.append(_differs(changes.permute(1, 2, 0), tolerance))
    return torch.cat(found)


def _commonest(values: Tensor, tolerance: float) -> Tensor:
    """Return the (m, 1) value that most entries of each row have, or 0 where no two are equal."""
    ordered = values.sort(1).values
    ends = torch.searchsorted(ordered, ordered + tolerance, right=True)
    counts, places = (ends - torch.arange(values.shape[1], device=values.device)).max(1, keepdim=True)
    return ordered.gather(1, places) * (counts > 1)


def _moments_differ(model: Any, components: Any, tolerance: float) -> Tensor:
    """Return (p,) whether the clusters differ in a feature's mean, its variance or its stated covariances."""
    means, variances = (each.expand(*each.shape[:-2], model.n_components, -1) for each in model._row_moments())
    if not (means + variances).isfinite().all():
        raise ValueError("The moments are not finite.")
    deviations = variances.sqrt()
    unit = deviations.mean(-2, keepdim=True)
    differs = _differs(means / unit, tolerance) | _differs(deviations / unit, tolerance)
    root = getattr(components, "cov_factor" if hasattr(components, "cov_factor") else "scale_tril", None)
    if root is None:
        return differs
    root = root / unit[..., None]
    return differs | _differs((root @ (root.mT @ noise_like(root.new_empty(root.shape[-2], 1))))[..., 0], tolerance)


def importance(model: Any) -> Tensor:
    """Return (p,) weights: how far the clusters' means, or else their deviations, lie apart; 0 off the support."""
    support = model.support()
    try:
        means, variances = inputs.typical(model)._row_moments()
    except NotImplementedError:
        means, variances = _drawn_moments(model)
    weights = model.weights[:, None]
    spreads = [
        (weights * (each - (weights * each).sum(-2, True)).square()).sum(-2) for each in (means, variances.sqrt())
    ]
    shares = torch.maximum(*spreads) / (spreads[0] + (weights * variances).sum(-2))
    shares = shares.reshape(-1, model.n_features).nanmean(0)
    if (support & shares.isnan()).any():
        message = f"{type(model).__name__} has no finite moments and no draws, so its selected features all weigh 1."
        warn(message, stacklevel=2)
    return torch.where(support, shares.nan_to_num(1.0), 0).sqrt()


def _drawn_moments(model: Any) -> tuple[Tensor, Tensor]:
    """Return the (K, p) means and variances of draws, or NaN if there can be none."""
    model, like = inputs.typical(model), model._like()
    rows = inputs.part_of(model, torch.arange(N_DRAWS, device=like.device) % max(inputs.n_bound(model), 1))
    draws = []
    with suppress(NotImplementedError):
        for cluster in range(model.n_components):
            with seeded_globally(0, like.device):
                draws.append(rows.draw_given(torch.full((N_DRAWS,), cluster, device=like.device), None).to(like))
        return torch.stack(draws).mean(1), torch.stack(draws).var(1)
    return (unknown := like.new_full((model.n_components, model.n_features), torch.nan)), unknown
