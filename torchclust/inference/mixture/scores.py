"""Starts that use the model: k-means on the rows' score vectors under the fit of one cluster.

Raw values show what the model already explains, such as the rows' depths or their covariates. A row's score is the
direction in which it would pull a cluster of its own, and so shows only what is left.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ...models import Chunk
from ...models.checks import CollectedChecks
from ...models.components import component_log_probs
from ...models.inputs import bound, evenly, for_chunk
from ...models.probes import owners
from ...models.statistics import Parameters, rows_of
from ...penalties.batching import try_vmap
from ..data.rows import Rows
from ..runtime import spans, task_budget
from .partitions import by_turns, partitions_of_raw_values
from .starts import Starts
from .state import select

MOST_SCORES = 2**24
"""The most numbers in all rows' scores. Beyond that, parameters are taken at even steps."""


def score_vectors(model: Any, parameters: Parameters, sample: Chunk) -> Tensor | None:
    """Return the (m, w) gradients of the first cluster's log density of each row, in the entries that it has to itself.

    The answer is None if it has none.
    """
    owned = {name: (own == 0).flatten() for name, own in (owners(model) or {}).items() if "logits" not in name}
    places = {name: own.nonzero()[:, 0] for name, own in owned.items() if own.any()}
    if not places:
        return None
    most = MOST_SCORES // len(sample) // len(places)
    places = {name: own[evenly(len(own), most, own.device)] for name, own in places.items()}
    view = for_chunk(model, sample)

    def density(values: Parameters, row: Tensor, given: Parameters) -> Tensor:
        own = bound(view.with_values(parameters | values), rows_of(given, None), sample.observed is None)
        with CollectedChecks():
            return component_log_probs(own, row[None])[0, 0]

    def score(row: Tensor, given: Parameters) -> Tensor:
        slopes = torch.func.grad(density)({name: parameters[name] for name in places}, row, given)
        return torch.cat([slopes[name].flatten()[own] for name, own in places.items()])

    x, given, parts = sample.with_nan(), view.chunk(sample.x[:0]).given or {}, []
    for some in spans(len(x), task_budget(x.device) // 8 // sum(value.numel() for value in parameters.values())):
        if (found := try_vmap(score, x[some], rows_of(given, some))) is None:
            return None
        parts.append(found)
    return torch.cat(parts).nan_to_num(0.0, 0.0, 0.0)


def one_cluster(rows: Rows) -> Tensor:
    """Return the (1, m) partition that puts all of `rows.sample` in the first cluster."""
    return rows.sample.x.new_zeros(1, len(rows.sample), dtype=torch.long)


class ScoreStarts(Starts):
    """For a density that takes inputs or couples its features, so that distances between raw rows may mislead."""

    @torch.no_grad()
    def _evidence(self, rows: Rows) -> Tensor:
        scores = score_vectors(self.model, self._pooled_parameters(rows), rows.sample)
        return super()._evidence(rows) if scores is None else scores

    def _pooled_parameters(self, rows: Rows) -> Parameters:
        return select(self.neutral_parameters(rows, one_cluster(rows)), 0)

    def starting_partitions(self, rows: Rows, found: Tensor, generator: torch.Generator) -> Tensor:
        size, count = self.model.n_components, max(len(found), 10)
        scores = Chunk(self._evidence(rows), labels=rows.sample.labels)
        own = partitions_of_raw_values(scores, size, "auto", count, generator)
        if not self.model.input_names():
            return by_turns([found, own], rows.sample, size)
        lists = [own[::2], own[1::2], found]
        if scores.x.shape[1] > 2 * self.model.n_features:  # As in a regression, a row then shows little of its cluster.
            lists.append(partitions_of_raw_values(scores, size, "random", count, generator))
        return by_turns(lists, rows.sample, size)
