"""The joint graphical lasso (Danaher, Wang and Witten 2014), batched, by projected gradient on its dual."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._precision import float32_at_least
from ...penalties import JointGraphical, PairwiseFusion
from ...penalties.tensors import as_number
from .blocks import in_batches, split
from .dual import Solution, solve_dual
from .joint_dual import DUALS
from .results import GraphicalLassoResult, as_covariances, as_matrices, certified, resumed


@torch.no_grad()
@float32_at_least
def joint_graphical_lasso(
    S: Any,
    sparsity: float,
    similarity: float,
    kind: str = "fused",
    *,
    weights: Any = None,
    tol: float = 1e-5,
    max_iter: int = 2000,
    warm_start: GraphicalLassoResult | None = None,
) -> GraphicalLassoResult:
    """Minimize sum_k weights_k (-log det W_k + trace(S_k W_k)) + JointGraphical(sparsity, similarity, kind)(W).

    Args:
        S: (..., K, p, p) the covariance matrices of K classes, or a list of them.
        sparsity: The weight of the L1 term, which spares the diagonals.
        similarity: The weight of the term that ties the classes together.
        kind: `"fused"` or `"group"`.
        weights: (..., K) positive numbers, such as the classes' sizes. By default each is 1, as in R's JGL.
        tol: Stop when the duality gap is at most `tol * p` times the mean weight.
        max_iter: The most steps. A result that has not converged comes with a warning.
        warm_start: An earlier result of the same shape and kind.
    """
    penalty = JointGraphical(as_number(sparsity), as_number(similarity), kind)
    scatter = as_matrices(S)
    if scatter.ndim < 3:
        raise ValueError("S must be (K, p, p), a matrix for each class. For one matrix, use graphical_lasso.")
    shape, batch, (n_classes, width) = scatter.shape, scatter.shape[:-3], scatter.shape[-3:-1]
    weights = _checked_weights(weights, scatter).reshape(-1, n_classes)
    scatter, strengths = scatter.reshape(-1, *shape[-3:]), weights.new_ones(len(weights))
    variances = lone_variances(scatter, weights, penalty, strengths)
    if not (variances > 0).all():
        raise ValueError(
            "S has a variance that is not positive. Drop that feature; or, if it varies in another class, fuse the "
            "classes with kind='fused' and a similarity above 0."
        )
    scatter = as_covariances(scatter, variances)
    dual_shape = (DUALS[kind].n_matrices(n_classes), width, width)
    dual = resumed(warm_start, (*batch, *dual_shape), scatter)
    dual = None if dual is None else dual.reshape(-1, *dual_shape)
    precision, dual, gap = joint_precisions(scatter, weights, penalty, strengths, dual, tol / n_classes, max_iter)
    gap = gap * weights.sum(1)
    covariance, loss, converged = certified(scatter, precision, gap, tol * width * weights.mean(1), "sparsity")
    objective = (weights * loss).sum(1) + penalty._batch_value(precision, None)
    parts = precision, covariance, converged, gap, objective, dual
    return GraphicalLassoResult(*(part.reshape((*batch, *part.shape[1:])) for part in parts))


def _checked_weights(weights: Any, scatter: Tensor) -> Tensor:
    if weights is None:
        return scatter.new_ones(scatter.shape[:-2])
    values = weights.detach() if isinstance(weights, Tensor) else torch.from_numpy(np.array(weights, dtype=float))
    fits = values.ndim > 0 and values.shape == scatter.shape[:-2][-values.ndim :]
    if not fits or not ((values > 0) & values.isfinite()).all():
        raise ValueError(f"weights must hold a positive number for each of the {scatter.shape[-3]} classes.")
    return values.to(scatter).expand(scatter.shape[:-2])


def lone_variances(scatter: Tensor, weights: Tensor, penalty: JointGraphical, strengths: Tensor) -> Tensor:
    """Return the (B, K, p) variances that the solution gives to a feature that has no edges.

    Fusion acts on the precisions only through their order, which inverting reverses. So the variances are fused by
    the ordinary proximal map.
    """
    variances = scatter.diagonal(dim1=2, dim2=3)
    if penalty.kind == "group":
        return variances
    return PairwiseFusion()._batch_prox(variances, 1 / weights[..., None], strengths * as_number(penalty.similarity))


def joint_precisions(
    scatter: Tensor,
    weights: Tensor,
    penalty: JointGraphical,
    strengths: Tensor,
    dual: Tensor | None,
    tol: float,
    max_iter: int,
) -> Solution:
    """Solve (B, K, p, p) problems with (B, K) weights and (B,) strengths, without checks.

    Return the precisions, the duals and the (B,) gaps per unit of weight, for which it aims at `tol * p`.
    """
    weights, strengths = weights / weights.sum(1, keepdim=True), strengths / weights.sum(1)

    def solve(part: slice) -> Solution:
        start = None if dual is None else dual[part]
        return _by_component(scatter[part], weights[part], penalty, strengths[part], start, tol, max_iter)

    return in_batches(solve, scatter, DUALS[penalty.kind].n_matrices(scatter.shape[1]))


def _by_component(
    scatter: Tensor,
    weights: Tensor,
    penalty: JointGraphical,
    strengths: Tensor,
    dual: Tensor | None,
    tol: float,
    max_iter: int,
) -> Solution:
    """Two features are linked unless the penalty's map erases their weighted covariances (Yang et al. 2015)."""
    count, n_clusters, width = scatter.shape[:3]
    variances, strengths = lone_variances(scatter, weights, penalty, strengths), strengths[:, None, None, None]
    linked = penalty._solve(scatter * weights[..., None, None], scatter.new_ones(()).expand_as(scatter), strengths)

    def solve(own: Tensor, lone: Tensor, owners: Any, start: Tensor | None, sizes: Tensor) -> Solution:
        pooled = (weights[owners, :, None] * lone).sum(1, keepdim=True)
        outer = pooled.rsqrt()[..., None] * pooled.rsqrt()[..., None, :]
        problem = DUALS[penalty.kind].of(
            own * outer, weights[owners], lone / pooled, penalty, strengths[owners] * outer
        )
        precision, solved, gap = solve_dual(problem, start, tol * sizes.to(own.dtype), max_iter)
        return precision.mul_(outer), solved, gap

    if (components := split(linked.ne(0).any(1))) is None:
        return solve(scatter, variances, slice(None), dual, scatter.new_full((count,), width))
    precision, gap = torch.diag_embed(1 / variances), scatter.new_zeros(count)
    solved = scatter.new_zeros(count, DUALS[penalty.kind].n_matrices(n_clusters), width, width)
    for blocks in components:
        lone = blocks.take(precision, 1).diagonal(dim1=2, dim2=3).reciprocal()
        start = None if dual is None else blocks.take(dual)
        found = solve(blocks.take(scatter, 1), lone, blocks.owner, start, blocks.real.sum(1))
        blocks.store(found, (precision, solved, gap))
    return precision, solved, gap
