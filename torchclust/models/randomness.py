"""Drawing from a `torch.Generator` in code that only knows torch's global one."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def seeded_globally(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators of the CPU and of `device`, and put their states back afterwards."""
    on_gpu = device.type == "cuda"
    with torch.random.fork_rng([device] if on_gpu else []):
        torch.default_generator.manual_seed(seed)
        if on_gpu:
            torch.cuda.default_generators[device.index or 0].manual_seed(seed)
        yield


def drawing_from(generator: torch.Generator | None) -> contextlib.AbstractContextManager[None]:
    """Make the global draws inside depend on `generator` alone. With None they stay global."""
    if generator is None:
        return contextlib.nullcontext()
    seed = torch.randint(2**62, (1,), generator=generator, device=generator.device)
    return seeded_globally(int(seed), generator.device)
