"""Any density that factors over features."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ....models import BaseMixture, Chunk
from ....models.statistics import Parameters
from ...data.rows import Rows
from ...optim.curvature import gradients_of
from ..members import over_members
from ..misfit import Misfit, OnOwnRows, OnSums
from ..state import Penalties, State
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
    """On a CPU, an M-step visits each cluster's own rows alone. Starts are screened by `KnotSteps`."""

    @torch.enable_grad()
    def __init__(self, model: BaseMixture, x: Tensor) -> None:
        super().__init__(model)
        leaves = {name: value[0].requires_grad_() for name, value in State.of(model).parameters.items()}
        total = model.with_values(leaves).joint_log_prob(x[:PROBED_ROWS]).sum()
        for name, slope in zip(leaves, gradients_of(total, list(leaves.values()), create_graph=True)):
            if name in self._signs and slope.any():
                self._has_kinks |= not gradients_of(slope, [leaves[name]], weights=self._signs[name][0])[0].any()

    def _misfit(self, rows: Rows, shares: Tensor | None, n_members: int) -> Misfit:
        # Finding those rows would make a GPU's host wait, and a stream's rows cannot be picked.
        if shares is None or rows.is_streamed or not shares.is_cpu:
            return super()._misfit(rows, shares, n_members)
        return OnOwnRows.of(rows, shares, NEGLIGIBLE, self._on_own_rows)

    def _on_own_rows(self, parameters: Parameters, x: Tensor) -> Tensor:
        def joint(own: BaseMixture, rows: Tensor) -> Tensor:
            return (own.components().log_prob(rows) + own.logits.log_softmax(-1)).T

        return over_members(joint, self.model, parameters, Penalties(), x, maps=self._is_mappable)

    def _blurred(self, values: Tensor, share: float) -> Tensor:
        stride, blur = -(-values.shape[-1] // (BLURRED_ROWS if share < 1 else POOLED_ROWS)), torch.zeros_like(values)
        blur[..., stride // 2 :: stride] = stride * values[..., stride // 2 :: stride].mean(1, keepdim=True)
        return torch.lerp(values, blur, share)

    def _rough_steps(self, sample: Chunk) -> Steps | None:
        n_knots = min(max(len(sample) // ROWS_PER_KNOT, FEWEST_KNOTS), MOST_KNOTS)
        if sample.observed is not None or len(sample) < 3 * n_knots:
            return None
        rough = KnotSteps(self.model, sample.remembered(Knots, lambda own: Knots.of(own.x, n_knots)))
        rough._is_mappable, rough._has_kinks = self._is_mappable, self._has_kinks
        return rough


@dataclass(frozen=True)
class Knots:
    """Each cell of (n, p) rows, shared out between the two nearest of G values that occur in its column.

    Attributes:
        values: (G, p) those values.
        by_row: The arguments of `embedding_bag` that add up, for each row, a table's entries at its cells' knots.
        by_knot: Those that add up, for each knot, the weights of its rows.
    """

    values: Tensor
    by_row: tuple[Tensor, Tensor, Tensor]
    by_knot: tuple[Tensor, Tensor, Tensor]

    @classmethod
    def of(cls, x: Tensor, count: int) -> Knots:
        """Space the knots evenly in the sum of the root of the gaps between values: closer where rows are dense."""
        (n_rows, width), columns = x.shape, x.T.contiguous()
        ordered = columns.sort(1).values
        reached = ordered.diff(prepend=ordered[:, :1]).sqrt_().cumsum_(1)
        marks = reached[:, -1:] * torch.linspace(0, 1, count, dtype=x.dtype, device=x.device)
        knots = ordered.gather(1, torch.searchsorted(reached, marks).clamp_max_(n_rows - 1))
        upper = torch.searchsorted(knots, columns).clamp_(1, count - 1)
        low, high = knots.gather(1, upper - 1), knots.gather(1, upper)
        above = ((columns - low) / (high - low)).nan_to_num_(1.0).clamp_(0, 1)
        places = upper * width + torch.arange(width, device=x.device)[:, None]
        places, shares = torch.cat([places - width, places]).T.flatten(), torch.cat([1 - above, above]).T.flatten()
        sorted_places, order = places.int().sort(stable=True)
        starts = torch.searchsorted(sorted_places, torch.arange(count * width, device=x.device, dtype=torch.int32))
        by_row = places, 2 * width * torch.arange(n_rows, device=x.device), shares
        return cls(knots.T.contiguous(), by_row, (order // (2 * width), starts, shares[order]))


class KnotSteps(NewtonSteps):
    """The log density is interpolated between a few values in each column, which makes it an exponential family.

    These steps are close enough to choose among starts, and cost little however many the rows are. They take only the
    rows that the knots were made from. The `values` of their expectation are each cluster's weight and those of its
    (G p) knots.
    """

    _effort = 5, 0.1

    def __init__(self, model: BaseMixture, knots: Knots) -> None:
        super().__init__(model)
        self.knots = knots

    def _elements(self) -> tuple[int, int]:
        return self.model.n_components, max(self.model.elements())

    def _coefficients(self, parameters: Parameters) -> Tensor:
        def table(own: BaseMixture) -> Tensor:
            cells = own.components().base_dist.log_prob(self.knots.values[:, None])  # type: ignore[attr-defined]
            return torch.cat([own.logits.log_softmax(-1)[:, None], cells.transpose(0, 1).flatten(1)], 1)

        return over_members(table, self.model, parameters, Penalties(), maps=self._is_mappable).clamp_min(_LOWEST)

    def e_step(self, rows: Rows, parameters: Parameters, chunk_size: int) -> Responsibilities:
        chunk, coefficients = rows.head, self._coefficients(parameters)
        joint = _summed(coefficients[..., 1:], *self.knots.by_row) + coefficients[..., :1]
        return self._expectation(rows, *chunk.normalize(chunk.mask_other_clusters(joint)))

    def from_partitions(self, rows: Rows, partitions: Tensor, parameters: Parameters) -> Responsibilities:
        shares = self._hard_shares(rows.head, partitions)
        return self._expectation(rows, shares, shares.new_zeros(len(shares), dtype=torch.float64))

    def _expectation(self, rows: Rows, shares: Tensor, log_likelihood: Tensor) -> Responsibilities:
        shares = rows.head.weighted(shares)
        sums = torch.cat([shares.sum(-1, keepdim=True), _summed(shares, *self.knots.by_knot)], -1)
        return Responsibilities(log_likelihood, sums[..., 0], sums, rows)

    def _misfit(self, rows: Rows, shares: Tensor | None, n_members: int) -> Misfit:
        return OnSums(rows, shares, self._coefficients, are_weights=True)


def _summed(values: Tensor, places: Tensor, starts: Tensor, weights: Tensor) -> Tensor:
    """Multiply (B, K, m) values by a sparse matrix."""
    table = values.flatten(0, 1).T.contiguous()
    found = embedding_bag(places, table, starts, mode="sum", per_sample_weights=weights)
    return found.T.contiguous().unflatten(0, values.shape[:2])
