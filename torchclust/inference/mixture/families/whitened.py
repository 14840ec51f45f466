"""Mixtures with one shared covariance on whitened rows, where the means alone determine that covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ....models import Chunk, Statistics
from ....models.statistics import Density, Parameters
from ...data.rows import Rows
from ...kernels import memberships
from ...runtime import CHECK_EVERY
from ..state import Penalties, State
from ..steps import EMPTY, ClosedFormSteps

FLOOR = 1e-4
"""What is added to the variances within clusters: about the least that float32 sums can resolve."""


class WhitenedSteps(ClosedFormSteps):
    """Unpenalized `tied` fits to complete rows with a mean of 0 and the identity as their covariance.

    With weights w and (K, p) means M, the covariance within clusters is I - M' diag(w) M. So a step needs no second
    moments, and inverts only a K x K matrix. Each member has a (p,) mask `columns` of the features that it sees, which
    lets one batch hold fits to different numbers of components. Objectives compare only among equal masks.
    """

    check_every = CHECK_EVERY
    caches_per_chunk = 2**40  # The rows are whitened only as a whole.

    def start_on(self, rows: Rows, partitions: Tensor, columns: Tensor) -> State:
        """Return the estimates from (B, n) partitions, on the features in a (B, p) mask."""
        (chunk,) = rows.chunks()
        members = memberships(partitions, self.model.n_components, chunk.x.dtype)
        return self.m_step(Statistics.of(chunk, members, None, {}), State({"columns": columns}), Penalties(), 0.0)

    def m_step(self, expectation: Statistics, state: State, penalties: Penalties, tolerance: float) -> State:
        columns = state.parameters["columns"]
        means = expectation.sums / expectation.counts.clamp_min(EMPTY)[..., None] * columns[:, None]
        return State({"logits": self.logits(expectation), "means": means, "columns": columns})

    def penalty(self, parameters: Parameters, penalties: Penalties) -> Tensor:
        return parameters["logits"].new_zeros(len(parameters["logits"]), dtype=torch.float64)

    def density(self, parameters: Parameters) -> Density:
        return _discriminant(parameters)[0]

    def accumulator(self, parameters: Parameters) -> Callable[[Chunk], Statistics]:
        density, per_row = _discriminant(parameters)

        def e_step(chunk: Chunk) -> Statistics:
            found = Statistics.of(chunk, *chunk.normalize(density(chunk)), {})
            return replace(found, log_likelihood=found.log_likelihood + len(chunk) * per_row)

        return e_step


def _discriminant(parameters: Parameters) -> tuple[Density, Tensor]:
    """Return the part of the joint log density that differs between clusters, and the (B,) mean of the other part."""
    logits, means = parameters["logits"].double(), parameters["means"].double()
    roots = (logits / 2).exp()[..., None]
    weighted = roots * means
    within = -(weighted @ weighted.mT)
    within.diagonal(dim1=1, dim2=2).add_(1 + FLOOR)
    factor = torch.linalg.cholesky_ex(within).L
    identity = torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    inverse = root.mT @ root
    linear = inverse @ weighted / roots.clamp_min(EMPTY)
    constant = logits - 0.5 * (linear * means).sum(-1)
    per_row = -(factor.diagonal(dim1=1, dim2=2).log() + 0.5 * inverse.diagonal(dim1=1, dim2=2)).sum(1)
    slopes, offsets = (part.to(parameters["means"].dtype).flatten(0, 1) for part in (linear, constant))
    return lambda chunk: torch.addmm(offsets[:, None], slopes, chunk.x.T).view(*logits.shape, -1), per_row
