"""Passes over a `DataLoader` that always give the same rows in the same order.

A fit passes over its rows many times, and weights, known labels and `labels_` go by position. So a loader that
shuffles is read in its dataset's order, and one whose order is not known is refused.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from torch.utils import data

from ..._warnings import warn
from ...models.randomness import seeded_globally

_FEW_BATCHES, _MANY_TRIALS = 10, 30
"""A sampler that shuffles so few batches can repeat an order by chance, so it is listed this often, and not twice."""

_OTHER_ROWS = (
    "This DataLoader draws different rows on each pass. Use shuffle=True, and sample_weight; for part of the data, "
    "load Subset(dataset, indices)."
)

_PART_IN_NO_ORDER = (
    "This DataLoader's {} takes rows in no fixed order, so results could not be matched to them. Load "
    "Subset(dataset, {}) instead, with shuffle=True if you like. Results then follow those indices."
)

_SHARD = "range(rank, len(dataset), world_size)"

_SHARED_OPTIONS = ("collate_fn", "num_workers", "pin_memory", "prefetch_factor", "timeout", "worker_init_fn")


@dataclass
class _Order:
    """A sampler that the main process can switch between passes, while the workers stay alive.

    Attributes:
        keys: What is asked of the dataset, in the order of the results.
        size: The keys per batch, or None if each key is a batch.
        shuffles: Whether the user's loader does.
        seed: That of the next pass's random order, or None for the order of `keys`.
    """

    keys: Sequence[Any]
    size: int | None
    shuffles: bool
    seed: int | None = None

    def __iter__(self) -> Iterator[Any]:
        keys: Iterable[Any] = self.keys
        if self.seed is not None:
            generator = torch.Generator("cpu").manual_seed(self.seed)
            places = torch.randperm(len(self.keys), generator=generator, device="cpu")
            keys = map(self.keys.__getitem__, places.numpy())
        return iter(keys if self.size is None else data.BatchSampler(keys, self.size, drop_last=False))


class Passes:
    """Reads all rows of a loader, the last batch included, with one set of workers. The loader is left as it was."""

    def __init__(self, loader: data.DataLoader[Any]) -> None:
        options = {name: getattr(loader, name) for name in (*_SHARED_OPTIONS, "multiprocessing_context")}
        self._order: _Order | None = None
        if isinstance(loader.dataset, data.IterableDataset):
            options["batch_size"] = loader.batch_size
        elif loader.batch_sampler is None:
            options["sampler"] = self._order = _order_of(loader.sampler, loader.dataset, batched=False)
            options["batch_size"] = None
        else:
            options["batch_sampler"] = self._order = _order_of(loader.batch_sampler, loader.dataset, batched=True)
        own = torch.Generator("cpu").manual_seed(0)
        self._loader = data.DataLoader(
            loader.dataset, generator=own, persistent_workers=loader.num_workers > 0, **options
        )
        self._n_passes = 0

    @property
    def shuffles(self) -> bool:
        """Whether the user's loader shuffles."""
        return self._order is not None and self._order.shuffles

    @property
    def is_iterable(self) -> bool:
        """Whether the dataset decides the order itself, so that only its values can show a change."""
        return self._order is None

    def batches(self, seed: int | None = None) -> Iterator[Any]:
        """Yield one pass: in the fixed order, or in a random one if there is a seed."""
        n_read = 0
        while True:
            if self._order is not None:
                self._order.seed = seed
            own = self._n_passes = self._n_passes + 1
            with torch.device("cpu"):  # The loader draws its workers' seed on the default device.
                batches = iter(self._loader)
            for batch in islice(batches, n_read, None):
                n_read += 1
                yield batch
                if self._n_passes != own and self._loader.persistent_workers:
                    break  # Another pass has taken the workers meanwhile, so find the place again.
            else:
                return


def _order_of(sampler: Any, dataset: Any, batched: bool) -> _Order:
    size = None
    if type(sampler) is data.BatchSampler:
        sampler, size, batched = sampler.sampler, sampler.batch_size, False
    kind = type(sampler)
    if isinstance(sampler, data.WeightedRandomSampler) or getattr(sampler, "replacement", False):
        raise ValueError(_OTHER_ROWS)
    if kind in (data.SequentialSampler, data.RandomSampler):
        if len(sampler) != len(sampler.data_source):
            raise ValueError(_OTHER_ROWS)
        return _Order(range(len(sampler)), size, kind is data.RandomSampler)
    if kind is data.SubsetRandomSampler:
        keys = [key.item() if hasattr(key, "item") else key for key in sampler.indices]
        if keys != sorted(keys):  # Results could follow the indices or the dataset, and a guess would scramble them.
            raise ValueError(_PART_IN_NO_ORDER.format(kind.__name__, "indices"))
        return _Order(keys, size, True)
    if isinstance(sampler, data.DistributedSampler) and sampler.shuffle:
        if sampler.num_replicas > 1:
            raise ValueError(_PART_IN_NO_ORDER.format(kind.__name__, _SHARD))
        return _Order(range(len(sampler)), size, True)
    if isinstance(sampler, data.DistributedSampler) and (surplus := sampler.total_size - len(vars(sampler)["dataset"])):
        warn(
            f"The DistributedSampler {'repeats' if surplus > 0 else 'drops'} {abs(surplus)} of the rows to even out "
            f"the shards. A fit takes uneven ones: load Subset(dataset, {_SHARD}) instead.",
            stacklevel=2,
        )
    return _order_by_trial(sampler, dataset, size, batched)


def _order_by_trial(sampler: Any, dataset: Any, size: int | None, batched: bool) -> _Order:
    """Keep a sampler's order if it repeats. If it only rearranges the whole dataset, take the dataset's."""
    with seeded_globally(0, torch.device("cpu")):
        first = _listed(sampler)
        others = (_listed(sampler) for _ in range(_MANY_TRIALS if len(first) <= _FEW_BATCHES else 1))
        other = next((each for each in others if each != first), None)
    if other is None:
        return _Order(first, size, False)
    if not other:
        raise ValueError("This DataLoader's sampler can be read only once, and a fit needs many passes. Pass a list.")
    if size is None and (batched or isinstance(first[0], list)):
        size = max(map(len, first))
        first, other = ([key for batch in each for key in batch] for each in (first, other))
    if not hasattr(dataset, "__len__") or not sorted(first) == sorted(other) == list(range(len(dataset))):
        raise ValueError(_PART_IN_NO_ORDER.format(type(sampler).__name__, "indices"))
    return _Order(range(len(dataset)), size, True)


def _listed(keys: Any) -> Any:
    """Return a sampler's output with lists in place of arrays, so that two passes can be compared."""
    return [key.tolist() if hasattr(key, "tolist") else _listed(key) if isinstance(key, list) else key for key in keys]
