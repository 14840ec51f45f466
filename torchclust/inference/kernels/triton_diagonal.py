"""EM for diagonal mixtures in Triton. `diagonal` defines the results, and `compiled_diagonal` the arguments."""

import triton
import triton.language as tl

from .triton_tiles import Block, kernel, load_tile, store_tile


@triton.jit
def _product(left: Block, right: Block) -> Block:
    """Three products in TensorFloat-32, of the leading and the trailing digits, are as exact as one in float32."""
    if left.dtype == tl.float64:
        return tl.dot(left, right, input_precision="ieee")
    else:  # The compiler would otherwise build both.
        return tl.dot(left, right, input_precision="tf32x3")


@kernel
def diagonal_coefficients(
    n_tasks: Block, means: Block, log_variances: Block, logits: Block, slopes: Block, curves: Block, levels: Block,
    k: Block, n_spreads: Block, p: Block,
    reals: Block, n_reals: Block, integers: Block, n_integers: Block,
    COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """A task is one cluster of one member. Its joint log density is level + slopes . x + curves . x**2."""
    task = tl.program_id(0).to(tl.int64)
    while task < n_tasks:
        member, own = task // k, tl.load(logits + task).to(tl.float64)
        spread = log_variances + (member * n_spreads + task % k % n_spreads) * p
        total = tl.zeros((COLUMNS,), tl.float64)
        first = 0
        while first < p:
            columns = first + tl.arange(0, COLUMNS)
            mean = tl.load(means + task * p + columns, columns < p, 0.0).to(tl.float64)
            log_variance = tl.load(spread + columns, columns < p, 0.0).to(tl.float64)
            precision = tl.exp(-log_variance)
            tl.store(slopes + task * p + columns, (mean * precision).to(slopes.dtype.element_ty), columns < p)
            tl.store(curves + task * p + columns, (-0.5 * precision).to(curves.dtype.element_ty), columns < p)
            total += log_variance + mean * mean * precision
            first += COLUMNS
        peak, mass = own, tl.zeros_like(own)
        first = 0
        while first < k:
            clusters = first + tl.arange(0, COLUMNS)
            others = tl.load(logits + member * k + clusters, clusters < k, -float("inf")).to(tl.float64)
            higher = tl.maximum(peak, tl.max(others, 0))
            mass = mass * tl.exp(peak - higher) + tl.sum(tl.exp(others - higher), 0)
            peak = higher
            first += COLUMNS
        log_two_pi = tl.full((), 1.8378770664093453, tl.float64)
        level = own - peak - tl.log(mass) - 0.5 * (tl.sum(total, 0) + p * log_two_pi)
        tl.store(levels + task, level.to(levels.dtype.element_ty))
        task += tl.num_programs(0)


@triton.jit
def _shares(
    x: Block, weights: Block, slopes: Block, curves: Block, levels: Block, shares: Block, rows: Block, n: Block,
    k: Block, p: Block, least: Block, COLUMNS: tl.constexpr, CLUSTERS: tl.constexpr,
) -> Block:  # fmt: skip
    """Write some rows' weighted responsibilities to the (n, k) `shares`, and return their weighted log densities."""
    peak = tl.full((rows.shape[0],), -float("inf"), x.dtype.element_ty)
    first = 0
    while first < k:
        clusters = first + tl.arange(0, CLUSTERS)
        joint = tl.zeros((rows.shape[0], CLUSTERS), x.dtype.element_ty)
        start = 0
        while start < p:
            columns = start + tl.arange(0, COLUMNS)
            tile = load_tile(x, rows, n, columns, p)
            joint += _product(tile, tl.trans(load_tile(slopes, clusters, k, columns, p)))
            joint += _product(tile * tile, tl.trans(load_tile(curves, clusters, k, columns, p)))
            start += COLUMNS
        joint += tl.load(levels + clusters, clusters < k, -float("inf"))[None, :]
        peak = tl.maximum(peak, tl.max(joint, 1))
        store_tile(shares, rows, n, clusters, k, joint)
        first += CLUSTERS
    tl.debug_barrier()
    total = tl.zeros_like(peak)
    first = 0
    while first < k:
        clusters = first + tl.arange(0, CLUSTERS)
        below = load_tile(shares, rows, n, clusters, k) - peak[:, None]
        total += tl.sum(tl.where(clusters[None, :] < k, tl.exp(tl.where(below < least, least, below)), 0.0), 1)
        first += CLUSTERS
    first = 0
    while first < k:
        clusters = first + tl.arange(0, CLUSTERS)
        below = load_tile(shares, rows, n, clusters, k) - peak[:, None]
        tl.debug_barrier()
        store_tile(
            shares, rows, n, clusters, k, tl.exp(tl.where(below < least, least, below)) * (weights / total)[:, None]
        )
        first += CLUSTERS
    return tl.where(rows < n, weights * (peak + tl.log(total)), 0.0).to(tl.float64)


@triton.jit
def _add_sums(
    x: Block, shares: Block, counts: Block, sums: Block, squares: Block, n: Block, k: Block, p: Block, is_first: Block,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, CLUSTERS: tl.constexpr,
) -> None:  # fmt: skip
    """Add the weighted sums of n rows to the (k,) and (k, p) totals, or start those with them."""
    kept = tl.where(is_first, 0, k)
    first = 0
    while first < k:
        clusters = first + tl.arange(0, CLUSTERS)
        start = 0
        while start < p:
            columns = start + tl.arange(0, COLUMNS)
            linear = tl.zeros((COLUMNS, CLUSTERS), x.dtype.element_ty)
            quadratic = tl.zeros((COLUMNS, CLUSTERS), x.dtype.element_ty)
            count = tl.zeros((CLUSTERS,), x.dtype.element_ty)
            top = 0
            while top < n:
                rows = top + tl.arange(0, ROWS)
                tile, own = tl.trans(load_tile(x, rows, n, columns, p)), load_tile(shares, rows, n, clusters, k)
                linear += _product(tile, own)
                quadratic += _product(tile * tile, own)
                count += tl.sum(own, 0)
                top += ROWS
            new_sums = tl.trans(linear) + load_tile(sums, clusters, kept, columns, p)
            new_squares = tl.trans(quadratic) + load_tile(squares, clusters, kept, columns, p)
            count += tl.load(counts + clusters, clusters < tl.where(start == 0, kept, 0), 0.0)
            tl.debug_barrier()
            store_tile(sums, clusters, k, columns, p, new_sums)
            store_tile(squares, clusters, k, columns, p, new_squares)
            tl.store(counts + clusters, count, clusters < tl.where(start == 0, k, 0))
            start += COLUMNS
        first += CLUSTERS


@kernel
def diagonal_sums(
    n_tasks: Block, x: Block, weights: Block, slopes: Block, curves: Block, levels: Block, totals: Block,
    log_likelihoods: Block, n: Block, p: Block, k: Block, count: Block, is_weighted: Block, part_rows: Block,
    block_rows: Block, least: Block,
    reals: Block, n_reals: Block, integers: Block, n_integers: Block,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, CLUSTERS: tl.constexpr,
) -> None:  # fmt: skip
    """A task is one member on one part of the rows. It takes them in blocks, which are still in the cache when their
    responsibilities are known, so the rows are read from memory once."""
    task = tl.program_id(0).to(tl.int64)
    shares = reals + task * n_reals
    while task < n_tasks:
        part, cluster, size = task // count, task % count * k, count.to(tl.int64) * k
        own = totals + part * size * (2 * p + 1)
        log_likelihood = tl.zeros((ROWS,), tl.float64)
        start, stop = part * part_rows, tl.minimum((part + 1) * part_rows, n)
        while start < stop:
            length = tl.minimum(stop - start, block_rows)
            top = 0
            while top < length:
                rows = top + tl.arange(0, ROWS)
                weight = tl.load(weights + start + rows, rows < length * is_weighted, 1.0)
                log_likelihood += _shares(
                    x + start * p, weight, slopes + cluster * p, curves + cluster * p, levels + cluster, shares, rows,
                    length, k, p, least, COLUMNS, CLUSTERS,
                )  # fmt: skip
                top += ROWS
            tl.debug_barrier()
            _add_sums(
                x + start * p, shares, own + 2 * size * p + cluster, own + cluster * p, own + (size + cluster) * p,
                length, k, p, start == part * part_rows, ROWS, COLUMNS, CLUSTERS,
            )  # fmt: skip
            tl.debug_barrier()
            start += block_rows
        tl.store(log_likelihoods + task, tl.sum(log_likelihood, 0))
        task += tl.num_programs(0)


@triton.jit
def _log_variances(cells: Block, scatter: Block, slope: Block, floor: Block) -> Block:
    room = cells - 2 * slope
    below = tl.minimum(tl.where(room > 0, scatter / tl.where(room > 0, room, 1.0), 1.0), 1.0)
    variances = tl.maximum(tl.maximum(scatter / (cells + 2 * slope), below), floor)
    return tl.where(scatter == scatter, tl.log(variances), scatter)


@kernel
def diagonal_update(
    n_tasks: Block, sums: Block, squares: Block, counts: Block, log_variances: Block, floors: Block,
    mean_slopes: Block, variance_slopes: Block, new_logits: Block, new_means: Block, new_log_variances: Block,
    k: Block, n_spreads: Block, p: Block, mean_b: Block, mean_k: Block, mean_j: Block, variance_b: Block,
    variance_k: Block, variance_j: Block, empty: Block,
    reals: Block, n_reals: Block, integers: Block, n_integers: Block,
    COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """A task is some columns of one member. The slopes come with their strides by member, cluster and column."""
    task, n_tiles = tl.program_id(0).to(tl.int64), tl.cdiv(p, COLUMNS)
    while task < n_tasks:
        member, columns = task // n_tiles, task % n_tiles * COLUMNS + tl.arange(0, COLUMNS)
        inside = columns < p
        floor = tl.load(floors + columns, inside, 1.0)
        on_variances = variance_slopes + member * variance_b + columns * variance_j
        pooled, mass = tl.zeros_like(floor), tl.zeros((), floor.dtype)
        cluster = 0
        while cluster < k:
            at, spread = (member * k + cluster) * p + columns, (member * n_spreads + cluster % n_spreads) * p + columns
            cells = tl.maximum(tl.load(counts + member * k + cluster), empty)
            first, slope = (
                tl.load(sums + at, inside, 0.0),
                mean_slopes + member * mean_b + cluster * mean_k + columns * mean_j,
            )
            threshold = tl.exp(tl.load(log_variances + spread, inside, 0.0)) / cells * tl.load(slope, inside, 0.0)
            mean = first / cells - tl.minimum(tl.maximum(first / cells, -threshold), threshold)
            scatter = tl.load(squares + at, inside, 0.0) - mean * (2 * first - mean * cells)
            tl.store(new_means + at, mean, inside)
            if n_spreads > 1:
                own = tl.load(on_variances + cluster * variance_k, inside, 0.0)
                tl.store(new_log_variances + at, _log_variances(cells, scatter, own, floor), inside)
            pooled += scatter
            mass += cells
            cluster += 1
        if n_spreads == 1:
            shared = _log_variances(mass, pooled, tl.load(on_variances, inside, 0.0), floor)
            tl.store(new_log_variances + member * p + columns, shared, inside)
        if task % n_tiles == 0:
            cluster = 0
            while cluster < k:
                clusters = cluster + tl.arange(0, COLUMNS)
                share = tl.load(counts + member * k + clusters, clusters < k, 1.0) / mass
                tl.store(
                    new_logits + member * k + clusters, tl.log(tl.where(share < empty, empty, share)), clusters < k
                )
                cluster += COLUMNS
        task += tl.num_programs(0)
