"""Drawing from a `torch.Generator` in code that only knows torch's global one."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import torch


@contextlib.contextmanager
def seeded_globally(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators of the CPU and of `device`, and put their states back afterwards."""
    module: Any = getattr(torch, device.type, None)
    others = [device] if device.type != "cpu" and hasattr(module, "set_rng_state") else []
    with torch.random.fork_rng(others, device_type=device.type if others else "cuda"):
        torch.default_generator.manual_seed(seed)
        for other in others:
            module.set_rng_state(torch.Generator(other).manual_seed(seed).get_state(), other)
        yield


def noise_like(value: torch.Tensor, seed: int = 0) -> torch.Tensor:
    """Return standard normal numbers that are the same on every call."""
    return torch.empty_like(value).normal_(generator=torch.Generator(value.device).manual_seed(seed))


def drawing_from(generator: torch.Generator | None) -> contextlib.AbstractContextManager[None]:
    """Make the global draws inside depend on `generator` alone. With None they stay global."""
    if generator is None:
        return contextlib.nullcontext()
    seed = torch.randint(2**62, (1,), generator=generator, device=generator.device)
    return seeded_globally(int(seed), generator.device)
