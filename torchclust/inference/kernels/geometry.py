"""The point sets that k-means works on, and their partitions as matrices."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._memory import check_squares

_ROWS_PER_DIMENSION, _MOST_GRAM_ROWS = 8, 1024
"""The limits within which a Gram matrix that is larger than its points pays for itself over ten starts or more."""


@dataclass(frozen=True)
class Geometry:
    """A batch of centered point sets, known through their inner products.

    Attributes:
        data: (B, n, n) Gram matrices if `is_gram`, else (B, n, p) points.
        is_gram: Which of the two `data` holds.
        norms: (B, n) squared lengths.
    """

    data: Tensor
    is_gram: bool
    norms: Tensor

    @classmethod
    def of(cls, centered: Tensor) -> Geometry:
        """Take (B, n, p) centered points, and form Gram matrices unless they would be larger."""
        if centered.shape[-2] <= centered.shape[-1] + 1:
            check_squares(centered.shape[-2], centered.shape[:-2].numel(), centered, "The rows' inner products")
            return cls.of_gram(centered @ centered.mT)
        return cls.of_points(centered)

    @classmethod
    def for_many_starts(cls, centered: Tensor) -> Geometry:
        """The same, with Gram matrices also where they are somewhat larger: they make every step cheaper."""
        if centered.shape[-2] <= min(_ROWS_PER_DIMENSION * centered.shape[-1], _MOST_GRAM_ROWS):
            return cls.of_gram(centered @ centered.mT)
        return cls.of(centered)

    @classmethod
    def of_points(cls, centered: Tensor) -> Geometry:
        """Take (B, n, p) centered points as they are."""
        return cls(centered, False, torch.linalg.vector_norm(centered, dim=-1).square())

    @classmethod
    def of_gram(cls, gram: Tensor) -> Geometry:
        """Take (B, n, n) Gram matrices of centered points."""
        return cls(gram, True, gram.diagonal(dim1=-2, dim2=-1).contiguous())

    def inner(self, weights: Tensor) -> Tensor:
        """Return the inner product of every point with (B, ..., n) weighted sums of points."""
        product = weights.flatten(1, -2) @ self.data
        return (product if self.is_gram else product @ self.data.mT).view(weights.shape)

    def __getitem__(self, members: Tensor) -> Geometry:
        return Geometry(self.data.index_select(0, members), self.is_gram, self.norms[members])


def memberships(labels: Tensor, n_clusters: int, dtype: torch.dtype) -> Tensor:
    """Turn (..., n) labels into (..., K, n) ones and zeros. A label of -1 is in no cluster."""
    clusters = torch.arange(n_clusters, dtype=dtype, device=labels.device)[:, None]
    if torch._C._are_functorch_transforms_active():  # They cannot write to `out`, which spares a pass.
        return (labels.unsqueeze(-2) == clusters).to(dtype)
    members = clusters.new_empty(*labels.shape[:-1], n_clusters, labels.shape[-1])
    return torch.eq(labels.to(dtype).unsqueeze(-2), clusters, out=members)
