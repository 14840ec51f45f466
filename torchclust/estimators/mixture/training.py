"""The rows of one fit, in its model's coordinates."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
from torch import Tensor

from ...inference.data.rows import Rows
from ...inference.data.scaling import ColumnSummary, Scaling
from ...inference.processes import gather
from ...models import Chunk
from ..validation import check_distinct, count_distinct, encode_labels, from_numpy, per_row
from .streams import Data


class TrainingSet:
    """Data, the scaling that was learnt on it, and the scaled rows that a solver passes over.

    Args:
        data: The rows on their own scale.
        standardize: True to standardize the columns and False only to center them, both without the constant
            ones; None to leave the data as it is.
        distributed: Whether other processes hold further rows.
    """

    def __init__(self, data: Data, standardize: bool | None, distributed: bool = False) -> None:
        summary = ColumnSummary.of(data.chunks, distributed)
        if summary.weight == 0:
            raise ValueError("Every sample_weight is zero. Give at least two rows a positive weight.")
        self.data, self.varying = data, summary.high > summary.low
        self.scaling = Scaling.identity(summary) if standardize is None else Scaling.of(summary, standardize)
        self.dtype, self.device = data.head.x.dtype, data.head.x.device
        if not self.varying.any():
            raise ValueError("Every feature is constant: the data has 1 distinct row, and nothing to cluster.")
        if (empty := int((summary.cells == 0).sum())) > 0:
            warnings.warn(f"{empty} features have no observed value, and are left out of the model.", stacklevel=4)
        self.variances = (summary.scatter / summary.cells / self.scaling.scale.square())[self.varying].to(self.dtype)
        if not (self.variances.log().isfinite().all() and (1 / self.scaling.scale).to(self.dtype).isfinite().all()):
            raise ValueError(f"The data's variances are beyond the range of {self.dtype}. Rescale it first.")
        transform = self.scaling.transformer(self.dtype)

        def stream() -> Iterator[Chunk]:
            return map(transform, data.chunks())

        shuffled = data.shuffled
        batches = None if shuffled is None else lambda generator: map(transform, shuffled(generator))
        self.rows = Rows(stream if data.streamed else next(stream()), summary, distributed, batches)

    @property
    def feature_names(self) -> Sequence[Hashable]:
        """The names of all columns, or their positions."""
        return range(len(self.varying)) if self.data.columns is None else self.data.columns.tolist()

    def log_likelihood_shift(self) -> float:
        """Return what takes a log-likelihood of all rows from the model's scale to the data's own."""
        own = sum(float(chunk.total(self.scaling.log_density_shift(chunk))) for chunk in self.data.chunks())
        return sum(gather(own, self.rows.distributed))

    def n_distinct(self, enough: int) -> int:
        """Count distinct rows, stopping at `enough`."""
        count = count_distinct([self.rows.sample.x], enough)
        if count < enough and not self.rows.distributed:
            blocks = (chunk.x if chunk.weights is None else chunk.x[chunk.weights > 0] for chunk in self.rows.chunks())
            count = count_distinct(blocks, enough)
        return count

    def check_size(self, n_components: int) -> None:
        """Raise if the rows or their known classes rule out this many clusters."""
        check_distinct(self.n_distinct(n_components), n_components, "n_components")
        if self.data.classes is not None and len(self.data.classes) > n_components:
            raise ValueError(
                f"known_labels has {len(self.data.classes)} classes, so raise n_components to at least that."
            )

    def starting_clusters(self, init: object, n_components: int) -> Tensor:
        """Return the (n,) clusters that a label per row stands for, in the order of the known classes."""
        data = self.data
        codes, own = encode_labels(per_row(init, "init", data.index, data.count()))
        everywhere = [name for part in gather(own.tolist(), self.rows.distributed) for name in part]
        names = encode_labels(np.array(everywhere, object))[1].tolist()
        if (codes < 0).any() or len(names) > n_components:
            raise ValueError(f"init must give every row one of at most n_components={n_components} labels.")
        known = [] if data.classes is None else data.classes.tolist()
        order = [*known, *(name for name in names if name not in known)]
        order = order if len(order) <= n_components else names
        return from_numpy(np.array([order.index(name) for name in own.tolist()], dtype=np.int64)[codes]).to(self.device)

    def cluster_names(self, n_components: int) -> np.ndarray:
        """Name the clusters: the known classes first, then the next free numbers or `new_1`, `new_2`, ..."""
        classes = self.data.classes
        if classes is None:
            return np.arange(n_components)
        extra = n_components - len(classes)
        if not extra:
            return classes
        if classes.dtype.kind in "iuf":
            return np.append(classes, classes.max() + 1 + np.arange(extra))
        free = (name for number in range(1, n_components + 1) if (name := f"new_{number}") not in classes.tolist())
        return np.array([*classes.tolist(), *free][:n_components], dtype=object)
