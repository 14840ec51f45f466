"""A step size for every coordinate of any model, measured by autograd."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from ...models.statistics import Parameters
from ..processes import add_across
from ..runtime import seeded

N_HESSIAN_PROBES = 4
"""The sign vectors that size the rows of a Hessian. If the first two agree it is diagonal, and one is exact."""

N_SCORE_PROBES = 16
"""The random sums of the rows' gradients whose mean square stands in for a Hessian that is zero, as Laplace's is."""

Terms = Callable[[], Iterable[tuple[Tensor, Tensor]]]
"""A function that starts a pass over log densities that depend on the parameters, and their weights."""


class MeasuredCurvature:
    """The size of each row of the Hessian, within each parameter's own block (Dauphin, de Vries and Bengio 2015).

    Where a parameter's entries belong to separate features and clusters, that block is diagonal, and its product
    with a vector of signs gives it exactly. Blocks are probed apart because parameters differ in their units.

    Args:
        values: The parameters to measure. They require gradients.
        distributed: Whether other processes hold further terms.
    """

    def __init__(self, values: Parameters, distributed: bool) -> None:
        self.values, self.distributed = values, distributed
        self.n_probes = dict.fromkeys(values, 2)

    @torch.enable_grad()
    def __call__(self, terms: Terms) -> Parameters:
        """Return the curvature of the weighted sum of the terms."""
        found = {}
        for name, products in self._hessian_products(terms).items():
            sizes = products.abs()
            if len(sizes) == 2 and not torch.allclose(sizes[0], sizes[1]):
                self.n_probes[name] = N_HESSIAN_PROBES
                return self(terms)
            self.n_probes[name] = 1 if len(sizes) == 2 else len(sizes)
            found[name] = sizes.square().mean(0).sqrt() if len(sizes) > 2 else sizes[0]
        flat = [name for name, sizes in found.items() if not sizes.any()]
        return found | (self._mean_square_scores(terms, flat) if flat else {})

    def _hessian_products(self, terms: Terms) -> Parameters:
        signs = {name: _signs(self.n_probes[name], value) for name, value in self.values.items()}
        totals = {name: torch.zeros_like(probes) for name, probes in signs.items()}
        for densities, weights in terms():
            gradients = _gradients((densities * weights).sum(), list(self.values.values()), create_graph=True)
            for (name, value), gradient in zip(self.values.items(), gradients):
                products = [_gradients((gradient * probe).sum(), [value])[0] for probe in signs[name]]
                totals[name] += torch.stack(products).detach().nan_to_num(0.0, 0.0, 0.0)
        return dict(zip(totals, add_across(list(totals.values()), self.distributed)))

    def _mean_square_scores(self, terms: Terms, names: list[str]) -> Parameters:
        values = [self.values[name] for name in names]
        totals = [torch.zeros_like(value) for value in values]
        for densities, weights in terms():
            for probe in _signs(N_SCORE_PROBES, densities) if densities.ndim else ():
                for total, score in zip(totals, _gradients((densities * probe * weights.sqrt()).sum(), values)):
                    total += score.square() / N_SCORE_PROBES
        return dict(zip(names, add_across(totals, self.distributed)))


def _signs(count: int, like: Tensor) -> Tensor:
    """Return `count` fixed patterns of 1 and -1 in the shape of `like`."""
    bits = torch.randint(2, (count, *like.shape), generator=seeded(0, like.device), device=like.device)
    return (2 * bits - 1).to(like.dtype)


def _gradients(output: Tensor, inputs: list[Tensor], create_graph: bool = False) -> list[Tensor]:
    """Return the gradients, with zeros where the output does not depend on an input or torch has no formula."""
    try:
        return list(torch.autograd.grad(output, inputs, None, True, create_graph, materialize_grads=True))
    except RuntimeError:
        return [torch.zeros_like(value) for value in inputs]
