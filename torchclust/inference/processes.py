"""Messages between the processes of `torch.distributed`."""

from __future__ import annotations

import io
import pickle
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Value = TypeVar("Value")

_AGREEMENT = 1e-6
"""The share by which sums over the same rows may differ between processes, whose devices round differently."""


def has_process_group() -> bool:
    """Return whether `init_process_group` has been called."""
    return dist.is_available() and dist.is_initialized()


def process_position(distributed: bool) -> tuple[int, int]:
    """Return this process's rank and the number of processes."""
    if not distributed:
        return 0, 1
    if not has_process_group():
        raise ValueError("distributed=True needs a process group. Call torch.distributed.init_process_group first.")
    return dist.get_rank(), dist.get_world_size()


def gather(value: Value, distributed: bool) -> list[Value]:
    """Return every process's `value`, in rank order. Tensors from other processes arrive on the CPU."""
    if not distributed:
        return [value]
    rank, world = process_position(True)
    messages: list[Any] = [None] * world
    _CpuPickler(message := io.BytesIO()).dump(value)
    dist.all_gather_object(messages, message.getvalue())
    return [value if sender == rank else pickle.loads(each) for sender, each in enumerate(messages)]


class _CpuPickler(pickle.Pickler):
    """A pickled tensor names its GPU, so every receiver would take memory on the sender's card."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Tensor) and value.device.type != "cpu":
            return value.detach().cpu().__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        return NotImplemented


def add_across(tensors: Sequence[Tensor], distributed: bool) -> list[Tensor]:
    """Sum tensors across processes, in one message."""
    if not distributed:
        return list(tensors)
    flat = torch.cat([tensor.reshape(-1).double() for tensor in tensors])
    message = flat.to(_device_for_messages(flat.device))
    dist.all_reduce(message)
    parts = message.to(flat.device).split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape).to(tensor.dtype) for part, tensor in zip(parts, tensors)]


def _device_for_messages(own: torch.device) -> torch.device:
    """Return `own` if the backend serves it. NCCL serves no CPU, and gets the current GPU as it does for objects."""
    served = [pair.split(":")[0] for pair in dist.get_backend_config().split(",")]
    return own if own.type in served else torch.device("cpu" if "cpu" in served else served[0])


def check_same_rows(x: Tensor, distributed: bool) -> None:
    """Raise unless all processes hold the same (n, p) rows in the same order, on one kind of device."""
    if not distributed:
        return
    sizes = x.nan_to_num(0.0).abs().sum(1, dtype=torch.float64)
    checksum = float(sizes @ torch.arange(1, len(x) + 1, dtype=sizes.dtype, device=sizes.device))
    found = gather((x.device.type, tuple(x.shape), checksum), True)
    if len(kinds := sorted({kind for kind, _, _ in found})) > 1:
        raise ValueError(f"The processes compute on {' and '.join(kinds)}. Give them all one kind of device.")
    _, shape, checksum = found[0]
    if any(own != shape or abs(total - checksum) > _AGREEMENT * checksum for _, own, total in found):
        raise ValueError(
            "With distributed=True this call divides its draws or candidates, so every process needs all rows, in the "
            "same order. The processes hold different rows. Only a single mixture's fit takes shards."
        )
