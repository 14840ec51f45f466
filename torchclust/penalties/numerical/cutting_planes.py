"""The proximal map of any convex function, from its values and slopes alone (Kiwiel 1990).

Each evaluation gives a plane that lies below the function. The map of the planes' maximum is a small quadratic program
over their weights, whose value is a lower bound. It takes about as many planes as there are coordinates at a kink, so
this serves small parameters. The planes stay valid from one map to the next.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from .function import with_slopes
from .problem import Problem

MOST_PLANES = 400
"""The most planes. A program of this size takes tens of milliseconds."""

MOST_IDLE = 10
"""A plane is dropped once it has carried no weight for this many steps."""

_DEPTH, _STEPS_PER_PLANE = 10.0, 30
"""How far below the epigraph the projected point lies, in costs; and the limit on the projection's steps."""

_PROBE = 1e-7
"""The share of the cost by which a plane may rise above the function before that counts as not convex."""


class CuttingPlanes:
    """The planes of one member of a batch."""

    def __init__(self) -> None:
        self.slopes, self.offsets = np.empty((0, 0)), np.empty(0)

    def solve(self, problem: Problem, start: Tensor, budget: int) -> tuple[Tensor, float]:
        """Return the best point of a batch of one within `budget` evaluations, and its gap as a share of the cost."""
        x, root = (part.flatten().cpu().numpy() for part in (problem.x, problem.step.sqrt()))
        scale, best, lowest, bound = float(problem.scale), start, math.inf, -math.inf
        slopes, offsets, z = self.slopes.reshape(-1, len(x)), self.offsets, start
        idle, level = np.zeros(len(offsets)), 0.0
        for _ in range(budget):
            slope, value = with_slopes(lambda own: [problem.function.values(own) + problem.partner_value(own)], z)
            flat, plane = (part.flatten().cpu().numpy() for part in (z, slope))
            cost = float(value) + np.square((flat - x) / root).sum() / 2
            if not math.isfinite(cost) or cost < bound - _PROBE * scale:
                bound, slopes, offsets = -math.inf, slopes[:0], offsets[:0]  # It is not convex, so no bound holds.
                best = z if cost < lowest else best
                break
            best, lowest = (z, cost) if cost < lowest else (best, lowest)
            if lowest - bound <= problem.accuracy * scale or len(offsets) > MOST_PLANES:
                break
            slopes, offsets = np.vstack([slopes, plane]), np.append(offsets, float(value) - plane @ flat)
            heights, scaled = offsets + slopes @ x, slopes * root
            level = float(value) if bound == -math.inf else level
            weights = _weights(scaled, heights - level, _DEPTH * (scale + scaled[-1] @ scaled[-1]))
            move = weights @ scaled
            level, bound = weights @ (heights - scaled @ move), max(bound, weights @ heights - move @ move / 2)
            idle = np.append(idle + 1, 0) * (weights == 0)
            slopes, offsets, idle = (part[idle <= MOST_IDLE] for part in (slopes, offsets, idle))
            z = torch.from_numpy(x - root * move).to(start).view(start.shape)
        self.slopes, self.offsets = slopes, offsets
        best, cost_there = problem.neatened(best)
        gap = (float(cost_there) - bound) / scale
        return best, gap if gap >= -_PROBE else math.inf


def _weights(slopes: np.ndarray, excess: np.ndarray, stiffness: float) -> np.ndarray:
    """Return weights that add up to 1 and nearly maximize `w @ excess - |w @ slopes|**2 / 2`.

    They come from the projection of a point far below onto the planes' epigraph, which is non-negative least squares
    (Lawson and Hanson 1974). They are exact once `excess` is measured from the model's value at the solution.
    """
    system = np.vstack([slopes.T / math.sqrt(stiffness), np.ones(len(excess)), 1 + excess / stiffness])
    target = np.zeros(len(system))
    target[-1] = 1
    weights = nnls(system, target, maxiter=_STEPS_PER_PLANE * len(excess))[0]
    return weights / weights.sum() if weights.any() else np.eye(len(excess))[-1]
