"""The graphical lasso's dual: maximize log det(S + U) subject to |U| <= alpha."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..runtime import CHECK_EVERY

_MEMORY = 10  # A step must beat the worst of this many earlier objectives, not the last.

_ROUGH_WIDTH, _ROUGH_STEPS = 64, 500
"""From this many features on, up to this many steps are first taken in single precision."""

_ROUGH_GAP, _ROUGH_MARGIN = 1e-6, 0.95
"""The least gap per feature that single precision can reach, and the margin that lets double precision accept it."""

_RETREATS = (0.5, 0.7, 1.0)
"""The successive shares of the way from a start that is not feasible to one that always is."""

_FAR = 30
"""While every gap is this many tolerances, the next check can wait twice as long."""

_LONGEST_STEP, _BACKTRACK = 1e6, 4
"""The cap on a Barzilai-Borwein step, and the divisor of one that was refused."""


def solve_dual(
    scatter: Tensor, alphas: Tensor, dual: Tensor | None, tolerances: Tensor, max_iter: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return (B, p, p) precisions, duals U / alpha and (B,) gaps. The gap is NaN where no start is feasible."""
    scale = (scatter.diagonal(dim1=1, dim2=2) + alphas.diagonal(dim1=1, dim2=2)).rsqrt()
    outer = scale[:, :, None] * scale[:, None]
    scatter, alphas = scatter * outer, alphas * outer
    width = scatter.shape[-1]
    if scatter.dtype == torch.float64 and width >= _ROUGH_WIDTH and max_iter > _ROUGH_STEPS // 10:
        # Single precision does most of the work at twice the speed; double precision certifies it.
        rough = tolerances.clamp_min(_ROUGH_GAP * width).float() * _ROUGH_MARGIN
        start = None if dual is None else dual.float()
        dual = _ascend(scatter.float(), alphas.float(), start, rough, min(max_iter // 2, _ROUGH_STEPS))[1].double()
    precision, dual, gap = _ascend(scatter, alphas, dual, tolerances, max_iter)
    return precision.mul_(outer), dual, gap


def _feasible_start(scatter: Tensor, alphas: Tensor, dual: Tensor | None) -> Tensor:
    """Return a U with S + U positive definite, as near the warm start or to soft thresholding as can be."""
    # Shrinking all of S toward its diagonal by one factor is always feasible.
    share = (alphas / scatter.abs()).nan_to_num_(1.0)
    share.diagonal(dim1=1, dim2=2).fill_(1)
    safe = (-scatter * share.amin((1, 2), keepdim=True)).clamp_(-alphas, alphas)
    bold = (-scatter).clamp_(-alphas, alphas) if dual is None else dual * alphas
    for start in (safe, bold):
        start.diagonal(dim1=1, dim2=2).copy_(alphas.diagonal(dim1=1, dim2=2))
    for retreat in _RETREATS:
        failed = torch.linalg.cholesky_ex(scatter + bold).info > 0
        if not failed.any():
            break
        bold.lerp_(safe, (failed.to(bold.dtype) * retreat)[:, None, None])
    return bold


def _log_determinant(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the (B,) log determinants, -inf where not positive definite, and the Cholesky factors."""
    factor, failed = torch.linalg.cholesky_ex(matrices.mT)
    value = 2 * factor.diagonal(dim1=1, dim2=2).log().sum(1, dtype=torch.float64)
    return value.masked_fill_((failed > 0) | value.isnan(), -math.inf), factor


def _inverse(factor: Tensor, usable: Tensor) -> Tensor:
    factor.nan_to_num_(0.0, 0.0, 0.0).mul_(usable.to(factor.dtype)[:, None, None])
    factor.diagonal(dim1=1, dim2=2).add_(~usable[:, None])
    return torch.cholesky_inverse(factor).mT


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(2).sum(1, dtype=torch.float64)


def _ascend(
    scatter: Tensor, alphas: Tensor, dual: Tensor | None, tolerances: Tensor, max_iter: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Projected gradient with Barzilai-Borwein steps. Members leave the batch when their gap is small."""
    shift, lower, width = _feasible_start(scatter, alphas, dual), -alphas, scatter.shape[-1]
    value, factor = _log_determinant(scatter + shift)
    inverse = _inverse(factor, value > -math.inf)
    recent = value[:, None].repeat(1, _MEMORY)
    rate = 1 / inverse.abs().sum(2).amax(1).double().square()
    precisions, duals, gaps = torch.empty_like(scatter), torch.empty_like(scatter), torch.empty_like(tolerances)
    active = torch.arange(len(scatter), device=scatter.device)
    rounding, next_check = 10 * torch.finfo(scatter.dtype).eps * width, 0
    for step in range(max_iter + 1):
        if step in (next_check, max_iter):
            # At the optimum an entry is non-zero only where U presses against its bound.
            sparse = torch.ge(shift * inverse.sign(), alphas, out=torch.empty_like(inverse)).mul_(inverse)
            gap = _dot(scatter + shift, sparse) - _log_determinant(sparse)[0] - value - width
            gap = gap.masked_fill_(value == -math.inf, math.nan).clamp_min(0)
            excess = (gap / tolerances).tolist()
            leaving = torch.tensor([step == max_iter or not ratio > 1 for ratio in excess], device=gap.device)
            next_check = step + CHECK_EVERY * (2 if min(excess) > _FAR else 1)
            if step == max_iter or not all(ratio > 1 for ratio in excess):
                # Far from the optimum the sparse matrix may be indefinite; the dense inverse never is.
                done = active[leaving]
                precisions[done] = torch.lerp(sparse, inverse, gap.isinf().to(sparse.dtype)[:, None, None])[leaving]
                duals[done] = (shift[leaving] / alphas[leaving]).nan_to_num_(0.0)
                gaps[done] = gap[leaving].to(gaps.dtype)
                if len(done) == len(active):
                    break
                state = active, scatter, alphas, lower, shift, inverse, value, recent, rate, tolerances
                active, scatter, alphas, lower, shift, inverse, value, recent, rate, tolerances = (
                    part[~leaving] for part in state
                )
        trial = torch.addcmul(shift, rate.to(shift.dtype)[:, None, None], inverse).clamp_(lower, alphas)
        trial_value, factor = _log_determinant(scatter + trial)
        accepted = trial_value >= recent.amin(1) - rounding
        trial_inverse = _inverse(factor, accepted)
        move, turn = trial - shift, inverse - trial_inverse
        bend = _dot(move, turn)
        # The two Barzilai-Borwein steps take turns. The short one counts only the entries that moved.
        if step % 2:
            proposal = _dot(move, move) / bend
        else:
            turn.mul_(torch.ne(move, 0, out=move))
            proposal = bend / _dot(turn, turn)
        rate = torch.where(
            accepted, torch.where(proposal > 0, proposal, rate).clamp_max(_LONGEST_STEP), rate / _BACKTRACK
        )
        weight = accepted.to(shift.dtype)[:, None, None]
        shift.lerp_(trial, weight)
        inverse.lerp_(trial_inverse, weight)
        value = torch.where(accepted, trial_value, value)
        recent[:, step % _MEMORY] = value
    return precisions, duals, gaps
