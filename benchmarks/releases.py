"""Timing a line of code in a fresh process, with this package or with an earlier release from the history."""

import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from .figures import ROOT

SECOND = "f6fe8af"
"""The last release that ran on a GPU."""

OWN_MODELS = ROOT / "benchmarks/own_models.py"
"""What a call knows as `own`."""

SCRIPT = """
import runpy, sys, time, types, warnings
import numpy as np
import torch
sys.path.insert(0, ".")
import torchclust as tc
warnings.simplefilter("ignore")
x, device, _ = np.load(sys.argv[1]), sys.argv[2], tc.analyze  # The package loads on first use.
own = types.SimpleNamespace(**runpy.run_path(sys.argv[4])) if "own." in {call!r} else None
torch.zeros(1, device=device)
for _ in range(int(sys.argv[3])):
    start = time.perf_counter()
    {call}
    print(time.perf_counter() - start)
"""


@contextmanager
def release(commit: str) -> Iterator[Path | None]:
    """Yield a folder that holds the package as it was at a commit, or None if the history lacks that."""
    try:
        archive = subprocess.check_output(["git", "archive", commit, "torchclust"], cwd=ROOT, stderr=subprocess.DEVNULL)
    except (OSError, subprocess.CalledProcessError):
        print(f"{commit} is not in this clone's history, so it is not compared.")
        yield None
        return
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def seconds(code: Path | None, x: np.ndarray, call: str, *, device: str, runs: int = 1) -> list[float]:
    """Time each of some runs of a call, with the package in the folder `code`."""
    if code is None:
        return [np.nan] * runs
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "x.npy"), x)
        command = [sys.executable, "-c", SCRIPT.format(call=call), str(path), device, str(runs), str(OWN_MODELS)]
        return list(map(float, subprocess.check_output(command, cwd=code, text=True).split()))
