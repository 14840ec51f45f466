"""Data as the solvers see it: chunks of rows, in memory, streamed or sharded across processes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import starmap

import torch
from torch import Tensor

from ...models import Chunk, Statistics
from ..processes import add_across, gather, process_position
from ..runtime import spans
from .scaling import ColumnSummary, Source

SAMPLE_ROWS, LEAST_SAMPLE_ROWS, SAMPLE_CELLS = 2048, 512, 2**24
"""The most rows in the sample on which starts are found. Wide rows get fewer, down to the second, to fit the third."""

COPIES_PER_ROW = 4
"""Under weights that are not whole, the sample has this many places per row, so that it can show their sizes."""

_ALL = 2**62


class Rows:
    """Rows that a solver may pass over many times.

    Args:
        data: One `Chunk` in memory, or a function that starts a pass over chunks.
        summary: The result of `ColumnSummary.of` on the same rows, if it is at hand. Only its counts are used.
        distributed: Whether other processes hold further rows.
        shuffled: For a stream, a function from a generator to one pass over minibatches.
    """

    def __init__(
        self,
        data: Chunk | Source,
        summary: ColumnSummary | None = None,
        distributed: bool = False,
        shuffled: Callable[[torch.Generator], Iterable[Chunk]] | None = None,
    ) -> None:
        self.data, self.distributed, self.shuffled = data, distributed, shuffled
        summary = summary or ColumnSummary.of(self.chunks, distributed)
        self.n_rows, self.weight, self.whole = summary.n_rows, summary.weight, summary.whole

    @classmethod
    def as_own_sample(cls, chunk: Chunk) -> Rows:
        """Return a few rows in memory that serve as their own `sample`, in their own order."""
        rows = cls(chunk)
        vars(rows)["sample"] = chunk
        return rows

    @property
    def is_small(self) -> bool:
        """Whether the rows are in memory, and so few that they stay in the cache."""
        return isinstance(self.data, Chunk) and self.n_rows <= SAMPLE_ROWS

    @property
    def n_features(self) -> int:
        """The number of columns."""
        return self.sample.x.shape[1]

    def placed_chunks(self, size: int = _ALL) -> Iterator[tuple[slice, Chunk]]:
        """Yield `chunks`, each with its place among this process's rows."""
        position = 0
        for chunk in self.chunks(size):
            yield slice(position, position := position + len(chunk)), chunk

    def chunks(self, size: int = _ALL) -> Iterator[Chunk]:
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
            return self.shuffled(generator) if self.shuffled else self.chunks(size or _ALL)
        order = torch.randperm(len(data), generator=generator, device=generator.device)
        return (data[order[part]] for part in spans(len(data), size or len(data)))

    def total(self, function: Callable[[slice, Chunk], Statistics], size: int) -> Statistics:
        """Add up the statistics of all `placed_chunks` on all processes."""
        parts = starmap(function, self.placed_chunks(size))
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
        limit = min(SAMPLE_ROWS, max(LEAST_SAMPLE_ROWS, SAMPLE_CELLS // first.x.shape[1]))
        size = min(limit, round(self.weight) if self.whole else COPIES_PER_ROW * self.n_rows)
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
            x[inside] = picked.with_nan()
            labels[inside] = -1.0 if picked.labels is None else picked.labels.double()
            passed = float(ends[-1])
        x, labels = add_across([x, labels], self.distributed)
        whole = Chunk.of(x, None, None if first.labels is None else labels.long())
        return whole[whole.squares.sum(1).argsort(stable=True)]

    @cached_property
    def stand_in(self) -> Rows:
        """The sample with the weight of all rows, so that the penalties keep their scale."""
        sample, rows = self.sample, object.__new__(Rows)
        weighted = replace(sample, weights=sample.x.new_full((len(sample),), self.weight / len(sample)))
        vars(rows).update(data=weighted, sample=weighted, distributed=False, shuffled=None)
        rows.n_rows, rows.weight, rows.whole = len(sample), self.weight, False
        return rows


def _weights(chunk: Chunk) -> Tensor:
    return chunk.x.new_ones(len(chunk), dtype=torch.float64) if chunk.weights is None else chunk.weights.double()
