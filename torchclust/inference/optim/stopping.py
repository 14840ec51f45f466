"""When an iteration stops, and what it reports."""

from dataclasses import dataclass

import torch
from torch import Tensor

_SLOWEST_RATE = 0.999
"""The largest ratio of two gains that is extrapolated. Rounding alone can make the ratio 1."""


@dataclass(frozen=True)
class SolverResult:
    """The record of one fit.

    Attributes:
        history: (steps + 1,) the objective, which rises, at the start and after each step.
        reason: `"converged"`, `"closed_form"`, `"max_iter"`, `"collapsed"`, or `"stalled"`: no step helps, but
            the gradient shows that this is no optimum.
    """

    history: Tensor
    reason: str

    @property
    def converged(self) -> bool:
        """Whether the solver reached its tolerance."""
        return self.reason in ("converged", "closed_form")

    @property
    def n_iter(self) -> int:
        """The number of steps."""
        return len(self.history) - 1


def remaining_gain(oldest: Tensor, older: Tensor, newest: Tensor) -> Tensor:
    """Estimate what is left to gain from three successive objectives, by Aitken's extrapolation.

    EM can crawl, so a small last gain alone proves little.
    """
    gain, earlier = (newest - older).clamp_min(0), (older - oldest).clamp_min(torch.finfo(newest.dtype).tiny)
    return gain / (1 - (gain / earlier).clamp_max(_SLOWEST_RATE))
