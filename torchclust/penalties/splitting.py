"""The proximal map of a sum, from the maps of its terms."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

ProximalMap = Callable[[Tensor, Tensor], Tensor]

_SWEEPS_PER_CHECK = 3
# (damping, sweeps). Undamped sweeps can cycle when a term is not convex at this step.
_SCHEDULE = ((1.0, 600), (0.2, 900), (0.02, 3000))


def prox_of_sum(maps: Sequence[ProximalMap], x: Tensor, step: Tensor) -> Tensor:
    """Solve the joint proximal problem by Dykstra's algorithm, in the metric 1 / step.

    Each term keeps a correction, its share of x - z, so the terms end in agreement on one z. A damped
    sweep works at a fraction of the step, where a weakly convex term has a continuous map.
    """
    if len(maps) < 2:
        return maps[0](x, step) if maps else x
    tolerance = 30 * torch.finfo(x.dtype).eps ** 0.85 * x.abs().amax()
    z, corrections = x, [torch.zeros_like(x) for _ in maps]
    for damping, n_sweeps in _SCHEDULE:
        short_step = damping * step
        for sweep in range(1, n_sweeps + 1):
            outputs = [z]
            if damping < 1:
                z = z + damping * (x - z - sum(corrections))
            for index, prox in enumerate(maps):
                shifted = z + damping * corrections[index]
                z = prox(shifted, short_step)
                corrections[index] = (shifted - z) / damping
                outputs.append(z)
            if sweep % _SWEEPS_PER_CHECK == 0:
                stacked = torch.stack(outputs)
                if (stacked - z).abs().amax() <= tolerance:
                    # The terms agree to rounding, so a zero from any of them is the joint solution's.
                    return z * (stacked[1:] != 0).all(0)
    return z
