"""A step size for every coordinate of any model, measured by autograd."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from ...models.statistics import Parameters
from ...penalties.batching import per_member
from ..processes import add_across
from ..runtime import seeded
from .runs import Run

N_HESSIAN_PROBES = 4
"""The sign vectors that size the rows of a Hessian. If the first two agree it is diagonal, and one is exact."""

N_SCORE_PROBES = 16
"""The random sums of the rows' gradients whose mean square stands in for a Hessian that is zero, as Laplace's is."""

Terms = Callable[[], Iterable[tuple[Tensor, Tensor]]]
"""A function that starts a pass over (B, ...) log densities that depend on the parameters, and their weights."""


@torch.enable_grad()
def measured_curvature(terms: Terms, values: Parameters, run: Run, distributed: bool) -> Parameters:
    """Return the size of each row of the Hessian, within each parameter's block (Dauphin, de Vries and Bengio 2015).

    Where a parameter's entries belong to separate features and clusters, that block is diagonal, and its product
    with a vector of signs gives it exactly. Blocks are probed apart because parameters differ in their units.

    Args:
        terms: What to differentiate the weighted sum of.
        values: The (B, ...) parameters to measure. They require gradients.
        run: Its `probes` say how to measure each. For one that is missing, the host looks at the result and adds it.
        distributed: Whether other processes hold further terms.
    """
    signs = {name: sign_patterns(run.probes.get(name, (2,))[0], value) for name, value in values.items()}
    found, flat = {}, {}
    for name, products in _hessian_products(terms, values, signs, distributed).items():
        sizes = products.abs()
        if name not in run.probes and not torch.allclose(sizes[0], sizes[1]):
            run.probes[name] = N_HESSIAN_PROBES, False
            return measured_curvature(terms, values, run, distributed)
        found[name] = sizes.square().mean(0).sqrt() if len(sizes) == N_HESSIAN_PROBES else sizes[0]
        curved = found[name].reshape(len(found[name]), -1).any(1)
        if name not in run.probes or run.length is None:
            run.probes[name] = N_HESSIAN_PROBES if len(sizes) == N_HESSIAN_PROBES else 1, not curved.all()
        if run.probes[name][1]:
            flat[name] = ~curved
    scores = _mean_square_scores(terms, {name: values[name] for name in flat}, distributed) if flat else {}
    return found | {name: torch.where(per_member(flat[name], own), own, found[name]) for name, own in scores.items()}


def _hessian_products(terms: Terms, values: Parameters, signs: Parameters, distributed: bool) -> Parameters:
    totals = {name: own.new_zeros(len(own), *values[name].shape) for name, own in signs.items()}
    for densities, weights in terms() if signs else ():
        gradients = gradients_of((densities * weights).sum(), [values[name] for name in signs], create_graph=True)
        for name, gradient in zip(signs, gradients):
            products = [gradients_of((gradient * probe).sum(), [values[name]])[0] for probe in signs[name]]
            totals[name] += torch.stack(products).detach().nan_to_num(0.0, 0.0, 0.0)
    return dict(zip(totals, add_across(list(totals.values()), distributed and bool(totals))))


def _mean_square_scores(terms: Terms, values: Parameters, distributed: bool) -> Parameters:
    totals = [torch.zeros_like(value) for value in values.values()]
    for densities, weights in terms():
        for probe in sign_patterns(N_SCORE_PROBES, densities) if densities.ndim > 1 else ():
            scores = gradients_of((densities * probe * weights.sqrt()).sum(), list(values.values()))
            for total, score in zip(totals, scores):
                total += score.square() / N_SCORE_PROBES
    return dict(zip(values, add_across(totals, distributed)))


def sign_patterns(count: int, like: Tensor) -> Tensor:
    """Return `count` fixed patterns of 1 and -1 in the shape of one member of `like`."""
    bits = torch.randint(2, (count, *like.shape[1:]), generator=seeded(0, like.device), device=like.device)
    return (2 * bits - 1).to(like.dtype)


def gradients_of(
    output: Tensor, inputs: list[Tensor], create_graph: bool = False, weights: Tensor | None = None
) -> list[Tensor]:
    """Return the gradients, with zeros where the output does not depend on an input or torch has no formula."""
    try:
        return list(torch.autograd.grad(output, inputs, weights, True, create_graph, materialize_grads=True))
    except RuntimeError:
        return [torch.zeros_like(value) for value in inputs]
