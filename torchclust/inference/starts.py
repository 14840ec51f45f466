"""Starting partitions, and the parameters that they imply."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..models import Chunk, FactorMixture, Mixture, Statistics
from ..models.factor import principal_components
from ..models.statistics import Parameters
from .hartigan import Geometry, best_start, canonical, first_occurrences, hartigan, memberships, seed_labels
from .msteps import UNPENALIZED, Penalties, maximize
from .partition.matching import matched

STRATEGIES = ("auto", "kmeans", "random")


def leading_scores(x: Tensor, count: int) -> Tensor:
    """Return the (n, count) leading principal-component scores, padded with zeros if there are fewer."""
    scores = principal_components(x.double() - x.double().mean(0))[0][:, :count]
    return torch.nn.functional.pad(scores / scores.abs().amax().clamp_min(1e-300), (0, count - scores.shape[1]))


def starting_partitions(
    sample: Chunk, n_clusters: int, strategy: str, n_init: int, generator: torch.Generator
) -> Tensor:
    """Return at most `n_init` distinct (S, n) partitions of the sample.

    `"auto"` runs k-means on several views. The leading components of x show shifts in the means, and
    those of |x| and x**2, and the rows' lengths, show clusters that differ only in their spread.
    """
    x = sample.x.double()
    if n_clusters == 1:
        return torch.zeros(1, len(x), dtype=torch.long, device=x.device)
    if strategy == "random":
        ranks = x.new_empty(n_init, len(x)).uniform_(generator=generator).argsort(1)
        return distinct(ranks % n_clusters, sample, n_clusters)
    geometry = Geometry.of((x - x.mean(0))[None])
    labels, between = hartigan(geometry, seed_labels(geometry, n_clusters, max(n_init, 10), generator), n_clusters)
    plain = labels[0, between[0].argsort(descending=True, stable=True)]
    if strategy == "kmeans":
        return distinct(plain, sample, n_clusters)[:n_init]
    width = n_clusters + 1
    shifts, sizes, squares = (leading_scores(view, width) for view in (x, x.abs(), x.square()))
    lengths = leading_scores(x.square().sum(1, keepdim=True), width)
    fewest = torch.arange(width, device=x.device) < n_clusters - 1
    views = torch.stack([shifts * fewest, sizes * fewest, squares * fewest, lengths, shifts, sizes, squares])
    geometry = Geometry.of(views)
    found = best_start(*hartigan(geometry, seed_labels(geometry, n_clusters, 8, generator), n_clusters))[0]
    # Outliers can take a cluster each in every k-means start. Equal slices of a component cannot collapse.
    slices = shifts[:, 0].argsort(stable=True).argsort() * n_clusters // len(x)
    ordered = [plain[:1], found[:4], slices[None], found[4:], plain[1:]]
    return distinct(torch.cat([*_around_known(sample, n_clusters), *ordered]), sample, n_clusters)[:n_init]


def _around_known(sample: Chunk, n_clusters: int) -> list[Tensor]:
    """Give each row to the nearest labelled class, if every cluster has one."""
    if sample.labels is None:
        return []
    members = memberships(sample.labels, n_clusters, sample.x.dtype)
    if not members.any(1).all():
        return []
    return [torch.cdist(members @ sample.x / members.sum(1, keepdim=True), sample.x).argmin(0)[None]]


def distinct(partitions: Tensor, sample: Chunk, n_clusters: int) -> Tensor:
    """Renumber (S, n) partitions, to agree with the known labels if there are any, and drop repeats."""
    partitions = canonical(partitions, n_clusters)
    if sample.labels is not None:
        known = memberships(sample.labels, n_clusters, sample.x.dtype)
        partitions = torch.where(sample.labels >= 0, sample.labels, matched(partitions, known))
    return partitions[first_occurrences(partitions)]


def neutral_parameters(model: Mixture, sample: Chunk, partitions: Tensor) -> Parameters:
    """Return (S, ...) parameters with the data's own variances; a factor model's loadings suit each partition."""
    count, variances = len(partitions), model.reference_variances
    parameters = {name: value.new_zeros(count, *value.shape) for name, value in model.current().items()}
    if "precisions" in parameters:
        parameters["precisions"] += torch.diag(1 / variances)
    if isinstance(model, FactorMixture):
        parameters["departures"] += variances.log()
        members = memberships(partitions, model.n_components, sample.x.dtype)
        for loadings, own in zip(parameters["loadings"], members):
            residuals = sample.x - own.T @ (own @ sample.x / own.sum(1, keepdim=True).clamp_min(1))
            scores, squares = principal_components(residuals / variances.sqrt())
            directions = (scores / (squares * len(sample)).sqrt().clamp_min(1e-30))[:, : model.n_factors]
            loadings[: directions.shape[1]] = directions.T @ residuals
    return parameters


def initial_parameters(
    model: Mixture,
    neutral: Parameters,
    statistics: Callable[[Parameters], Statistics],
    penalties: Penalties,
    tolerance: float,
    copies: int = 1,
) -> Parameters:
    """Return the parameters that partitions imply, given a function from parameters to their statistics.

    The means are not shrunk yet: a threshold that is set by the pooled variances would erase differences
    that survive once the variances within clusters are known. The result holds the S starts `copies` times,
    once for each strength, and they share the work that no penalty enters.
    """
    parameters, own = neutral, statistics(neutral)
    if "precisions" in neutral:
        penalties = Penalties(UNPENALIZED.means, penalties.covariance)
    else:
        parameters = maximize(model, own, neutral, UNPENALIZED, tolerance)
    if isinstance(model, FactorMixture):
        for _ in range(2):
            parameters = maximize(model, statistics(parameters), parameters, UNPENALIZED, tolerance)
        own = statistics(parameters)
    if copies > 1:
        starts = torch.arange(len(own.counts), device=own.counts.device).repeat(copies)
        parameters, own = {name: value[starts] for name, value in parameters.items()}, own[starts]
    if "precisions" not in neutral and penalties.means.penalty is None and penalties.covariance.penalty is None:
        return parameters
    return maximize(model, own, parameters, penalties, tolerance)
