"""The whole jobs on a GPU: their times, their launches, and how busy they keep the card."""

import os
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch.profiler import ProfilerActivity, profile

from .common import Table, timed
from .jobs import Job
from .releases import ROOT, SECOND, seconds

WARM_RUNS = 3
"""A warm time is the least of so many runs, after one that is not counted."""


def activity(call: Callable[[], Any], device: str) -> tuple[int, float]:
    """Return the kernels and copies that a call runs on a device, and the seconds that the device spends in them."""
    kind = torch.device(device).type.upper()
    with profile(activities=[getattr(ProfilerActivity, kind)], acc_events=True) as recorded:
        call()
    events = [each for each in recorded.events() if each.device_type.name == kind and each.cpu_parent is None]
    return len(events), sum(each.time_range.elapsed_us() for each in events) / 1e6


def time_jobs(jobs: Mapping[str, Job], device: str, earlier: Path | None) -> Table:
    """Yield a row per job. Results are on the host, so a call's time includes all of the device's work.

    `first_call` is what the first call in a process adds when no kernel has been compiled on the machine.
    """
    for name, job in jobs.items():
        call, x = job.on(device), job.rows()
        call()
        warm = timed(call, WARM_RUNS)[0]
        launches, busy = activity(call, device)
        with tempfile.TemporaryDirectory() as empty, mock.patch.dict(os.environ, TRITON_CACHE_DIR=empty):
            first = seconds(ROOT, x, job.call, device=device)[0]
        yield {
            "job": name,
            "seconds": warm,
            "target": job.seconds,
            SECOND: min(seconds(earlier, x, job.call, device=device, runs=1 + WARM_RUNS)[1:]),
            "cpu": timed(job.on("cpu"), 2)[0],
            "launches": launches,
            "at_most": job.launches,
            "busy": busy / warm,
            "first_call": first - warm,
        }
