"""Sparse k-means' weights in Triton. `reference` defines what they are, and `compiled` the arguments."""

import triton
import triton.language as tl

from .triton_tiles import Block, kernel


@triton.jit
def _largest(values: Block, p: Block, ROWS: tl.constexpr) -> Block:
    largest = tl.zeros((ROWS,), tl.float64)
    first = 0
    while first < p:
        places = first + tl.arange(0, ROWS)
        largest = tl.maximum(largest, tl.load(values + places, places < p, 0.0).to(tl.float64))
        first += ROWS
    return tl.max(largest, 0)


@triton.jit
def _moments(
    values: Block, p: Block, top: Block, scale: Block, cut: Block, ROWS: tl.constexpr
) -> tuple[Block, Block, Block]:
    """Return the number, the sum and the sum of squares of the values above `cut`, measured down from the top."""
    counts = tl.zeros((ROWS,), tl.float64)
    sums = tl.zeros((ROWS,), tl.float64)
    squares = tl.zeros((ROWS,), tl.float64)
    first = 0
    while first < p:
        places = first + tl.arange(0, ROWS)
        below = (tl.load(values + places, places < p, 0.0).to(tl.float64) - top) * scale
        kept = ((below > cut) & (places < p)).to(tl.float64)
        counts += kept
        sums += kept * below
        squares += kept * below * below
        first += ROWS
    return tl.sum(counts, 0), tl.sum(sums, 0), tl.sum(squares, 0)


@kernel
def sparse_weights(
    n_tasks: Block, between: Block, bounds: Block, weights: Block, p: Block, tie: Block,
    reals: Block, n_reals: Block, integers: Block, n_integers: Block,
    ROWS: tl.constexpr,
) -> None:  # fmt: skip
    task = tl.program_id(0).to(tl.int64)
    while task < n_tasks:
        values = between + task * p
        bound = tl.load(bounds + task)
        top = _largest(values, p, ROWS)
        scale = 1 / tl.where(top > 0, top, 1.0)
        cut = tl.full((), -2.0, tl.float64)
        count, total, squares = _moments(values, p, top, scale, cut, ROWS)
        length = tl.sqrt(squares + 2 * total + count)
        slack = (top == 0) | (total + count <= bound * length)
        level = tl.zeros_like(top)
        mean = tl.zeros_like(top)
        slope = tl.where(top > 0, 1 / length, 0.0)
        going = slack == 0
        while going:
            level = bound / count
            mean = total / count
            spread = squares - total * mean
            apart = spread > tie * count
            slope = tl.where(apart, tl.sqrt(tl.maximum(1 - bound * level, 0.0) / tl.where(apart, spread, 1.0)), 0.0)
            cut = tl.where(slope > 0, tl.maximum(cut, mean - level / tl.where(slope > 0, slope, 1.0)), cut)
            before = count
            count, total, squares = _moments(values, p, top, scale, cut, ROWS)
            going = count < before
        first = 0
        while first < p:
            places = first + tl.arange(0, ROWS)
            value = tl.load(values + places, places < p, 0.0).to(tl.float64)
            below = (value - top) * scale
            weight = tl.where(slack, value * scale * slope, level + (below - mean) * slope)
            weight = tl.where((below <= cut) | (weight < 0), 0.0, weight)
            tl.store(weights + task * p + places, weight.to(weights.dtype.element_ty), places < p)
            first += ROWS
        task += tl.num_programs(0)
