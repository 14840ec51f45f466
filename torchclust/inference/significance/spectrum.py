"""Fitting the factor model: noise estimates, Huang's closed forms, and autograd for other penalties."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._precision import full_precision
from ..._warnings import warn
from ...models import FactorModel
from ...models.factor import has_own_penalty
from ...models.terms import loss_without_data, with_fixed_penalties
from ...penalties import Rank
from ...penalties.batch import PenaltyBatch
from ..optim.accelerated import AcceleratedProximalGradient
from ..optim.coupled import CoupledProximalGradient, JointMap
from ..optim.stopping import SolverResult

_MAD_OF_NORMAL = 0.6744897501960817

_BISECTIONS = 200
"""Enough halvings to reach rounding from any starting interval."""


def mad_variance(values: Tensor) -> float:
    """Return the squared, normal-scaled median absolute deviation of all entries."""
    flat = values.flatten()
    return float(_median((flat - _median(flat)).abs()) / _MAD_OF_NORMAL) ** 2


def _median(values: Tensor) -> Tensor:
    if values.device.type == "cpu":  # NumPy's selection is several times as fast as torch's.
        half = len(values) // 2
        parted = torch.from_numpy(np.partition(values.detach().numpy(), half))
        return parted[half] if len(values) % 2 else (parted[:half].amax() + parted[half]) / 2
    return values.sort().values[(len(values) - 1) // 2 : len(values) // 2 + 1].mean()


def robust_noise_variance(centered: Tensor, scores: Tensor) -> float:
    """Return the smaller of the MAD estimates from centered data and from its (n, m) component scores.

    A factor shared by all features inflates every entry, but only one column of scores.
    """
    return min(mad_variance(centered), mad_variance(scores) * scores.shape[1] / centered.shape[1])


def soft_threshold_for(eigenvalues: Tensor, noise_variance: float) -> float:
    """Return the threshold t of `soft` SigClust, for descending (p,) sample eigenvalues.

    It minimizes the theoretical cluster index between 0 and the t that preserves the eigenvalues' sum.
    The index is monotone between breakpoints, so the ends and the breakpoints are all the candidates.
    """
    floor_total = len(eigenvalues) * noise_variance
    surplus = eigenvalues.sum() - floor_total
    excess = eigenvalues[eigenvalues > noise_variance] - noise_variance
    if surplus < 0:
        warn(
            "The noise estimate is too large: p times it exceeds the total variance, so soft thresholding "
            "falls back to hard. Use noise='robust' or method='rotation'.",
            stacklevel=2,
        )
    if surplus < 0 or len(excess) == 0:
        return 0.0
    ranks = torch.arange(1, len(excess) + 1, device=excess.device)
    limit = ((excess.cumsum(0) - surplus) / ranks).amax().clamp_min(0)
    candidates = torch.cat([limit.new_zeros(1), limit[None], excess[excess < limit]])
    kept = (excess - candidates[:, None]).clamp_min(0)
    return float(candidates[((kept[:, 0] + noise_variance) / (kept.sum(1) + floor_total)).argmax()])


@torch.no_grad()
@full_precision
def fit_factor_model(
    model: FactorModel,
    *,
    rank: int | None = None,
    trace_budget: float | None = None,
    solver: str = "auto",
    max_iter: int = 2000,
) -> SolverResult:
    """Minimize `model.eigenvalue_loss()` in place.

    Args:
        model: The model, with its penalty.
        rank: A limit on the rank of W (Huang's theorem 1), for a model without a penalty.
        trace_budget: A limit on the trace of W (theorem 2), for a model without a penalty.
        solver: `"auto"` takes the closed form for no penalty, `Trace`, `L1` and `Rank`, and autograd for
            the rest. `"proximal"` always takes autograd, from the model's current spectrum.
        max_iter: The most proximal steps.
    """
    if solver not in ("auto", "proximal"):
        raise ValueError(f"solver must be 'auto' or 'proximal', got {solver!r}.")
    limits = [limit for limit in (rank, trace_budget) if limit is not None]
    if limits and (len(limits) > 1 or limits[0] < 0 or model.spectrum_penalty is not None or solver != "auto"):
        raise ValueError("Give one non-negative rank or trace_budget, with no penalty and solver='auto'.")
    if type(model).log_prob is not FactorModel.log_prob:
        raise TypeError(f"{type(model).__name__}.log_prob must be FactorModel's own, whose eigenvalue_loss this fits.")
    if limits and has_own_penalty(model):
        raise ValueError(f"{type(model).__name__} overrides the penalty, so leave rank and trace_budget out.")
    model = with_fixed_penalties(model, "fit_factor_model")
    if not model.spectrum.requires_grad:
        return SolverResult(-model.eigenvalue_loss()[None], "converged")
    eigenvalues = None if solver == "proximal" or has_own_penalty(model) else _closed_form(model, rank, trace_budget)
    if eigenvalues is None:
        return _descend(model, max_iter)
    model.spectrum.copy_(model.to_spectrum(eigenvalues))
    return SolverResult(-model.eigenvalue_loss()[None], "closed_form")


def _closed_form(model: FactorModel, rank: int | None, trace_budget: float | None) -> Tensor | None:
    values, penalty = model.sample_eigenvalues, model.spectrum_penalty
    if rank is not None:
        return values * (torch.arange(len(values), device=values.device) < rank)
    if trace_budget is not None:
        lower, upper = values.new_zeros(()), values[0]
        for _ in range(_BISECTIONS):
            middle = (lower + upper) / 2
            over = model.to_spectrum(values - middle).sum() > trace_budget
            lower, upper = torch.where(over, middle, lower), torch.where(over, upper, middle)
        return values - upper
    if type(penalty) is Rank:
        ratio = (values / model.noise_variance).clamp_min(1)
        return values * (ratio - 1 - ratio.log() > penalty.strength)
    slopes = PenaltyBatch(penalty).l1_slopes(values[None])
    return None if slopes is None else values - slopes[0]


def _descend(model: FactorModel, max_iter: int) -> SolverResult:
    # In these coordinates the Hessian is exactly the diagonal of squared eigenvalues.
    def curvature() -> list[Tensor]:
        return [model.eigenvalues.square()]

    def override(values: list[Tensor]) -> Tensor:
        return 2 / model.n_samples * loss_without_data(model.with_values({"spectrum": values[0]}))

    groups = model.parameter_groups()
    if has_own_penalty(model):  # An override gets a numerical map, with whatever it takes from the registered one.
        groups = [group | {"penalty": None} for group in groups]
        joint = JointMap(groups, override, f"{type(model).__name__}'s penalty")
        optimizer: AcceleratedProximalGradient = CoupledProximalGradient(groups, joint, curvature)
    else:
        optimizer = AcceleratedProximalGradient(groups, curvature=curvature)

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = model.eigenvalue_loss(penalized=False)
        loss.backward()
        return loss

    tolerance = 10 * torch.finfo(model.spectrum.dtype).eps * model.n_features
    result = optimizer.minimize(closure, tolerance=tolerance, max_iter=max_iter)
    optimizer.zero_grad()
    return result
