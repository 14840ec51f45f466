"""Several data sets of one shape, for a batch of models in which each member belongs to one of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import starmap
from typing import Any

import torch
from torch import Tensor

from ...models import Chunk
from ...penalties.batching import try_vmap
from ..nests import nested_map, tensors_in, with_tensors
from ..runtime import cache_budget, spans
from .rows import Rows


@dataclass(frozen=True, eq=False)
class Stack(Rows):
    """Stands in for `Rows` wherever these are reached through `for_members`. Its counts are those of one data set.

    Attributes:
        data: The rows, with a leading axis of D data sets on every tensor.
        owners: (B,) each member's data set.
        mean_weight: The total weight of a data set's rows, on average.
        samples: The same of the data sets' `stand_in`, or None if they serve as their own.
    """

    data: Chunk
    owners: Any = None
    mean_weight: float = 0.0
    samples: Chunk | None = None

    @classmethod
    def of(cls, data: Chunk) -> Stack:
        """Take (D, n, p) rows without weights, and give each data set one member."""
        return cls(data, mean_weight=data.x.shape[1]).one_each()

    @classmethod
    def padded(cls, sets: Sequence[Rows]) -> Stack:
        """Take data sets in memory whose lengths differ a little."""
        data, samples = _padded([own.head for own in sets]), _padded([own.stand_in.head for own in sets])
        return cls(data, mean_weight=sum(own.weight for own in sets) / len(sets), samples=samples).one_each()

    @cached_property
    def stand_in(self) -> Stack:
        return self if self.samples is None else replace(self, data=self.samples, samples=None)

    n_rows = property(lambda self: self.data.x.shape[1])
    weight = property(lambda self: self.mean_weight)
    n_features = property(lambda self: self.data.x.shape[2])
    device = property(lambda self: self.data.x.device)

    def of_members(self, members: Tensor | slice) -> Stack:
        return replace(self, owners=self.owners[members])

    def one_each(self) -> Stack:
        """Return the stack with one member for each data set."""
        return replace(self, owners=torch.arange(len(self.data), device=self.device))

    @cached_property
    def _layout(self) -> tuple[Chunk, Tensor, Tensor]:
        """The data sets that have members, their (D, S) members with repeats as padding, and those members' places."""
        owners, order = self.owners.sort(stable=True)
        used, sets, sizes = owners.unique_consecutive(return_inverse=True, return_counts=True)
        width, starts = int(sizes.max()), sizes.cumsum(0) - sizes
        slots = order[starts[:, None] + torch.arange(width, device=self.device).minimum(sizes[:, None] - 1)]
        places = sets * width + torch.arange(len(order), device=self.device) - starts[sets]
        data = self.data if len(used) == len(self.data) else nested_map(lambda each: each[used], self.data)
        return data, slots, places[order.argsort()]

    def for_members(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return partial(self._mapped, function)

    def _mapped(self, function: Callable[..., Any], _: Rows, *arguments: Any) -> Any:
        """One data set's members stay together, so that they share its matrix products."""
        data, slots, places = self._layout
        inputs, shapes = (data, nested_map(lambda each: each[slots], arguments)), []

        def on_one(*tensors: Tensor) -> list[Tensor]:
            chunk, own = with_tensors(inputs, tensors)
            shapes.append(function(self.in_place_of(chunk), *own))
            return tensors_in(shapes[-1])

        def on_some(*tensors: Tensor) -> list[Tensor]:
            found = try_vmap(on_one, *tensors) if len(tensors[0]) > 1 else None
            return found or [torch.stack(parts) for parts in zip(*starmap(on_one, zip(*tensors)))]

        groups, tensors = spans(len(slots), cache_budget(self.device) // data.x[0].numel()), tensors_in(inputs)
        found = [on_some(*(each[own] for each in tensors)) for own in groups] if groups[1:] else [on_some(*tensors)]
        result = with_tensors(shapes[-1], [_joined(parts).flatten(0, 1)[places] for parts in zip(*found)])
        return nested_map(lambda _: self, result, Rows)


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))


def _padded(chunks: Sequence[Chunk]) -> Chunk:
    """Stack chunks. A shorter one repeats its last row with a weight of 0, since any other might be impossible."""
    places = torch.arange(max(map(len, chunks)), device=chunks[0].x.device)
    has_gaps, padded = any(own.observed is not None for own in chunks), []
    for chunk in chunks:
        own = chunk[places.clamp_max(len(chunk) - 1)]
        observed = torch.ones_like(own.x) if has_gaps and own.observed is None else own.observed
        padded.append(replace(own, weights=own.weighted((places < len(chunk)).to(own.x.dtype)), observed=observed))
    return with_tensors(padded[0], [torch.stack(parts) for parts in zip(*map(tensors_in, padded))])
