"""The frames that the scan looks at: (U, B, m, n) orthonormal components, B for each of U kinds of table.

Tables of fewer rows or components are padded with zeros. Rows lie along the last axis, which suits vector units.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.subsets import Designs
from ..runtime import Randomness
from .null import normals

WIDTH = 24
"""The leading components that the scan looks at."""

RANKS = (1, 2, 3, 4, 6, 8, 12)
"""The numbers of whitened components that are searched, as far as `ROWS_PER_RANK` allows."""

ROWS_PER_RANK = 4
"""The fewest samples per component at which a member can tell anything."""

N_EVENINGS, TAIL = 3, 8.0
"""The rounds in which rows are evened, and the degrees of freedom of the Student's t whose weights they get.

A lower value wears down real groups. At twice this one, samples of two noise levels begin to pass for clusters.
"""

_JITTERS, _LEAST_SQUARE = {torch.float32: 1e-5, torch.float64: 1e-14}, 1e-12
"""What keeps a factorization from failing where rows coincide, and where a component is padding."""


@dataclass(frozen=True)
class Frames:
    """The shapes of U kinds of table. Their tensors broadcast with (U, B, m, n) frames.

    Attributes:
        basis: (U, 1, q, n) the designs.
        present: (U, 1, 1, n) ones for the real rows.
        n_rows: (U, 1, 1, 1) their number.
        columns: (U, 1, m, 1) ones for the real components.
        evened_columns: (U, 1, R, 1) the same for those that are evened.
        ranks: The ranks that are searched in any kind.
        searched: (U, ranks) whether one is searched in this kind.
        is_thin: Whether there are at least twice as many degrees of freedom as components.
    """

    basis: Tensor
    present: Tensor
    n_rows: Tensor
    columns: Tensor
    evened_columns: Tensor
    ranks: tuple[int, ...]
    searched: Tensor
    is_thin: bool

    @classmethod
    def of(cls, designs: Designs, widths: Sequence[int]) -> Frames:
        """Take the designs, and the number of components under each."""
        limits = []
        for freedom, width in zip(designs.freedom, widths):
            most = (freedom + 1) // ROWS_PER_RANK
            # With fewer components a row's length is a poor guide to its noise. With more, evening wears down groups.
            evened = max(min(most + 1, (freedom + 1) // 3, width), 1)
            limits.append((width, evened, sum(rank <= max(min(most, width), 1) for rank in RANKS)))
        table, largest = designs.basis.new_tensor(limits), [max(each) for each in zip(*limits)]
        masks = [torch.arange(count, device=table.device) < own[:, None] for count, own in zip(largest, table.T)]
        present = designs.present[:, None, None].float()
        return cls(
            designs.basis.mT[:, None],
            present,
            present.sum(-1, keepdim=True),
            masks[0][:, None, :, None].float(),
            masks[1][:, None, :, None].float(),
            RANKS[: largest[2]],
            masks[2],
            all(freedom >= 2 * width for freedom, width in zip(designs.freedom, widths)),
        )

    def draw(self, count: int, generator: Randomness) -> Tensor:
        """Return `count` uniformly random frames of each kind, orthogonal to its design."""
        n_kinds, _, _, n_rows = self.basis.shape
        rows = normals((count, n_kinds, self.columns.shape[2], n_rows), generator).transpose(0, 1)
        rows = (rows * (self.columns * self.present)).contiguous()
        if not self.is_thin:  # Nearly square Gaussian matrices are too ill-conditioned for float32.
            rows = rows.double()
        flat, basis = rows.flatten(1, 2), self.basis[:, 0].to(rows.dtype)
        flat.baddbmm_(flat @ basis.mT, basis, alpha=-1)
        return _orthonormal(rows).float()

    def evened(self, frames: Tensor) -> Tensor:
        """Return (U, B, R, n) whitened rows, with variances of 1, that hardly depend on each row's own scale.

        Whitening turns a noisy row into a component of its own, which looks like a cluster. So each row is divided
        by sqrt(`TAIL` + d**2), as in fitting a Student's t, and the components are centered and whitened again, in
        their order. d is the row's Mahalanobis distance from the others alone, which exposes a noisy row at once.
        """
        n_fixed, basis = self.basis.shape[2], self.basis.float()
        leading = frames[:, :, : self.evened_columns.shape[2]] * self.evened_columns
        current = torch.cat([basis.expand(-1, frames.shape[1], -1, -1), leading], 2)
        taken = basis.square().sum((2, 3), keepdim=True) + self.evened_columns.sum(2, keepdim=True)
        weights, spare = torch.ones_like(leading[:, :, :1]), 1 - taken / self.n_rows
        for _ in range(N_EVENINGS):
            fixed, own = (part.sum(2, keepdim=True) for part in current.square().tensor_split([n_fixed], 2))
            outside = (1 - own - fixed).clamp_min(_JITTERS[torch.float32])
            total = (weights * self.present).sum(-1, keepdim=True)
            before, weights = weights, 1 / (TAIL + spare * total * own / outside / weights)
            current = _orthonormal(current.mul_((weights / before).sqrt()))
        whitened = current[:, :, n_fixed:]
        return (whitened - whitened.sum(-1, keepdim=True) / self.n_rows).mul_(self.n_rows.sqrt() * self.present)


def block_frames(blocks: Tensor) -> Tensor:
    """Return (B, m, n) blocks of the rows of one longer frame as frames of their own. Uniform ones stay uniform."""
    return _orthonormal(blocks - blocks.mean(-1, keepdim=True))


def _orthonormal(rows: Tensor) -> Tensor:
    """Return the Gram-Schmidt basis of (..., m, n) rows, by way of Cholesky's factor, which is faster than QR."""
    products = rows @ rows.mT
    products.diagonal(dim1=-2, dim2=-1).mul_(1 + _JITTERS[rows.dtype]).add_(_LEAST_SQUARE)
    identity = torch.eye(rows.shape[-2], dtype=rows.dtype, device=rows.device)
    return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(products).L, identity, upper=False) @ rows
