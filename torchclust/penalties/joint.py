"""The penalty of the joint graphical lasso."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .base import BuiltIn
from .fusion import PairwiseFusion
from .grouped import GroupLasso
from .maps.across_clusters import cluster_norms, fuse_clusters, shrink_clusters
from .maps.splitting import prox_with_l1, soft_threshold
from .tensors import as_number, checked_strength, tensor_like

KINDS = ("fused", "group")


class JointGraphical(BuiltIn):
    """Sparse precision matrices that resemble each other (Danaher, Wang and Witten 2014).

    For (K, p, p) precisions W it is `strength` times

        sparsity * sum_k sum_{i != j} |W_kij|  +  similarity * sum_{k < l} sum_ij |W_kij - W_lij|     ("fused")
        sparsity * sum_k sum_{i != j} |W_kij|  +  similarity * sum_{i != j} sqrt(sum_k W_kij**2)     ("group")

    `"fused"` makes entries equal between clusters, the diagonal's too. `"group"` gives the clusters the same edges,
    each with values of its own. A parameter of another shape, such as the (K, p) means, has no diagonal to spare.

    Args:
        sparsity: The weight of the L1 term.
        similarity: The weight of the term that ties the clusters together.
        kind: `"fused"` or `"group"`.
        strength: A factor on both. A search or a path varies it, and so keeps the two in proportion.
    """

    def __init__(
        self,
        sparsity: float | Tensor = 1.0,
        similarity: float | Tensor = 1.0,
        kind: str = "fused",
        *,
        strength: float | Tensor = 1.0,
    ) -> None:
        super().__init__(strength)
        if kind not in KINDS:
            raise ValueError(f"kind must be 'fused' or 'group', got {kind!r}.")
        self.sparsity: Any = checked_strength(sparsity)
        self.similarity: Any = checked_strength(similarity)
        self.kind = kind

    def extra_repr(self) -> str:
        own = f"sparsity={as_number(self.sparsity):g}, similarity={as_number(self.similarity):g}, kind={self.kind!r}"
        return f"{own}, {super().extra_repr()}"

    def _weights(self, x: Tensor, strength: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weight of each entry in the L1 term and in the coupling term. Both have 1 in place of K."""
        sparsity, similarity = (strength * tensor_like(x, each) for each in (self.sparsity, self.similarity))
        if x.ndim != 4 or x.shape[-1] != x.shape[-2]:
            return sparsity, similarity
        off_diagonal = 1 - torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        return sparsity * off_diagonal, similarity if self.kind == "fused" else similarity * off_diagonal

    def _terms(self, x: Tensor, strength: Tensor) -> Tensor:
        sparsity, similarity = self._weights(x, strength)
        if self.kind == "group":
            coupling = cluster_norms(x)
        else:
            coupling = torch.zeros_like(x[:, :1])
            for lag in range(1, x.shape[1]):
                coupling = coupling + (x[:, lag:] - x[:, :-lag]).abs().sum(1, keepdim=True)
        return sparsity * x.abs().sum(1, keepdim=True) + similarity * coupling

    def _slopes(self, x: Tensor, strength: Tensor) -> Tensor | None:
        if not self._is_unchanged() or x.shape[1] > 1:
            return None
        sparsity, similarity = self._weights(x, strength)
        return sparsity + similarity if self.kind == "group" else sparsity

    def _solve(self, x: Tensor, step: Tensor, strength: Tensor) -> Tensor:
        sparsity, similarity = self._weights(x, strength)
        if x.shape[1] == 1 or step.stride(1) == 0:  # The clusters share their step.
            sparsity, similarity = step[:, :1] * sparsity, step[:, :1] * similarity
            if self.kind == "fused":
                return soft_threshold(fuse_clusters(x, similarity), sparsity)
            return shrink_clusters(soft_threshold(x, sparsity), similarity)
        if self.kind == "fused":
            twice = torch.cat([similarity] * 2) if len(similarity) > 1 else similarity  # Once for each sign.
            return prox_with_l1(partial(_FUSION._solve, strength=twice), sparsity, x, step)
        # The group's map keeps signs and zeros, so it follows the L1 map at any steps. `GroupLasso` weighs by sqrt(K).
        parts = soft_threshold(x, step * sparsity), step, similarity.expand_as(x) / x.shape[1] ** 0.5
        return _GROUPS._solve(*(part.reshape(*x.shape[:2], -1) for part in parts)).view(x.shape)


_FUSION, _GROUPS = PairwiseFusion(), GroupLasso()
