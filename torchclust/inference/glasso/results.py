"""What the single and the joint graphical lasso share with their callers: the input check and the result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._memory import check_memory
from ..._warnings import warn

_ASYMMETRY, _INDEFINITENESS = 1e-4, 1e-3
"""The asymmetry and the negative eigenvalue of a correlation matrix that rounding can explain."""

_HELD_PER_MATRIX = 6
"""The copies of each input matrix that are held outside the solver: its checked form, and the results."""


@dataclass(frozen=True)
class GraphicalLassoResult:
    """The solution of each problem. A joint problem has (K, p, p) in place of (p, p).

    Attributes:
        precision: (..., p, p) symmetric and positive definite, with exact zeros.
        covariance: (..., p, p) its inverse.
        converged: (...,) whether the duality gap is within the tolerance.
        gap: (...,) the duality gap, which bounds the distance of `objective` from the optimum.
        objective: (...,) -log det(precision) + trace(S precision), plus the penalty.
        dual: The dual variables over their bounds, in [-1, 1]. A warm start resumes from them.
    """

    precision: Tensor
    covariance: Tensor
    converged: Tensor
    gap: Tensor
    objective: Tensor
    dual: Tensor


def as_matrices(S: Any) -> Tensor:
    """Return (..., p, p) finite matrices in float32 or float64."""
    if isinstance(S, (list, tuple)) and S and all(isinstance(each, Tensor) for each in S):
        if len({each.shape for each in S}) > 1:
            raise ValueError("The matrices in S differ in shape. Give them all the same features.")
        S = torch.stack(list(S))
    given = S if isinstance(S, Tensor) else np.asarray(S)
    shape = tuple(given.shape)
    problem = f"S must be a finite square matrix or a batch of them; its shape is {shape}."
    if len(shape) < 2 or shape[-1] != shape[-2] or 0 in shape:
        raise ValueError(problem)
    n_bytes = _HELD_PER_MATRIX * np.prod(shape, dtype=float) * (4 if str(given.dtype).endswith("float32") else 8)
    device = S.device if isinstance(S, Tensor) else torch.device("cpu")
    check_memory(n_bytes, device, f"The graphical lasso of S, of shape {shape},", "Keep fewer features or matrices.")
    scatter = S.detach() if isinstance(S, Tensor) else torch.from_numpy(np.array(given))
    if not scatter.isfinite().all():
        raise ValueError(problem)
    return scatter if scatter.dtype == torch.float32 else scatter.double()


def as_covariances(scatter: Tensor, stand_ins: Tensor) -> Tensor:
    """Return exactly symmetric matrices, or raise. `stand_ins` give the scale of features that have no variance."""
    variances = scatter.diagonal(dim1=-2, dim2=-1)
    scale = torch.where(variances > 0, variances, stand_ins).rsqrt()
    correlations = scatter * scale[..., None] * scale[..., None, :]
    if (correlations - correlations.mT).abs().amax() > _ASYMMETRY:
        raise ValueError("S is not symmetric. Pass a covariance or correlation matrix, not the data.")
    correlations.diagonal(dim1=-2, dim2=-1).add_(_INDEFINITENESS)
    if torch.linalg.cholesky_ex(correlations).info.any():
        raise ValueError("S is indefinite, so it is not a covariance matrix. Clip its negative eigenvalues first.")
    return (scatter + scatter.mT) / 2


def resumed(warm_start: GraphicalLassoResult | None, shape: tuple[int, ...], like: Tensor) -> Tensor | None:
    """Return the dual variables of an earlier result, which must have this shape."""
    if warm_start is not None and warm_start.dual.shape != shape:
        raise ValueError(
            f"warm_start has dual variables of shape {tuple(warm_start.dual.shape)}, but this problem's have "
            f"{tuple(shape)}. Pass a result of the same size and kind, or none."
        )
    return None if warm_start is None else warm_start.dual.to(like)


def certified(
    scatter: Tensor, precision: Tensor, gap: Tensor, tolerance: Tensor | float, penalty: str
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the covariances, each matrix's loss and whether each gap is small. Flag those that are not.

    `penalty` is the name of the argument that the user could raise.
    """
    factor, failed = torch.linalg.cholesky_ex(precision)
    if failed.any() or gap.isnan().any():
        raise ValueError(f"S is singular and {penalty} is too small to mend that. Raise {penalty}, or use float64.")
    converged = gap <= tolerance
    if not converged.all():
        warn(
            f"The graphical lasso did not converge: its duality gap is still {float(gap.max()):.3g}. Raise max_iter, "
            f"tol or {penalty}.",
            stacklevel=5,
        )
    loss = (scatter * precision).sum((-2, -1)) - 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return torch.cholesky_inverse(factor), loss, converged
