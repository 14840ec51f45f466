"""Densities in which the parameters meet a few statistics of each row, through one matrix product."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ....models import BaseMixture, Chunk
from ....models.exponential import FORMS, Form
from ....models.medians import lower_median
from ....models.statistics import Density, Parameters, remembered
from ...data.rows import Rows
from ...optim.curvature import gradients_of
from ...processes import add_across
from ..members import over_members
from ..misfit import Misfit, OnSums
from ..state import Fits, Penalties, Reason, chosen, penalty_total, state_of
from ..steps import Responsibilities, Steps
from .newton import NewtonSteps

MOST_CELLS = 2**23
"""The statistics of up to this many cells are computed once and kept. Larger data is expanded a part at a time."""

LARGEST_NORMALIZER = 1e7
"""The product cancels terms as large as the log normalizer. Beyond this, per cell, too few digits are left."""


class ExpandedSteps(NewtonSteps):
    """The product is taken in float64, whatever the model's dtype, since its terms can far exceed their sum."""

    def __init__(self, model: BaseMixture, form: Form, fixed: Any, has_gaps: bool = False) -> None:
        super().__init__(model)
        self.form, self.fixed, self.has_gaps = form, fixed, has_gaps

    def _elements(self) -> tuple[int, int]:
        return self.model.n_components, max(self.model.elements())

    def _chunk_size(self, n_members: int) -> int:
        return max(MOST_CELLS // max(self.model.n_features, n_members * self.model.n_components), 1)

    def _expanded(self, chunk: Chunk) -> tuple[Tensor, Tensor]:
        """Return a chunk's (n, F) statistics, of which the first is 1, and the (n,) sums of h(x)."""
        return remembered(chunk, self, self._expand)

    def _expand(self, chunk: Chunk) -> tuple[Tensor, Tensor]:
        x = chunk.with_nan().double()
        statistics, base = self.form.statistics(x, self.fixed)
        if not isinstance(base, Tensor):
            base = x.new_full((), base).expand_as(x if self.form.by_cell else x[..., :1])
        if self.has_gaps:  # Each cell then brings its own normalizer.
            missing = x.isnan()
            *statistics, base = (each.masked_fill(missing, 0) for each in (*statistics, torch.ones_like(x), base))
        return torch.cat([torch.ones_like(x[..., :1]), *statistics], -1), base.sum(-1)

    def _natural(self, parameters: Parameters) -> tuple[Tensor, list[Tensor], Tensor]:
        """Return the (B, K) log weights, and the (B, K, p) natural parameters and log normalizers."""
        found = over_members(self._arguments, self.model, parameters, Penalties(), maps=self._is_mappable)
        logits, *arguments = (each.double() for each in found.values())
        return logits.log_softmax(-1), *self.form.natural(*arguments, self.fixed)

    def _arguments(self, model: Any) -> Parameters:
        distribution = model.components().base_dist if self.form.by_cell else model.components()
        return {"weights": model.logits} | {name: getattr(distribution, name) for name in self.form.arguments}

    def _exact_steps(self, fits: Fits) -> Steps | None:
        sizes = self._natural(fits.parameters)[2].abs().mean(-1).amax(-1)
        doubtful = ~fits.objective.isfinite() | ((sizes > LARGEST_NORMALIZER) & (fits.reasons != Reason.COLLAPSED))
        if not doubtful.any():
            return None
        self._is_inexact, exact = True, Steps(self.model)
        exact._is_mappable = self._is_mappable
        return exact


class ExponentialSteps(ExpandedSteps):
    """For an exponential family. The E-step is two matrix products, and the M-step never touches the rows.

    The `values` of its expectation are the (B, K, F) weighted sums of the rows' statistics.
    """

    _wording = "sufficient statistics", "proximal Newton steps"

    def _expect_gaps(self) -> None:
        self.has_gaps = self.form.by_cell

    def _coefficients(self, parameters: Parameters) -> Tensor:
        """Return the (B, K, F) factors of the statistics in the joint log density."""
        log_weights, natural, normalizers = self._natural(parameters)
        if self.has_gaps:
            return torch.cat([log_weights[..., None], *natural, -normalizers], -1)
        return torch.cat([(log_weights - normalizers.sum(-1))[..., None], *natural], -1)

    def _joint_at(self, parameters: Parameters) -> Density:
        coefficients = self._coefficients(parameters)

        def density(chunk: Chunk) -> Tensor:
            if chunk.observed is not None and not self.has_gaps:  # Only held-out rows have missing cells.
                return Steps._joint_at(self, parameters)(chunk)
            statistics, base = self._expanded(chunk)
            return chunk.mask_other_clusters((coefficients @ statistics.T + base).to(chunk.x.dtype))

        return density

    def e_step(self, rows: Rows, parameters: Parameters, chunk_size: int) -> Responsibilities:
        coefficients = self._coefficients(parameters)

        def on_chunk(chunk: Chunk) -> tuple[Tensor, Tensor]:
            statistics, base = self._expanded(chunk)
            shares, log_likelihood = chunk.normalize(chunk.mask_other_clusters(coefficients @ statistics.T))
            return log_likelihood + chunk.total(base), chunk.weighted(shares) @ statistics

        return _total(rows, map(on_chunk, rows.chunks(chunk_size)))

    def from_partitions(self, rows: Rows, partitions: Tensor, parameters: Parameters) -> Responsibilities:
        def on_chunk(place: slice, chunk: Chunk) -> tuple[Tensor, Tensor]:
            sums = chunk.weighted(self._hard_shares(chunk, partitions[:, place])).double() @ self._expanded(chunk)[0]
            return sums.new_zeros(len(sums)), sums

        return _total(rows, (on_chunk(*each) for each in rows.placed_chunks(self._chunk_size(len(partitions)))))

    def _misfit(self, rows: Rows, shares: Tensor | None, n_members: int) -> Misfit:
        return super()._misfit(rows, None, n_members) if shares is None else OnSums(rows, shares, self._coefficients)


def _total(rows: Rows, parts: Iterable[tuple[Tensor, Tensor]]) -> Responsibilities:
    totals: list[Tensor] = []
    for part in parts:
        totals = list(map(torch.add, totals, part)) or list(part)
    log_likelihood, sums = add_across(totals, rows.distributed)
    return Responsibilities(log_likelihood, sums[..., 0], sums, rows)


class HeavyTailedSteps(ExpandedSteps):
    """For `DiagonalStudent`, which depends on a row through its squared distance, as the normal density does."""

    _wording = "responsibilities, by matrix products", "proximal Newton steps"

    def __init__(self, model: BaseMixture, df: float, x: Tensor) -> None:
        super().__init__(model, FORMS[torch.distributions.Normal], lower_median(x).nan_to_num(0.0))
        self.df = df
        leaves = {name: value[0].requires_grad_() for name, value in state_of(model).parameters.items()}
        with torch.enable_grad():
            scales = self._arguments(model.with_values(leaves))["scale"]
            slopes = dict(zip(leaves, gradients_of(scales.sum(), list(leaves.values()))))
        self._scale_names = [name for name in self._signs if leaves[name].ndim and slopes[name].any()]

    def _arguments(self, model: Any) -> Parameters:
        components = model.components()
        return {"weights": model.logits, "loc": components.loc, "scale": components.scale.expand_as(components.loc)}

    def _expand(self, chunk: Chunk) -> tuple[Tensor, Tensor]:
        """Return the (n, 2 p) statistics, and the (n, p) ones of the observed cells."""
        centered = (x := chunk.with_nan().double()) - self.fixed
        return torch.cat(self.form.statistics(centered.nan_to_num(0.0), 0.0)[0], -1), (~x.isnan()).double()

    def _joint_at(self, parameters: Parameters) -> Density:
        log_weights, (slopes, precisions), normalizers = self._natural(parameters)
        coefficients, log_scales = torch.cat([slopes, precisions], -1), precisions.log() / -2
        at_origin = normalizers - log_scales

        def density(chunk: Chunk) -> Tensor:
            statistics, observed = self._expanded(chunk)
            if chunk.observed is None:
                observed, constants = observed[:1], [each.sum(-1, keepdim=True) for each in (at_origin, log_scales)]
            else:
                constants = [each @ observed.T for each in (at_origin, log_scales)]
            half_distances, width = (constants[0] - coefficients @ statistics.T).clamp_min(0), observed.sum(-1)
            power = (self.df + width) / 2
            level = power.lgamma() - math.lgamma(self.df / 2) - width / 2 * math.log(self.df * math.pi)
            joint = level + log_weights[..., None] - constants[1] - power * (half_distances * (2 / self.df)).log1p()
            return chunk.mask_other_clusters(joint.to(chunk.x.dtype))

        return density

    def _step(
        self, misfit: Misfit, values: Parameters, penalties: Penalties, tolerance: float
    ) -> tuple[Parameters, Tensor, Tensor, Tensor]:
        values, settled, helped, is_enough = super()._step(misfit, values, penalties, tolerance)
        if self._scale_names:
            values = self._levelled(misfit, values, penalties)
        return values, settled, helped, is_enough

    def _levelled(self, misfit: Misfit, values: Parameters, penalties: Penalties) -> Parameters:
        """Take a Newton step that moves all the scales alike, and keep it where it helps and no penalty objects.

        Each row has a scale of its own, so the level of all the scales is about p / df times less certain than one
        scale is. Steps on single entries would need that many rounds to find it.
        """
        ones = {name: torch.ones_like(values[name][:1]) for name in self._scale_names}
        loss, gradients, products = self._derivatives(misfit, values, ones)
        trial = dict(values)
        for name in ones:
            slope, curve = (each[name].sum(-1, keepdim=True) for each in (gradients, products))
            trial[name] = values[name] - torch.where(curve > 0, slope / curve, 0).clamp(-1, 1)
            if (minimum := self._limits[name].get("minimum")) is not None:
                trial[name] = trial[name].maximum(minimum)
        return chosen(
            (misfit.total(trial) < loss) & (penalty_total(penalties, trial) <= penalty_total(penalties, values)),
            trial,
            values,
        )
