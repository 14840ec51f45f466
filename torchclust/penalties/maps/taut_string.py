"""The proximal map of total variation along a chain, exactly and in whole-tensor steps.

The running sum of the solution is a string pulled taut through a tube around the running sum of the data (Davies
and Kovac 2001), and the solution jumps where the string touches the tube. Between any two places, the point of the
tube's floor that rises furthest above their chord is such a touch, and likewise for its ceiling. So every round splits
all stretches at once, as quickhull does, and the number of rounds grows with the logarithm of the length.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .graphs import group_levels, raised_steps

FIRST_WINDOW, WINDOW_GROWTH, LEAST_WINDOWS = 4, 4, 8
"""The first rounds look within windows of growing width, while that gives this many windows.

From the ends alone, a swelling oscillation would give up only one wave in each round.
"""

CPU_PIECE = FIRST_WINDOW * WINDOW_GROWTH**7
"""A CPU takes those rounds this many places at a time. The memory for larger temporaries is paged in anew each time."""

_ROUNDINGS = 4
"""The tube must be crossed by more than this many units in the last place."""


def prox_on_chain(x: Tensor, step: Tensor, capacity: Tensor) -> Tensor:
    """Minimize `sum((z - x)**2 / (2 * step)) + sum(capacity * |diff(z)|)` for each of (R, p) rows."""
    with torch.no_grad():
        # The rows share their running sums, so each is brought to unit size, or a large one would swamp the next.
        widths, size = 1 / raised_steps(x, step, 2 * capacity), x.abs().amax(1, keepdim=True)
        total, size = widths.sum(1, keepdim=True), torch.where(size > 0, size, 1.0)
        heights, widths = (x / size * (widths / total)).flatten(), (widths / total).flatten()
        touches, sides = _touches(heights, widths, _end_to_end(capacity / total / size), x.shape[1])
    force = x / step + (sides * _end_to_end(capacity)).diff().view(x.shape)
    return group_levels(force, 1 / step, touches[:-1].cumsum(0) - 1)


def _end_to_end(capacity: Tensor) -> Tensor:
    """Return the tube's half-width at each of the R p + 1 places. There is no room between two rows."""
    return torch.nn.functional.pad(torch.nn.functional.pad(capacity, (0, 1)).flatten(), (1, 0))


def _touches(heights: Tensor, widths: Tensor, capacity: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """Return where the string touches, and on which side: 1 for the ceiling and -1 for the floor."""
    sums = _running_sums(torch.stack([widths, heights]))
    touches, sides = capacity == 0, torch.zeros_like(capacity)
    window = FIRST_WINDOW
    while window * LEAST_WINDOWS <= length:
        ends = touches.clone()
        ends[::window] = True
        for piece in _pieces(ends, window):
            places = torch.arange(len(ends[piece]), device=ends.device)
            _split(sums[:, piece], capacity[piece], touches[piece], sides[piece], ends[piece], places)
        window *= WINDOW_GROWTH
    places = torch.arange(len(touches), device=touches.device)
    while len(places):
        places = _split(sums, capacity, touches, sides, touches, places)
    return touches, sides


def _pieces(ends: Tensor, window: int) -> list[slice]:
    """Return runs of whole windows, each of which shares its last place with the next."""
    size = max(CPU_PIECE, window) if ends.is_cpu else len(ends)
    return [slice(start, start + size + 1) for start in range(0, len(ends) - 1, size)]


def _columns(values: Tensor, places: Tensor) -> Tensor:
    return values.gather(1, places.expand(len(values), -1))


def _running_sums(values: Tensor) -> Tensor:
    """Return (4, N + 1) running sums of two rows, and then their rounding errors, so that differences stay exact."""
    leading = torch.nn.functional.pad(values.cumsum(1), (1, 0))
    return torch.cat([leading, torch.nn.functional.pad((values - leading.diff()).cumsum(1), (1, 0))])


def _split(sums: Tensor, capacity: Tensor, touches: Tensor, sides: Tensor, ends: Tensor, places: Tensor) -> Tensor:
    """Mark the touches that each stretch between two `ends` reveals, among `places`. Return those still in play.

    Where an end is not a touch the string's height is unknown, so the chord gets the least favourable one.
    """
    is_end = ends[places]
    stretch, bounds = is_end.cumsum(0) - 1, places[is_end]
    first, last = bounds, torch.cat([bounds[1:], bounds[-1:]])
    known, slack = sides * capacity, capacity * ~touches

    def between(start: Tensor, stop: Tensor) -> Tensor:
        parts = _columns(sums, stop) - _columns(sums, start)
        return parts[:2] + parts[2:]

    span, rise = between(first, last)
    each = torch.stack([span, rise + known[last] - known[first], known[first], slack[first], slack[last]])
    span, rise, start, first_slack, last_slack = _columns(each, stretch)
    width, height = between(first[stretch], places)
    share = width / span.clamp_min(torch.finfo(span.dtype).tiny)
    above = height - start - share * rise
    room = capacity[places] + torch.lerp(first_slack, last_slack, share)
    room = room + _ROUNDINGS * torch.finfo(room.dtype).eps * (height.abs() + start.abs() + room)
    excess = (torch.stack([above, -above]) - room).masked_fill_(is_end, 0)
    worst = excess.new_zeros(2, len(bounds)).scatter_reduce_(1, stretch.expand(2, -1), excess, "amax")
    worst = _columns(worst, stretch)
    side, found = ((excess == worst) & (excess > 0)).nonzero().T
    touches[places[found]], sides[places[found]] = True, (2 * side - 1).to(sides.dtype)
    in_play = (worst > 0).any(0)
    return places[in_play | in_play.roll(1)]
