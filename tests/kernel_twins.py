"""The Triton kernels for diagonal mixtures in torch, with the same arguments, for the pretend device to run."""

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
