"""The graphical lasso, batched, by projected gradient on its dual."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..._precision import float32_at_least
from .blocks import in_batches, split
from .dual import DualProblem, Solution, Spare, solve_dual
from .results import GraphicalLassoResult, as_covariances, as_matrices, certified, resumed

_SCALED_WIDTH = 64
"""From this many features on, steps follow the precisions' diagonal. Where variances differ, that saves most steps."""


@torch.no_grad()
@float32_at_least
def graphical_lasso(
    S: Tensor,
    alpha: float | Tensor,
    penalize_diagonal: bool = True,
    *,
    tol: float = 1e-5,
    max_iter: int = 2000,
    warm_start: GraphicalLassoResult | None = None,
) -> GraphicalLassoResult:
    """Minimize -log det W + trace(S W) + sum(alpha |W|) over positive definite W (Friedman et al. 2008).

    Args:
        S: (..., p, p) symmetric positive semi-definite matrices.
        alpha: A number, a symmetric matrix that broadcasts to `S`, or a vector with a number per matrix.
        penalize_diagonal: Whether the sum includes the diagonal, as in R's glasso.
        tol: Stop when the duality gap is at most `tol * p`.
        max_iter: The most steps. A result that has not converged comes with a warning.
        warm_start: An earlier result of the same shape.
    """
    scatter, alphas = _checked(as_matrices(S), alpha, penalize_diagonal)
    shape, dual = scatter.shape, resumed(warm_start, scatter.shape, scatter)
    flat = -1, *shape[-2:]
    start = None if dual is None else dual.reshape(flat)
    precision, dual, gap = sparse_precisions(scatter.reshape(flat), alphas.reshape(flat), start, tol, max_iter)
    precision, gap = precision.view(shape), gap.view(shape[:-2])
    covariance, loss, converged = certified(scatter, precision, gap, tol * shape[-1], "alpha")
    objective = loss + (alphas * precision.abs()).sum((-2, -1))
    return GraphicalLassoResult(precision, covariance, converged, gap, objective, dual.view(shape))


def _checked(scatter: Tensor, alpha: float | Tensor, penalize_diagonal: bool) -> tuple[Tensor, Tensor]:
    alphas = torch.as_tensor(alpha, dtype=scatter.dtype, device=scatter.device)
    alphas = alphas[:, None, None] if alphas.ndim == 1 else alphas
    try:
        scatter, alphas = torch.broadcast_tensors(scatter, alphas)
    except RuntimeError:
        raise ValueError("alpha must be a number, a number per matrix, or a matrix of the shape of S.") from None
    if not (alphas >= 0).all() or not alphas.isfinite().all() or not torch.equal(alphas, alphas.mT):
        raise ValueError("alpha must be finite, symmetric and not negative. A large entry forces a zero.")
    if not penalize_diagonal:
        alphas = alphas * (1 - torch.eye(scatter.shape[-1], dtype=scatter.dtype, device=scatter.device))
    on_diagonal = alphas.diagonal(dim1=-2, dim2=-1)
    if not (scatter.diagonal(dim1=-2, dim2=-1) + on_diagonal > 0).all():
        raise ValueError("S has a variance that is not positive. Drop that feature, or penalize the diagonal.")
    return as_covariances(scatter, on_diagonal), alphas


def sparse_precisions(scatter: Tensor, alphas: Tensor, dual: Tensor | None, tol: float, max_iter: int) -> Solution:
    """Solve (B, p, p) problems without checks. Return the precisions, the duals and the (B,) gaps."""
    scatter, alphas, dual = (
        scatter[:, None],
        alphas.expand_as(scatter)[:, None],
        None if dual is None else dual[:, None],
    )

    def solve(part: slice) -> Solution:
        return _by_component(scatter[part], alphas[part], None if dual is None else dual[part], tol, max_iter)

    precision, solved, gap = in_batches(solve, scatter, 1)
    return precision[:, 0], solved[:, 0], gap


def _by_component(scatter: Tensor, alphas: Tensor, dual: Tensor | None, tol: float, max_iter: int) -> Solution:
    """Solve (B, 1, p, p) problems. Features are linked where |S| > alpha (Witten, Friedman and Simon 2011)."""
    count, width = len(scatter), scatter.shape[-1]
    if (components := split((scatter.abs() > alphas)[:, 0])) is None:
        return _solve(scatter, alphas, dual, scatter.new_full((count,), tol * width), max_iter)
    precision = torch.diag_embed(1 / (scatter.diagonal(dim1=2, dim2=3) + alphas.diagonal(dim1=2, dim2=3)))
    solved = (-scatter / alphas).nan_to_num_(0.0).clamp_(-1, 1).contiguous()
    solved.diagonal(dim1=2, dim2=3).fill_(1)
    gap = scatter.new_zeros(count)
    for blocks in components:
        start, tolerances = None if dual is None else blocks.take(dual), tol * blocks.real.sum(1).to(scatter.dtype)
        found = _solve(blocks.take(scatter, 1), blocks.take(alphas), start, tolerances, max_iter)
        blocks.store(found, (precision, solved, gap))
    return precision, solved, gap


def _solve(scatter: Tensor, alphas: Tensor, dual: Tensor | None, tolerances: Tensor, max_iter: int) -> Solution:
    scale = (scatter.diagonal(dim1=2, dim2=3) + alphas.diagonal(dim1=2, dim2=3)).rsqrt()
    outer = scale[..., None] * scale[..., None, :]
    problem = _Box(scatter * outer, scatter.new_ones(len(scatter), 1, dtype=torch.float64), alphas * outer)
    precision, dual, gap = solve_dual(problem, dual, tolerances, max_iter)
    return precision.mul_(outer), dual, gap


@dataclass(frozen=True)
class _Box(DualProblem):
    """The dual of L1: maximize log det(S + U) subject to |U| <= alpha.

    Attributes:
        units: (B, 1, p, p) the root of each entry's reciprocal curvature, 1 / sqrt(W_ii W_jj), or None for equal steps.
    """

    units: Tensor | None = None
    has_intervals = True

    def rescaled(self, inverse: Tensor) -> Self:
        if inverse.shape[-1] < _SCALED_WIDTH:
            return self
        scale = inverse.diagonal(dim1=2, dim2=3).rsqrt()
        return replace(self, units=scale[..., None] * scale[..., None, :])

    def covariances(self, shift: Tensor) -> Tensor:
        return self.scatter + shift

    def gradient(self, inverse: Tensor) -> Tensor:
        return inverse if self.units is None else inverse.mul_(self.units)

    def displacement(self, change: Tensor) -> Tensor:
        return change if self.units is None else change.div_(self.units)

    def trial(self, shift: Tensor, rate: Tensor, inverse: Tensor, spare: Spare) -> tuple[Tensor, Tensor]:
        if self.units is not None:
            inverse = torch.mul(inverse, self.units, out=spare[0]).mul_(self.units)
        moved = self.project_(torch.addcmul(shift, rate, inverse, out=spare[0] if self.units is None else inverse))
        return moved, torch.add(self.scatter, moved, out=spare[1])

    def start(self, dual: Tensor | None) -> Tensor:
        return self._on_diagonal_bounds(self.project_(-self.scatter) if dual is None else dual * self.bounds)

    def safe_start(self) -> Tensor:
        # Shrinking all of S toward its diagonal by one factor is always feasible. Soft thresholding is nearer.
        share = (self.bounds / self.scatter.abs()).nan_to_num_(1.0)
        share.diagonal(dim1=2, dim2=3).fill_(1)
        return self._on_diagonal_bounds(self.project_(-self.scatter * share.amin((2, 3), keepdim=True)))

    def _on_diagonal_bounds(self, shift: Tensor) -> Tensor:
        shift.diagonal(dim1=2, dim2=3).copy_(self.bounds.diagonal(dim1=2, dim2=3))
        return shift

    def primal(self, shift: Tensor, inverse: Tensor) -> tuple[Tensor, Tensor]:
        # At the optimum an entry is non-zero only where U presses against its bound.
        sparse = inverse.sign().mul_(shift).ge_(self.bounds).mul_(inverse)
        return sparse, (self.scatter + shift).mul_(sparse).sum(3).sum((1, 2), dtype=torch.float64)
