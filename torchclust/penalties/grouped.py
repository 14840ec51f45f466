"""Norms of groups of coordinates, which enter or leave a model together."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .base import BuiltIn, Penalty
from .groups import Segments, labels_from_mapping, number_groups

_MOST_CHECKS, _STEPS_PER_CHECK = 50, 4
"""The limits of a root search. A check for convergence makes the host wait for the device."""


class _Grouped(BuiltIn):
    def __init__(self, strength: float | Tensor, groups: Any, across_clusters: bool | None) -> None:
        super().__init__(strength)
        if hasattr(groups, "groupby"):  # A Series is matched by its index, never by position.
            groups = {label: part.index for label, part in groups.groupby(groups, observed=True)}
        if isinstance(groups, Mapping):
            groups = {label: [part] if isinstance(part, str) else _listed(part) for label, part in groups.items()}
            labels_from_mapping(groups, [name for members in groups.values() for name in members])
        elif groups is not None:
            groups = number_groups(_listed(groups))
        self.groups = groups
        self.across_clusters = groups is None if across_clusters is None else across_clusters

    def bind(self, feature_names: Sequence[Hashable]) -> Penalty:
        bound = copy.copy(self)
        bound.groups = self._numbers(feature_names)
        return bound

    def _numbers(self, names: Sequence[Hashable]) -> list[int] | None:
        if isinstance(self.groups, Mapping):
            return number_groups(labels_from_mapping(self.groups, names))
        if self.groups is not None and len(self.groups) != len(names):
            raise ValueError(
                f"groups has {len(self.groups)} labels for {len(names)} features. Give one label per "
                "feature, with None for a feature in no group."
            )
        return self.groups

    def _segments(self, x: Tensor) -> Segments:
        numbers = self._numbers(range(x.shape[-1]))
        index = None if numbers is None else torch.tensor(numbers, device="cpu").to(x.device, non_blocking=True)
        return Segments(index, self.across_clusters)


class CAP(_Grouped):
    """The composite absolute penalty, `strength * sum_m |m|**(1 - 1/q) * ||x_m||_q` (Xie, Pan and Shen 2008).

    `x` is typically (K, p), with the clusters first and the features last.

    Args:
        strength: The multiplier.
        groups: A label per feature, a Series of labels indexed by feature name, or a mapping from group
            to feature names. A feature in no group is its own group. Groups must not overlap.
        q: The norm's exponent, finite and above 1.
        across_clusters: Whether a group spans all clusters. By default it does when `groups` is None,
            so that a feature's K values form the group.
    """

    def __init__(
        self, strength: float | Tensor = 1.0, groups: Any = None, q: float = 2.0, across_clusters: bool | None = None
    ) -> None:
        super().__init__(strength, groups, across_clusters)
        if not 1 < q < math.inf:
            raise ValueError(f"q must be finite and above 1, got {q}. Use L1 or LInfinity for the ends.")
        self.q = float(q)

    def _terms(self, x: Tensor, strength: Tensor) -> Tensor:
        segments = self._segments(x)
        # Every coordinate carries an equal share of its group's term.
        share = segments.size(x) ** (-1 / self.q)
        return (strength * share * _norm(x, self.q, segments)).expand_as(x)

    def _solve(self, x: Tensor, step: Tensor, strength: Tensor) -> Tensor:
        segments, q = self._segments(x), self.q
        threshold = step * strength * segments.size(x) ** (1 - 1 / q)
        threshold = threshold.clamp_min(torch.finfo(x.dtype).tiny ** 0.3)
        kept = _norm(x / threshold, q / (q - 1), segments) > 1
        # Dropped groups get a problem with an easy root, so that the iterations stay finite.
        size = torch.where(kept, x.abs(), 2 * threshold)
        shrunk = _shrink_l2(size, threshold, segments) if q == 2 else _shrink_lq(size, threshold, q, segments)
        return x.sign() * shrunk * kept


class GroupLasso(CAP):
    """`strength * sum_m sqrt(|m|) * ||x_m||_2` (Yuan and Lin 2006). The arguments are those of `CAP`.

    `x` is typically (K, p), with the clusters first and the features last.
    """

    def __init__(self, strength: float | Tensor = 1.0, groups: Any = None, across_clusters: bool | None = None) -> None:
        super().__init__(strength, groups, 2.0, across_clusters)


class LInfinity(_Grouped):
    """`strength * sum_j max_k |x_kj|` (Wang and Zhu 2008). With `groups`, the maximum spans a group too.

    `x` is typically (K, p), with the clusters first and the features last.
    """

    def __init__(self, strength: float | Tensor = 1.0, groups: Any = None) -> None:
        super().__init__(strength, groups, True)

    def _terms(self, x: Tensor, strength: Tensor) -> Tensor:
        segments = self._segments(x)
        return (strength * segments.max(x.abs()) / segments.size(x)).expand_as(x)

    def _solve(self, x: Tensor, step: Tensor, strength: Tensor) -> Tensor:
        # Clip at the level where sum((|x| - level)_+ / step) = strength. The level rises to it finitely.
        segments, size = self._segments(x), x.abs()
        top = segments.max(size)

        def rise(level: Tensor) -> Tensor:
            weights = (size >= level) / step
            return ((segments.sum(weights * size) - strength) / segments.sum(weights)).clamp(level, top)

        level = torch.zeros_like(top)
        if segments.index is None:  # Each rise but the last drops one of a feature's K values, so none needs a check.
            for _ in range(x.shape[1] if x.ndim > 2 else 1):
                level = rise(level)
        else:
            level = _fixed_point(rise, level, top)
        return x.sign() * torch.minimum(size, level)


def _listed(values: Any) -> list[Any]:
    return values.tolist() if hasattr(values, "tolist") else list(values)


def _norm(x: Tensor, q: float, segments: Segments) -> Tensor:
    # Dividing by the largest entry avoids overflow; the offset gives a zero group a zero gradient.
    largest = segments.max(x.detach().abs())
    empty = (largest == 0).to(x.dtype)
    return largest * (segments.sum((x.abs() / (largest + empty)) ** q) + empty) ** (1 / q)


def _fixed_point(update: Callable[[Tensor], Tensor], value: Tensor, scale: Tensor | float) -> Tensor:
    tolerance = torch.finfo(value.dtype).eps ** 0.8 * scale
    for _ in range(_MOST_CHECKS):
        for _ in range(_STEPS_PER_CHECK):
            previous, value = value, update(value)
        if ((value - previous).abs() <= tolerance).all():
            break
    return value


def _shrink_l2(size: Tensor, threshold: Tensor, segments: Segments) -> Tensor:
    """Find the radius r with ||size / (r + threshold)|| = 1. The reciprocal norm is concave in r."""

    def newton(radius: Tensor) -> Tensor:
        squares = (size / (radius + threshold)).square()
        total = segments.sum(squares)
        return radius + (total.sqrt() - 1) * total / segments.sum(squares / (radius + threshold))

    upper = segments.sum(size.square()).sqrt()
    radius = _fixed_point(newton, (upper - segments.max(threshold)).clamp_min(0), upper)
    return size * radius / (radius + threshold)


def _shrink_lq(size: Tensor, threshold: Tensor, q: float, segments: Segments) -> Tensor:
    """Find z = r u with r u + threshold u**(q - 1) = size and ||u||_q = 1, by nested Newton steps."""
    tiny = torch.finfo(size.dtype).tiny
    log_size, log_threshold = size.clamp_min(tiny).log(), threshold.log()

    def direction(radius: Tensor) -> tuple[Tensor, Tensor]:
        log_radius = radius.log()

        def linear_share(log_u: Tensor) -> Tensor:
            return torch.sigmoid(log_radius - log_threshold + (2 - q) * log_u)

        def newton(log_u: Tensor) -> Tensor:  # Convex in log u, so it descends to the root.
            excess = torch.logaddexp(log_radius + log_u, log_threshold + (q - 1) * log_u) - log_size
            return log_u - excess / (q - 1 + (2 - q) * linear_share(log_u))

        start = torch.minimum(log_size - log_radius, (log_size - log_threshold) / (q - 1))
        log_u = _fixed_point(newton, start, 10 + start.abs())
        share = linear_share(log_u)
        return log_u.exp(), share / (q - 1 + (2 - q) * share)

    top = _norm(size, q, segments)
    lower, upper = torch.zeros_like(top), top

    def bracketed_newton(radius: Tensor) -> Tensor:
        nonlocal lower, upper
        u, elasticity = direction(radius)
        norm = _norm(u, q, segments)
        lower, upper = torch.where(norm >= 1, radius, lower), torch.where(norm <= 1, radius, upper)
        proposal = radius * (1 + (norm - 1) / segments.sum((u / norm) ** q * elasticity))
        return torch.where((proposal >= lower) & (proposal <= upper) & (proposal > 0), proposal, (lower + upper) / 2)

    radius = _fixed_point(bracketed_newton, top, top)
    return radius * direction(radius)[0]
