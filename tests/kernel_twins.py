"""The Triton kernels that have no C form, in torch, with the same arguments, for the pretend device to run."""

import itertools
import math

import torch

from torchclust.inference.kernels import diagonal
from torchclust.models import Chunk, Statistics


def diagonal_coefficients(means, log_variances, logits, slopes, curves, levels, k, n_spreads, p):
    precisions = (-log_variances).exp()
    slopes.copy_(means * precisions), curves.copy_(-precisions / 2)
    levels.copy_(logits.log_softmax(-1) - (log_variances + means * slopes + math.log(2 * math.pi)).sum(-1) / 2)


def diagonal_sums(x, weights, slopes, curves, levels, totals, log_likelihoods, *sizes):
    is_weighted, part_rows = sizes[4:6]
    for part in range(len(totals)):
        chunk = Chunk(x, weights if is_weighted else None)[part * part_rows : (part + 1) * part_rows]
        shares, log_likelihoods[part] = chunk.normalize(
            slopes @ chunk.x.T + curves @ chunk.squares.T + levels[..., None]
        )
        shares = chunk.weighted(shares)
        totals[part] = torch.cat(
            [each.flatten() for each in (shares @ chunk.x, shares @ chunk.squares, shares.sum(-1))]
        )


def diagonal_update(sums, squares, counts, log_variances, floor, mean_slopes, variance_slopes, *rest):
    statistics = Statistics(None, counts, sums, {"squares": squares, "cells": counts[..., None]})
    for own, found in zip(
        rest, diagonal.diagonal_update(statistics, log_variances, floor, mean_slopes, variance_slopes)
    ):
        own.copy_(found)


def ascend_small(scatters, all_weights, all_bounds, shifts, tolerances, p, k, max_steps, rounding):
    identity = torch.eye(k, dtype=scatters.dtype)
    signs = torch.cat([identity, *(identity[None, a] - identity[b] for a, b in itertools.combinations(range(k), 2))])
    for scatter, weights, bounds, shift, tolerance in zip(scatters, all_weights, all_bounds, shifts, tolerances):

        def at(variables, scatter=scatter, weights=weights[:, None, None]):
            factor, failed = torch.linalg.cholesky_ex(scatter + torch.tensordot(signs.T, variables, 1) / weights)
            if failed.any():
                return -math.inf, None
            value = 2 * (factor.diagonal(dim1=1, dim2=2).log().double() * weights[:, 0]).sum().item()
            return value, torch.cholesky_inverse(factor)

        (value, inverse), rescaling = at(shift), 0
        recent = [value] * 8
        for step in range(max_steps if inverse is not None else 0):
            if step == rescaling:
                own, rescaling, rate = inverse.diagonal(dim1=1, dim2=2), 2 * step + 12, 0.1
                steps = 1 / torch.tensordot(signs.abs(), own[:, None] * own[..., None] / weights[:, None, None], 1)
            slope = torch.tensordot(signs, inverse, 1)
            promise = (slope * ((shift + steps * slope).clamp(-bounds, bounds) - shift)).sum()
            found, new = at(trial := (shift + rate * steps * slope).clamp(-bounds, bounds))
            if found >= min(recent) - rounding * p:
                move, turn = trial - shift, torch.tensordot(signs, inverse - new, 1)
                bend = (move * turn).sum()
                proposal = (move**2 / steps).sum() / bend if step % 2 else bend / (turn**2 * steps * (move != 0)).sum()
                value, inverse, rate = found, new, min(proposal, 1e6) if proposal > 0 else rate
                shift.copy_(trial)
            else:
                rate = rate / 4
            recent[step % 8] = value
            if not promise > tolerance:
                break
