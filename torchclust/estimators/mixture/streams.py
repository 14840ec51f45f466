"""A mixture's input, in memory or streamed, as checked `Rows` on their own scale."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.utils.data import DataLoader

from ...inference.data.rows import Rows
from ...inference.optim.minibatch import split_batch
from ...inference.processes import gather
from ...inference.runtime import draw_seeds, spans
from ...models import Chunk
from ..validation import as_table, as_weights, encode_labels, from_numpy, per_row, to_numpy
from .given import Given
from .loaders import Passes

_CELLS_PER_READ = 2**20


def annotated(rows: Rows, sample_weight: Any, known_labels: Any) -> Rows:
    """Attach checked weights and labels."""
    if sample_weight is not None:
        rows = rows.attached(weights=from_numpy(as_weights(sample_weight, rows.index, rows.count())).to(rows.device))
    if known_labels is None:
        return rows
    codes, own = encode_labels(per_row(known_labels, "known_labels", rows.index, rows.count(), partial=True))
    # As in scikit-learn, -1 means unknown, unless the caller marks unknown rows in another way.
    unknown = [] if any(gather(bool((codes < 0).any()), rows.distributed)) else [-1]
    names = [name for part in gather(own.tolist(), rows.distributed) for name in part if name not in unknown]
    if not names:
        return rows
    classes = encode_labels(np.array(names, dtype=object))[1]
    codes = np.append(pd.Index(classes, dtype=object).get_indexer(pd.Index(own, dtype=object)), -1)[codes]
    return replace(rows.attached(labels=from_numpy(codes.astype(np.int64)).to(rows.device)), classes=classes)


def open_rows(X: Any, given: Given, device: Any, allow_nan: bool, min_rows: int = 1, distributed: bool = False) -> Rows:
    """Check `X` and its inputs. A `DataLoader` or a memory-mapped array is streamed, and checked as it is read."""
    return given.attached_to(_opened(X, given, device, allow_nan, min_rows, distributed))


def _opened(X: Any, given: Given, device: Any, allow_nan: bool, min_rows: int, distributed: bool) -> Rows:
    if isinstance(X, Iterator):
        raise TypeError("An iterator can be read only once, and a fit needs many passes. Pass a DataLoader.")
    if not isinstance(X, DataLoader) and not (isinstance(X, np.memmap) and X.ndim == 2 and X.size):
        table = as_table(X, device, allow_nan=allow_nan, min_rows=min_rows)
        whole = Chunk.of(table.values) if allow_nan else Chunk(table.values)
        return Rows(whole, distributed, index=table.index, columns=table.columns)

    if not isinstance(X, DataLoader):
        parts = spans(len(X), _CELLS_PER_READ // X.shape[1])
        return Rows(lambda: _checked((X[part] for part in parts), given, device, allow_nan), distributed)
    passes, checksums = Passes(X), list[int | None]()

    def in_order() -> Iterator[Chunk]:
        chunks = _checked(passes.batches(), given, device, allow_nan)
        return _as_before(chunks, checksums) if passes.is_iterable else chunks

    def at_random(generator: torch.Generator) -> Iterator[Chunk]:
        return _checked(passes.batches(*draw_seeds(generator, 1)), given, device, allow_nan)

    return Rows(in_order, distributed, at_random if passes.shuffles else None)


def _checked(batches: Iterable[Any], given: Given, device: Any, allow_nan: bool) -> Iterator[Chunk]:
    position, width, shapes = 0, None, None
    for batch in batches:
        values = as_table(split_batch(batch)[0], device, allow_nan=allow_nan, first_row=position).values
        if width not in (None, values.shape[1]):
            raise ValueError(f"A batch has {values.shape[1]} features, not {width}. Give all the same columns.")
        position, width, inputs = position + len(values), values.shape[1], given.of_batch(batch, values)
        own = {(name, value.shape[1:]) for name, value in (inputs or {}).items()}
        if shapes not in (None, own):
            raise ValueError(
                f"The batches differ in the input {min(shapes ^ own)[0]!r}. Yield it in each, in one shape."
            )
        shapes = own
        yield replace(Chunk.of(values) if allow_nan else Chunk(values), given=inputs)
    if width is None:
        raise ValueError("The DataLoader yields no rows. Check its dataset.")


def _as_before(chunks: Iterable[Chunk], checksums: list[int | None]) -> Iterator[Chunk]:
    """Yield a pass that must repeat the `checksums` of earlier passes, and add to them. None marks the end."""
    for place, chunk in enumerate(chain(chunks, [None])):
        parts = () if chunk is None else (chunk.x, *(chunk.given or {}).values())
        own = None if chunk is None else hash(tuple(zlib.crc32(to_numpy(each.contiguous()).data) for each in parts))
        if place == len(checksums):
            checksums.append(own)
        if own != checksums[place]:
            raise ValueError(
                "This IterableDataset gives other rows, or another order, on each pass, so results could not be "
                "matched to rows. Turn its shuffling off, and have __iter__ start afresh on every call."
            )
        if chunk is not None:
            yield chunk
