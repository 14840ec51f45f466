"""Data as the solvers see it: chunks of rows, in memory, streamed or sharded across processes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from ..models import Chunk, Statistics
from .runtime import add_across, gather, memory_budget, process_position, spans

Source = Callable[[], Iterable[Chunk]]
"""A function that starts one pass over the rows, always in the same order."""


@dataclass(frozen=True)
class Census:
    """What one pass learns about some rows. Censuses merge with `+`, by Chan's update.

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
    def of(cls, source: Source, distributed: bool = False) -> Census:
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
    def _of_chunk(cls, chunk: Chunk) -> Census:
        x = chunk.x.to(torch.float64, copy=True)
        weights = x.new_ones(len(x)) if chunk.weights is None else chunk.weights.double()
        if chunk.weights is None and chunk.observed is None:
            cells, low, high = x.new_full(x.shape[1:], len(x)), chunk.x.amin(0).double(), chunk.x.amax(0).double()
            mean = weights @ x / cells
            return cls(len(x), len(x), True, cells, mean, weights @ x.sub_(mean).square_(), low, high)
        mass = (weights[:, None] * (1 if chunk.observed is None else chunk.observed)).expand_as(x)
        cells = mass.sum(0)
        mean = (mass * x).sum(0) / cells.clamp_min(1e-300)
        low, high = x.masked_fill(mass == 0, math.inf).amin(0), x.masked_fill(mass == 0, -math.inf).amax(0)
        counts = int((weights > 0).sum()), float(weights.sum()), bool((weights == weights.round()).all())
        return cls(*counts, cells, mean, (mass * (x - mean).square()).sum(0), low, high)

    def _to(self, device: torch.device) -> Census:
        columns = (part.to(device) for part in (self.cells, self.mean, self.scatter, self.low, self.high))
        return Census(self.n_rows, self.weight, self.whole, *columns)

    def __add__(self, other: Census) -> Census:
        cells, shift = self.cells + other.cells, other.mean - self.mean
        share = other.cells / cells.clamp_min(1e-300)
        return Census(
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
    def of(cls, census: Census, standardize: bool) -> Scaling:
        """Center on the means and, if asked, divide by the standard deviations (divisor n)."""
        kept = census.high > census.low
        deviations = (census.scatter / census.cells).sqrt()
        center = torch.where(kept, census.mean, census.low.nan_to_num(posinf=0.0))
        return cls(center, torch.where(kept & standardize, deviations, 1.0), kept)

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
            return Chunk(x if observed is None else x.mul_(observed), weights, chunk.labels, observed)

        return transform


class Rows:
    """Rows that a solver may pass over many times.

    Args:
        data: One `Chunk` in memory, or a function that starts a pass over chunks.
        census: The result of `Census.of` on the same rows, if it is at hand. Only its counts are used.
        distributed: Whether other processes hold further rows.
        shuffled: For a stream, a function from a generator to one pass over minibatches.
    """

    def __init__(
        self,
        data: Chunk | Source,
        census: Census | None = None,
        distributed: bool = False,
        shuffled: Callable[[torch.Generator], Iterable[Chunk]] | None = None,
    ) -> None:
        self.data, self.distributed, self.shuffled = data, distributed, shuffled
        census = census or Census.of(self.chunks, distributed)
        self.n_rows, self.weight, self.whole = census.n_rows, census.weight, census.whole

    def chunks(self, size: int = 2**62) -> Iterator[Chunk]:
        """Yield this process's rows in order, at most `size` at a time."""
        if isinstance(self.data, Chunk) and len(self.data) <= size:
            yield self.data  # It remembers its squares. For more rows, squaring again is faster than reading them.
            return
        for chunk in [self.data] if isinstance(self.data, Chunk) else self.data():
            yield from (chunk[part] for part in spans(len(chunk), size))

    def minibatches(self, size: int | None, generator: torch.Generator) -> Iterable[Chunk]:
        """Yield one epoch: random batches of `size` from memory, or a stream's own batches."""
        data = self.data
        if not isinstance(data, Chunk):
            return self.shuffled(generator) if self.shuffled else self.chunks(size or 2**62)
        order = torch.randperm(len(data), generator=generator, device=generator.device)
        return (data[order[part]] for part in spans(len(data), size or len(data)))

    def total(self, function: Callable[[Chunk], Statistics], size: int) -> Statistics:
        """Add up the statistics of all chunks on all processes."""
        parts = map(function, self.chunks(size))
        total = next(parts)
        dtype = total.sums.dtype
        for part in parts:
            total = total.map(Tensor.double) + part  # Thousands of float32 additions would drift.
        own = [total.log_likelihood, total.counts, total.sums, *total.moments.values()]
        log_likelihood, counts, sums, *moments = add_across(own, self.distributed)
        return Statistics(log_likelihood, counts, sums, dict(zip(total.moments, moments))).map(lambda t: t.to(dtype))

    @cached_property
    def sample(self) -> Chunk:
        """A bounded, unweighted stand-in for all rows, the same on every process. Starts are found on it.

        It takes rows at even steps of cumulative weight, so it does not depend on chunks or shards, and
        whole weights give the rows repeated. Sorting by length removes the order of the rows.
        """
        first = next(self.chunks())
        limit = min(2048, max(512, 2**24 // first.x.shape[1]))
        size = min(limit, round(self.weight) if self.whole else 4 * self.n_rows)
        marks = (torch.arange(size, dtype=torch.float64, device=first.x.device) + 0.5) * (self.weight / size)
        passed = 0.0
        if self.distributed:
            own = sum(float(_weights(chunk).sum()) for chunk in self.chunks())
            passed = sum(gather(own, True)[: process_position(True)[0]])
        # Filling buffers in place matters: small survivors between large chunks would fragment the heap.
        x, labels = first.x.new_zeros(size, first.x.shape[1]), torch.zeros_like(marks)
        for chunk in self.chunks():
            ends = passed + _weights(chunk).cumsum(0)
            inside = (marks > passed) & (marks <= ends[-1])
            picked = chunk[torch.searchsorted(ends, marks[inside])]
            x[inside] = picked.x if picked.observed is None else picked.x.masked_fill(picked.observed == 0, math.nan)
            labels[inside] = -1.0 if picked.labels is None else picked.labels.double()
            passed = float(ends[-1])
        x, labels = add_across([x, labels], self.distributed)
        whole = Chunk.of(x, None, None if first.labels is None else labels.long())
        return whole[whole.squares.sum(1).argsort(stable=True)]


def _weights(chunk: Chunk) -> Tensor:
    return chunk.x.new_ones(len(chunk), dtype=torch.float64) if chunk.weights is None else chunk.weights.double()
