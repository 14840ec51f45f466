"""The one source of rows: in memory, streamed or sharded across processes, on their own scale or on a model's."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...models import Chunk, Statistics
from ...models.statistics import masked_chunk, rows_of
from ..processes import add_across, gather, process_position
from ..runtime import spans
from .scaling import ColumnSummary, Scaling, Source, counted

SAMPLE_ROWS, LEAST_SAMPLE_ROWS, SAMPLE_CELLS = 2048, 512, 2**24
"""The most rows in the sample on which starts are found. Wide rows get fewer, down to the second, to fit the third."""

COPIES_PER_ROW = 4
"""Under weights that are not whole, the sample has this many places per row, so that it can show their sizes."""

_ALL = 2**62


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows that a solver may pass over many times, chunk by chunk. What takes a pass is computed on first use.

    Attributes:
        data: One `Chunk` in memory, or a function that starts a pass over chunks, always in the same order.
        distributed: Whether other processes hold further rows.
        shuffled: For a stream, a function from a generator to one pass over minibatches.
        index: A DataFrame's row names, or None.
        columns: Its column names, or None.
        classes: The names of the clusters that the chunks' labels stand for, or None.
        unscaled: For `scaled` rows, those that they were made from.
        scaling: The `Scaling` between the two.
        input_columns: The column names of each input that is a DataFrame, or None.
    """

    data: Chunk | Source
    distributed: bool = False
    shuffled: Callable[[torch.Generator], Iterable[Chunk]] | None = None
    index: Any = None
    columns: Any = None
    classes: Any = None
    unscaled: Any = None
    scaling: Any = None
    input_columns: Any = None

    @classmethod
    def as_own_sample(cls, chunk: Chunk) -> Rows:
        """Return a few rows in memory that serve as their own `sample`, in their own order."""
        rows = cls(chunk)
        vars(rows)["sample"] = chunk
        return rows

    def scaled(self, scaling: Scaling) -> Rows:
        """Return the rows in a model's coordinates. Those in memory are mapped now, and a stream as it is read."""
        transform, data, shuffled = scaling.transformer(self.head.x.dtype), self.data, self.shuffled
        return replace(
            self,
            data=transform(data) if isinstance(data, Chunk) else lambda: map(transform, data()),
            shuffled=None if shuffled is None else lambda generator: map(transform, shuffled(generator)),
            unscaled=self,
            scaling=scaling,
        )

    def attached(self, **parts: Any) -> Rows:
        """Return the rows with `weights`, `labels` or `given`. These go by position, so a stream no longer shuffles."""

        def joined() -> Iterator[Chunk]:
            for place, chunk in self.placed_chunks():
                own = {name: rows_of(part, place) for name, part in parts.items()}
                if chunk.given and "given" in own:
                    own["given"] = chunk.given | own["given"]
                yield replace(chunk, **own)

        return replace(self, data=joined if self.is_streamed else next(joined()), shuffled=None)

    @property
    def is_streamed(self) -> bool:
        """Whether a pass reads from outside."""
        return not isinstance(self.data, Chunk)

    @property
    def is_small(self) -> bool:
        """Whether the rows are in memory, and so few that they stay in the cache."""
        return not self.is_streamed and self.n_rows <= SAMPLE_ROWS

    @cached_property
    def head(self) -> Chunk:
        """The first chunk; for rows in memory, all of them."""
        return next(self.chunks())

    @cached_property
    def summary(self) -> ColumnSummary:
        """The columns' moments, over all processes."""
        return ColumnSummary.of(self.chunks, self.distributed)

    @cached_property
    def _counts(self) -> tuple[int, float, bool]:
        if self.unscaled is not None:
            return self.unscaled._counts
        if self.is_streamed or self.distributed or not len(self.head):
            return self.summary.n_rows, self.summary.weight, self.summary.whole
        return (len(self.head), len(self.head), True) if self.head.weights is None else counted(self.head.weights)

    n_rows = property(lambda self: self._counts[0], doc="The rows of positive weight, on all processes.")
    weight = property(lambda self: self._counts[1], doc="Their total weight.")
    whole = property(lambda self: self._counts[2], doc="Whether every weight is a whole number.")
    n_features = property(lambda self: self.head.x.shape[1], doc="The number of columns.")
    device = property(lambda self: self.head.x.device, doc="Where the chunks are.")

    def of_members(self, members: Tensor | slice) -> Rows:
        """Return the rows for some members of a batch. All share these, where a `Stack` has rows for each."""
        return self

    def for_members(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Adapt a function of rows and (B, ...) tensors, whose results have the same B, to each member's own rows."""
        return function

    def count(self) -> int:
        """Return the number of this process's rows."""
        return sum(map(len, self.chunks()))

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

    def total(self, parts: Iterator[Statistics]) -> Statistics:
        """Add up the statistics of this process's chunks, and those of the other processes."""
        total = next(parts)
        dtype = total.sums.dtype
        for part in parts:
            total = total.map(Tensor.double) + part  # Thousands of float32 additions would drift.
        own = [total.log_likelihood, total.counts, total.sums, *total.moments.values()]
        if not self.distributed and all(each.dtype == dtype for each in own[1:]):
            return total
        log_likelihood, counts, sums, *moments = add_across(own, self.distributed)
        return Statistics(log_likelihood, counts, sums, dict(zip(total.moments, moments))).map(lambda t: t.to(dtype))

    @cached_property
    def sample(self) -> Chunk:
        """A bounded, unweighted stand-in for all rows, the same on every process. Starts are found on it.

        It takes rows at even steps of cumulative weight, so it does not depend on chunks or shards, and
        whole weights give the rows repeated. Sorting by length removes the order of the rows. It has
        `observed` if any of the rows has a missing cell.
        """
        limit = min(SAMPLE_ROWS, max(LEAST_SAMPLE_ROWS, SAMPLE_CELLS // self.n_features))
        size = min(limit, round(self.weight) if self.whole else COPIES_PER_ROW * self.n_rows)
        marks = (torch.arange(size, dtype=torch.float64, device=self.device) + 0.5) * (self.weight / size)
        passed = 0.0
        if self.distributed:
            own = sum(float(_weights(chunk).sum()) for chunk in self.chunks())
            passed = sum(gather(own, True)[: process_position(True)[0]])
        # Filling buffers in place matters: small survivors between large chunks would fragment the heap.
        buffers = [part.new_zeros(size, *part.shape[1:]) for part in _sampled_parts(self.head[:1])]
        has_gaps = buffers[0].new_zeros(())
        for chunk in self.chunks():
            has_gaps += chunk.observed is not None
            ends = passed + _weights(chunk).cumsum(0)
            inside = ((marks > passed) & (marks <= ends[-1])).nonzero()[:, 0]
            for buffer, part in zip(buffers, _sampled_parts(chunk[torch.searchsorted(ends, marks[inside])])):
                buffer[inside] = part
            passed = float(ends[-1])
        has_gaps, x, *rest = add_across([has_gaps, *buffers], self.distributed)
        labels = None if self.head.labels is None else rest.pop()
        whole = masked_chunk(x, None, labels) if has_gaps else Chunk(x, None, labels)
        whole = replace(whole, given=dict(zip(self.head.given or (), rest)) or None)
        return whole[whole.squares.sum(1).argsort(stable=True)]

    @cached_property
    def stand_in(self) -> Rows:
        """The sample with the weight of all rows, so that the penalties keep their scale."""
        size = len(self.sample)
        return self.in_place_of(replace(self.sample, weights=self.sample.x.new_full((size,), self.weight / size)))

    def in_place_of(self, chunk: Chunk) -> Rows:
        """Return a chunk that has the total weight of these rows, as its own sample. Nothing is read on the host."""
        rows = Rows.as_own_sample(chunk)
        vars(rows)["_counts"] = len(chunk), self.weight, False
        return rows


def _sampled_parts(chunk: Chunk) -> list[Tensor]:
    return [part for part in (chunk.with_nan(), *(chunk.given or {}).values(), chunk.labels) if part is not None]


def _weights(chunk: Chunk) -> Tensor:
    return chunk.x.new_ones(len(chunk), dtype=torch.float64) if chunk.weights is None else chunk.weights.double()
