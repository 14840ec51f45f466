"""What an E-step reads, and what it hands to the M-step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

Parameters = dict[str, Tensor]
"""A model's parameters by name, each with the same leading batch dimensions, if any."""


@dataclass(frozen=True)
class Chunk:
    """Some rows of data.

    Attributes:
        x: (n, p) values, with 0 in missing cells.
        weights: (n,) sample weights, or None for ones.
        labels: (n,) known clusters with -1 for unknown, or None.
        observed: (n, p) ones and zeros, or None when no cell is missing.
    """

    x: Tensor
    weights: Tensor | None = None
    labels: Tensor | None = None
    observed: Tensor | None = None

    @classmethod
    def of(cls, x: Tensor, weights: Tensor | None = None, labels: Tensor | None = None) -> Chunk:
        """Build a chunk from values in which NaN marks a missing cell."""
        if not x.detach().sum().isnan():
            return cls(x, weights, labels)
        missing = x.isnan()
        return cls(x.masked_fill(missing, 0), weights, labels, (~missing).to(x.dtype))

    @cached_property
    def squares(self) -> Tensor:
        """(n, p) squared values."""
        return self.x * self.x

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Tensor | slice) -> Chunk:
        parts = (None if part is None else part[rows] for part in (self.weights, self.labels, self.observed))
        return Chunk(self.x[rows], *parts)

    def unlabelled(self) -> Chunk:
        """Return the same rows without their labels."""
        return replace(self, labels=None)

    def total(self, per_row: Tensor) -> Tensor:
        """Return the weighted sum over the last axis, in float64 so that small gains stay visible."""
        return (per_row if self.weights is None else per_row * self.weights).sum(-1, dtype=torch.float64)


@dataclass(frozen=True)
class Statistics:
    """Sufficient statistics. They add up across chunks and processes with `+`.

    Attributes:
        log_likelihood: (...,) the weighted sum over rows.
        counts: (..., K) summed responsibilities.
        sums: (..., K, p) responsibility-weighted sums of the rows.
        moments: The further sums that the covariance model needs, by name.
    """

    log_likelihood: Tensor
    counts: Tensor
    sums: Tensor
    moments: dict[str, Tensor]

    def __add__(self, other: Statistics) -> Statistics:
        moments = {name: value + other.moments[name] for name, value in self.moments.items()}
        return Statistics(
            self.log_likelihood + other.log_likelihood, self.counts + other.counts, self.sums + other.sums, moments
        )

    def __getitem__(self, members: Tensor) -> Statistics:
        return replace(self.map(lambda value: value[members]), log_likelihood=self.log_likelihood[members])

    def map(self, function: Callable[[Tensor], Tensor]) -> Statistics:
        """Apply `function` to everything but the log-likelihood."""
        moments = {name: function(value) for name, value in self.moments.items()}
        return Statistics(self.log_likelihood, function(self.counts), function(self.sums), moments)
