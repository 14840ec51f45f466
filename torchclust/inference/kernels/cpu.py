"""Building the C kernels with the machine's C compiler, and running them on torch's threads."""

from __future__ import annotations

import contextlib
import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .compiled import Launch

HEADER, *SOURCES = map(Path(__file__).with_name, ("cpu.h", "cpu.c", "cpu_columns.c"))

_FLAGS = ["-std=c11", "-O3", "-fPIC", "-shared", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"]

_BUILD_SECONDS = 120


def run(launch: Launch) -> None:
    """Run a kernel on CPU tensors."""
    # A team that is smaller than torch's would make OpenMP end the other threads, and start them again later.
    n_workers = torch.get_num_threads() if launch.n_tasks > 1 else 1
    arguments = launch.with_scratch(n_workers)
    getattr(library(launch.data.dtype), launch.name)(*map(_for_c, (n_workers, *arguments)))


def _for_c(value: Tensor | int | float) -> Any:
    if isinstance(value, Tensor):
        return ctypes.c_void_p(value.data_ptr())
    return ctypes.c_double(value) if isinstance(value, float) else ctypes.c_int64(value)


@cache
def library(dtype: torch.dtype) -> ctypes.CDLL:
    """Return the kernels for one dtype. They are built once, and kept in the user's cache folder if it allows that."""
    flags = [*_FLAGS, f"-DREAL={'float' if dtype == torch.float32 else 'double'}"]
    if torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512"):
        flags += ["-mavx2", "-mfma"]
    # Machines that share a home folder may differ in all of these.
    code = [each.read_bytes() for each in (HEADER, *SOURCES)]
    recipe = code, flags, os.environ.get("CC"), sys.platform, platform.machine(), platform.libc_ver()
    name = f"kernels-{hashlib.sha256(repr(recipe).encode()).hexdigest()[:16]}.so"
    with contextlib.suppress(OSError, RuntimeError):  # It is absent or damaged, or the user has no home.
        return ctypes.CDLL(str(_cache_folder() / name))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        _build(flags, built := Path(folder, name))
        with contextlib.suppress(OSError, RuntimeError):
            return ctypes.CDLL(str(_kept(built)))
        return ctypes.CDLL(str(built))


def _cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torchclust").absolute()


def _kept(built: Path) -> Path:
    """Copy a library into the cache, so that no other process sees a part of it."""
    _cache_folder().mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=_cache_folder()) as folder:
        return Path(shutil.copy(built, folder)).replace(_cache_folder() / built.name)


def _build(flags: list[str], target: Path) -> None:
    compiler = os.environ.get("CC") or next(filter(shutil.which, ("cc", "gcc", "clang")), None)
    if compiler is None:
        raise FileNotFoundError("no C compiler was found")
    # On Linux torch has loaded GNU's OpenMP, whose threads we share. Elsewhere a second runtime could end the process.
    for threads in ("-fopenmp", "-fopenmp-simd") if sys.platform == "linux" else ("-fopenmp-simd",):
        command = [*shlex.split(compiler), *flags, threads, *map(str, SOURCES), "-o", str(target), "-lm"]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=_BUILD_SECONDS)
        if done.returncode == 0:
            return
    raise RuntimeError(f"{compiler} failed: {done.stderr.strip()}")
