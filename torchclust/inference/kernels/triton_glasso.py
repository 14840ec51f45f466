"""Small single and fused graphical lassos in Triton, each in one program. `compiled` has the arguments.

The dual has K variables for each entry, and one more for each pair of clusters. Each lies in an interval, so the ascent
is projected gradient with Barzilai-Borwein steps, as in `glasso.dual`, which certifies the result.
"""

import triton
import triton.language as tl

from .triton_tiles import Block, kernel, load_tile, store_tile


@triton.jit
def _load(matrices: Block, place: Block, p: Block, WIDTH: tl.constexpr) -> Block:
    return load_tile(matrices + place * p * p, tl.arange(0, WIDTH), p, tl.arange(0, WIDTH), p)


@triton.jit
def _store(matrices: Block, place: Block, p: Block, values: Block, WIDTH: tl.constexpr) -> None:
    store_tile(matrices + place * p * p, tl.arange(0, WIDTH), p, tl.arange(0, WIDTH), p, values)


@triton.jit
def _place(first: Block, second: Block, k: Block) -> Block:
    """Return where the variables of two clusters lie, or those of one if they are the same."""
    return tl.where(first == second, first, k + first * (2 * k - first - 1) // 2 + second - first - 1)


@triton.jit
def _invert(
    scatter: Block, weights: Block, variables: Block, inverses: Block, k: Block, p: Block, WIDTH: tl.constexpr
) -> Block:
    """Write the inverses of the covariances that the variables imply. Return their weighted log determinant, which is
    not finite unless all are positive definite."""
    lines = tl.arange(0, WIDTH)
    value = tl.zeros((), tl.float64)
    cluster = 0
    while cluster < k:
        shift, weight = _load(variables, cluster, p, WIDTH), tl.load(weights + cluster)
        other = 0
        while other < k:
            place = _place(tl.minimum(cluster, other), tl.maximum(cluster, other), k)
            shift += _load(variables, place, p, WIDTH) * tl.where(other > cluster, 1, tl.where(other < cluster, -1, 0))
            other += 1
        matrix = _load(scatter, cluster, p, WIDTH) + shift / weight
        pivots = tl.full((WIDTH,), 1, matrix.dtype)
        at = 0
        while at < p:  # Sweeping every pivot (Goodnight 1979) leaves minus the inverse, and keeps the symmetry.
            is_pivot = lines == at
            line = tl.sum(tl.where(is_pivot[:, None], matrix, 0.0), 0)
            pivot = tl.sum(tl.where(is_pivot, line, 0.0), 0)
            line, pivots = tl.where(is_pivot, -1.0, line), tl.where(is_pivot, pivot, pivots)
            matrix = (
                tl.where(is_pivot[:, None] | is_pivot[None, :], 0.0, matrix) - line[:, None] * line[None, :] / pivot
            )
            at += 1
        value += weight * tl.sum(tl.log(pivots).to(tl.float64), 0)
        _store(inverses, cluster, p, -matrix, WIDTH)
        cluster += 1
    tl.debug_barrier()
    return value


@triton.jit
def _slope(inverses: Block, first: Block, second: Block, p: Block, WIDTH: tl.constexpr) -> Block:
    return _load(inverses, first, p, WIDTH) - _load(inverses, second, p, WIDTH) * tl.where(first == second, 0, 1)


@triton.jit
def _steps(diagonals: Block, weights: Block, first: Block, second: Block, p: Block, WIDTH: tl.constexpr) -> Block:
    """Return the reciprocal of the curvature in each of some variables."""
    lines = tl.arange(0, WIDTH)
    one, other = (
        tl.load(diagonals + first * p + lines, lines < p, 1.0),
        tl.load(diagonals + second * p + lines, lines < p, 1.0),
    )
    share = tl.where(first == second, 0, 1) / tl.load(weights + second)
    return 1 / (one[:, None] * one[None, :] / tl.load(weights + first) + other[:, None] * other[None, :] * share)


@triton.jit
def _total(values: Block) -> Block:
    return tl.sum(tl.sum(values, 1), 0)


@kernel
def ascend_small(
    n_tasks: Block, scatters: Block, all_weights: Block, all_bounds: Block, shifts: Block, tolerances: Block,
    p: Block, k: Block, max_steps: Block, rounding: Block,
    reals: Block, n_reals: Block, integers: Block, n_integers: Block,
    WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    task, m, lines, memory = tl.program_id(0).to(tl.int64), k * (k + 1) // 2, tl.arange(0, WIDTH), tl.arange(0, 8)
    trial = reals + task * n_reals
    inverses, trial_inverses, diagonals = trial + m * p * p, trial + (m + k) * p * p, trial + (m + 2 * k) * p * p
    while task < n_tasks:
        scatter, weights = scatters + task * k * p * p, all_weights + task * k
        bounds, shift = all_bounds + task * m * p * p, shifts + task * m * p * p
        value = _invert(scatter, weights, shift, inverses, k, p, WIDTH)
        recent, rate = tl.zeros((8,), tl.float64) + value, tl.full((), 0.1, scatters.dtype.element_ty)
        step, rescaling = tl.where(value > -float("inf"), 0, max_steps), tl.zeros_like(max_steps)
        while step < max_steps:
            if step == rescaling:
                cluster = 0
                while cluster < k:
                    own = tl.load(inverses + cluster * p * p + lines * (p + 1), lines < p)
                    tl.store(diagonals + cluster * p + lines, own, lines < p)
                    cluster += 1
                rescaling, rate = 2 * step + 12, tl.full((), 0.1, rate.dtype)
                tl.debug_barrier()
            promise = tl.zeros_like(rate)  # What a whole step would gain, to first order.
            pair = 0
            while pair < k * k:
                first, second = pair // k, pair % k
                if first <= second:
                    place, slope = _place(first, second, k), _slope(inverses, first, second, p, WIDTH)
                    old, bound = _load(shift, place, p, WIDTH), _load(bounds, place, p, WIDTH)
                    move = slope * _steps(diagonals, weights, first, second, p, WIDTH)
                    _store(trial, place, p, tl.minimum(tl.maximum(old + rate * move, -bound), bound), WIDTH)
                    promise += _total(slope * (tl.minimum(tl.maximum(old + move, -bound), bound) - old))
                pair += 1
            tl.debug_barrier()
            found = _invert(scatter, weights, trial, trial_inverses, k, p, WIDTH)
            if found >= tl.min(recent, 0) - rounding * p:
                bend, length, turning = tl.zeros_like(rate), tl.zeros_like(rate), tl.zeros_like(rate)
                pair = 0
                while pair < k * k:
                    first, second = pair // k, pair % k
                    if first <= second:
                        place, steps = _place(first, second, k), _steps(diagonals, weights, first, second, p, WIDTH)
                        new = _load(trial, place, p, WIDTH)
                        move = new - _load(shift, place, p, WIDTH)
                        turn = _slope(inverses, first, second, p, WIDTH) - _slope(
                            trial_inverses, first, second, p, WIDTH
                        )
                        bend, length = bend + _total(move * turn), length + _total(move * move / steps)
                        turning += _total(tl.where(move == 0, 0.0, turn * turn * steps))
                        tl.debug_barrier()
                        _store(shift, place, p, new, WIDTH)
                    pair += 1
                tl.debug_barrier()
                cluster = 0
                while cluster < k:
                    _store(inverses, cluster, p, _load(trial_inverses, cluster, p, WIDTH), WIDTH)
                    cluster += 1
                proposal = tl.where(step % 2 == 1, length / bend, bend / turning)
                value, rate = found, tl.where(proposal > 0, tl.minimum(proposal, 1e6), rate)
            else:
                rate = rate / 4
            recent = tl.where(memory == step % 8, value, recent)
            step = tl.where(promise > tl.load(tolerances + task), step + 1, max_steps)
            tl.debug_barrier()
        task += tl.num_programs(0)
