"""Refusing work that would not fit in memory, before any of it is allocated."""

from __future__ import annotations

import math
from pathlib import Path

import psutil
import torch

NEGLIGIBLE = 2**26
"""Work of fewer bytes than this is not worth asking the system about."""

_CONTROL_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")


def check_memory(n_bytes: float, device: torch.device, work: str, remedy: str) -> None:
    """Raise `ValueError` if `work`, which a sentence can start with, needs more than the device has free."""
    if n_bytes > NEGLIGIBLE and n_bytes > (free := available_memory(device)):
        raise ValueError(
            f"{work} would need about {n_bytes / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is free. {remedy}"
        )


def check_squares(side: int, count: float, like: torch.Tensor, work: str, remedy: str = "Use fewer rows.") -> None:
    """The same for `count` square matrices of the dtype and on the device of `like`."""
    check_memory(count * side**2 * like.element_size(), like.device, f"{work}, {side} x {side},", remedy)


def available_memory(device: torch.device) -> float:
    """Return the bytes that this process can still allocate, under a container's or a scheduler's limits too."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    process = psutil.Process()
    used, room = process.memory_info(), [psutil.virtual_memory().available]
    room.append(_group_limit() - used.rss)
    if hasattr(process, "rlimit"):  # `ulimit -v` and `ulimit -d`, where the system enforces them.
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            limit = process.rlimit(kind)[0]
            room.append(math.inf if limit == psutil.RLIM_INFINITY else limit - taken)
    return max(min(room), 0)


def _group_limit() -> float:
    """Return the least memory limit of this process's Linux control group and of those above it."""
    files = []
    for line in _read(_OWN_GROUPS).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):  # The second version has no controller's name here.
            name, own = "memory.limit_in_bytes" if controllers else "memory.max", Path(group.lstrip("/"))
            files += [_CONTROL_GROUPS / controllers / folder / name for folder in (own, *own.parents)]
    return min((int(text) for text in map(_read, files) if text.isdigit()), default=math.inf)


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
