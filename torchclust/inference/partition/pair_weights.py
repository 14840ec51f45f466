"""The feature weights of sparse hierarchical clustering (Witten and Tibshirani 2010).

D has a row per pair of samples and a column per feature, which holds that feature's part of the pair's dissimilarity.
The weights maximize |D w| subject to |w|_2 <= 1, |w|_1 <= bound and w >= 0: a sparse principal component of D. Only
products with D'D are needed, so D is never held.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..runtime import CPU_CACHE, Randomness, cache_budget, random_like, seeded_draws, spans
from .feature_weights import sparse_weights

TUNING_TOLERANCE = 1e-2
"""The change in the weights at which a fit stops if only its objective is needed, whose error is about the square."""

LEAST_COLUMNS = 256
"""Products with fewer columns at a time than this are slow."""

EXPLAINED = 1e-9
"""Earlier clusterings explain everything if they leave under this share of a squared objective."""


class Pairs:
    """The matrix D of centered (n, p) rows."""

    def __init__(self, x: Tensor) -> None:
        self.x = x

    def products(self, weights: Tensor) -> Tensor:
        """Return D'D w for each of (B, p) weights."""
        raise NotImplementedError

    def dissimilarities(self, weights: Tensor) -> Tensor:
        """Return D w, with the pairs in the order of SciPy's condensed distances."""
        raise NotImplementedError

    def _scaled(self, weights: Tensor, columns: Tensor, power: float) -> Tensor:
        return self.x.index_select(1, columns).mul_(weights[columns].to(self.x.dtype) ** power)

    def _spans(self, n_columns: int) -> list[slice]:
        return spans(n_columns, max(cache_budget(self.x.device) // len(self.x), LEAST_COLUMNS))


class SquaredPairs(Pairs):
    """Squared differences. For centered columns x and y, D'D holds n sum(x^2 y^2) + |x|^2 |y|^2 + 2 (x'y)^2."""

    def __init__(self, x: Tensor) -> None:
        super().__init__(x)
        self._totals, self._whole = torch.linalg.vector_norm(x, dim=0).square(), None
        if x.shape[1] <= len(x):  # D'D is then smaller than the data.
            squares = x.square()
            self._whole = len(x) * (squares.T @ squares) + torch.outer(self._totals, self._totals) + 2 * (x.T @ x) ** 2

    def products(self, weights: Tensor) -> Tensor:
        weights = weights.to(self.x.dtype)
        return torch.stack([self._products(own) for own in weights]) if self._whole is None else weights @ self._whole

    def _products(self, weights: Tensor) -> Tensor:
        """Work from whichever is smaller: the kept columns, or their n x n Gram matrix."""
        n_rows, kept = len(self.x), weights.nonzero()[:, 0]
        columns = (self.x[:, part] for part in self._spans(self.x.shape[1]))
        if len(kept) <= n_rows:
            scaled = self._scaled(weights, kept, 0.5)
            lengths = n_rows * scaled.square().sum(1)
            parts = [2 * (scaled.T @ x).square_().sum(0) + lengths @ x.square() for x in columns]
        else:
            gram = self.x.new_zeros(n_rows, n_rows)
            for part in self._spans(len(kept)):
                scaled = self._scaled(weights, kept[part], 0.5)
                gram.addmm_(scaled, scaled.T, alpha=2)
            gram.diagonal().mul_(1 + n_rows / 2)
            parts = [(gram @ x).mul_(x).sum(0) for x in columns]
        return torch.cat(parts) + (weights @ self._totals) * self._totals

    def dissimilarities(self, weights: Tensor) -> Tensor:
        return torch.pdist(self._scaled(weights, weights.nonzero()[:, 0], 0.5)).square_()


class AbsolutePairs(Pairs):
    """Absolute differences. They have no such formula, so D is made a few rows at a time."""

    def products(self, weights: Tensor) -> Tensor:
        weights = weights.to(self.x.dtype)
        total = torch.zeros_like(weights)
        for rows in self._rows():
            total.addmm_(weights @ rows.T, rows)
        return total

    def _rows(self) -> Iterator[Tensor]:
        for lag in range(1, len(self.x)):
            yield (self.x[lag:] - self.x[:-lag]).abs_()

    def dissimilarities(self, weights: Tensor) -> Tensor:
        return torch.pdist(self._scaled(weights, weights.nonzero()[:, 0], 1), p=1)


DISSIMILARITIES: dict[str, type[Pairs]] = {"squared": SquaredPairs, "absolute": AbsolutePairs}


class Complement:
    """D with the dissimilarities of earlier clusterings projected out, given their (m, p) weights. m may be 0."""

    def __init__(self, pairs: Pairs, earlier: Tensor) -> None:
        self.pairs, self.earlier = pairs, earlier
        self._products = pairs.products(earlier).double() if len(earlier) else earlier
        # Row i gives the coefficient of the earlier dissimilarity i in the projection of D w.
        self._coefficients = torch.linalg.solve(self._products @ earlier.T, self._products) if len(earlier) else earlier

    def products(self, weights: Tensor) -> Tensor:
        """Return D'D w for each of (B, p) weights, in float64."""
        whole = self.pairs.products(weights).double()
        left = whole - weights @ self._coefficients.T @ self._products
        return left * ((left * weights).sum(1) > EXPLAINED * (whole * weights).sum(1))[:, None]

    def dissimilarities(self, weights: Tensor) -> Tensor:
        """Return D w for (p,) weights. After a projection some are negative."""
        values = self.pairs.dissimilarities(weights)
        for coefficient, own in zip(self._coefficients @ weights, self.earlier):
            values -= coefficient * self.pairs.dissimilarities(own)
        return values


@dataclass(frozen=True)
class PairWeights:
    """The (B, p) weights at B bounds, their (B,) objectives |D w|, the steps taken, and whether all have converged."""

    weights: Tensor
    objectives: Tensor
    n_iter: int
    converged: bool


def fit_weights(pairs: Complement, bounds: Tensor, tol: float, max_iter: int) -> PairWeights:
    """Alternate D w with the best weights for it, from equal weights, at each of (B,) bounds.

    No step lowers the objective. A bound leaves the batch when its weights change by under `tol` of their sum.
    """
    x = pairs.pairs.x
    weights = bounds.new_full((len(bounds), x.shape[1]), x.shape[1] ** -0.5)
    products = pairs.products(weights[:1]).repeat(len(bounds), 1)
    active, step = torch.arange(len(bounds), device=x.device), 0
    while len(active) and step < max_iter:
        new = sparse_weights(products[active].clamp_min_(0), bounds[active], resolution=torch.finfo(x.dtype).eps)
        moving = (new - weights[active]).abs().sum(1) > tol * new.sum(1)
        weights[active], products[active] = new, pairs.products(new)
        active, step = active[moving], step + 1
    return PairWeights(weights, (weights * products).sum(1).clamp_min(0).sqrt(), step, not len(active))


def gap_curve(
    pairs: Complement,
    bounds: Tensor,
    max_iter: int,
    n_permutations: int,
    generator: torch.Generator,
    progress: bool | None,
) -> dict[str, Tensor]:
    """Return, by bound, the log objective's excess over that of copies with each column permuted, and its spread.

    For a complement, the features of the earlier clusterings stay in place, so that the same is projected out.
    """
    x = pairs.pairs.x
    fixed, copy = pairs.earlier.any(0), torch.empty_like(x)

    def permuted(count: int, source: Randomness) -> Tensor:
        for part in spans(x.shape[1], CPU_CACHE // len(x)):
            order = random_like(x, (1, part.stop - part.start, len(x)), Tensor.uniform_, source)[0].argsort(1).T
            copy[:, part] = torch.where(fixed[part], x[:, part], x[:, part].gather(0, order))
        own = Complement(type(pairs.pairs)(copy), pairs.earlier)
        return fit_weights(own, bounds, TUNING_TOLERANCE, max_iter).objectives[None]

    observed = fit_weights(pairs, bounds, TUNING_TOLERANCE, max_iter)
    null = seeded_draws(permuted, n_permutations, 1, generator, "Permutations", progress).log()
    return {
        "objective": observed.objectives,
        "n_selected": (observed.weights > 0).sum(1),
        "gap": observed.objectives.log() - null.mean(0),
        "standard_error": null.std(0),
    }
