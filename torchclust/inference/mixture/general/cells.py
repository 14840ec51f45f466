"""Any density that factors over features."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ....models import BaseMixture, Chunk
from ....models.inputs import for_chunk
from ....models.missing import log_density
from ....models.statistics import Parameters, remembered
from ...data.rows import Rows
from ...data.stacks import Stack
from ...optim.curvature import gradients_of
from ..members import over_members
from ..misfit import Misfit, OnOwnRows, OnSums
from ..state import Penalties, batch_size, state_of
from ..steps import Responsibilities, Steps
from .newton import NewtonSteps

NEGLIGIBLE = 1e-7
"""An M-step skips rows that make up this share of a cluster together. That costs the objective about its square."""

BLURRED_ROWS, POOLED_ROWS = 16, 256
"""About so many rows stand for all in a start's blur, and in the fit of one cluster."""

FEWEST_KNOTS, MOST_KNOTS, ROWS_PER_KNOT = 12, 24, 8
"""The values per column at which `KnotSteps` evaluate a density."""

PROBED_ROWS = 8
"""The rows on which a density is tried for kinks."""

_LOWEST = -1e30


class CellSteps(NewtonSteps):
    """On a CPU, an M-step visits each cluster's own rows alone. Starts are screened by `KnotSteps`.

    Neither holds for a density that `varies_by_row`, through inputs.
    """

    @torch.enable_grad()
    def __init__(self, model: BaseMixture, few: Chunk, varies_by_row: bool = False) -> None:
        super().__init__(model)
        self._varies_by_row = varies_by_row
        leaves = {name: value[0].requires_grad_() for name, value in state_of(model).parameters.items()}
        total = for_chunk(model.with_values(leaves), few).joint_log_prob(few.with_nan().detach()).sum()
        for name, slope in zip(leaves, gradients_of(total, list(leaves.values()), create_graph=True)):
            if name in self._signs and slope.any():
                self._has_kinks |= not gradients_of(slope, [leaves[name]], weights=self._signs[name][0])[0].any()

    def _misfit(self, rows: Rows, shares: Tensor | None, n_members: int) -> Misfit:
        # Finding those rows would make a GPU's host wait, and a stream's rows cannot be picked.
        if shares is None or rows.is_streamed or isinstance(rows, Stack) or not shares.is_cpu or self._varies_by_row:
            return super()._misfit(rows, shares, n_members)
        return OnOwnRows.of(rows, shares, NEGLIGIBLE, partial(self._on_own_rows, rows.head))

    def _on_own_rows(self, whole: Chunk, parameters: Parameters, x: Tensor) -> Tensor:
        def joint(own: BaseMixture, rows: Tensor) -> Tensor:
            return (log_density(for_chunk(own, whole), own.components(), rows) + own.logits.log_softmax(-1)).T

        return over_members(joint, self.model, parameters, Penalties(), x, maps=self._is_mappable)

    def _blurred(self, values: Tensor, share: float) -> Tensor:
        if self._varies_by_row:
            return super()._blurred(values, share)
        stride, blur = -(-values.shape[-1] // (BLURRED_ROWS if share < 1 else POOLED_ROWS)), torch.zeros_like(values)
        blur[..., stride // 2 :: stride] = stride * values[..., stride // 2 :: stride].mean(1, keepdim=True)
        return torch.lerp(values, blur, share)

    def _rough(self, rows: Rows) -> tuple[Steps, Rows] | None:
        is_stack = isinstance(rows, Stack)
        chunk: Any = rows.data if is_stack else rows.stand_in.sample
        n_knots = min(max(chunk.x.shape[-2] // ROWS_PER_KNOT, FEWEST_KNOTS), MOST_KNOTS)
        if self._varies_by_row or chunk.observed is not None or chunk.x.shape[-2] < 3 * n_knots:
            return None
        steps, knots = KnotSteps(self.model), remembered(chunk, Knots, lambda own: Knots.between(own, n_knots))
        steps._is_mappable, steps._has_kinks = self._is_mappable, self._has_kinks
        return steps, replace(rows, data=knots) if is_stack else rows.stand_in.in_place_of(knots)


@dataclass(frozen=True)
class Knots(Chunk):
    """Rows in which each cell is shared out between the two nearest of G values that occur in its column.

    Attributes:
        values: (G, p) those values.
        by_row: The arguments of `embedding_bag` that add up, for each row, a table's entries at its cells' knots.
        by_knot: Those that add up, for each knot, the weights of its rows.
    """

    values: Any = None
    by_row: tuple[Tensor, ...] = ()
    by_knot: tuple[Tensor, ...] = ()

    @classmethod
    def between(cls, chunk: Chunk, count: int) -> Knots:
        """Space the knots evenly in the summed roots of the gaps between values: closer where rows are dense."""
        columns, (*sets, n_rows, width), steps = (
            chunk.x.mT.contiguous(),
            chunk.x.shape,
            partial(torch.arange, device=chunk.x.device),
        )
        ordered = columns.sort(-1).values
        reached = ordered.diff(prepend=ordered[..., :1]).sqrt_().cumsum_(-1)
        marks = reached[..., -1:] * (steps(count, dtype=reached.dtype) / (count - 1))
        knots = ordered.gather(-1, torch.searchsorted(reached, marks).clamp_max_(n_rows - 1))
        upper = torch.searchsorted(knots, columns).clamp_(1, count - 1)
        low, high = knots.gather(-1, upper - 1), knots.gather(-1, upper)
        above = ((columns - low) / (high - low)).nan_to_num_(1.0).clamp_(0, 1)
        places = upper * width + steps(width)[:, None]
        places, shares = (torch.cat(pair, -2).mT.flatten(-2) for pair in ((places - width, places), (1 - above, above)))
        in_order, order = places.sort(stable=True)
        starts = torch.searchsorted(in_order, steps(count * width).repeat(*sets, 1))
        by_row = places, (2 * width * steps(n_rows)).repeat(*sets, 1), shares
        by_knot = order // (2 * width), starts, shares.gather(-1, order)
        return cls(chunk.x, chunk.weights, chunk.labels, None, chunk.given, knots.mT.contiguous(), by_row, by_knot)


class KnotSteps(NewtonSteps):
    """The log density is interpolated between a few values in each column, which makes it an exponential family.

    These steps are close enough to choose among starts, and their M-step costs the same for any number of rows. Their
    rows are `Knots`. The `values` of their expectation are each cluster's weight and those of its (G p) knots.
    """

    _effort = 5, 0.1

    def _elements(self) -> tuple[int, int]:
        return self.model.n_components, max(self.model.elements()) * FEWEST_KNOTS // 4

    def _coefficients(self, parameters: Parameters, knots: Tensor) -> Tensor:
        def table(own: BaseMixture, values: Tensor) -> Tensor:
            cells = own.components().base_dist.log_prob(values[:, None])  # type: ignore[attr-defined]
            return torch.cat([own.logits.log_softmax(-1)[:, None], cells.transpose(0, 1).flatten(1)], 1)

        return over_members(table, self.model, parameters, Penalties(), knots, maps=self._is_mappable).clamp_min(
            _LOWEST
        )

    def e_step(self, rows: Rows, parameters: Parameters, chunk_size: int) -> Responsibilities:
        chunk: Any = rows.head
        coefficients = self._coefficients(parameters, chunk.values.expand(batch_size(parameters), -1, -1))
        joint = _summed(coefficients[..., 1:], *chunk.by_row) + coefficients[..., :1]
        return _expectation(rows, *chunk.normalize(chunk.mask_other_clusters(joint)))

    def from_partitions(self, rows: Rows, partitions: Tensor, parameters: Parameters) -> Responsibilities:
        shares = self._hard_shares(rows.head, partitions)
        return _expectation(rows, shares, shares.new_zeros(len(shares), dtype=torch.float64))

    def _misfit(self, rows: Any, shares: Tensor | None, n_members: int) -> Misfit:
        values = rows.data.values
        knots = values[rows.owners] if isinstance(rows, Stack) else values.expand(n_members, -1, -1)
        return OnSums(rows, shares, self._coefficients, (knots,))


def _expectation(rows: Any, shares: Tensor, log_likelihood: Tensor) -> Responsibilities:
    shares = rows.head.weighted(shares)
    sums = torch.cat([shares.sum(-1, keepdim=True), _summed(shares, *rows.head.by_knot)], -1)
    return Responsibilities(log_likelihood, sums[..., 0], sums, rows)


def _summed(values: Tensor, places: Tensor, starts: Tensor, weights: Tensor) -> Tensor:
    """Multiply (B, K, m) values by a sparse matrix."""
    table = values.flatten(0, 1).T.contiguous()
    found = embedding_bag(places, table, starts, mode="sum", per_sample_weights=weights)
    return found.T.contiguous().unflatten(0, values.shape[:2])
