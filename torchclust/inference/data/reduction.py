"""The leading principal components of many rows, at a cost in proportion to their number."""

from __future__ import annotations

import torch
from torch import Tensor

from ...models.factor import principal_components
from ..runtime import memory_budget, spans

MOST_EXACT = 2500
"""The components are exact if the rows or the features are at most this many."""

N_POWERS, N_SPARE = 8, 16
"""The steps of the subspace iteration that finds them otherwise, and the further components that it carries."""


def leading_components(centered: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return at most `count` of the `principal_components` of (n, p) centered rows, in float64.

    The rows themselves are never copied whole. A rotation of them rotates the result alike, so a test may use it.
    """
    n_samples, n_features = centered.shape
    if n_samples <= min(n_features, MOST_EXACT):
        blocks = (centered[:, part].double() for part in spans(n_features, memory_budget(centered.device) // n_samples))
        directions = centered.T @ _leading_vectors(sum(each @ each.T for each in blocks), count).to(centered.dtype)
    elif n_features <= MOST_EXACT:
        blocks = (centered[part].double() for part in spans(n_samples, memory_budget(centered.device) // n_features))
        directions = _leading_vectors(sum(each.T @ each for each in blocks), count).to(centered.dtype)
    else:  # Halko et al. (2011).
        directions = centered.new_empty(n_features, count + N_SPARE).normal_(generator=generator)
        for _ in range(N_POWERS):
            directions = centered.T @ torch.linalg.qr(centered @ directions).Q
    reduced = (centered @ torch.linalg.qr(directions).Q).double()
    scores, squares = principal_components(reduced - reduced.mean(0))
    return scores[:, :count], squares[:count]


def _leading_vectors(products: Tensor | int, count: int) -> Tensor:
    return torch.linalg.eigh(products).eigenvectors[:, -count:]
