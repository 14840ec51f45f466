"""Cholesky factors and inverses by SciPy. They are nearly all of the work of a large graphical lasso.

For large matrices on a CPU, SciPy's LAPACK works in place on the tensors' own memory. In float32 it was measured at
two to three times the speed of torch's, which copies each matrix several times.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.linalg import get_lapack_funcs
from torch import Tensor

LAPACK_WIDTH = 800
"""From this many features on, the gain is worth handing the threads from torch to SciPy."""

_MIRRORED_ROWS = 128
"""The rows that are transposed at a time, so that they stay in the cache."""


def factorize(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """As the kernel of this name."""
    matrices = matrices.contiguous()
    arrays = matrices.flatten(0, 1).numpy()
    potrf = get_lapack_funcs("potrf", dtype=arrays.dtype)
    failures = [potrf(each.T, lower=True, overwrite_a=True, clean=False)[1] != 0 for each in arrays]
    return matrices, torch.tensor(failures, device=matrices.device).view(matrices.shape[:2])


def invert(factor: Tensor, usable: Tensor) -> Tensor:
    """As the kernel of this name, once the members that are not `usable` hold the identity."""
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
