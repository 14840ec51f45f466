"""What the Triton kernels share.

A program works on one task at a time, in tiles of fixed size, and keeps what outlasts a tile in its own scratch memory.
Any of its threads may read what another wrote there, so a barrier follows each pass that writes, and stands between the
load and the store of one address. Loops are `while` loops, which Triton's interpreter runs under every NumPy.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import triton
import triton.language as tl

Block: TypeAlias = tl.tensor
"""A number, a pointer or a tile of them, inside a kernel."""


def kernel(function: Callable[..., None]) -> Any:
    """Compile a function for its constants and dtypes alone. Triton would also tell apart sizes and alignments."""
    names = [name for name in inspect.signature(function).parameters if not name.isupper()]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


@triton.jit
def load_tile(matrix: Block, lines: Block, n_lines: Block, rows: Block, n: Block) -> Block:
    """Return some lines and rows of an (n_lines, n) matrix, with zeros beyond its edges."""
    inside = (lines < n_lines)[:, None] & (rows < n)[None, :]
    return tl.load(matrix + lines.to(tl.int64)[:, None] * n + rows[None, :], inside, 0.0)


@triton.jit
def store_tile(matrix: Block, lines: Block, n_lines: Block, rows: Block, n: Block, values: Block) -> None:
    inside = (lines < n_lines)[:, None] & (rows < n)[None, :]
    tl.store(matrix + lines.to(tl.int64)[:, None] * n + rows[None, :], values, inside)


@triton.jit
def combine(
    data: Block, weights: Block, stride: Block, width: Block, rows: Block, n: Block, LINES: tl.constexpr
) -> Block:
    """Return the sum of the lines of (width, n) data, each times a weight, at some rows."""
    sums = tl.zeros((LINES, rows.shape[0]), data.dtype.element_ty)
    first = 0
    while first < width:
        lines = first + tl.arange(0, LINES)
        own = tl.load(weights + lines.to(tl.int64) * stride, lines < width, 0.0)
        sums += own[:, None] * load_tile(data, lines, width, rows, n)
        first += LINES
    return tl.sum(sums, 0)
