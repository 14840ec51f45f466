"""Weighted regressions whose penalty acts on the slopes over the noise's deviation (Städler et al. 2010)."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.linalg import vecdot

from ...penalties.batch import PenaltyBatch
from ...penalties.batching import per_member
from ..kernels.diagonal import EMPTY
from .descent import descend
from .runs import Run

MOST_SOLVED, ACTIVE_SET_STEPS = 300, 4
"""Under L1, with up to this many slopes that are not zero, so many guesses at their signs are each solved exactly."""

RIDGE = 1e-10
"""The share of its diagonal that is added to a matrix of products, so that redundant covariates have a solution."""

Total = Callable[..., Sequence[Tensor]]
"""A function that adds up `function(covariates, responses, weights, *arguments)` over all rows. The first three are
(q, m), (p, m) and (B, K, p, m), in float64. The arguments and the results have a leading B."""


def _moments(covariates: Tensor, responses: Tensor, weights: Tensor) -> list[Tensor]:
    counts, weighted = weights.sum(-1), weights * responses
    sums, cross = torch.stack([weights, weighted]) @ covariates.T
    sizes = counts[..., None] * vecdot(covariates, covariates) / covariates.shape[1]
    return [counts, weighted.sum(-1), vecdot(weighted, responses), sums, cross, sizes]


def _products(covariates: Tensor, responses: Tensor, weights: Tensor, slopes: Tensor) -> list[Tensor]:
    return [(slopes @ covariates * weights) @ covariates.T]


def _gram(covariates: Tensor, responses: Tensor, weights: Tensor, places: Tensor) -> list[Tensor]:
    return [(some := covariates[places]) * weights[..., None, :] @ some.mT]


class ScaledLasso:
    """A regression for each of (B, K, p) weightings. For given slopes the best intercept and noise have closed forms,
    and what is left is convex. Nothing of size q x q is formed.

    Args:
        total: The sum over the rows.
        most: The largest inverse scale.

    Attributes:
        counts: (B, K, p) the summed weights.
        means: (B, K, p) those of the responses.
        centers: (B, K, p, q) those of the covariates.
        squares: (B, K, p) the responses' sums of squares about their means.
        cross: (B, K, p, q) their sums of products with the covariates.
        sizes: (B, K, p, q) roughly the covariates' sums of squares, which scale the steps.
    """

    def __init__(self, total: Total, most: Tensor) -> None:
        counts, responses, squares, self._sums, cross, sizes = total(_moments)
        self.total, self.most, self.counts = total, most, counts.clamp_min(EMPTY)
        self.means, self.centers = responses / self.counts, self._sums / self.counts[..., None]
        self.squares = (squares - responses * self.means).clamp_min(EMPTY**2)
        self.cross, self.sizes = cross - self._sums * self.means[..., None], sizes.clamp_min(EMPTY)

    def minimized(self, slopes: Tensor, penalty: PenaltyBatch, tolerance: float, run: Run) -> tuple[Tensor, ...]:
        """Return better (B, K, p, q) slopes, and their (B, K, p) intercepts and inverse scales."""
        is_solved, dtype = slopes.new_zeros(len(slopes), dtype=torch.bool), slopes.dtype
        if (weights := penalty.l1_slopes(slopes)) is not None:
            found, is_solved = self._by_signs(slopes.double(), weights.double(), run)
            slopes = torch.where(per_member(is_solved, slopes), found.to(dtype), slopes)
        if not run.skips(is_solved):
            steps = self.sizes.reciprocal().to(dtype)
            found = descend(
                self._loss,
                lambda own: (self._gradient(own.double()).to(dtype), steps),
                slopes,
                penalty,
                tolerance,
                run=run,
            )
            slopes = torch.where(per_member(is_solved, slopes), slopes, found)
        inverse = self._inverse_scales(vecdot(exact := slopes.double(), self.cross), self.squares)
        return slopes, inverse * self.means - vecdot(exact, self.centers), inverse

    def _inverse_scales(self, linear: Tensor, squares: Tensor) -> Tensor:
        """Return the positive root of squares * s**2 - linear * s - counts."""
        root = torch.addcmul(4 * self.counts * squares, linear, linear).sqrt()
        return (2 * self.counts / (root - linear).clamp_min(EMPTY**2)).minimum(self.most)

    def _times_gram(self, slopes: Tensor) -> Tensor:
        return torch.addcmul(
            self.total(_products, slopes)[0], self._sums, vecdot(slopes, self.centers)[..., None], value=-1
        )

    def _loss(self, slopes: Tensor) -> Tensor:
        inverse = self._inverse_scales(along := vecdot(slopes := slopes.double(), self.cross), self.squares)
        squares = inverse * (inverse * self.squares - 2 * along) + vecdot(slopes, self._times_gram(slopes))
        return (squares / 2 - self.counts * inverse.log()).sum((1, 2))

    def _gradient(self, slopes: Tensor, inverse: Tensor | None = None) -> Tensor:
        if inverse is None:
            inverse = self._inverse_scales(vecdot(slopes, self.cross), self.squares)
        return torch.addcmul(self._times_gram(slopes), inverse[..., None], self.cross, value=-1)

    def _by_signs(self, slopes: Tensor, weights: Tensor, run: Run) -> tuple[Tensor, Tensor]:
        """Minimize under L1 `weights` by the primal-dual active set method. Also mark the (B,) members solved."""

        def signs_at(point: Tensor, inverse: Tensor | None) -> Tensor:
            pull = point * self.sizes - self._gradient(point, inverse)
            return torch.where(weights > 0, pull.sign() * (pull.abs() > weights), 1.0).nan_to_num(0.0)

        signs, is_solved = signs_at(slopes, None), slopes.new_zeros(len(slopes), dtype=torch.bool)
        for _ in range(ACTIVE_SET_STEPS):
            # Where the host may look, only as many columns are solved for as the fullest cluster keeps.
            width = max(int(signs.abs().sum(-1).amax()), 1) if run.length is None else signs.shape[-1]
            if width > MOST_SOLVED:
                break
            slopes, inverse = self._solved(signs, weights, width)
            earlier, signs = signs, signs_at(slopes, inverse)
            if run.sees(is_solved := ((signs == earlier) & slopes.isfinite()).flatten(1).all(1)):
                break
        return slopes, is_solved

    def _solved(self, signs: Tensor, weights: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """Return the best slopes and inverse scales under a penalty that is linear, with these signs and zeros."""
        kept, places = signs.abs().topk(width)
        parts = torch.stack([self.cross, weights * signs, self._sums, self.centers, self.sizes])
        cross, pulls, sums, centers, sizes = parts.gather(-1, places.expand(5, *places.shape)) * kept
        gram = (
            self.total(_gram, places)[0] * kept[..., None] * kept[..., None, :]
            - sums[..., None] * centers[..., None, :]
        )
        factor = torch.linalg.cholesky_ex(gram + torch.diag_embed(1 - kept + RIDGE * sizes)).L
        fitted, shrunk = torch.cholesky_solve(torch.stack([cross, pulls], -1), factor).unbind(-1)
        inverse = self._inverse_scales(-vecdot(shrunk, cross), (self.squares - vecdot(fitted, cross)).clamp_min(0))
        return torch.zeros_like(signs).scatter_(-1, places, inverse[..., None] * fitted - shrunk), inverse
