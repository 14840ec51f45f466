"""Subsets of the rows, such as pairs of clusters, that are worked on in one batch. Zeros pad each to the largest."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...models.factor import RANK_TOLERANCE, principal_components
from ..runtime import padded_batches, shown, task_budget
from .design import NOTHING_LEFT, Design


class Subset(NamedTuple):
    """The (m,) positions of some rows, and their design. Both are on the host."""

    rows: Tensor
    design: Design


@dataclass(frozen=True)
class Designs:
    """The designs of G tables.

    Attributes:
        basis: (G, n, q) each `Design.basis`, padded.
        n_rows: The rows of each.
        freedom: Their residual degrees of freedom.
    """

    basis: Tensor
    n_rows: list[int]
    freedom: list[int]

    @classmethod
    def of(cls, designs: Sequence[Design], device: torch.device) -> Designs:
        shapes = [each.basis.shape for each in designs]
        n_rows, n_fixed = map(max, zip(*shapes))
        padded = [pad(each.basis, (0, n_fixed - q, 0, n_rows - n)) for each, (n, q) in zip(designs, shapes)]
        return cls(torch.stack(padded).to(device), [n for n, _ in shapes], [each.freedom for each in designs])

    def __getitem__(self, places: list[int]) -> Designs:
        return Designs(self.basis[places], *([each[i] for i in places] for each in (self.n_rows, self.freedom)))

    @property
    def present(self) -> Tensor:
        """(G, n) whether a row is real, and not padding."""
        return self.basis[..., 0] != 0

    def residuals(self, x: Tensor) -> Tensor:
        """Return `Design.residuals` of (G, n, p) values, with zeros in the padding."""
        constant = self.basis[..., :1]
        centered = (x - x[:, :1]).mul_(constant != 0)
        centered -= constant @ (constant.mT @ centered)
        if self.basis.shape[2] == 1:
            return centered
        left = centered - self.basis @ (self.basis.mT @ centered)
        return left.mul_(left.abs().amax(1, keepdim=True) > NOTHING_LEFT * centered.abs().amax(1, keepdim=True))

    def components(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (G, n, m) left singular vectors of the `residuals`, and their (G, m) singular values.

        Both are zero beyond a table's rank.
        """
        scores, squares = principal_components(self.residuals(x))
        singular = (squares * (squares > RANK_TOLERANCE * squares[:, :1])).sqrt()
        return scores * torch.where(singular > 0, 1 / singular, 0)[:, None] * self.present[..., None], singular


def in_batches(
    subsets: Sequence[Subset], per_row: int, device: torch.device, description: str, progress: bool | None
) -> Iterator[tuple[list[int], Tensor, Designs]]:
    """Yield subsets of like sizes together: their places in the list, their (G, n) rows, and their designs.

    `per_row` is the size of the largest temporary, for each row of a subset.
    """
    order = sorted(range(len(subsets)), key=lambda place: len(subsets[place].rows))
    parts = padded_batches([per_row * len(subsets[place].rows) for place in order], task_budget(device) // 4)
    for places in shown([order[part] for part in parts], description, progress):
        rows = torch.nn.utils.rnn.pad_sequence([subsets[place].rows for place in places], batch_first=True)
        yield places, rows.to(device), Designs.of([subsets[place].design for place in places], device)
