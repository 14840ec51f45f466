"""The starts of k-means in Triton. `reference` defines what they compute, and `compiled` their arguments."""

import triton
import triton.language as tl

from .triton_tiles import Block, combine, kernel, load_tile


@triton.jit
def _chances(nearest: Block, least: Block) -> Block:
    """Return the rows' weights in the draw of a seed. A negative distance marks a seed, or a row beyond the last."""
    return tl.where(nearest < 0, 0.0, tl.where(nearest > least, nearest, least))


@triton.jit
def _draw(nearest: Block, n: Block, wanted: Block, least: Block, ROWS: tl.constexpr) -> Block:
    """Return the first free row at which the chances add up to `wanted`, or the last if rounding leaves them short."""
    passed = tl.zeros_like(wanted)
    chosen = n
    last = 0
    first = 0
    while (first < n) & (chosen == n):
        rows = first + tl.arange(0, ROWS)
        chances = _chances(tl.load(nearest + rows, rows < n, -1.0), least)
        reached = (passed + tl.cumsum(chances, 0) >= wanted) & (chances > 0)
        chosen = tl.min(tl.where(reached, rows, n), 0)
        last = tl.maximum(last, tl.max(tl.where(chances > 0, rows, 0), 0))
        passed += tl.sum(chances, 0)
        first += ROWS
    return tl.minimum(chosen, last)


@kernel
def seed_labels(
    n_tasks: Block, all_data: Block, all_norms: Block, n: Block, width: Block, is_gram: Block, n_starts: Block,
    shares: Block, sizes: Block, all_labels: Block, n_shares: Block, least: Block,
    reals: Block, n_reals: Block, integers: Block, n_integers: Block,
    ROWS: tl.constexpr, LINES: tl.constexpr,
) -> None:  # fmt: skip
    task = tl.program_id(0).to(tl.int64)
    nearest = reals + task * n_reals
    while task < n_tasks:
        data = all_data + task // n_starts * width * n
        norms = all_norms + task // n_starts * n
        labels = all_labels + task * n
        n_clusters = tl.load(sizes + task).to(tl.int32)
        total = n.to(reals.dtype.element_ty)
        cluster = 0
        while cluster < n_clusters:
            wanted = (1 - tl.load(shares + task * n_shares + cluster)) * total
            if cluster == 0:
                seed = tl.minimum(tl.maximum(tl.ceil(wanted).to(tl.int32) - 1, 0), n - 1)
            else:
                seed = _draw(nearest, n, wanted, least, ROWS)
            total = tl.zeros_like(total)
            first = 0
            while first < n:
                rows = first + tl.arange(0, ROWS)
                if is_gram != 0:
                    inner = tl.load(data + seed.to(tl.int64) * n + rows, rows < n, 0.0)
                else:
                    inner = combine(data, data + seed, n, width, rows, n, LINES)
                distances = tl.maximum(tl.load(norms + rows, rows < n, 0.0) + tl.load(norms + seed) - 2 * inner, 0.0)
                distances = tl.where((rows == seed) | (rows >= n), -1.0, distances)
                n_seen = tl.where(cluster > 0, n, 0)
                before = tl.load(nearest + rows, rows < n_seen, 0.0)
                closer = (distances < before) | (rows >= n_seen)
                after = tl.where(closer, distances, before)
                total += tl.sum(_chances(after, least), 0)
                tl.debug_barrier()
                tl.store(nearest + rows, after, rows < n)
                tl.store(labels + rows, cluster, (rows < n) & closer)
                first += ROWS
            tl.debug_barrier()
            cluster += 1
        task += tl.num_programs(0)


@triton.jit
def _project(
    data: Block, vector: Block, out: Block, width: Block, n: Block, ROWS: tl.constexpr, LINES: tl.constexpr
) -> None:
    """Store the inner product of each line with a vector."""
    line = 0
    while line < width:
        lines = line + tl.arange(0, LINES)
        sums = tl.zeros((LINES, ROWS), data.dtype.element_ty)
        first = 0
        while first < n:
            rows = first + tl.arange(0, ROWS)
            sums += load_tile(data, lines, width, rows, n) * tl.load(vector + rows, rows < n, 0.0)[None, :]
            first += ROWS
        tl.store(out + lines, tl.sum(sums, 1), lines < width)
        line += LINES


@triton.jit
def _copy_over(source: Block, divisor: Block, out: Block, n: Block, ROWS: tl.constexpr) -> None:
    """Store a vector over a number, in its own place or in another."""
    first = 0
    while first < n:
        rows = first + tl.arange(0, ROWS)
        values = tl.load(source + rows, rows < n, 0.0) / divisor
        tl.debug_barrier()
        tl.store(out + rows, values, rows < n)
        first += ROWS
    tl.debug_barrier()


@kernel
def spectral_halves(
    n_tasks: Block, all_data: Block, all_norms: Block, n: Block, width: Block, is_gram: Block, n_starts: Block,
    vectors: Block, all_labels: Block, power: Block,
    reals: Block, n_reals: Block, integers: Block, n_integers: Block,
    ROWS: tl.constexpr, LINES: tl.constexpr,
) -> None:  # fmt: skip
    task = tl.program_id(0).to(tl.int64)
    vector = reals + task * n_reals
    weights = vector + n
    while task < n_tasks:
        data = all_data + task // n_starts * width * n
        source = vectors + task * n
        top = tl.full((), 1.0, reals.dtype.element_ty)
        step = 0
        while step < power:
            if is_gram != 0:
                _copy_over(source, top, weights, n, ROWS)
            else:
                _copy_over(source, top, vector, n, ROWS)
                _project(data, vector, weights, width, n, ROWS, LINES)
                tl.debug_barrier()
            top = tl.zeros_like(top)
            first = 0
            while first < n:
                rows = first + tl.arange(0, ROWS)
                values = combine(data, weights, 1, width, rows, n, LINES)
                top = tl.maximum(top, tl.max(tl.abs(values), 0))
                tl.store(vector + rows, values, rows < n)
                tl.store(
                    all_labels + task * n + rows, (values > 0).to(tl.int64), rows < tl.where(step == power - 1, n, 0)
                )
                first += ROWS
            tl.debug_barrier()
            top = tl.where(top > 0, top, 1.0)
            source = vector
            step += 1
        task += tl.num_programs(0)
