"""How work is sized, seeded, shown and divided among processes."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from tqdm.auto import tqdm

Task = TypeVar("Task")
Result = TypeVar("Result")

CHECK_EVERY = 4
"""Steps between convergence checks. A check makes the host wait for the device."""

CPU_CACHE, CPU_TEMPORARY = 2**18, 2**22
"""The float64 elements that fit a core's cache, 2 MB, and those of one large temporary on a CPU, 32 MB."""

GPU_BYTES_PER_ELEMENT = 256
"""A GPU's memory per element of one large temporary: room for 32 of them in float64."""


def cache_budget(device: torch.device) -> int:
    """Return the elements per temporary for elementwise work: a CPU's cache, or enough to fill a GPU."""
    return CPU_CACHE if device.type == "cpu" else memory_budget(device) // 4


def memory_budget(device: torch.device) -> int:
    """Return the elements that one large temporary may have."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory // GPU_BYTES_PER_ELEMENT
    return CPU_TEMPORARY


def spans(total: int, size: int) -> list[slice]:
    """Cut `range(total)` into nearly equal slices of at most `size`, and at least one, each."""
    count = -(-total // max(size, 1))
    return [slice(total * index // count, total * (index + 1) // count) for index in range(count)]


def seeded(seed: int, device: torch.device) -> torch.Generator:
    """Return a new generator on `device`."""
    return torch.Generator(device).manual_seed(seed)


def draw_seeds(generator: torch.Generator, count: int) -> list[int]:
    """Return a seed per task, so that a task's result does not depend on who runs it."""
    return torch.randint(2**62, (count,), generator=generator, device=generator.device).tolist()


def progress_bar(total: int | None, description: str, progress: bool | None) -> Any:
    """Return a bar. With `progress=None` it shows on a terminal or in a notebook, after a moment."""
    shown = (sys.stderr.isatty() or "ipykernel" in sys.modules) if progress is None else progress
    if not shown or (dist.is_initialized() and dist.get_rank() > 0):
        return _Silent()
    return tqdm(total=total, desc=description, leave=bool(progress), delay=0 if progress else 0.5)


class _Silent:
    def __enter__(self) -> _Silent:
        return self

    def __exit__(self, *error: object) -> None:
        return None

    def update(self, steps: int = 1) -> None:
        return None


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    description: str,
    progress: bool | None = False,
    distributed: bool = False,
) -> list[Result]:
    """Return `function` of each task, in order. Processes take turns, and all receive every result."""
    rank, world = process_position(distributed)
    results = []
    with progress_bar(len(tasks[rank::world]), description, progress) as bar:
        for task in tasks[rank::world]:
            results.append(function(task))
            bar.update()
    shares = gather(results, distributed)
    return [shares[index % world][index // world] for index in range(len(tasks))]


def seeded_draws(
    draw: Callable[[int, torch.Generator], Tensor],
    total: int,
    size: int,
    generator: torch.Generator,
    description: str,
    progress: bool | None = False,
    distributed: bool = False,
) -> Tensor:
    """Return `total` rows from `draw(count, generator)`, in chunks of at most `size` that each have their own seed."""
    parts, device = spans(total, size), generator.device

    def chunk(task: tuple[slice, int]) -> Tensor:
        return draw(task[0].stop - task[0].start, seeded(task[1], device))

    chunks = run_tasks(chunk, list(zip(parts, draw_seeds(generator, len(parts)))), description, progress, distributed)
    return torch.cat([each.to(device) for each in chunks])


def process_position(distributed: bool) -> tuple[int, int]:
    """Return this process's rank and the number of processes."""
    if not distributed:
        return 0, 1
    if not dist.is_initialized():
        raise ValueError("distributed=True needs a process group. Call torch.distributed.init_process_group first.")
    return dist.get_rank(), dist.get_world_size()


def gather(value: Result, distributed: bool) -> list[Result]:
    """Return every process's `value`, in rank order. Tensors arrive on their sender's device."""
    if not distributed:
        return [value]
    values: list[Any] = [None] * process_position(True)[1]
    dist.all_gather_object(values, value)
    return values


def add_across(tensors: Sequence[Tensor], distributed: bool) -> list[Tensor]:
    """Sum tensors across processes, in one message."""
    if not distributed:
        return list(tensors)
    flat = torch.cat([tensor.reshape(-1).double() for tensor in tensors])
    dist.all_reduce(flat)
    parts = flat.split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape).to(tensor.dtype) for part, tensor in zip(parts, tensors)]
