"""Poisson counts whose inputs only multiply the rates, as an offset does. They remain an exponential family."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ....models import BaseMixture, Chunk
from ....models.checks import CollectedChecks
from ....models.components import checked_components
from ....models.exponential import FORMS
from ....models.inputs import bound, completed, for_chunk, part_of
from ....models.randomness import noise_like
from ....models.statistics import Density, Parameters
from ....models.substitution import stored_parameters
from ...runtime import cache_budget, spans
from ..steps import Steps
from .expanded import ExponentialSteps

SHIFT = 0.3
"""A row's factor must be the same in all clusters, both at the first parameters and about this far from them."""


class OffsetSteps(ExponentialSteps):
    """The natural parameters are those of one reference row. Each cell's factor on that row's rate is a statistic.

    A row for which there is no such factor gets a NaN, so that the fit is repeated with the density itself.
    """

    _wording = "sufficient statistics with exposures", "proximal Newton steps"

    @torch.no_grad()
    def __init__(self, model: BaseMixture, sample: Chunk) -> None:
        super().__init__(model, FORMS[torch.distributions.Poisson], (), has_gaps=True)
        first = {name: value.detach().clone() for name, value in stored_parameters(model).items()}
        moved = {name: own + SHIFT * noise_like(own, place).abs() for place, (name, own) in enumerate(first.items())}
        self._points, view = (first, moved), completed(for_chunk(model, sample), sample.with_nan())
        self._reference = part_of(view, _rates(view).amin((1, 2)).argmax()[None]).chunk(sample.x[:1]).given

    @torch.no_grad()
    def exposures(self, chunk: Chunk) -> Tensor:
        """Return the (n, p) factors, with NaN where the inputs do more than multiply a rate."""
        view, parts = completed(for_chunk(self.model, chunk), chunk.with_nan()), []
        units = [_rates(bound(self.model.with_values(values), self._reference)) for values in self._points]
        for some in spans(len(chunk), cache_budget(chunk.x.device) // units[0].numel()):
            first, second = (
                _rates(part_of(view, some).with_values(at)) / unit for at, unit in zip(self._points, units)
            )
            tolerance = 100 * torch.finfo(first.dtype).eps * first[:, :1]
            is_factor = ((first - first[:, :1]).abs() + (second - first[:, :1]).abs() <= tolerance).all(1)
            parts.append(torch.where(is_factor, first[:, 0].double(), torch.nan))
        return torch.cat(parts)

    def _expand(self, chunk: Chunk) -> tuple[Tensor, Tensor]:
        x, exposures = chunk.x.double(), self.exposures(chunk)
        if chunk.observed is not None:
            exposures = exposures * chunk.observed
        base = torch.xlogy(x, exposures) - (x + 1).lgamma()
        return torch.cat([torch.ones_like(x[:, :1]), x, exposures.nan_to_num(1.0)], -1), base.sum(-1)

    def _arguments(self, model: Any) -> Parameters:
        return {"weights": model.logits, "rate": checked_components(bound(model, self._reference)).base_dist.rate[0]}  # type: ignore[attr-defined]

    def _joint_at(self, parameters: Parameters) -> Density:
        return Steps._joint_at(self, parameters) if self._is_inexact else super()._joint_at(parameters)


def _rates(model: Any) -> Tensor:
    with CollectedChecks():
        return checked_components(model).base_dist.rate  # type: ignore[attr-defined]
