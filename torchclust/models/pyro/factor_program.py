"""The factor model as a Pyro program."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ..penalized import overrides_penalty
from ..statistics import Parameters
from ..terms import loss_without_data
from .distribution import ModelDistribution
from .sites import Program

_LEAST_SPECTRUM = 0.01
"""The spectrum starts no lower than this share of its limit, since the map onto its support never reaches zero."""


class FactorProgram(Program):
    """A factor model as a Pyro model, with the sites `spectrum` and `obs`. Any penalty is proper on its support.

    Args:
        model: The model. Only the spectrum along its `directions` is sampled; the rest stays at zero.
        priors: A replacement for the prior of `spectrum`, on [0, 1 / noise_variance).
        subsample_size: The rows per step.
    """

    def __init__(
        self, model: Any, *, priors: Mapping[str, Any] | None = None, subsample_size: int | None = None
    ) -> None:
        count, self.top = (
            model.n_features if model.directions is None else len(model.directions),
            1 / model.noise_variance,
        )
        super().__init__(
            {"spectrum": model.spectrum[:count].clamp_min(_LEAST_SPECTRUM * self.top)}, priors, subsample_size
        )
        self.model = model

    def sample_parameters(self) -> Parameters:
        """Sample the site outside the plate, and return it as the module's parameters."""
        model = self.model

        def widen(spectrum: Tensor) -> Tensor:
            return torch.nn.functional.pad(spectrum, (0, model.n_features - spectrum.shape[-1]))

        def penalty(spectrum: Tensor) -> Tensor:
            return loss_without_data(model.with_values({"spectrum": widen(spectrum)}))

        penalized = model.spectrum_penalty is not None or overrides_penalty(model)
        support = dist.constraints.interval(0.0, self.top)
        return {"spectrum": widen(self._parameter("spectrum", support, penalty if penalized else None))}

    def __call__(self, x: Tensor | None = None, n_rows: int | None = None) -> Tensor:
        """Observe (n, p) rows, or draw `n_rows`."""
        row = ModelDistribution(self.model, self.sample_parameters())
        with self._rows(x, n_rows) as rows:
            return pyro.sample("obs", row, obs=None if x is None else x[rows])
