"""A user's own statistic, against rotations of the data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..runtime import Randomness, seeded_draws, task_budget
from .decomposition import Decomposition
from .null import random_frames, with_random_signs
from .sigclust import Outcome, observed_split

_CONSTANT = 1e-5
"""Draws that differ by less than this share of their size differ only by the rounding of float32 frames."""


@torch.no_grad()
def custom_test(
    data: Decomposition,
    statistic: Callable[[Tensor], Any],
    n_sim: int,
    generator: torch.Generator,
    progress: bool | None = False,
    distributed: bool = False,
) -> Outcome:
    """Test (n, p) rows by a function from (B, n, p) data sets to (B,) numbers, of which lower ones are clearer.

    The data sets are what the design leaves, plus the features' means, in the dtype of the rows. Each draw has the
    data's features, means and covariance, so the function may look at single features.
    """
    x, design, frame = data.rows, data.design, data.frame()[0]
    residuals = design.residuals(data.x)
    loadings, means = (frame.T @ residuals).to(x.dtype), x.mean(0)

    def simulate(count: int, own: Randomness) -> Tensor:
        frames = with_random_signs(random_frames(design, len(loadings), count, own), own)
        return _evaluate(statistic, (frames.to(x.dtype) @ loadings).add_(means))

    observed = float(_evaluate(statistic, (residuals.to(x.dtype) + means)[None]))
    draws = seeded_draws(
        simulate, n_sim, task_budget(x.device) // x.numel(), generator, "SigClust", progress, distributed
    )
    if draws.std() <= _CONSTANT * draws.abs().mean() and abs(observed - draws.mean()) <= _CONSTANT * abs(observed):
        raise ValueError(
            "The statistic is the same for the data and for every rotation, so it tests nothing. Rotations keep the "
            "means and the covariance: use a statistic that depends on more."
        )
    return Outcome(observed, draws, observed_split(residuals, generator), float(draws.std()))


def _evaluate(statistic: Callable[[Tensor], Any], batch: Tensor) -> Tensor:
    returned, wanted = statistic(batch), f"statistic must return one number for each data set in {tuple(batch.shape)}"
    try:
        values = torch.as_tensor(returned, dtype=torch.float64, device=batch.device).detach()
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{wanted}, and returned a {type(returned).__name__}.") from None
    if values.shape != (len(batch),):
        raise ValueError(f"{wanted}, and returned the shape {tuple(values.shape)}. Keep the first dimension alone.")
    if not values.isfinite().all():
        raise ValueError(
            "statistic returned NaN or an infinity. Make it finite for any real values, negative ones too."
        )
    return values
