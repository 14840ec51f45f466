"""Launching the Triton kernels. Sizes are arguments and not constants, so each kernel has few variants."""

from __future__ import annotations

import contextlib
from typing import Any

import torch

from ..runtime import memory_budget
from .compiled import FEW_CLUSTERS, SMALL_WIDTH, Launch
from .compiled_diagonal import NARROW_CLUSTERS, UPDATED_COLUMNS

MOST_PROGRAMS = 2**14
"""More programs than any card runs at once. Each takes further tasks in turn, which bounds their scratch memory."""

VARIANTS: dict[str, dict[str, int]] = {
    "seed_labels": {"ROWS": 128, "LINES": 4, "num_warps": 1},
    "spectral_halves": {"ROWS": 128, "LINES": 8, "num_warps": 4},
    "hartigan of few": {"ROWS": 128, "LINES": 8, "CLUSTERS": 2, "NARROW": 16, "num_warps": 1},
    "hartigan": {"ROWS": 64, "LINES": 16, "CLUSTERS": 16, "NARROW": 32, "num_warps": 4},
    "sparse_weights": {"ROWS": 1024, "num_warps": 4},
    "ascend_small of few": {"WIDTH": SMALL_WIDTH // 2, "num_warps": 4},
    "ascend_small": {"WIDTH": SMALL_WIDTH, "num_warps": 8},
    "diagonal_coefficients": {"COLUMNS": 256, "num_warps": 2},
    "diagonal_sums of few": {"ROWS": 64, "COLUMNS": 64, "CLUSTERS": NARROW_CLUSTERS, "num_warps": 4},
    "diagonal_sums": {"ROWS": 64, "COLUMNS": 64, "CLUSTERS": 64, "num_warps": 8},
    "diagonal_update": {"COLUMNS": UPDATED_COLUMNS, "num_warps": 4},
}
"""The tiles and warps of all that is compiled for one dtype. They were chosen by their registers and time to compile.

Either variant of `hartigan` takes any K. The second uses matrix products, most of which a few clusters would waste.
"""

_FLOAT64_PRODUCTS = (3, 6)
"""The first Triton that is known to compile matrix products in float64."""


def kernel_for(launch: Launch) -> tuple[Any, dict[str, int]]:
    """Return a launch's Triton function, and the settings of its variant."""
    from . import triton_diagonal, triton_glasso, triton_hartigan, triton_starts, triton_weights

    modules = triton_diagonal, triton_glasso, triton_hartigan, triton_starts, triton_weights
    function = next(getattr(module, launch.name) for module in modules if hasattr(module, launch.name))
    if launch.name == "hartigan":
        is_few = launch.n_clusters <= FEW_CLUSTERS or not has_products(launch.data.dtype)
    elif launch.name == "ascend_small":
        is_few = launch.data.shape[-1] <= SMALL_WIDTH // 2
    else:
        is_few = launch.name == "diagonal_sums" and launch.n_clusters <= NARROW_CLUSTERS
    return function, VARIANTS[launch.name + " of few" * is_few]


def has_products(dtype: torch.dtype) -> bool:
    """Return whether Triton can multiply matrices of this dtype. If it is missing, the proof will say so."""
    try:
        import triton
    except ImportError:
        return True
    return dtype == torch.float32 or tuple(map(int, triton.__version__.split(".")[:2])) >= _FLOAT64_PRODUCTS


def run(launch: Launch) -> None:
    """Run a kernel on the current stream of its data's device, or on CPU tensors under Triton's interpreter."""
    (kernel, settings), device = kernel_for(launch), launch.data.device
    room = memory_budget(device) // max(launch.n_reals + launch.n_integers, 1)
    n_programs = max(min(launch.n_tasks, MOST_PROGRAMS, room), 1)
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        kernel[(n_programs,)](*launch.with_scratch(n_programs), **settings)
