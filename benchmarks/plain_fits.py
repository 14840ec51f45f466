"""Fits as a researcher would write them: Adam, and EMs with derivatives by hand. They use no solver of ours."""

import math
import warnings

import numpy as np
import torch
from sklearn.linear_model import lasso_path
from torch import Tensor


def adam(model: torch.nn.Module, x: Tensor, tol: float = 1e-7, most_steps: int = 1000) -> float:
    """Return the best objective of full-batch Adam, which stops when ten steps gain under `tol` per cell.

    The learning rate is halved whenever the objective falls.
    """
    optimizer, history = torch.optim.Adam(model.parameters(), lr=0.02), [-math.inf] * 10
    for _ in range(most_steps):
        joint = model.components().log_prob(x[:, None]) + model.logits.log_softmax(0)
        objective = joint.logsumexp(1).sum() - model.penalty()
        history.append(objective.item())
        if max(history[-10:]) - max(history[:-10]) < tol * x.numel():
            break
        if history[-1] < history[-2]:
            optimizer.param_groups[0]["lr"] /= 2
        optimizer.zero_grad()
        (-objective).backward()
        optimizer.step()
    return max(history)


def negative_binomial(
    x: Tensor, offset: Tensor, start: dict[str, Tensor], strength: float, fused: bool, tol: float
) -> tuple[float, Tensor]:
    """Return the objective and the (K, p) effects, where a log mean is offset + center + unit * effect.

    The penalty is L1 on the effects, or on the difference between two clusters' if `fused`. Each M-step takes one
    scoring step in the effects and one Newton step in the log dispersions.
    """
    effects, log_phi, log_weights = start["effects"], start["log_dispersions"], start["logits"].log_softmax(0)
    base, unit, counts = (offset[:, None] + start["center"])[:, None], start["unit"], x[:, None]
    constant, previous = (x + 1).lgamma().sum(), -math.inf
    for _ in range(1000):
        shape, log_odds = (-log_phi).exp(), base + (unit * effects + log_phi)
        odds = log_odds.exp()
        joint = (counts * log_odds - (counts + shape) * odds.log1p()).sum(2) + log_weights
        level = (x + shape).lgamma().sum() - len(x) * shape.lgamma().sum() - constant
        penalty = strength * (effects[0] - effects[1] if fused else effects).abs().sum()
        if abs((objective := float(joint.logsumexp(1).sum() + level - penalty)) - previous) < tol * x.numel():
            break
        previous, shares = objective, joint.softmax(1)
        log_weights, chance = shares.mean(0).log(), odds / (1 + odds)
        score = unit * torch.einsum("nk,nkp->kp", shares, counts - (counts + shape) * chance)
        information = unit**2 * shape * torch.einsum("nk,nkp->kp", shares, chance)
        target = effects + score / information
        if fused:
            gap = target[0] - target[1]
            pull = (gap / (1 / information).sum(0)).clamp(-strength, strength)
            effects = target - torch.stack([pull, -pull]) / information
        else:
            effects = target.sign() * (target.abs() - strength / information).clamp_min(0)
        means = (base + unit * effects).exp()
        total, surplus = means + shape, means - counts
        first = (x + shape).digamma().sum(0) - len(x) * shape.digamma()
        first += torch.einsum("nk,nkp->p", shares, surplus / total - (means / shape).log1p())
        second = (x + shape).polygamma(1).sum(0) - len(x) * shape.polygamma(1)
        second += torch.einsum("nk,nkp->p", shares, (means / shape - surplus / total) / total)
        step = -shape * first / (shape**2 * second + shape * first).abs()
        log_phi = (log_phi + step.clamp(-1, 1)).clamp_min(math.log(1e-4))
    return objective, effects


def regression(
    y: np.ndarray, z: np.ndarray, start: tuple[np.ndarray, ...], strength: float, tol: float
) -> tuple[float, np.ndarray]:
    """Return the objective and the (K, q) coefficients over the noise's deviation.

    The `start` is (n, K) memberships, (K, q) coefficients and (K,) deviations.

    This is the model of Städler et al. (2010) on standardized (n,) responses and (n, q) covariates. Each M-step updates
    the coefficients by scikit-learn's coordinate descent from a warm start, and then the noise in closed form. The
    paper's own order of updates takes many times more steps.
    """
    (shares, betas, scales), previous = map(np.copy, start), -math.inf
    for _ in range(5000):
        joint = np.empty_like(shares)
        for cluster, own in enumerate(shares.T):
            size = own.sum()
            y_mean, z_mean, roots = own @ y / size, own @ z / size, np.sqrt(own)
            response, design = roots * (y - y_mean), np.asfortranarray(roots[:, None] * (z - z_mean))
            options = {"coef_init": betas[cluster], "precompute": False, "check_input": False, "tol": 1e-6}
            with warnings.catch_warnings(action="ignore"):
                found = lasso_path(design, response, alphas=[strength * scales[cluster] / len(y)], **options)
            betas[cluster] = found[1][:, 0]
            residuals, charge = y - y_mean - (z - z_mean) @ betas[cluster], strength * np.abs(betas[cluster]).sum()
            scale = scales[cluster] = (charge + math.sqrt(charge**2 + 4 * size * (own @ residuals**2))) / (2 * size)
            joint[:, cluster] = math.log(size / len(y) / scale / math.sqrt(2 * math.pi)) - (residuals / scale) ** 2 / 2
        slopes = betas / scales[:, None]
        rows = np.logaddexp.reduce(joint, 1)
        if abs((objective := rows.sum() - strength * np.abs(slopes).sum()) - previous) < tol * len(y):
            break
        previous, shares = objective, np.exp(joint - rows[:, None])
    return objective, slopes
