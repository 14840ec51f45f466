"""Differences along the edges of a graph, its components, and the proximal map of its total variation."""

from __future__ import annotations

import torch
from torch import Tensor

from .unsolved import report_unsolved

ACCURACY = 1e-9
"""The map is certified to this share of its input's size, as a root mean square. Float32 gets its own epsilon."""

MOST_STEPS, STEPS_PER_CHECK = 50_000, 25
"""The limits of the dual iteration."""

NEGLIGIBLE = 1e-10
"""The share of its row's size by which a pinned coordinate may seem to move."""

_TIE = 100
"""Fused values are equal to within this many units in the last place."""


def differences(x: Tensor, edges: Tensor) -> Tensor:
    """Return the (..., E) differences of (..., p) values along (2, E) edges."""
    first, second = (ends.expand(*x.shape[:-1], -1) for ends in edges)  # On a CPU, gather beats index_select sixfold.
    return x.gather(-1, first) - x.gather(-1, second)


def at_nodes(flows: Tensor, edges: Tensor, n_nodes: int, sign: int = -1) -> Tensor:
    """Add up (..., E) values at each edge's first node, and `sign` times them at its second."""
    first, second = (ends.expand_as(flows) for ends in edges)
    total = flows.new_zeros(*flows.shape[:-1], n_nodes).scatter_add_(-1, first, flows)
    return total.scatter_add_(-1, second, sign * flows)


def components(first: Tensor, second: Tensor, n_nodes: int) -> Tensor:
    """Return each node's least connected node, given the two ends of every edge."""
    labels = torch.arange(n_nodes, device=first.device)
    while len(first):
        labels = labels.scatter_reduce(0, torch.maximum(first, second), torch.minimum(first, second), "amin")
        while not torch.equal(jumped := labels[labels], labels):
            labels = jumped
        first, second = labels[first], labels[second]
        apart = first != second
        first, second = first[apart], second[apart]
    return labels


def count_fused(x: Tensor, edges: Tensor) -> Tensor:
    """Count the groups of equal non-zero values that are joined by edges, or by the same place in two clusters."""
    places = torch.arange(x.numel(), device=x.device).view(x.shape)
    pairs = [places[..., edges].movedim(-2, 0).flatten(1)]
    if x.ndim > 1:
        pairs.append(places[torch.triu_indices(len(x), len(x), 1, device=x.device)].flatten(1))
    ends = torch.cat(pairs, 1)
    left, right = x.detach().flatten()[ends]
    first, second = ends[:, (left - right).abs() <= _TIE * torch.finfo(x.dtype).eps * left.abs()]
    return ((components(first, second, x.numel()) == places.flatten()) & (x.flatten() != 0)).sum()


def group_levels(force: Tensor, weights: Tensor, groups: Tensor) -> Tensor:
    """Return, for each entry, the sum of `force` over the sum of `weights` in its group. Groups are flat positions."""
    empty = force.new_zeros(force.numel())
    forces, sizes = (empty.index_add(0, groups, part.flatten())[groups] for part in (force, weights))
    return (forces / sizes).view(force.shape)


def raised_steps(x: Tensor, step: Tensor, force: Tensor) -> Tensor:
    """Return (R, p) steps at which to look for the fused groups, given the most `force` on any coordinate.

    A tiny step, which pins its coordinate, would swamp every sum. It is raised until that could move negligibly.
    """
    reach = x.abs().amax(1) / force.amax(1)
    return step.maximum(NEGLIGIBLE * torch.fmin(reach, step.amax(1))[:, None])


def prox_on_graph(x: Tensor, step: Tensor, capacity: Tensor, edges: Tensor, accuracy: float = ACCURACY) -> Tensor:
    """Minimize `sum((z - x)**2 / (2 * step)) + sum(capacity * |differences(z)|)` for each of (R, p) rows.

    The dual is a flow along each edge, within its capacity, and is solved by accelerated projected gradient. Edges
    with room to spare join equal values, whose common level then follows exactly. The duality gap certifies it.
    """
    with torch.no_grad():
        groups, signs = _fused_groups(
            x, raised_steps(x, step, at_nodes(capacity, edges, x.shape[1], 1)), capacity, edges, accuracy
        )
    return group_levels(x / step - at_nodes(capacity * signs, edges, x.shape[1]), 1 / step, groups.flatten())


def _fused_groups(x: Tensor, step: Tensor, capacity: Tensor, edges: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
    """Return the (R, p) groups, as flat positions, and the (R, E) signs of the differences between them."""
    n_rows, n_nodes = x.shape
    all_groups, all_signs = x.new_empty(x.shape, dtype=torch.long), torch.empty_like(capacity)
    load = step * at_nodes(x.new_ones(edges.shape[1]), edges, n_nodes, 1)
    rate = 1 / (load[:, edges[0]] + load[:, edges[1]])  # Gershgorin's bound on the dual's Hessian.
    rows, flow, run = torch.arange(n_rows, device=x.device), torch.zeros_like(capacity), x.new_zeros(n_rows, 1)
    ahead, count = flow, 0
    while True:
        # Later checks are further apart, since rounding costs as much as several steps.
        for _ in range(n_steps := max(STEPS_PER_CHECK, count // 8)):
            values = torch.addcmul(x, step, at_nodes(ahead, edges, n_nodes), value=-1)
            moved = torch.addcmul(ahead, rate, differences(values, edges)).clamp_(-capacity, capacity)
            change, flow = moved - flow, moved
            run = (run + 1) * (((moved - ahead) * change / rate).sum(1, keepdim=True) >= 0)  # Restart on turning back.
            ahead = torch.addcmul(moved, run / (run + 3), change)
        count += n_steps
        groups, signs, solved = _rounded(x, step, capacity, edges, flow, accuracy)
        all_groups[rows], all_signs[rows] = groups + n_nodes * rows[:, None], signs
        if solved.all():
            return all_groups, all_signs
        if count >= MOST_STEPS:
            report_unsolved(f"TotalVariation's map was not certified in {count} steps. Lower its strength.")
            return all_groups, all_signs
        left = (~solved).nonzero()[:, 0]
        rows, x, step, capacity, rate = (part[left] for part in (rows, x, step, capacity, rate))
        flow, ahead, run = (part[left] for part in (flow, ahead, run))


def _rounded(
    x: Tensor, step: Tensor, capacity: Tensor, edges: Tensor, flow: Tensor, accuracy: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the groups and signs that a flow implies, and whether the duality gap certifies each row."""
    n_nodes, spare = x.shape[1], flow.abs() < capacity
    row, edge = spare.nonzero().T
    first, second = edges[:, edge] + n_nodes * row
    groups, signs = components(first, second, x.numel()), flow.sign() * ~spare
    z = group_levels(x / step - at_nodes(capacity * signs, edges, n_nodes), 1 / step, groups)
    # The gap is a weighted distance to the flow's own values, plus a term for each jump that runs against its flow.
    error = ((z - x + step * at_nodes(flow, edges, n_nodes)).square() / step).sum(1) / (1 / step).sum(1)
    tolerance = accuracy * x.abs().amax(1)
    against = (-signs * differences(z, edges)).amax(1)
    return groups.view(x.shape) % n_nodes, signs, ~((error.sqrt() > tolerance) | (against > tolerance))
