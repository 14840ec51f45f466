"""The graphical lasso, batched, by projected gradient on its dual."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ..._precision import float32_at_least
from ..runtime import memory_budget, spans
from .dual import solve_dual

_ASYMMETRY, _INDEFINITENESS = 1e-4, 1e-3
"""The asymmetry and the negative eigenvalue of a correlation matrix that rounding can explain."""

_WHOLE = 0.9
"""When one component holds this share of the features, solving the components apart saves nothing."""

_SMALLEST_BUCKET, _BUCKET_RATIO = 16, 1.5
"""Components up to the first size share a batch, and so do larger ones whose sizes lie within the ratio."""


@dataclass(frozen=True)
class GraphicalLassoResult:
    """The solution of each problem.

    Attributes:
        precision: (..., p, p) symmetric and positive definite, with exact zeros.
        covariance: (..., p, p) its inverse.
        converged: (...,) whether the duality gap is within the tolerance.
        gap: (...,) the duality gap, which bounds the distance of `objective` from the optimum.
        objective: (...,) -log det(precision) + trace(S precision) + sum(alpha |precision|).
        dual: (..., p, p) the dual variable over alpha, in [-1, 1]. A warm start resumes from it.
    """

    precision: Tensor
    covariance: Tensor
    converged: Tensor
    gap: Tensor
    objective: Tensor
    dual: Tensor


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
    scatter, alphas = _checked(S, alpha, penalize_diagonal)
    shape = scatter.shape
    if warm_start is not None and warm_start.dual.shape != shape:
        raise ValueError(f"warm_start has shape {tuple(warm_start.dual.shape)}, but S has {tuple(shape)}.")
    scatter, alphas = scatter.reshape(-1, *shape[-2:]), alphas.reshape(-1, *shape[-2:])
    dual = None if warm_start is None else warm_start.dual.to(scatter).reshape(scatter.shape)
    precision, dual, gap = sparse_precisions(scatter, alphas, dual, tol, max_iter)
    factor, failed = torch.linalg.cholesky_ex(precision)
    if failed.any() or gap.isnan().any():
        raise ValueError("S is singular and alpha is too small to mend that. Raise alpha, or use float64.")
    converged = gap <= tol * shape[-1]
    if not converged.all():
        warnings.warn(
            f"The graphical lasso did not converge: its duality gap is {float(gap.max()):.3g} after at most "
            f"{max_iter} steps. Raise max_iter, tol or alpha.",
            stacklevel=3,
        )
    linear = (scatter * precision + alphas * precision.abs()).sum((1, 2))
    objective = linear - 2 * factor.diagonal(dim1=1, dim2=2).log().sum(1)
    converged, gap, objective = (part.view(shape[:-2]) for part in (converged, gap, objective))
    return GraphicalLassoResult(
        precision.view(shape), torch.cholesky_inverse(factor).view(shape), converged, gap, objective, dual.view(shape)
    )


def _checked(S: Tensor, alpha: float | Tensor, penalize_diagonal: bool) -> tuple[Tensor, Tensor]:
    scatter = S.detach() if isinstance(S, Tensor) else torch.from_numpy(np.array(S))
    scatter = scatter if scatter.dtype == torch.float32 else scatter.double()
    if (
        scatter.ndim < 2
        or scatter.shape[-1] != scatter.shape[-2]
        or not scatter.numel()
        or not scatter.isfinite().all()
    ):
        raise ValueError(f"S must be a finite square matrix or a batch of them; its shape is {tuple(scatter.shape)}.")
    alphas = torch.as_tensor(alpha, dtype=scatter.dtype, device=scatter.device)
    alphas = alphas[:, None, None] if alphas.ndim == 1 else alphas
    try:
        scatter, alphas = torch.broadcast_tensors(scatter, alphas)
    except RuntimeError:
        raise ValueError("alpha must be a number, a number per matrix, or a matrix of the shape of S.") from None
    if not (alphas >= 0).all() or not alphas.isfinite().all() or not torch.equal(alphas, alphas.mT):
        raise ValueError("alpha must be finite, symmetric and not negative. A large entry forces a zero.")
    identity = torch.eye(scatter.shape[-1], dtype=scatter.dtype, device=scatter.device)
    alphas = alphas if penalize_diagonal else alphas * (1 - identity)
    variances = scatter.diagonal(dim1=-2, dim2=-1)
    if not (variances + alphas.diagonal(dim1=-2, dim2=-1) > 0).all():
        raise ValueError("S has a variance that is not positive. Drop that feature, or penalize the diagonal.")
    scale = torch.where(variances > 0, variances, alphas.diagonal(dim1=-2, dim2=-1)).rsqrt()
    correlations = scatter * scale[..., None] * scale[..., None, :]
    if (correlations - correlations.mT).abs().amax() > _ASYMMETRY:
        raise ValueError("S is not symmetric. Pass a covariance or correlation matrix, not the data.")
    if torch.linalg.cholesky_ex(correlations + _INDEFINITENESS * identity).info.any():
        raise ValueError("S is indefinite, so it is not a covariance matrix. Clip its negative eigenvalues first.")
    return (scatter + scatter.mT) / 2, alphas


def sparse_precisions(
    scatter: Tensor, alphas: Tensor, dual: Tensor | None, tol: float, max_iter: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve (B, p, p) problems without checks. Return the precisions, the duals and the (B,) gaps."""
    parts = [
        _by_component(
            scatter[part], alphas.expand_as(scatter)[part], None if dual is None else dual[part], tol, max_iter
        )
        for part in spans(len(scatter), memory_budget(scatter.device) // scatter[0].numel())
    ]
    precision, dual, gap = (torch.cat(pieces) if len(pieces) > 1 else pieces[0] for pieces in zip(*parts))
    return precision, dual, gap


def _by_component(
    scatter: Tensor, alphas: Tensor, dual: Tensor | None, tol: float, max_iter: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Features that no chain of |S| > alpha links are independent in the solution (Witten et al. 2011)."""
    count, width = scatter.shape[:2]
    components = _components(scatter.abs() > alphas)
    if np.bincount(components)[components].reshape(count, width).max(1).min() > _WHOLE * width:
        return solve_dual(scatter, alphas, dual, scatter.new_full((count,), tol * width), max_iter)
    precision = torch.diag_embed(1 / (scatter.diagonal(dim1=1, dim2=2) + alphas.diagonal(dim1=1, dim2=2)))
    solved = (-scatter / alphas).nan_to_num_(0.0).clamp_(-1, 1).contiguous()
    solved.diagonal(dim1=1, dim2=2).fill_(1)
    gap = scatter.new_zeros(count)
    for block in _buckets(components):
        nodes = torch.from_numpy(block).to(scatter.device)
        real, owner, features = nodes >= 0, nodes[:, 0] // width, nodes % width
        inside = real[:, :, None] & real[:, None]
        index = (owner[:, None] * width + features)[:, :, None] * width + features[:, None]
        own_precision, own_dual, own_gap = solve_dual(
            scatter.take(index) * inside + torch.diag_embed(~real),
            alphas.take(index) * inside,
            None if dual is None else dual.take(index),
            tol * real.sum(1).to(scatter.dtype),
            max_iter,
        )
        places = index[inside]
        precision.view(-1).index_copy_(0, places, own_precision[inside])
        solved.view(-1).index_copy_(0, places, own_dual[inside])
        gap.index_add_(0, owner, own_gap)
    return precision, solved, gap


def _components(linked: Tensor) -> np.ndarray:
    """Number the connected components of all (B, p, p) graphs, as one graph of B p nodes."""
    count, width = linked.shape[:2]
    edges = linked.triu(1).cpu().numpy().reshape(count * width, width)
    rows, columns = np.divmod(np.flatnonzero(edges), width)
    starts = np.searchsorted(rows, np.arange(count * width + 1))
    graph = csr_array((np.ones(len(rows)), columns + rows // width * width, starts), shape=(count * width,) * 2)
    return connected_components(graph, directed=False)[1]


def _buckets(components: np.ndarray) -> Iterator[np.ndarray]:
    """Yield (C, m) nodes of components of similar size, padded with -1. Single nodes need no solver."""
    sizes, order = np.bincount(components), np.argsort(components, kind="stable")
    starts = np.cumsum(sizes) - sizes
    classes = np.where(sizes > 1, np.ceil(np.log(np.maximum(sizes, _SMALLEST_BUCKET)) / math.log(_BUCKET_RATIO)), 0)
    for size_class in np.unique(classes[classes > 0]):
        chosen = np.flatnonzero(classes == size_class)
        offsets = np.arange(sizes[chosen].max())
        yield np.where(offsets < sizes[chosen, None], order.take(starts[chosen, None] + offsets, mode="clip"), -1)
