"""A mixture's input, in memory or streamed, as passes over checked chunks."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from ...inference.runtime import draw_seeds, spans
from ...models import Chunk
from ..validation import as_table, as_weights, encode_labels, from_numpy, per_row, to_numpy
from .loaders import Passes

_CELLS_PER_READ = 2**20


@dataclass(frozen=True)
class Data:
    """Rows on their own scale.

    Attributes:
        read: A function that starts one pass, always in the same order.
        head: The first chunk; for data in memory, all of it.
        streamed: Whether a pass reads from outside.
        index: A DataFrame's row names.
        columns: A DataFrame's column names.
        shuffled: For a loader that shuffles, a function from a generator to a pass in random order.
        weights: (n,) sample weights.
        labels: (n,) known clusters, -1 where unknown.
        classes: The names of the known clusters.
    """

    read: Callable[[], Iterable[Chunk]]
    head: Chunk
    streamed: bool
    index: pd.Index | None = None
    columns: pd.Index | None = None
    shuffled: Callable[[torch.Generator], Iterable[Chunk]] | None = None
    weights: Tensor | None = None
    labels: Tensor | None = None
    classes: np.ndarray | None = None

    def chunks(self) -> Iterator[Chunk]:
        """Yield the rows with their weights and labels."""
        position = 0
        for chunk in self.read():
            rows, position = slice(position, position + len(chunk)), position + len(chunk)
            weights, labels = (None if part is None else part[rows] for part in (self.weights, self.labels))
            yield replace(chunk, weights=weights, labels=labels)

    def count(self) -> int:
        """Return the number of rows."""
        return sum(map(len, self.read()))

    def subset(self, rows: np.ndarray) -> Data:
        """Return some rows of data in memory."""
        part = next(self.chunks())[torch.as_tensor(rows, device=self.head.x.device)]
        return Data(lambda: [part], part, False, None, self.columns, None, part.weights, part.labels, self.classes)

    def annotated(self, sample_weight: Any, known_labels: Any, merge: Callable[[Any], list[Any]]) -> Data:
        """Attach checked weights and labels. `merge` collects a value from every process."""
        data, device = self, self.head.x.device
        if sample_weight is not None:
            weights = from_numpy(as_weights(sample_weight, self.index, self.count())).to(device)
            data = replace(data, weights=weights, shuffled=None)
        if known_labels is not None:
            codes, own = encode_labels(per_row(known_labels, "known_labels", self.index, self.count(), partial=True))
            # As in scikit-learn, -1 means unknown, unless the caller marks unknown rows in another way.
            unknown = [] if any(merge(bool((codes < 0).any()))) else [-1]
            names = [name for part in merge(own.tolist()) for name in part if name not in unknown]
            if names:
                classes = encode_labels(np.array(names, dtype=object))[1]
                codes = np.append(pd.Index(classes, dtype=object).get_indexer(pd.Index(own, dtype=object)), -1)[codes]
                data = replace(
                    data, labels=from_numpy(codes.astype(np.int64)).to(device), classes=classes, shuffled=None
                )
        return data


def open_data(X: Any, device: Any, allow_nan: bool, min_rows: int = 1) -> Data:
    """Check `X`. A `DataLoader` or a memory-mapped array is streamed, and checked as it is read."""
    if isinstance(X, Iterator):
        raise TypeError("An iterator can be read only once, and a fit needs many passes. Pass a DataLoader.")
    if not isinstance(X, DataLoader) and not (isinstance(X, np.memmap) and X.ndim == 2 and X.size):
        table = as_table(X, device, allow_nan=allow_nan, min_rows=min_rows)
        whole = Chunk.of(table.values) if allow_nan else Chunk(table.values)
        return Data(lambda: [whole], whole, False, table.index, table.columns)

    if not isinstance(X, DataLoader):
        parts = spans(len(X), _CELLS_PER_READ // X.shape[1])
        return _streamed(lambda: _checked((X[part] for part in parts), device, allow_nan))
    passes, checksums = Passes(X), list[int | None]()

    def in_order() -> Iterator[Chunk]:
        chunks = _checked(passes.batches(), device, allow_nan)
        return _as_before(chunks, checksums) if passes.is_iterable else chunks

    def at_random(generator: torch.Generator) -> Iterator[Chunk]:
        return _checked(passes.batches(*draw_seeds(generator, 1)), device, allow_nan)

    return replace(_streamed(in_order), shuffled=at_random if passes.shuffles else None)


def _streamed(read: Callable[[], Iterator[Chunk]]) -> Data:
    head = next(read(), None)
    if head is None:
        raise ValueError("The DataLoader yields no rows. Check its dataset.")
    return Data(read, head, True)


def _checked(batches: Iterable[Any], device: Any, allow_nan: bool) -> Iterator[Chunk]:
    position, width = 0, None
    for batch in batches:
        values = batch[0] if isinstance(batch, (tuple, list)) else batch
        values = as_table(values, device, allow_nan=allow_nan, first_row=position).values
        if width not in (None, values.shape[1]):
            raise ValueError(f"A batch has {values.shape[1]} features, not {width}. Give all the same columns.")
        position, width = position + len(values), values.shape[1]
        yield Chunk.of(values) if allow_nan else Chunk(values)


def _as_before(chunks: Iterable[Chunk], checksums: list[int | None]) -> Iterator[Chunk]:
    """Yield a pass that must repeat the `checksums` of earlier passes, and add to them. None marks the end."""
    for place, chunk in enumerate(chain(chunks, [None])):
        own = None if chunk is None else zlib.crc32(to_numpy(chunk.x.contiguous()).data)
        if place == len(checksums):
            checksums.append(own)
        if own != checksums[place]:
            raise ValueError(
                "This IterableDataset gives other rows, or another order, on each pass, so results could not be "
                "matched to rows. Turn its shuffling off, and have __iter__ start afresh on every call."
            )
        if chunk is not None:
            yield chunk
