"""How work is sized, seeded, shown and divided into tasks."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..models.statistics import spans as spans
from .processes import gather, has_process_group, process_position

Task = TypeVar("Task")
Result = TypeVar("Result")

CHECK_EVERY = 4
"""Steps between convergence checks. A check makes the host wait for the device."""

CPU_CACHE, CPU_TEMPORARY = 2**18, 2**22
"""The float64 elements that fit a core's cache, 2 MB, and those of one large temporary on a CPU, 32 MB."""

GPU_BYTES_PER_ELEMENT = 256
"""A GPU's memory per element of one large temporary: room for 32 of them in float64."""

CPU_TASK, GPU_TASK = 2**22, 2**24
"""The elements of a task's largest temporary. A GPU's is what a card of 4 GB holds. Seeded results depend on both."""

CPU_DRAWS, GPU_DRAWS = 2**21, 2**26
"""The same for a batch of a test's draws. They are float32, and few temporaries live at once, so a card holds more."""

CACHES_PER_TASK = 16
"""A task that has to stay in a CPU's cache is this many times smaller."""

FEWEST_GPU_TASKS = 8
"""Work that processes can only share by whole tasks is cut into this many at least, one for each GPU of a server."""

_LARGEST_KEPT_BLOCK = 31 * 2**20
"""Just under the size from which glibc no longer adapts to a block."""


def cache_budget(device: torch.device) -> int:
    """Return the elements per temporary for elementwise work: a CPU's cache, or enough to fill a GPU."""
    return CPU_CACHE if device.type == "cpu" else memory_budget(device) // 4


def memory_budget(device: torch.device) -> int:
    """Return the elements that one large temporary may have. It may size only loops that change no result."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory // GPU_BYTES_PER_ELEMENT
    return CPU_TEMPORARY


def task_budget(device: torch.device, cached: bool = False) -> int:
    """Return the same for work that has its own seed or messages, on whose size all processes must agree.

    It depends on the kind of device, and never on its memory.
    """
    return GPU_TASK if device.type != "cpu" else CPU_TASK // (CACHES_PER_TASK if cached else 1)


def draw_budget(device: torch.device) -> int:
    """Return the `task_budget` of a test's draws. It fills a large card, and fits a small one."""
    return CPU_DRAWS if device.type == "cpu" else GPU_DRAWS


def padded_batches(costs: Sequence[int], budget: int) -> list[slice]:
    """Cut members of rising `costs` into batches that keep within a budget when each is padded to its last member."""
    starts = [0]
    for index, cost in enumerate(costs):
        if index > starts[-1] and (index + 1 - starts[-1]) * cost > budget:
            starts.append(index)
    return [slice(start, stop) for start, stop in zip(starts, [*starts[1:], len(costs)]) if stop > start]


def seeded(seed: int, device: torch.device) -> torch.Generator:
    """Return a new generator on `device`."""
    return torch.Generator(device).manual_seed(seed)


def draw_seeds(generator: torch.Generator, count: int) -> list[int]:
    """Return a seed per task, so that a task's result does not depend on who runs it."""
    return torch.randint(2**62, (count,), generator=generator, device=generator.device).tolist()


@dataclass(frozen=True)
class Portion:
    """Some members of a batch that has one generator. They get the random numbers that they would get in the whole.

    It stands in for the generator in code that draws through `for_members`.
    """

    generator: torch.Generator
    total: int
    members: slice

    @property
    def device(self) -> torch.device:
        return self.generator.device


Randomness = torch.Generator | Portion


def for_members(source: Randomness, count: int, draw: Callable[[int, torch.Generator], Tensor]) -> Tensor:
    """Return the (count, ...) random numbers of a batch's members, from `draw(count, generator)`."""
    return draw(source.total, source.generator)[source.members] if isinstance(source, Portion) else draw(count, source)


def random_like(like: Tensor, shape: Sequence[int], fill: Callable[..., Tensor], source: Randomness) -> Tensor:
    """Return `for_members` of this shape, in the dtype of `like`. `fill` is a method such as `Tensor.normal_`."""
    return for_members(source, shape[0], lambda count, own: fill(like.new_empty(count, *shape[1:]), generator=own))


def progress_bar(total: int | None, description: str, progress: bool | None) -> Any:
    """Return a bar. With `progress=None` it shows on a terminal or in a notebook, after a moment."""
    visible = (sys.stderr.isatty() or "ipykernel" in sys.modules) if progress is None else progress
    if not visible or process_position(has_process_group())[0] > 0:
        return _Silent()
    return tqdm(total=total, desc=description, leave=bool(progress), delay=0 if progress else 0.5)


class _Silent:
    def __enter__(self) -> _Silent:
        return self

    def __exit__(self, *error: object) -> None:
        return None

    def update(self, steps: int = 1) -> None:
        return None


def shown(tasks: Sequence[Task], description: str, progress: bool | None) -> Iterator[Task]:
    """Yield the tasks under a `progress_bar`."""
    with progress_bar(len(tasks), description, progress) as bar:
        for task in tasks:
            yield task
            bar.update()


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    description: str,
    progress: bool | None = False,
    distributed: bool = False,
) -> list[Result]:
    """Return `function` of each task, in order. Processes take turns, and all receive every result."""
    results = [function(task) for task in shown(own_tasks(tasks, distributed), description, progress)]
    return all_results(tasks, results, distributed)


def own_tasks(tasks: Sequence[Task], distributed: bool) -> Sequence[Task]:
    """Return the tasks that fall to this process."""
    rank, world = process_position(distributed)
    return tasks[rank::world]


def all_results(tasks: Sequence[Task], results: list[Result], distributed: bool) -> list[Result]:
    """Return the results of all tasks, in order, given those of `own_tasks`."""
    world = process_position(distributed)[1]
    plans, shares = zip(*gather((tasks, results), distributed))
    if any(plan != tasks for plan in plans):
        raise ValueError("The processes have divided the work differently. Give them all the same arguments.")
    return [shares[index % world][index // world] for index in range(len(tasks))]


def keep_freed_memory(device: torch.device) -> None:
    """Let one batch reuse the last one's memory, which saves up to a third of the time of small batches.

    glibc hands freed memory back to the system once it exceeds twice the largest block that was ever freed, and each
    page then has to be fetched again. So we free one large block, which costs nothing since it is never written.
    """
    if device.type == "cpu":
        np.empty(_LARGEST_KEPT_BLOCK, np.uint8)


def seeded_batches(
    function: Callable[[int, Any], Result],
    total: int,
    size: int,
    generator: torch.Generator,
    description: str,
    progress: bool | None = False,
    distributed: bool = False,
    divisible: bool = True,
) -> list[Result]:
    """Run `total` members in batches of at most `size` that each have their own seed, as `function(count, source)`.

    If processes outnumber the batches, they share them, and the source is a `Portion`. Batches are not `divisible`
    if `function` needs a plain generator, or if a member's result depends on the others.
    """
    device = generator.device
    keep_freed_memory(device)
    if not divisible and device.type != "cpu":
        size = min(size, total // FEWEST_GPU_TASKS)
    counts = [part.stop - part.start for part in spans(total, size)]
    n_portions = -(-process_position(distributed)[1] // len(counts)) if divisible else 1
    tasks = [
        (seed, count, members)
        for seed, count in zip(draw_seeds(generator, len(counts)), counts)
        for members in spans(count, count // n_portions)
    ]

    def run(task: tuple[int, int, slice]) -> Result:
        seed, count, members = task
        own, n_members = seeded(seed, device), members.stop - members.start
        return function(n_members, own if n_members == count else Portion(own, count, members))

    return run_tasks(run, tasks, description, progress, distributed)


def seeded_draws(
    draw: Callable[[int, Any], Tensor], total: int, size: int, generator: torch.Generator, *options: Any
) -> Tensor:
    """Return the results of `seeded_batches` as one (total, ...) tensor."""
    return torch.cat([part.to(generator.device) for part in seeded_batches(draw, total, size, generator, *options)])
