"""Grids of strengths, derived from the data for any penalty."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..models import DiagonalMixture, Mixture, PrecisionMixture
from ..penalties import Penalty
from ..penalties.batch import PenaltyBatch
from .descent import nearest
from .hartigan import memberships
from .rows import Rows
from .starts import neutral_parameters


@torch.no_grad()
def strength_grid(model: Mixture, rows: Rows, partitions: Tensor, name: str, size: int) -> list[float]:
    """Return `size` falling strengths for the penalty on the parameter `name`.

    They run from one that erases the estimates of the (S, m) starting partitions to one that leaves the
    typical coordinate alive. The last is 0, except where a precision matrix would then be singular.
    """
    penalty = model.penalties()[name]
    assert penalty is not None
    target, steps = (part.double() for part in _estimates(model, rows, partitions, name))
    sizes = target.abs()
    if not sizes.any():
        return [1.0]
    top = _least(lambda s: _shrunk(penalty, s, target, steps).amax() <= 0.01 * sizes.amax())
    low = _least(lambda s: (_shrunk(penalty, s, target, steps) / sizes)[sizes > 0].median() <= 0.3)
    low = min(max(low, top / 1e4), top / 10)
    with_zero = name != "precisions" and size > 2
    count = size - with_zero
    return [top * (low / top) ** (index / max(count - 1, 1)) for index in range(count)] + [0.0] * with_zero


def _estimates(model: Mixture, rows: Rows, partitions: Tensor, name: str) -> tuple[Tensor, Tensor]:
    """Return unpenalized estimates and the inverse curvature about the model without clusters."""
    sample, variances = rows.sample, model.reference_variances
    partitions = partitions[: 1 if name in ("precisions", "loadings") else 4]
    members = memberships(partitions, model.n_components, sample.x.dtype)
    counts = members.sum(-1, keepdim=True).clamp_min(1)
    sizes, averages = counts * (rows.weight / len(sample)), members @ sample.x / counts
    if name == "means":
        return averages, variances / sizes
    if isinstance(model, DiagonalMixture):
        spreads = members @ sample.squares / counts
        if model.shared:
            within = (sizes * (spreads - averages.square())).sum(1, keepdim=True) / rows.weight
            return within - 1, 2 / sizes.sum(1, keepdim=True)
        return spreads - 1, 2 / sizes
    if isinstance(model, PrecisionMixture):
        residuals = sample.x - members[0].T @ averages[0]
        shares = members.sum(1, keepdim=True) if model.shared else members
        scatter = (residuals.T * shares[:, :, None]) @ residuals / shares.sum(-1)[..., None, None]
        outer = variances * variances[:, None]
        weight = shares.sum(-1).clamp_min(1)[..., None, None] * (rows.weight / len(sample))
        return (scatter.nan_to_num().triu(1) + scatter.nan_to_num().tril(-1)) / outer, 2 / (weight * outer)
    return neutral_parameters(model, sample, partitions)[name], (variances / rows.weight)[None, None]


def _shrunk(penalty: Penalty, strength: float, target: Tensor, steps: Tensor) -> Tensor:
    batch = PenaltyBatch(penalty, target.new_full((len(target),), strength))
    return nearest(target, steps.expand_as(target), target, batch, 1e-6).abs()


def _least(holds: Callable[[float], Tensor]) -> float:
    """Return, to 2%, the least strength at which `holds`. Zero counts as one that does not."""
    lower, upper = -100.0, 100.0
    for _ in range(13):
        middle = (lower + upper) / 2
        lower, upper = (lower, middle) if holds(2**middle) else (middle, upper)
    if upper == 100:
        raise ValueError(
            "No strength of this penalty shrinks the parameter to zero, so no grid can be derived. Give "
            "mean_strengths or covariance_strengths."
        )
    return 2**upper


def around(center: float, grid: list[float]) -> list[float]:
    """Return `center` and two strengths on each side, at a third of the grid's spacing."""
    positive = [value for value in grid if value > 0]
    if len(positive) < 2 or center == 0:
        return [center]
    ratio = (positive[0] / positive[1]) ** (1 / 3)
    return [center * ratio**offset for offset in range(-2, 3)]
