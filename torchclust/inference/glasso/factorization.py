"""Cholesky factors and inverses, which are nearly all of the work of a large graphical lasso.

For large matrices on a CPU, SciPy's LAPACK works in place on the tensors' own memory. In float32 it was measured at
two to three times the speed of torch's, which copies each matrix several times.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np
import torch
from scipy.linalg import get_lapack_funcs
from torch import Tensor

from ..threads import threads_to_blas

LAPACK_WIDTH = 800
"""From this many features on, the gain is worth handing the threads from torch to SciPy."""

_MIRRORED_ROWS = 128
"""The rows that are transposed at a time, so that they stay in the cache."""


def _by_lapack(matrices: Tensor) -> bool:
    return matrices.device.type == "cpu" and matrices.shape[-1] >= LAPACK_WIDTH


def factorizing(like: Tensor) -> contextlib.AbstractContextManager[None]:
    """Return the context in which to run a loop that factorizes such matrices."""
    return threads_to_blas() if _by_lapack(like) else contextlib.nullcontext()


def factorize(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Cholesky factors of symmetric (B, K, p, p) matrices, and (B, K) whether they failed to have one.

    The matrices may be overwritten.
    """
    if not _by_lapack(matrices):
        factor, failed = torch.linalg.cholesky_ex(matrices.mT)
        return factor, failed > 0
    matrices = matrices.contiguous()
    arrays = matrices.flatten(0, 1).numpy()
    potrf = get_lapack_funcs("potrf", dtype=arrays.dtype)
    failures = [potrf(each.T, lower=True, overwrite_a=True, clean=False)[1] != 0 for each in arrays]
    return matrices, torch.tensor(failures, device=matrices.device).view(matrices.shape[:2])


def log_determinant(matrices: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the (B,) weighted log determinants, -inf where not positive definite, and the factors of `factorize`."""
    factor, failed = factorize(matrices)
    value = 2 * (factor.diagonal(dim1=2, dim2=3).log().sum(2, dtype=torch.float64) * weights).sum(1)
    return value.masked_fill_(failed.any(1) | value.isnan(), -math.inf), factor


def invert(factor: Tensor, usable: Tensor) -> Tensor:
    """Return the inverses from the factors of `factorize`, which are overwritten. A member that is not `usable` gets
    the identity."""
    if factor.device.type != "cpu" or not usable.all():  # On a GPU, looking would make the host wait.
        factor.nan_to_num_(0.0, 0.0, 0.0).mul_(usable[:, None, None, None])
        factor.diagonal(dim1=2, dim2=3).add_(~usable[:, None, None])
    if not _by_lapack(factor):
        return torch.cholesky_inverse(factor).mT
    arrays = factor.numpy()
    potri = get_lapack_funcs("potri", dtype=arrays.dtype)
    for member in np.flatnonzero(usable.numpy()):
        for each in arrays[member]:
            potri(each.T, lower=True, overwrite_c=True)
            _mirror_upper(each)
    return factor


def _mirror_upper(matrix: np.ndarray) -> None:
    for start in range(0, len(matrix), _MIRRORED_ROWS):
        rows, below = slice(start, start + _MIRRORED_ROWS), slice(start + _MIRRORED_ROWS, None)
        matrix[below, rows] = matrix[rows, below].T
        corner = matrix[rows, rows]
        np.copyto(corner, corner.T.copy(), where=np.tri(len(corner), dtype=bool))
