"""Drawing rows from any mixture's components."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from . import inputs
from .components import checked_components
from .randomness import drawing_from, seeded_globally
from .shortcuts import components_hold

_DRAWS_AT_ONCE = 2**22
"""The most elements that one call of a distribution's `sample` returns."""


def current_components(model: Any) -> Distribution:
    """Return the components, unless a subclass has since given the density another way."""
    components = checked_components(model)
    if not components_hold(type(model)):
        with seeded_globally(0, model._like().device):
            rows = components.sample()
        rows = rows[:, 0] if len(components.batch_shape) == 2 else rows
        expected = components.log_prob(rows[:, None]) + model.mixing_log_probs()
        if not torch.allclose(expected, model.joint_log_prob(rows), 1e-4, 1e-4):
            raise NotImplementedError(
                f"{type(model).__name__} changes the density but not components(), which draws and moments come "
                "from. Define components() to match."
            )
    return components


def draw_rows(model: Any, clusters: Tensor, generator: torch.Generator | None) -> Tensor:
    """Return an (n, p) draw from each of (n,) clusters, at the bound inputs."""
    size, parts = max(_DRAWS_AT_ONCE // (model.n_components * model.n_features), 1), []
    with drawing_from(generator):
        for rows in (slice(start, start + size) for start in range(0, len(clusters), size)):
            components = current_components(inputs.part_of(model, rows))
            try:
                draws = components.sample(clusters[rows].shape if len(components.batch_shape) == 1 else ())
            except NotImplementedError:
                raise NotImplementedError(
                    f"The distribution of {type(model).__name__}.components() has no sample(). Give it one, or "
                    "override draw_given()."
                ) from None
            parts.append(draws.take_along_dim(clusters[rows, None, None], 1)[:, 0])
    return torch.cat(parts)
