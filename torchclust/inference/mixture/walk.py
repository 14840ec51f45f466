"""The order in which a grid is scored, where it has too many axes, or weak penalties are too slow, to try it all."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

from .grids import around
from .policy import Grid, Policy

MOST_REFINEMENTS = 3
"""The steps, of a third of a grid's spacing each, that a climb takes along an axis from the best point."""

HOPELESS = 0.5
"""The held-out log-likelihood per cell that shrinking the other parameters never makes up."""

MOST_AXES = 2
"""With more derived axes than this, they are searched one at a time. Given the clusters, they hardly interact."""


def line(grid: Grid, derived: Sequence[bool], center: Sequence[float], axis: int, strengths: list[float]) -> Grid:
    """Return the grid with these strengths on one axis, and with the other derived axes held at the `center`."""
    held = [[point] if is_derived else own for own, point, is_derived in zip(grid, center, derived)]
    return [*held[:axis], strengths, *held[axis + 1 :]]


def walk(policy: Policy, grid: Grid, derived: Sequence[bool], evaluate: Callable[[Grid], tuple[float, float]]) -> None:
    """Evaluate a grid, or as much of it as pays.

    The second of two axes is followed from its top while the score rises, with the weakest strength of the first.
    The first axis is tried in full at each of those steps. Where extra clusters are cheap it is instead followed
    upward from the best point, since EM crawls while a strong penalty on the means hands their differences over to
    the covariances. Both axes are then refined.

    Args:
        policy: The model's policy.
        grid: The axes.
        derived: Whether each was derived from the data. Every strength of one that was given is tried.
        evaluate: Scores part of the grid. It returns the best score per row among sound fits or NaN, and among all.
    """
    if sum(derived) > MOST_AXES:
        middle = [own[len(own) // 2] for own in grid]
        for axis in (place for place, is_derived in enumerate(derived) if is_derived):
            found = [evaluate(line(grid, derived, middle, axis, [each]))[0] for each in grid[axis]]
            ranked = [-math.inf if math.isnan(each) else each for each in found]
            middle[axis] = grid[axis][ranked.index(max(ranked))]
        return
    if not (policy.weak_penalties_are_slow and len(grid) == 2 and derived[1]):
        evaluate(grid)
        return
    scores: dict[tuple[float, ...], tuple[float, float]] = {}

    def best() -> tuple[float, ...]:
        return max(scores, key=lambda point: scores[point][0], default=(grid[0][-1], grid[1][0]))

    def follow(axis: int, strengths: Sequence[float], patient: bool = False) -> Iterator[tuple[float, float]]:
        """Yield each strength with its score, on a line through the best point, until a sound fit scores lower."""
        center, highest = best(), -math.inf
        for strength in strengths:
            point = (*center[:axis], strength, *center[axis + 1 :])
            point = next((known for known in scores if all(map(math.isclose, known, point))), point)
            if point not in scores:
                sound, reached = evaluate([[each] for each in point])
                scores[point] = -math.inf if math.isnan(sound) else sound, reached
            sound, reached = scores[point]
            # Strong fusion can dissolve a cluster that a weaker one keeps, so a collapse does not end the second axis.
            if sound < highest and not patient and (axis == 0 or sound > -math.inf):
                return
            highest = max(highest, sound)
            yield strength, reached

    climbs, top = policy.extra_clusters_are_cheap(), -math.inf
    for strength, reached in follow(1, grid[1]):
        top = max(top, reached)
        # EM crawls in a model that is hopelessly overfitted.
        if not climbs and len(grid[0]) > 1 and not reached < top - HOPELESS * policy.model.n_features:
            top = max(top, evaluate([grid[0][:-1], [strength]])[1])
    if not climbs:
        return
    list(follow(0, grid[0][::-1], patient=not derived[0]))
    for axis in (place for place in range(2) if derived[place]):
        for _ in range(MOST_REFINEMENTS):
            center = best()
            list(follow(axis, [each for each in around(center[axis], grid[axis])[1::2] if each < grid[axis][0]], True))
            if best() == center:
                break
