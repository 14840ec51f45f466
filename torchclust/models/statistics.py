"""What an E-step reads, and what it hands to the M-step."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

Parameters = dict[str, Tensor]
"""A model's parameters by name, each with the same leading batch dimensions, if any."""

_LEAST_RESPONSIBILITY = 3
"""No responsibility falls below epsilon to this power. Subnormal numbers slow exp and matrix products tenfold."""


def least_log_responsibility(eps: float) -> float:
    """Return the floor on a log responsibility, for a dtype with this epsilon."""
    return _LEAST_RESPONSIBILITY * math.log(eps)


@dataclass(frozen=True)
class Chunk:
    """Some rows of data.

    Attributes:
        x: (n, p) values, with 0 in missing cells.
        weights: (n,) sample weights, or None for ones.
        labels: (n,) known clusters with -1 for unknown, or None.
        observed: (n, p) ones and zeros, or None when no cell is missing.
        given: The rows' further inputs by name, each of shape (n, ...), or None.
    """

    x: Tensor
    weights: Tensor | None = None
    labels: Tensor | None = None
    observed: Tensor | None = None
    given: dict[str, Tensor] | None = None

    @classmethod
    def of(cls, x: Tensor, weights: Tensor | None = None, labels: Tensor | None = None) -> Chunk:
        """Build a chunk from (n, p) values in which NaN marks a missing cell."""
        return cls(x, weights, labels) if is_complete(x) else masked_chunk(x, weights, labels)

    @property
    def squares(self) -> Tensor:
        """(n, p) squared values, computed once."""
        if torch.compiler.is_compiling():
            return self.x * self.x
        if "squares" not in vars(self):
            vars(self)["squares"] = self.x * self.x
        return vars(self)["squares"]

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Tensor | slice | int) -> Chunk:
        weights, labels, observed = (rows_of(part, rows) for part in (self.weights, self.labels, self.observed))
        return Chunk(self.x[rows], weights, labels, observed, rows_of(self.given, rows))

    def unlabelled(self) -> Chunk:
        """Return the same rows without their labels."""
        return self if self.labels is None else remembered(self, None, lambda own: replace(own, labels=None))

    def total(self, per_row: Tensor) -> Tensor:
        """Return the (...,) weighted sum of (..., n) values, in float64 so that small gains stay visible."""
        return self.weighted(per_row).sum(-1, dtype=torch.float64)

    def weighted(self, per_row: Tensor) -> Tensor:
        """Multiply (..., n) values by the rows' weights."""
        return per_row if self.weights is None else per_row * self.weights

    def with_nan(self) -> Tensor:
        """Return the (n, p) values with NaN in the missing cells."""
        return self.x if self.observed is None else self.x.masked_fill(self.observed == 0, math.nan)

    def mask_other_clusters(self, joint: Tensor) -> Tensor:
        """Put -inf in a (..., K, n) joint log density wherever a row is known to lie in another cluster."""
        if self.labels is None:
            return joint
        clusters = torch.arange(joint.shape[-2], device=joint.device)[:, None]
        return joint.masked_fill((self.labels >= 0) & (self.labels != clusters), -math.inf)

    def normalize(self, joint: Tensor) -> tuple[Tensor, Tensor]:
        """Turn a (..., K, n) joint log density into responsibilities, in place. Return them and the log-likelihood."""
        peak, least = joint.amax(-2, keepdim=True), least_log_responsibility(torch.finfo(joint.dtype).eps)
        responsibilities = joint.sub_(peak).clamp_min_(least).exp_()
        total = responsibilities.sum(-2, keepdim=True)
        return responsibilities.div_(total), self.total((peak + total.log()).squeeze(-2))


Density = Callable[[Chunk], Tensor]
"""A function from a chunk to the (..., K, n) log of each cluster's weight times its density."""


def rows_of(values: Any, rows: Tensor | slice | int | None) -> Any:
    """Index the first axis of a tensor, or of each tensor in a dictionary. None stays None."""
    if isinstance(values, dict):
        return {name: value[rows] for name, value in values.items()}
    return None if values is None else values[rows]


def spans(total: int, size: int) -> list[slice]:
    """Cut `range(total)` into nearly equal slices of at most `size`, and at least one, each."""
    count = -(-total // max(size, 1))
    return [slice(total * index // count, total * (index + 1) // count) for index in range(count)]


def is_complete(x: Tensor, unseen: bool = False) -> bool:
    """Return whether no cell is missing. Compiled or vectorized code cannot look, so there the answer is `unseen`."""
    if torch.compiler.is_compiling():
        return unseen
    try:
        return not x.detach().sum().isnan()
    except RuntimeError:
        return unseen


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

    @classmethod
    def of(cls, chunk: Chunk, weighted: Tensor, log_likelihood: Tensor | None, moments: Parameters) -> Statistics:
        """Return the statistics of a chunk under (..., K, n) responsibilities that hold the rows' weights."""
        counts = weighted.sum(-1)
        if log_likelihood is None:
            log_likelihood = counts.new_zeros(counts.shape[:-1], dtype=torch.float64)
        return cls(log_likelihood, counts, weighted @ chunk.x, moments)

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


def accumulating(model: Any, density: Density, parameters: Parameters) -> Callable[[Chunk], Statistics]:
    """Return the E-step under `density`, as a function from a chunk to the model's statistics of it."""

    def e_step(chunk: Chunk) -> Statistics:
        responsibilities, log_likelihood = chunk.normalize(density(chunk))
        return model.statistics(chunk, responsibilities, parameters, log_likelihood)

    return e_step


def masked_chunk(x: Tensor, weights: Tensor | None = None, labels: Tensor | None = None) -> Chunk:
    """Return `Chunk.of` without looking whether any cell is missing. That would make a GPU's host wait."""
    missing = x.isnan()
    return Chunk(x.masked_fill(missing, 0), weights, labels, (~missing).to(x.dtype))


def remembered(chunk: Chunk, key: Any, compute: Callable[[Chunk], Any]) -> Any:
    """Return a function of the rows, which is computed once for as long as the `key` stays the same object."""
    kept = vars(chunk).setdefault("_kept", {})
    if type(key) not in kept or kept[type(key)][0] is not key:
        kept[type(key)] = key, compute(chunk)
    return kept[type(key)][1]
