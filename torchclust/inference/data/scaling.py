"""Each column's moments, and the map from data to a model's coordinates that they give."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from ...models import Chunk
from ...models.inputs import converted
from ..processes import gather
from ..runtime import memory_budget, spans

Source = Callable[[], Iterable[Chunk]]
"""A function that starts one pass over the rows, always in the same order."""

_TINY = 1e-300


def counted(weights: Tensor) -> tuple[int, float, bool]:
    """Return how many weights are positive, their total, and whether all are whole numbers."""
    return int((weights > 0).sum()), float(weights.double().sum()), bool((weights == weights.round()).all())


@dataclass(frozen=True)
class ColumnSummary:
    """What one pass learns about some rows. Two merge with `+`, by Chan's update.

    Attributes:
        n_rows: The rows of positive weight.
        weight: Their total weight.
        whole: Whether every weight is a whole number.
        cells: (p,) the weight of the observed cells. This and the rest are float64.
        mean: (p,) weighted means.
        scatter: (p,) weighted sums of squares about the means.
        low: (p,) minima.
        high: (p,) maxima.
    """

    n_rows: int
    weight: float
    whole: bool
    cells: Tensor
    mean: Tensor
    scatter: Tensor
    low: Tensor
    high: Tensor

    @classmethod
    def of(cls, source: Source, distributed: bool = False) -> ColumnSummary:
        """Count all rows of `source`, and of the other processes if `distributed`."""
        total = None
        for chunk in source():
            for part in spans(len(chunk), memory_budget(chunk.x.device) // 8 // chunk.x.shape[1]):
                own = cls._of_chunk(chunk[part])
                total = own if total is None else total + own
        shards = gather(total, distributed)
        if total is None or None in shards:
            raise ValueError("The data has no rows. Under torch.distributed every process needs at least one.")
        present = [shard._to(total.mean.device) for shard in shards if shard is not None]
        if len({len(shard.mean) for shard in present}) > 1:
            raise ValueError("The processes hold different numbers of features. Shard the rows, not the columns.")
        return reduce(cls.__add__, present)

    @classmethod
    def _of_chunk(cls, chunk: Chunk) -> ColumnSummary:
        x = chunk.x.to(torch.float64, copy=True)
        weights = x.new_ones(len(x)) if chunk.weights is None else chunk.weights.double()
        if chunk.weights is None and chunk.observed is None:
            cells, low, high = x.new_full(x.shape[1:], len(x)), chunk.x.amin(0).double(), chunk.x.amax(0).double()
            mean = weights @ x / cells
            return cls(len(x), len(x), True, cells, mean, weights @ x.sub_(mean).square_(), low, high)
        mass = (weights[:, None] * (1 if chunk.observed is None else chunk.observed)).expand_as(x)
        cells = mass.sum(0)
        mean = (mass * x).sum(0) / cells.clamp_min(_TINY)
        low, high = x.masked_fill(mass == 0, math.inf).amin(0), x.masked_fill(mass == 0, -math.inf).amax(0)
        return cls(*counted(weights), cells, mean, (mass * (x - mean).square()).sum(0), low, high)

    @property
    def varying(self) -> Tensor:
        """(p,) False for the constant columns."""
        return self.high > self.low

    def _to(self, device: torch.device) -> ColumnSummary:
        columns = (part.to(device) for part in (self.cells, self.mean, self.scatter, self.low, self.high))
        return ColumnSummary(self.n_rows, self.weight, self.whole, *columns)

    def __add__(self, other: ColumnSummary) -> ColumnSummary:
        cells, shift = self.cells + other.cells, other.mean - self.mean
        share = other.cells / cells.clamp_min(_TINY)
        return ColumnSummary(
            self.n_rows + other.n_rows,
            self.weight + other.weight,
            self.whole and other.whole,
            cells,
            self.mean + shift * share,
            self.scatter + other.scatter + shift.square() * self.cells * share,
            self.low.minimum(other.low),
            self.high.maximum(other.high),
        )


@dataclass(frozen=True)
class Scaling:
    """The map from data to a model's coordinates.

    Attributes:
        center: (p,) what is subtracted, in float64.
        scale: (p,) what the result is divided by; 1 for a constant column.
        kept: (p,) False for the constant columns, which the model leaves out.
    """

    center: Tensor
    scale: Tensor
    kept: Tensor

    @classmethod
    def of(cls, summary: ColumnSummary, standardize: bool) -> Scaling:
        """Center on the means and, if asked, divide by the standard deviations (divisor n)."""
        kept = summary.varying
        deviations = (summary.scatter / summary.cells).sqrt()
        center = torch.where(kept, summary.mean, summary.low.nan_to_num(posinf=0.0))
        return cls(center, torch.where(kept & standardize, deviations, 1.0), kept)

    @classmethod
    def identity(cls, summary: ColumnSummary) -> Scaling:
        """Leave the data as it is, with all of its columns."""
        ones = torch.ones_like(summary.mean)
        return cls(0 * ones, ones, ones > 0)

    def to(self, device: torch.device) -> Scaling:
        """Return the same map on another device."""
        return Scaling(self.center.to(device), self.scale.to(device), self.kept.to(device))

    def widen(self, values: Tensor, fill: float, square: bool = False) -> Tensor:
        """Put the constant columns back, with `fill` as their value or, in matrices, on their diagonal."""
        columns, width = self.kept.nonzero()[:, 0], len(self.kept)
        if not square:
            return values.new_full((*values.shape[:-1], width), fill).index_copy_(-1, columns, values)
        wide = torch.diag_embed(values.new_full((*values.shape[:-2], width), fill))
        wide[..., columns[:, None], columns] = values
        return wide

    def unscaled(self, rows: Tensor) -> Tensor:
        """Return (..., kept) rows or means of the model as (..., p) on the data's own scale."""
        return self.widen(rows.detach().double(), 0.0) * self.scale + self.center

    def unscaled_variances(self, values: Tensor, fill: float, square: bool = False, power: int = 1) -> Tensor:
        """The same for variances or covariance matrices; with a `power` of -1, for their inverses."""
        scale = self.scale**power
        return self.widen(values.detach().double(), fill, square) * (scale * (scale[:, None] if square else scale))

    def log_density_shift(self, chunk: Chunk) -> Tensor:
        """Return the (n,) amounts that turn a model's log density into that of the untransformed rows.

        They are the map's Jacobian, and a unit Gaussian about the value of each constant column.
        """
        constant = ~self.kept
        by_cell = -self.scale.log() - constant.double() * math.log(2 * math.pi) / 2
        squares = (chunk.x[:, constant] - self.center[constant]).square() / 2
        if chunk.observed is None:
            return by_cell.sum() - squares.sum(1)
        return chunk.observed.double() @ by_cell - (squares * chunk.observed[:, constant]).sum(1)

    def transformer(self, dtype: torch.dtype) -> Callable[[Chunk], Chunk]:
        """Return the map as a function of chunks, whose results have `dtype`."""
        columns = slice(None) if self.kept.all() else self.kept.nonzero()[:, 0]
        center, inverse = self.center[columns], 1 / self.scale[columns]

        def transform(chunk: Chunk) -> Chunk:
            # Subtracting the center in two parts keeps float32 exact for data far from the origin.
            x = chunk.x[:, columns].to(torch.promote_types(chunk.x.dtype, dtype))
            coarse = center.to(x.dtype)
            x = (x - coarse).sub_((center - coarse).to(x.dtype)).mul_(inverse.to(x.dtype)).to(dtype)
            weights = None if chunk.weights is None else chunk.weights.to(dtype)
            observed = None if chunk.observed is None else chunk.observed[:, columns].to(dtype)
            given = chunk.given and converted(chunk.given, dtype)
            x = x if observed is None else x.mul_(observed)
            return replace(chunk, x=x, weights=weights, observed=observed, given=given)

        return transform
