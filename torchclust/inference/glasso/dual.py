"""Ascending the dual of a graphical lasso, single or joint.

The dual maximizes log det(S + U) over a convex set of shifts U that the penalty defines. Each step costs a Cholesky
factorization and an inverse, and the duality gap certifies the result.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from operator import itemgetter
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..._memory import check_memory
from ..kernels import column_sweeps, factorize, factorizing, invert, small_ascent
from ..runtime import CHECK_EVERY

Solution = tuple[Tensor, Tensor, Tensor]
"""The (B, K, p, p) precisions, the (B, M, p, p) duals over their bounds, and the (B,) duality gaps."""

Spare = tuple[Tensor | None, Tensor | None]
"""Tensors that are no longer needed. For a large matrix, fresh memory costs more than the sums in it."""

_WORKING_MATRICES = 10

_MEMORY = 10  # A step must beat the worst of this many earlier objectives, not the last.

_ROUGH_WIDTH, _ROUGH_STEPS = 64, 500
"""From this many features on, up to this many steps are first taken in single precision."""

_ROUGH_GAP, _ROUGH_MARGIN = 1e-6, 0.95
"""The least gap per feature that single precision can reach, and the margin that lets double precision accept it."""

_SWEEP_SHARE = 0.5
"""Sweeps over the columns stop at a change of this share of the gap that is wanted."""

_ASCENT_SHARE = 1e-3
"""The kernel for small problems stops at a step that promises this share of the gap that is wanted."""

_RETREATS = (0.5, 0.7, 1.0)
"""The successive shares of the way from a start that is not feasible to one that always is."""

_FAR = 30
"""While every gap is this many tolerances, the next check can wait twice as long."""

_FIRST_RESCALING, _RESCALING_GROWTH, _FIRST_RATE = 12, 2, 0.1
"""The metric is renewed at the start, after this many steps, and at intervals that grow by this factor. Steps then
restart at the last length."""

_LONGEST_STEP, _BACKTRACK = 1e6, 4
"""The cap on a Barzilai-Borwein step, and the divisor of one that was refused."""


@dataclass(frozen=True)
class DualProblem:
    """B problems, each on K matrices with M matrices of dual variables. Every tensor field has B as its first axis.

    Attributes:
        scatter: (B, K, p, p) covariances, scaled to about unit variances.
        weights: (B, K) float64 weights of their likelihoods, with a sum of 1.
        bounds: (B, M, p, p) the largest size of each dual variable.
    """

    scatter: Tensor
    weights: Tensor
    bounds: Tensor

    has_intervals: ClassVar[bool] = False
    """Whether the variables are those that the kernels know: an interval for each cluster, and then for each pair."""

    def covariances(self, shift: Tensor) -> Tensor:
        """Return the (B, K, p, p) covariances that dual variables imply."""
        raise NotImplementedError

    def gradient(self, inverse: Tensor) -> Tensor:
        """Return the gradient of the dual objective, which is linear in those covariances' inverses.

        It may overwrite them.
        """
        raise NotImplementedError

    def project_(self, shift: Tensor) -> Tensor:
        """Move dual variables to the nearest feasible ones, in place."""
        return shift.clamp_(self._lower_bounds, self.bounds)

    @cached_property
    def _lower_bounds(self) -> Tensor:
        return -self.bounds

    def trial(self, shift: Tensor, rate: Tensor, inverse: Tensor, spare: Spare) -> tuple[Tensor, Tensor]:
        """Return the feasible variables after a gradient step of the (B, 1, 1, 1) length `rate`, and their covariances.

        It may write them to the `spare` tensors.
        """
        raise NotImplementedError

    def displacement(self, change: Tensor) -> Tensor:
        """Return a change of the variables in the coordinates of `gradient`. It may overwrite the change."""
        return change

    def start(self, dual: Tensor | None) -> Tensor:
        """Return feasible variables at the warm start, or else near the solution."""
        raise NotImplementedError

    def safe_start(self) -> Tensor:
        """Return feasible variables whose covariances are positive definite."""
        raise NotImplementedError

    def primal(self, shift: Tensor, inverse: Tensor) -> tuple[Tensor, Tensor]:
        """Return precisions with exact zeros, and the (B,) value there of the objective less its log determinants."""
        raise NotImplementedError

    def rescaled(self, inverse: Tensor) -> Self:
        """Return the problem with steps that suit the curvature at these precisions."""
        return self

    def working_matrices(self) -> int:
        """Return about how many further p x p matrices solving one member takes, as measured."""
        return _WORKING_MATRICES

    def transformed(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Return the problem with `function` applied to each tensor."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: function(each) for name, each in values.items() if isinstance(each, Tensor)})


def solve_dual(problem: DualProblem, dual: Tensor | None, tolerances: Tensor, max_iter: int) -> Solution:
    """Ascend from the warm start `dual`, if any, until the gaps are within (B,) `tolerances`.

    A gap is NaN where no start is feasible."""
    count, n_matrices, width = problem.scatter.shape[:3]
    n_bytes = count * problem.working_matrices() * width**2 * problem.scatter.itemsize
    work = f"A graphical lasso of {n_matrices} x {width} x {width} entries"
    check_memory(n_bytes, problem.scatter.device, work, "Keep fewer features, or raise the penalty to split them up.")
    with factorizing(problem.scatter):
        if max_iter > _ROUGH_STEPS // 10 and problem.has_intervals and (ascent := small_ascent(problem.scatter)):
            arguments = problem.bounds, _feasible_start(problem, dual), _ASCENT_SHARE * tolerances
            near = ascent(problem.scatter, problem.weights, *arguments).div_(problem.bounds).nan_to_num_(0.0, 0.0, 0.0)
            return _ascend(problem, near, tolerances, max_iter)
        if width < _ROUGH_WIDTH or max_iter <= _ROUGH_STEPS // 10:
            return _ascend(problem, dual, tolerances, max_iter)
        # Single precision does most of the work at twice the speed; the problem's own precision certifies it.
        rough, is_near = tolerances.clamp_min(_ROUGH_GAP * width).float() * _ROUGH_MARGIN, False
        single = replace(problem.transformed(Tensor.float), weights=problem.weights)
        start = None if dual is None else dual.float()
        if problem.has_intervals and (sweep := column_sweeps(single.scatter)) is not None:
            start, is_near = _swept(single, sweep, start, rough)
        if problem.scatter.dtype == torch.float64 and not is_near:
            start = _ascend(single, start, rough, min(max_iter // 2, _ROUGH_STEPS))[1]
        del single
        return _ascend(problem, None if start is None else start.to(problem.scatter), tolerances, max_iter)


def _swept(
    problem: DualProblem, sweep: Callable[..., Any], dual: Tensor | None, tolerances: Tensor
) -> tuple[Tensor | None, bool]:
    """Return a warm start, and whether the sweeps have settled. They give up on a solution that is far from sparse."""
    covariances = problem.covariances(_feasible_start(problem, dual))
    arguments = covariances, torch.zeros_like(covariances), _SWEEP_SHARE * tolerances
    shift, solved = sweep(problem.scatter, problem.weights, problem.bounds, *arguments)
    if not solved.any():
        return dual, False
    return shift.div_(problem.bounds).nan_to_num_(0.0, 0.0, 0.0), bool(solved.all())


def inner_products(first: Tensor, second: Tensor) -> Tensor:
    """Return the (B, L) inner products of (B, L, p, p) matrices, in float64."""
    return (first * second).sum(3).sum(2, dtype=torch.float64)


def log_determinant(matrices: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the (B,) weighted log determinants, -inf where not positive definite, and the factors of `factorize`."""
    factor, failed = factorize(matrices)
    value = 2 * (factor.diagonal(dim1=2, dim2=3).log().sum(2, dtype=torch.float64) * weights).sum(1)
    return value.masked_fill_(failed.any(1) | value.isnan(), -math.inf), factor


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """Return (B,) inner products that are exact enough for a step's length. A large pair needs no temporary."""
    if len(first) == 1:
        return torch.dot(first.flatten(), second.flatten()).double()[None]
    return inner_products(first, second).sum(1)


def _each(values: Tensor, like: Tensor) -> Tensor:
    """Shape (B,) values so that they multiply (B, L, p, p) matrices."""
    return values.to(like.dtype)[:, None, None, None]


def _feasible_start(problem: DualProblem, dual: Tensor | None) -> Tensor:
    bold, safe = problem.start(dual), None
    for retreat in _RETREATS:
        failed = factorize(problem.covariances(bold))[1].any(1)
        if not failed.any():
            break
        safe = problem.safe_start() if safe is None else safe
        bold.lerp_(safe, _each(failed, bold) * retreat)
    return bold


def _ascend(problem: DualProblem, dual: Tensor | None, tolerances: Tensor, max_iter: int) -> Solution:
    """Projected gradient with Barzilai-Borwein steps. Members leave the batch when their gap is small."""
    shift, width = _feasible_start(problem, dual), problem.scatter.shape[-1]
    value, factor = log_determinant(problem.covariances(shift), problem.weights)
    inverse = invert(factor, value > -math.inf)
    recent = value[:, None].repeat(1, _MEMORY)
    rate = 1 / inverse.abs().sum(3).amax((1, 2)).double().square()
    precisions, duals, gaps = torch.empty_like(problem.scatter), torch.empty_like(shift), torch.empty_like(tolerances)
    active = torch.arange(len(shift), device=shift.device)
    rounding, next_check, next_rescaling = 10 * torch.finfo(shift.dtype).eps * width, 0, 0
    spare: Spare = None, None
    for step in range(max_iter + 1):
        if step in (next_check, max_iter):
            sparse, linear = problem.primal(shift, inverse)
            gap = linear - log_determinant(sparse.clone(), problem.weights)[0] - value - width
            gap = gap.masked_fill_(value == -math.inf, math.nan).clamp_min(0)
            excess = (gap / tolerances).tolist()
            leaving = torch.tensor([step == max_iter or not ratio > 1 for ratio in excess], device=gap.device)
            next_check = step + CHECK_EVERY * (2 if min(excess) > _FAR else 1)
            if step == max_iter or not all(ratio > 1 for ratio in excess):
                # Far from the optimum the sparse matrix may be indefinite; the dense inverse never is.
                done = active[leaving]
                precisions[done] = torch.lerp(sparse, inverse, _each(gap.isinf(), sparse))[leaving]
                duals[done] = (shift[leaving] / problem.bounds[leaving]).nan_to_num_(0.0, 0.0, 0.0)
                gaps[done] = gap[leaving].to(gaps.dtype)
                if len(done) == len(active):
                    break
                staying = (~leaving).nonzero()[:, 0]
                problem, spare = problem.transformed(itemgetter(staying)), (None, None)
                state = active, shift, inverse, value, recent, rate, tolerances
                active, shift, inverse, value, recent, rate, tolerances = (part[staying] for part in state)
        if step == next_rescaling and (rescaled := problem.rescaled(inverse)) is not problem:
            problem, rate = rescaled, torch.full_like(rate, _FIRST_RATE)
            next_rescaling = _RESCALING_GROWTH * step + _FIRST_RESCALING
        trial, factor = problem.trial(shift, _each(rate, shift), inverse, spare)
        trial_value, factor = log_determinant(factor, problem.weights)
        accepted = trial_value >= recent.amin(1) - rounding
        trial_inverse = invert(factor, accepted)
        if accepted.device.type == "cpu" and accepted.all():
            change, turn = torch.sub(trial, shift, out=shift), inverse.sub_(trial_inverse)
            shift, inverse = trial, trial_inverse
        else:
            change, turn = trial - shift, inverse - trial_inverse
            shift.lerp_(trial, _each(accepted, shift))
            inverse.lerp_(trial_inverse, _each(accepted, shift))
        move, turn = problem.displacement(change), problem.gradient(turn)
        bend, spare = _dot(move, turn), (move, turn)
        # The two Barzilai-Borwein steps take turns. The short one counts only the entries that moved.
        if step % 2:
            proposal = _dot(move, move) / bend
        else:
            turn.mul_(torch.ne(move, 0, out=move))
            proposal = bend / _dot(turn, turn)
        rate = torch.where(
            accepted, torch.where(proposal > 0, proposal, rate).clamp_max(_LONGEST_STEP), rate / _BACKTRACK
        )
        value = torch.where(accepted, trial_value, value)
        recent[:, step % _MEMORY] = value
    return precisions, duals, gaps
