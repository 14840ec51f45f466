"""Groups of coordinates: reading them from the user, and reducing over them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


def number_groups(labels: Iterable[Any]) -> list[int]:
    """Number a label per feature from 0. A missing label makes a group of one."""
    numbers: dict[Hashable, int] = {}
    keys = (object() if _missing(label) else label for label in labels)
    return [numbers.setdefault(key, len(numbers)) for key in keys]


def labels_from_mapping(groups: Mapping[Any, Iterable[Hashable]], names: Sequence[Hashable]) -> list[Any]:
    """Turn `{group: feature names}` into a label per feature."""
    known = set(names)
    owner: dict[Hashable, Any] = {}
    for group, members in groups.items():
        for member in members:
            if member not in known:
                raise ValueError(
                    f"Group {group!r} names the feature {member!r}, which the data lacks. Remove it from the "
                    "group, or pass a DataFrame that has this column. An array's features are 0, 1, 2, ..."
                )
            if owner.setdefault(member, group) != group:
                raise ValueError(
                    f"Feature {member!r} is in both {owner[member]!r} and {group!r}. For overlapping groups, "
                    "add penalties whose own groups do not overlap: GroupLasso(s, a) + GroupLasso(s, b)."
                )
    return [(owner[name],) if name in owner else None for name in names]


def _missing(label: Any) -> bool:
    # NaN is unequal to itself, and pandas' NA answers a comparison with NA.
    return label is None or str(label == label) != "True"


@dataclass(frozen=True)
class Segments:
    """Reductions within groups of a (B, K, ..., p) tensor, spread back so that they broadcast to it."""

    index: Tensor | None
    across_clusters: bool

    def sum(self, x: Tensor) -> Tensor:
        x = x.sum(1, keepdim=True) if self._joins_clusters(x) else x
        if self.index is None:
            return x
        return torch.zeros_like(x).index_add(-1, self.index, x).index_select(-1, self.index)

    def max(self, x: Tensor) -> Tensor:
        """The largest of non-negative values."""
        x = x.amax(1, keepdim=True) if self._joins_clusters(x) else x
        if self.index is None:
            return x
        largest = torch.zeros_like(x).scatter_reduce(-1, self.index.expand_as(x), x, "amax")
        return largest.index_select(-1, self.index)

    def size(self, x: Tensor) -> Tensor:
        return self.sum(torch.ones_like(x[:1]))

    def _joins_clusters(self, x: Tensor) -> bool:
        return self.across_clusters and x.ndim > 2
