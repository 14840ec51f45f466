"""What is computed from a mixture's posterior draws. Nothing here needs Pyro."""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.stats import entropy
from torch import Tensor

from ...models import BaseMixture, Chunk
from ...models.inputs import check_present, part_of
from ...models.shortcuts import density_of_rows
from ...models.statistics import Parameters
from ..data.rows import Rows
from ..mixture.state import members_of, stack
from ..mixture.steps import Steps

MOMENTS = ("means", "variances")

DEVIATIONS_PER_UNIT = 10
"""On standardized data a posterior standard deviation is about a tenth, and the samplers are tuned for that."""


@torch.no_grad()
def sampling_units(model: BaseMixture, chunk: Chunk) -> Parameters:
    """Return a unit for each coordinate in which its posterior is about as wide as on standardized data."""
    objective = Steps(model).objective(model, Rows(chunk))
    # Where the rows say little, the prior sets the width, which is taken to be the value's own size.
    return {
        name: DEVIATIONS_PER_UNIT * variances.sqrt().minimum(1 + objective.state.parameters[name].abs())[0]
        for name, variances in objective.step_sizes(objective.start).items()
    }


def _memberships(model: BaseMixture, draw: Parameters | None, chunk: Chunk) -> Tensor:
    return density_of_rows(model.with_values(draw))(chunk).softmax(0)


@torch.no_grad()
def undo_label_switching(model: BaseMixture, draws: Parameters, chunk: Chunk) -> Parameters:
    """Renumber each of (S, ...) draws' clusters so that its memberships overlap most with the model's own.

    A draw is left alone if its clusters are not interchangeable, as when they differ in a buffer.
    """
    reference, own, relabelled = _memberships(model, None, chunk), model.cluster_parameters(), []
    for draw in members_of(draws):
        shares = _memberships(model, draw, chunk)
        order = linear_sum_assignment(-(reference @ shares.T).cpu().numpy())[1].tolist()
        if order != sorted(order):
            moved = {name: value[order] if name in own else value for name, value in draw.items()}
            before, after = (_memberships(model, each, chunk.unlabelled()) for each in (draw, moved))
            draw = moved if torch.allclose(before[order], after, atol=torch.finfo(after.dtype).eps ** 0.25) else draw
        relabelled.append(draw)
    return stack(relabelled)


@torch.no_grad()
def mean_memberships(model: BaseMixture, draws: Parameters, chunk: Chunk) -> Tensor:
    """Return the (n, K) membership probabilities, averaged over the draws."""
    members = members_of(draws)
    return sum((_memberships(model, draw, chunk).double() for draw in members), chunk.x.new_zeros(())).T / len(members)


@torch.no_grad()
def moments_by_draw(model: BaseMixture, draws: Parameters) -> Parameters:
    """Return (S, K) `weights`, and (S, K, p) `means` and `variances` if the model's density has finite ones."""
    models = [model.with_values(draw) for draw in members_of(draws)]
    found = {"weights": torch.stack([each.weights for each in models])}
    try:
        means, variances = (torch.stack(part) for part in zip(*(each.moments() for each in models)))
    except NotImplementedError:
        return found
    return found | {name: each for name, each in zip(MOMENTS, (means, variances)) if each.isfinite().all()}


def monitored(moments: Parameters, parameters: Parameters) -> Tensor:
    """Return the (S, m) quantities by which chains are judged: the moments if there are any, else the parameters.

    Those that never vary are constants of the model, and are left out, unless the chains never moved at all.
    """
    others = [value for name, value in moments.items() if name != "weights"] or list(parameters.values())
    columns = torch.cat([moments["weights"][:, 1:], *(value.reshape(len(value), -1) for value in others)], 1)
    varies = columns.amax(0) > columns.amin(0)
    return columns[:, varies] if varies.any() else columns


def effect_sizes(weights: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return (S, p) the larger range over clusters: of the means in pooled deviations, or of the log deviations."""
    variances = np.maximum(variances, np.finfo(float).tiny)
    pooled = np.einsum("sk,skp->sp", weights, variances) ** 0.5
    return np.maximum(np.ptp(means, axis=1) / pooled, np.ptp(np.log(variances), axis=1) / 2)


def could_be_noise(draws: dict[str, np.ndarray], chunk: Chunk) -> bool:
    """Return whether the clusters' differences fail to pay for having divided the rows, as in the extended ICL.

    Each feature brings the deviance of its clusters' means and variances, less BIC's charge and one for picking it.
    Dividing the unlabelled rows costs their entropy. Clusters that were cut from noise gain much less than that.
    """
    if not draws.keys() >= set(MOMENTS) or (size := draws["weights"].shape[1]) == 1:
        return False
    weights, means, variances = (draws[name].mean(0) for name in ("weights", *MOMENTS))
    ones, variances = chunk.x.new_ones(len(chunk)), np.maximum(variances, np.finfo(float).tiny)
    n_rows = float(chunk.total(ones))
    n_free = n_rows if chunk.labels is None else float(chunk.total(ones * (chunk.labels < 0)))
    whole = weights @ (variances + (means - weights @ means) ** 2)
    gains = n_rows * (np.log(whole) - weights @ np.log(variances)) - (size - 1) * np.log(n_rows) - np.log(len(whole))
    return bool(gains.clip(0).sum() < 2 * n_free * entropy(weights))


@torch.no_grad()
def predictive_rows(model: BaseMixture, draws: Parameters, count: int, generator: torch.Generator) -> list[Tensor]:
    """Return (count, p) rows and their clusters, each from a draw of its own."""
    check_present(model, count)
    members = members_of(draws)
    picks = torch.randint(len(members), (count,), generator=generator, device=generator.device)
    order, sizes = picks.argsort(stable=True), picks.bincount().tolist()
    parts = [
        part_of(model, rows).draw(member, len(rows), generator)
        for member, rows in zip(members, order.split(sizes))
        if len(rows)
    ]
    return [torch.cat(part)[order.argsort()] for part in zip(*parts)]
