"""Penalties on the differences between neighbouring features: along a spectrum, a genome, an image or any graph."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .base import BuiltIn, Penalty
from .maps.graphs import ACCURACY, at_nodes, differences, prox_on_graph
from .maps.splitting import prox_with_quadratic
from .maps.taut_string import prox_on_chain
from .tensors import as_weights, register_weights

WIDEST_SMOOTHING = 100.0
"""A default grid for `GraphLaplacian` starts at this strength times step: a mean over about ten edges each way."""


class _OnEdges(BuiltIn):
    edges: Tensor | None
    weights: Tensor | None

    def __init__(self, strength: float | Tensor = 1.0, edges: Any = None, weights: Any = None) -> None:
        super().__init__(strength)
        if hasattr(edges, "tocoo"):
            edges, weights = _from_adjacency(edges, weights)
        pairs = None if edges is None else _pairs(edges)
        named = pairs is not None and pairs.dtype.kind == "O"
        self.named_edges = pairs.tolist() if pairs is not None and named else None
        self.register_buffer("edges", None if pairs is None or named else torch.from_numpy(pairs))
        register_weights(self, as_weights(weights, f"{type(self).__name__} weights"))

    @classmethod
    def on_grid(cls, strength: float | Tensor, grid: Any) -> Self:
        """Return the penalty over the face neighbours of an image or a volume.

        Args:
            strength: The multiplier.
            grid: Its shape, if the features are all of its cells in row-major order; or a boolean mask, if they are
                `volume[mask]`.
        """
        mask = np.asarray(grid.cpu() if isinstance(grid, Tensor) else grid)
        if mask.dtype != bool and (mask.ndim != 1 or mask.dtype.kind not in "iu"):
            raise ValueError("grid must be a shape such as (28, 28), or a boolean mask such as volume > 0.")
        mask = mask if mask.dtype == bool else np.ones(mask, bool)
        places = np.where(mask, mask.cumsum().reshape(mask.shape) - 1, -1)
        along = [np.moveaxis(places, axis, 0) for axis in range(mask.ndim)]
        pairs = np.concatenate([np.stack([each[:-1].ravel(), each[1:].ravel()], 1) for each in along])
        penalty = cls(strength, pairs[(pairs >= 0).all(1)])
        penalty.n_features = int(mask.sum())
        return penalty

    n_features: int | None = None
    """The number of features, if the graph states it."""

    def bind(self, feature_names: Sequence[Hashable]) -> Penalty:
        if self.named_edges is None:
            return self
        names, wanted = pd.Index(feature_names), [name for pair in self.named_edges for name in pair]
        if unknown := [name for name in wanted if name not in names or not isinstance(names.get_loc(name), int)]:
            raise ValueError(
                f"An edge names the feature {unknown[0]!r}, which the data lacks or repeats. Drop that edge, or pass "
                "a DataFrame that has this column once."
            )
        bound = copy.copy(self)
        edges = torch.tensor([names.get_loc(name) for name in wanted], device="cpu").view(-1, 2)
        vars(bound).update(named_edges=None, _buffers=self._buffers | {"edges": edges})
        return bound

    def _edges_for(self, x: Tensor) -> Tensor:
        """Return (2, E) positions."""
        name, count = type(self).__name__, x.shape[-1]
        if self.named_edges is not None:
            raise ValueError(f"{name}'s edges are names. Fit a DataFrame, or call penalty.bind(feature_names) first.")
        if self.edges is None:
            return torch.arange(count - 1, device=x.device) + torch.arange(2, device=x.device)[:, None]
        if self.n_features not in (None, count):
            raise ValueError(f"{name}'s grid has {self.n_features} cells for {count} features. Give their own mask.")
        if len(self.edges) and not torch.compiler.is_compiling() and self.edges.max() >= count:
            raise ValueError(
                f"{name} has an edge to feature {int(self.edges.max())}, but there are {count}. Number them from 0."
            )
        return self.edges.to(x.device).T.contiguous()

    def _differences(self, x: Tensor) -> Tensor:
        chain = self.edges is None and self.named_edges is None
        return x.diff() if chain else differences(x, self._edges_for(x))

    def _weighted(self, strength: Tensor, n_edges: int) -> Tensor:
        if self.weights is None:
            return strength
        if self.weights.shape != (n_edges,):
            raise ValueError(
                f"{type(self).__name__} has weights of shape {tuple(self.weights.shape)} for {n_edges} edges. Give one "
                "weight for each edge."
            )
        return strength * self.weights.to(strength)


class TotalVariation(_OnEdges):
    """`strength * sum(weights * |x_i - x_j|)` over neighbouring features, within each cluster (Rudin et al. 1992).

    Neighbours get exactly equal values, and BIC counts each run once. It gives no zeros by itself: add `L1` for the
    fused lasso (Tibshirani et al. 2005). The proximal map is exact on a chain, in about linear time. On a graph it is
    iterated until a duality gap certifies it.

    Args:
        strength: The multiplier.
        edges: By default each feature is next to the following one. Otherwise (E, 2) pairs of positions or of feature
            names, or a symmetric SciPy sparse matrix of weights. `on_grid` makes those of an image or a volume.
        weights: A weight for each edge. On a chain, a zero separates two chromosomes or two spectra.
    """

    _acts_on_level_sets = True

    def largest_strength(self, x: Tensor, step: Tensor) -> Tensor | None:
        if self.edges is not None or self.weights is not None or x.shape[-1] < 2:
            return None
        level = (x / step).sum(-1, keepdim=True) / (1 / step).sum(-1, keepdim=True)
        return ((x - level) / step).cumsum(-1).abs().amax()

    def _links(self, x: Tensor) -> Tensor:
        return self._edges_for(x)

    def _terms(self, x: Tensor, strength: Tensor) -> Tensor:
        jumps = self._differences(x)
        return self._weighted(strength, jumps.shape[-1]) * jumps.abs()

    def _solve(self, x: Tensor, step: Tensor, strength: Tensor) -> Tensor:
        edges = self._edges_for(x)
        if not edges.numel():
            return x.clone()
        capacity = self._weighted(strength, edges.shape[1]).expand(*x.shape[:-1], edges.shape[1])
        rows, steps, capacity = (part.double().reshape(-1, part.shape[-1]) for part in (x, step, capacity))
        if self.edges is None:
            z = prox_on_chain(rows, steps, capacity)
        else:
            z = prox_on_graph(rows, steps, capacity, edges, max(ACCURACY, torch.finfo(x.dtype).eps))
        return z.view(x.shape).to(x.dtype)


class GraphLaplacian(_OnEdges):
    """`strength * sum(weights * (x_i - x_j)**2) / 2` over neighbouring features, within each cluster (Li and Li 2008).

    It smooths along the graph and never selects; add `L1` for that. The arguments are those of `TotalVariation`. The
    proximal map is a linear system, which is iterated until its residual bounds the error.

    `x` is typically (K, p), with the clusters first and the features last.
    """

    _smooth = True

    def largest_strength(self, x: Tensor, step: Tensor) -> Tensor:
        typical = 1.0 if self.weights is None else self.weights.to(x).mean()
        return WIDEST_SMOOTHING / (step.mean() * typical)

    def _terms(self, x: Tensor, strength: Tensor) -> Tensor:
        jumps = self._differences(x)
        return self._weighted(strength, jumps.shape[-1]) * jumps.square() / 2

    def _quadratic(self, x: Tensor, strength: Tensor | None = None) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        edges, count = self._edges_for(x), x.shape[-1]
        weights = self._weighted(self._strength_for(x, None) if strength is None else strength, edges.shape[1])
        degrees = at_nodes(weights.expand(*weights.shape[:-1], edges.shape[1]), edges, count, 1)
        return lambda z: at_nodes(weights * differences(z, edges), edges, count), 2 * degrees

    def _solve(self, x: Tensor, step: Tensor, strength: Tensor) -> Tensor:
        rows, steps = x.double(), step.double()
        return prox_with_quadratic(lambda z, _: z, *self._quadratic(rows, strength.double()), rows, steps).to(x.dtype)


def _pairs(edges: Any) -> np.ndarray:
    """Return (E, 2) positions, or names as objects."""
    given = edges.cpu().numpy() if isinstance(edges, Tensor) else edges if hasattr(edges, "shape") else list(edges)
    pairs = np.asarray(given)
    if not pairs.size:
        return np.empty((0, 2), np.int64)
    if pairs.ndim != 2 or 2 not in pairs.shape:
        raise ValueError(
            f"edges must be (E, 2) pairs of features, got the shape {pairs.shape}. Pass an adjacency matrix as "
            "scipy.sparse.coo_array(matrix), and weights as weights=."
        )
    pairs = pairs if pairs.shape[1] == 2 else pairs.T
    if pairs.dtype.kind in "OUST":
        return pairs.astype(object)
    if not ((pairs >= 0) & (pairs % 1 == 0)).all():
        raise ValueError("edges must hold the features' names, or their positions as whole numbers from 0.")
    return np.array(pairs, np.int64, order="C")


def _from_adjacency(matrix: Any, weights: Any) -> tuple[np.ndarray, np.ndarray]:
    if weights is not None or matrix.shape[0] != matrix.shape[1] or (matrix != matrix.T).nnz:
        raise ValueError(
            "A sparse matrix of edges must be symmetric, and holds their weights itself. Pass matrix + matrix.T, "
            "without weights."
        )
    entries = matrix.tocoo()
    upper = entries.row < entries.col
    return np.stack([entries.row[upper], entries.col[upper]], 1), entries.data[upper]
