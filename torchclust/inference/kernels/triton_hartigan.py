"""Hartigan's k-means in Triton. `reference` defines what it computes, and `compiled` its arguments.

The clusters' sums are kept from step to step, so a step on a Gram matrix reads only the rows of the points that move.
"""

import triton
import triton.language as tl

from .triton_tiles import Block, kernel, load_tile, store_tile


@triton.jit
def _add_product(sums: Block, left: Block, right: Block) -> Block:
    if left.shape[0] >= 16:
        sums = tl.dot(left, right, sums, input_precision="ieee", out_dtype=sums.dtype)
    else:
        sums += tl.sum(left[:, :, None] * right[None, :, :], 1)
    return sums


@triton.jit
def _begin(start: Block, norms: Block, labels: Block, fallback: Block, n: Block, ROWS: tl.constexpr) -> Block:
    """Put every row in no cluster, with its start to fall back on. Return the largest squared norm."""
    largest = tl.zeros((), norms.dtype.element_ty)
    first = 0
    while first < n:
        rows = first + tl.arange(0, ROWS)
        tl.store(labels + rows, tl.full((ROWS,), -1, tl.int64), rows < n)
        tl.store(fallback + rows, tl.load(start + rows, rows < n, -1).to(tl.int32), rows < n)
        largest = tl.maximum(largest, tl.max(tl.load(norms + rows, rows < n, 0.0), 0))
        first += ROWS
    tl.debug_barrier()
    return largest


@triton.jit
def _relabel(
    labels: Block, fallback: Block, gains: Block, targets: Block, moves: Block, n: Block,
    falls_back: Block, enough: Block, mover: Block, ROWS: tl.constexpr,
) -> Block:  # fmt: skip
    """Take the fallback, or else move the crowd and keep the best single move as the fallback.

    The (3, n) `moves` get each changed row, its old cluster and its new one. Their number is returned.
    """
    count = 0
    first = 0
    while first < n:
        rows = first + tl.arange(0, ROWS)
        old = tl.load(labels + rows, rows < n, -1).to(tl.int32)
        weighed = rows < tl.where(falls_back == 0, n, 0)
        target = tl.load(targets + rows, weighed, -1)
        crowd = tl.where(tl.load(gains + rows, weighed, 0.0) > enough, target, old)
        new = tl.where(falls_back != 0, tl.load(fallback + rows, rows < n, -1), crowd)
        changed = (new != old) & (rows < n)
        places = moves + count + tl.cumsum(changed.to(tl.int32), 0) - 1
        count += tl.sum(changed.to(tl.int32), 0)
        tl.debug_barrier()
        tl.store(labels + rows, new.to(tl.int64), changed)
        tl.store(fallback + rows, tl.where(rows == mover, target, old), weighed)
        tl.store(places, rows, changed)
        tl.store(places + n, old, changed)
        tl.store(places + 2 * n, new, changed)
        first += ROWS
    tl.debug_barrier()
    return count


@triton.jit
def _update_sums(
    data: Block, sums: Block, moves: Block, n_moves: Block, n: Block, width: Block, n_clusters: Block, step: Block,
    IS_GRAM: tl.constexpr, COLUMNS: tl.constexpr, LINES: tl.constexpr, CLUSTERS: tl.constexpr,
) -> None:  # fmt: skip
    """Take each row that moved out of its old cluster's (K, width) sum, and add it to its new one's."""
    cluster = 0
    while cluster < n_clusters:
        clusters = cluster + tl.arange(0, CLUSTERS)
        column = 0
        while column < width:
            columns = column + tl.arange(0, COLUMNS)
            tile = load_tile(sums, clusters, tl.where(step > 0, n_clusters, 0), columns, width)
            move = 0
            while move < n_moves:
                places = move + tl.arange(0, LINES)
                rows = tl.load(moves + places, places < n_moves, n)
                left = clusters[:, None] == tl.load(moves + n + places, places < n_moves, -1)[None, :]
                joined = clusters[:, None] == tl.load(moves + 2 * n + places, places < n_moves, -1)[None, :]
                if IS_GRAM:
                    values = load_tile(data, rows, n, columns, n)
                else:
                    values = tl.trans(load_tile(data, columns, width, rows, n))
                tile = _add_product(tile, joined.to(tile.dtype) - left.to(tile.dtype), values)
                move += LINES
            tl.debug_barrier()
            store_tile(sums, clusters, n_clusters, columns, width, tile)
            column += COLUMNS
        cluster += CLUSTERS
    tl.debug_barrier()


@triton.jit
def _update_toward(
    data: Block, sums: Block, toward: Block, n: Block, width: Block, n_clusters: Block,
    ROWS: tl.constexpr, LINES: tl.constexpr, CLUSTERS: tl.constexpr,
) -> None:  # fmt: skip
    """Store the (K, n) inner products of the clusters' sums with the points."""
    cluster = 0
    while cluster < n_clusters:
        clusters = cluster + tl.arange(0, CLUSTERS)
        first = 0
        while first < n:
            rows = first + tl.arange(0, ROWS)
            tile = tl.zeros((CLUSTERS, ROWS), data.dtype.element_ty)
            line = 0
            while line < width:
                lines = line + tl.arange(0, LINES)
                own = load_tile(sums, clusters, n_clusters, lines, width)
                tile = _add_product(tile, own, load_tile(data, lines, width, rows, n))
                line += LINES
            store_tile(toward, clusters, n_clusters, rows, n, tile)
            first += ROWS
        cluster += CLUSTERS
    tl.debug_barrier()


@triton.jit
def _objective(
    toward: Block, labels: Block, counts: Block, squares: Block, n: Block, n_clusters: Block,
    ROWS: tl.constexpr, CLUSTERS: tl.constexpr,
) -> Block:  # fmt: skip
    """Store each cluster's size and the squared length of its sum. Return the between-cluster sum of squares."""
    between = tl.zeros((), toward.dtype.element_ty)
    cluster = 0
    while cluster < n_clusters:
        clusters = cluster + tl.arange(0, CLUSTERS)
        members = tl.zeros((CLUSTERS, ROWS), toward.dtype.element_ty)
        products = tl.zeros((CLUSTERS, ROWS), toward.dtype.element_ty)
        first = 0
        while first < n:
            rows = first + tl.arange(0, ROWS)
            own = clusters[:, None] == tl.load(labels + rows, rows < n, -1).to(tl.int32)[None, :]
            members += own.to(members.dtype)
            products += tl.where(own, load_tile(toward, clusters, n_clusters, rows, n), 0.0)
            first += ROWS
        count = tl.sum(members, 1)
        square = tl.sum(products, 1)
        tl.store(counts + clusters, count, clusters < n_clusters)
        tl.store(squares + clusters, square, clusters < n_clusters)
        parts = tl.where(count > 0, square / tl.maximum(count, 1.0), -float("inf"))
        between += tl.sum(tl.where(clusters < n_clusters, parts, 0.0), 0)
        cluster += CLUSTERS
    tl.debug_barrier()
    return between


@triton.jit
def _best_moves(
    toward: Block, norms: Block, labels: Block, counts: Block, squares: Block, gains: Block, targets: Block,
    n: Block, n_clusters: Block, ROWS: tl.constexpr, CLUSTERS: tl.constexpr,
) -> tuple[Block, Block]:  # fmt: skip
    """Store each row's best other cluster, and its gain from moving there. Return the best gain and its row."""
    best = tl.zeros((), toward.dtype.element_ty)
    mover = 0
    first = 0
    while first < n:
        rows = first + tl.arange(0, ROWS)
        label = tl.load(labels + rows, rows < n, -1).to(tl.int32)
        norm = tl.load(norms + rows, rows < n, 0.0)
        leave = tl.zeros_like(norm)
        cheapest = leave + float("inf")
        target = label
        cluster = 0
        while cluster < n_clusters:
            clusters = cluster + tl.arange(0, CLUSTERS)
            count = tl.load(counts + clusters, clusters < n_clusters, 0.0)
            size = tl.maximum(count, 1.0)
            center = tl.load(squares + clusters, clusters < n_clusters, 0.0) / (size * size)
            leaving = tl.where(count > 1, count / tl.maximum(count - 1, 1.0), 0.0)
            distances = load_tile(toward, clusters, n_clusters, rows, n) * (-2 / size)[:, None] + center[:, None]
            distances += norm[None, :]
            own = clusters[:, None] == label[None, :]
            leave += tl.sum(tl.where(own, distances * leaving[:, None], 0.0), 0)
            closed = own | (clusters >= n_clusters)[:, None]
            join = tl.where(closed, float("inf"), distances * (count / (count + 1))[:, None])
            least = tl.min(join, 0)
            nearest = tl.max(tl.where(join == least[None, :], clusters[:, None], 0), 0)
            target = tl.where(least <= cheapest, nearest, target)
            cheapest = tl.minimum(least, cheapest)
            cluster += CLUSTERS
        gain = tl.where(label >= 0, leave - cheapest, 0.0)
        tl.store(gains + rows, gain, rows < n)
        tl.store(targets + rows, target, rows < n)
        top = tl.max(gain, 0)
        mover = tl.where(top > best, tl.min(tl.where(gain == top, rows, n), 0), mover)
        best = tl.maximum(best, top)
        first += ROWS
    tl.debug_barrier()
    return best, mover


@kernel
def hartigan(
    n_tasks: Block, all_data: Block, all_norms: Block, n: Block, width: Block, is_gram: Block, n_starts: Block,
    starts: Block, sizes: Block, all_labels: Block, objectives: Block,
    max_steps: Block, share: Block, eps: Block, roundings: Block,
    reals: Block, n_reals: Block, integers: Block, n_integers: Block,
    ROWS: tl.constexpr, LINES: tl.constexpr, CLUSTERS: tl.constexpr, NARROW: tl.constexpr,
) -> None:  # fmt: skip
    task = tl.program_id(0).to(tl.int64)
    gains = reals + task * n_reals
    fallback = integers + task * n_integers
    targets = fallback + n
    moves = targets + n
    while task < n_tasks:
        data = all_data + task // n_starts * width * n
        norms = all_norms + task // n_starts * n
        labels = all_labels + task * n
        n_clusters = tl.load(sizes + task).to(tl.int32)
        counts = gains + n
        squares = counts + n_clusters
        toward = squares + n_clusters
        sums = toward + n_clusters.to(tl.int64) * n
        rounding = roundings * _begin(starts + task * n, norms, labels, fallback, n, ROWS)
        between = tl.full((), -float("inf"), reals.dtype.element_ty)
        enough = tl.zeros_like(between)
        falls_back = 1
        going = 1
        mover = 0
        step = 0
        while going != 0:
            previous = tl.where(falls_back != 0, -float("inf"), between)
            n_moves = _relabel(labels, fallback, gains, targets, moves, n, falls_back, enough, mover, ROWS)
            if is_gram != 0:  # The clusters' sums of lines are then their inner products with the rows.
                _update_sums(data, toward, moves, n_moves, n, n, n_clusters, step, True, ROWS, LINES, CLUSTERS)
            else:
                _update_sums(data, sums, moves, n_moves, n, width, n_clusters, step, False, NARROW, NARROW, CLUSTERS)
                _update_toward(data, sums, toward, n, width, n_clusters, ROWS, LINES, CLUSTERS)
            between = _objective(toward, labels, counts, squares, n, n_clusters, ROWS, CLUSTERS)
            step += 1
            falls_back = ((between <= previous) & (previous > -float("inf"))).to(tl.int32)
            going = (step < max_steps).to(tl.int32)
            if (going != 0) & (falls_back == 0):
                best, mover = _best_moves(
                    toward, norms, labels, counts, squares, gains, targets, n, n_clusters, ROWS, CLUSTERS
                )
                tolerance = eps * (tl.maximum(between, 0.0) + rounding)
                enough = tl.maximum(share * best, tolerance)
                going = (best > tolerance).to(tl.int32)
        tl.store(objectives + task, between)
        task += tl.num_programs(0)
