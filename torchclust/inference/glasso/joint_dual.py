"""The duals of the joint graphical lasso: maximize sum_k w_k log det(S_k + U_k / w_k) over the penalty's subgradients.

A gene's variance can differ a hundredfold between clusters, and the curvature in U by the square of that. So every dual
variable has a step of its own, and each dual is written so that projecting stays cheap and exact at such steps.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ...penalties import JointGraphical
from .dual import DualProblem, Spare, inner_products

MATRICES_PER_CLUSTER, MATRICES_PER_VARIABLE = 13, 6
"""The p x p matrices that the solver was measured to hold, for each cluster and each matrix of dual variables."""

_SWEEPS = 2
"""The sweeps over the fused penalty's terms in one step. Each step's sweeps carry on from those of the last."""

_LEAST_NEWTON_STEPS, _MOST_NEWTON_STEPS = 2, 40
"""The steps of a projection on a ball before its first check for convergence, and in all."""


@dataclass(frozen=True)
class JointDual(DualProblem):
    """What the two duals share.

    Attributes:
        penalty: The penalty, apart from its strength.
        strengths: (B, 1, p, p) its strength on each entry.
        steps: (B, K, p, p) the reciprocal of the curvature in each entry of U.
    """

    penalty: JointGraphical
    strengths: Tensor
    steps: Tensor

    @classmethod
    def of(
        cls, scatter: Tensor, weights: Tensor, variances: Tensor, penalty: JointGraphical, strengths: Tensor
    ) -> Self:
        """Set the problem up. `variances` are (B, K, p) first guesses of each feature's, given all the others."""
        bounds = cls._bounds(scatter.shape[1], *penalty._weights(scatter, strengths))
        return cls(scatter, weights.double(), bounds, penalty, strengths, _steps(weights, variances))

    @staticmethod
    def n_matrices(n_clusters: int) -> int:
        """Return M, the number of p x p matrices of dual variables."""
        raise NotImplementedError

    @staticmethod
    def _bounds(n_clusters: int, sparsity: Tensor, similarity: Tensor) -> Tensor:
        """Return the (B, M, p, p) largest size of each variable."""
        raise NotImplementedError

    def _subgradient(self, shift: Tensor) -> Tensor:
        """Return the (B, K, p, p) U that the variables add up to."""
        raise NotImplementedError

    def _erasing(self, within_bounds: bool) -> Tensor:
        """Return variables that leave only diagonal covariances, or as near to that as is cheap `within_bounds`."""
        raise NotImplementedError

    def _weights(self) -> Tensor:
        return self.weights.to(self.scatter.dtype)[..., None, None]

    @cached_property
    def _units(self) -> Tensor:
        return self.steps.sqrt()

    def working_matrices(self) -> int:
        return MATRICES_PER_CLUSTER * self.scatter.shape[1] + MATRICES_PER_VARIABLE * self.bounds.shape[1]

    def rescaled(self, inverse: Tensor) -> Self:
        return replace(self, steps=_steps(self.weights, inverse.diagonal(dim1=2, dim2=3).reciprocal()))

    def covariances(self, shift: Tensor) -> Tensor:
        return torch.addcdiv(self.scatter, self._subgradient(shift), self._weights())

    def step(self, shift: Tensor, rate: Tensor, inverse: Tensor) -> Tensor:
        """Return the variables of a `trial`."""
        raise NotImplementedError

    def trial(self, shift: Tensor, rate: Tensor, inverse: Tensor, spare: Spare) -> tuple[Tensor, Tensor]:
        moved = self.step(shift, rate, inverse)
        return moved, self.covariances(moved)

    def gradient(self, inverse: Tensor) -> Tensor:
        return inverse * self._units

    def displacement(self, change: Tensor) -> Tensor:
        return self._subgradient(change) / self._units

    def start(self, dual: Tensor | None) -> Tensor:
        return self.project_(self._erasing(within_bounds=True) if dual is None else dual * self.bounds)

    def safe_start(self) -> Tensor:
        # A short enough step toward a positive definite target is feasible, and positive definite itself.
        target = self._erasing(within_bounds=not self.penalty.similarity).mul_(self.bounds > 0)
        share = (self.project_(target.clone()) / target).nan_to_num_(1.0, 1.0, 1.0).amin((1, 2, 3), keepdim=True)
        return self.project_(target.mul_(share))

    def primal(self, shift: Tensor, inverse: Tensor) -> tuple[Tensor, Tensor]:
        # At the optimum this proximal step returns the inverse itself. Near it, it restores exact zeros and ties.
        step = self.steps.amax(1, keepdim=True).reciprocal_()
        ahead = torch.addcmul(inverse, step, self._subgradient(shift))
        sparse = self.penalty._solve(ahead, step.expand_as(ahead), self.strengths)
        penalty = self.penalty._terms(sparse, self.strengths).sum(3).sum((1, 2), dtype=torch.float64)
        return sparse, (inner_products(self.scatter, sparse) * self.weights).sum(1) + penalty


class FusedDual(JointDual):
    """Each absolute value in the penalty has a variable in an interval: K for the sparsity, then one for each pair.

    Projecting U exactly is costly at unequal steps. Coordinate descent over these variables (Hildreth 1957) comes
    close in a sweep or two, is always feasible, and leaves the optimum where it is.
    """

    has_intervals = True

    @staticmethod
    def n_matrices(n_clusters: int) -> int:
        return n_clusters * (n_clusters + 1) // 2

    @staticmethod
    def _bounds(n_clusters: int, sparsity: Tensor, similarity: Tensor) -> Tensor:
        return torch.cat([sparsity] * n_clusters + [similarity] * math.comb(n_clusters, 2), 1)

    @cached_property
    def _pairs(self) -> list[tuple[int, int, int]]:
        """The position of each pair's variables, and its two clusters."""
        count = self.scatter.shape[1]
        return [(place, *pair) for place, pair in enumerate(itertools.combinations(range(count), 2), count)]

    @cached_property
    def _curvatures(self) -> tuple[Tensor, list[Tensor]]:
        """The curvature in U, and in each pair's variables."""
        own = self.steps.reciprocal()
        return own, [own[:, first] + own[:, second] for _, first, second in self._pairs]

    def _subgradient(self, shift: Tensor) -> Tensor:
        total = shift[:, : self.scatter.shape[1]].clone()
        for place, first, second in self._pairs:
            total[:, first].add_(shift[:, place])
            total[:, second].sub_(shift[:, place])
        return total

    def step(self, shift: Tensor, rate: Tensor, inverse: Tensor) -> Tensor:
        # `slopes` is the gradient of the quadratic model that the step maximizes.
        count, (curvature, paired), slopes = self.scatter.shape[1], self._curvatures, rate * inverse
        upper, own = self.bounds[:, :1], shift[:, :count]
        lower, pair_upper, pair_lower = -upper, self.bounds[:, -1], -self.bounds[:, -1]
        pairs, by_cluster, curvatures = list(shift[:, count:].unbind(1)), slopes.unbind(1), curvature.unbind(1)
        for _ in range(_SWEEPS):
            for index, (_, first, second) in enumerate(self._pairs):
                old = pairs[index]
                pairs[index] = torch.addcdiv(old, by_cluster[first] - by_cluster[second], paired[index])
                change = pairs[index].clamp_(pair_lower, pair_upper) - old
                by_cluster[first].addcmul_(change, curvatures[first], value=-1)
                by_cluster[second].addcmul_(change, curvatures[second])
            old, own = own, torch.addcmul(own, slopes, self.steps).clamp_(lower, upper)
            slopes.addcmul_(old - own, curvature)
        return torch.cat([own, *(each[:, None] for each in pairs)], 1)

    def _erasing(self, within_bounds: bool) -> Tensor:
        # The pairs pool the covariances, and the other variables erase what is then left.
        weights, count = self._weights(), self.scatter.shape[1]
        first, second = torch.triu_indices(count, count, 1, device=weights.device)
        pooling = weights[:, first] * weights[:, second] * (self.scatter[:, second] - self.scatter[:, first])
        left = (weights * self.scatter).sum(1, keepdim=True)
        if within_bounds and count > 1:
            share = (self.bounds[:, -1:] / pooling.abs().amax(1, keepdim=True)).nan_to_num_(1.0).clamp_max_(1)
            left, pooling = torch.lerp(self.scatter, left, share), pooling.mul_(share)
        return torch.cat([-weights * left, pooling], 1)


class GroupDual(JointDual):
    """The variables are U itself. An entry's K values are a point of a box plus a point of a ball."""

    @staticmethod
    def n_matrices(n_clusters: int) -> int:
        return n_clusters

    @staticmethod
    def _bounds(n_clusters: int, sparsity: Tensor, similarity: Tensor) -> Tensor:
        return (sparsity + similarity).expand(-1, n_clusters, -1, -1)

    @cached_property
    def _sizes(self) -> tuple[Tensor, Tensor, Tensor]:
        """The box's half width, the ball's radius, and each variable's step as a share of its entry's longest."""
        return *self.penalty._weights(self.scatter, self.strengths), self.steps / self.steps.amax(1, keepdim=True)

    def _subgradient(self, shift: Tensor) -> Tensor:
        return shift

    def _erasing(self, within_bounds: bool) -> Tensor:
        return -self._weights() * self.scatter

    def step(self, shift: Tensor, rate: Tensor, inverse: Tensor) -> Tensor:
        return self.project_(torch.addcmul(shift, rate * self.steps, inverse))

    def project_(self, shift: Tensor) -> Tensor:
        half_width, radius, steps = self._sizes
        boxed = shift.clamp(-half_width, half_width)
        return _onto_ball_(shift.sub_(boxed), radius, steps).add_(boxed)


DUALS: dict[str, type[JointDual]] = {"fused": FusedDual, "group": GroupDual}


def _onto_ball_(x: Tensor, radius: Tensor, steps: Tensor) -> Tensor:
    """Project each entry's K values on a ball, in the metric 1 / steps, where the longest step is 1.

    The result is x / (1 + m steps). The reciprocal of its norm is concave in m, so Newton's method rises to the
    multiplier m without overshooting (More and Sorensen 1983).
    """
    # Where the radius is 0, as on the diagonal, the result is 0 whatever the multiplier.
    squares = (x * radius.reciprocal().nan_to_num_(posinf=0.0)).square_()
    multiplier = squares.sum(1, keepdim=True).clamp_min_(1).sqrt_().sub_(1)
    for count in range(_MOST_NEWTON_STEPS):
        factor = (multiplier * steps).add_(1).reciprocal_()
        shrunk = (factor * squares).mul_(factor)
        total = shrunk.sum(1, keepdim=True).clamp_min_(1)
        norm = total.sqrt()
        if count >= _LEAST_NEWTON_STEPS and norm.amax() <= 1 + torch.finfo(x.dtype).eps ** 0.5:
            break
        slope = shrunk.mul_(factor).mul_(steps).sum(1, keepdim=True).clamp_min_(torch.finfo(x.dtype).tiny ** 0.5)
        multiplier.addcdiv_(total.mul_(norm - 1), slope)
    return x.mul_(factor).mul_(radius.sign() / norm)  # Dividing by the norm leaves it feasible, whatever remains.


def _steps(weights: Tensor, variances: Tensor) -> Tensor:
    """The curvature in U_kij is about W_kii W_kjj / w_k, and 1 / W_kii is a feature's variance given the others."""
    return weights.to(variances.dtype)[..., None, None] * (variances[..., None] * variances[..., None, :])
