"""The small problems on which a fast form has to match the reference before it is trusted."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...models import Chunk, DiagonalMixture, PrecisionMixture
from ..nests import nested_map, tensors_in
from . import array_steps, lapack, reference
from .compiled import FEW_CLUSTERS, SMALL_WIDTH
from .diagonal import diagonal_update
from .geometry import Geometry

_N_ROWS, _WIDTH, _MANY_CLUSTERS, _N_FEATURES = 133, 35, 18, 1100
"""Each is a little more than a tile, so that the loops over tiles and their edges are tried too."""

_STEPS, _TOLERANCE = 4, 1e-4


def prove(form: Any, name: str, few: bool, device: torch.device, dtype: torch.dtype) -> None:
    """Raise unless a form's operation gives the reference's results, for few clusters or for many."""
    if name == "sweep_columns":
        return _prove_columns(form, dtype)
    if name == "ascend_small":
        return _prove_ascent(form, SMALL_WIDTH // 4 if few else _WIDTH, device, dtype)
    for arguments in _problems(name, FEW_CLUSTERS - 1 if few else _MANY_CLUSTERS, dtype):
        found = getattr(form, name)(*(_moved(each, device) for each in arguments))
        expected = getattr(reference, name)(*arguments)
        for own, other in zip(found, expected) if isinstance(found, tuple) else [(found, expected)]:
            _compare(name, own.cpu(), other, _TOLERANCE**2)


@torch.no_grad()
def prove_arrays(form: None, name: str, few: bool, device: torch.device, dtype: torch.dtype) -> None:
    """Raise unless the E-steps in NumPy, or SciPy's inverses, give torch's results."""
    x = torch.from_numpy(np.random.RandomState(0).normal(size=(_N_ROWS, _WIDTH))).to(dtype)
    precision = x.T @ x / _N_ROWS
    if name == "factorize":
        usable = torch.ones(1, dtype=torch.bool, device=device)
        inverses = (own.invert(own.factorize(precision.clone()[None, None])[0], usable) for own in (lapack, reference))
        _compare(name, next(inverses), next(inverses), _TOLERANCE)
        return
    for kind, spread in ((DiagonalMixture, x[2:4] / 4), (PrecisionMixture, precision)):
        model = kind(2, _WIDTH, device=device, dtype=dtype)
        model.assign({"means": x[:2] / 4, kind.covariance_parameter: spread})
        batch = {key: value[None] for key, value in model.current().items()}
        found, expected = array_steps.STEPS[kind](model, batch)(Chunk(x)), model.accumulator(batch)(Chunk(x))
        for own, other in zip(
            *([each.log_likelihood, each.sums, *each.moments.values()] for each in (found, expected))
        ):
            _compare(name, own, other, _TOLERANCE * _N_ROWS)


@torch.no_grad()
def prove_diagonal(form: Any, name: str, few: bool, device: torch.device, dtype: torch.dtype) -> None:
    """Raise unless the E-step or the M-step of a diagonal mixture gives torch's results."""
    values = torch.from_numpy(np.random.RandomState(0).normal(size=(2 * _N_ROWS, 2 * _WIDTH))).to(dtype)
    count = FEW_CLUSTERS - 1 if few else 2 * _WIDTH
    means, spreads = values[: 2 * count].view(2, 1, count, -1) / 8
    chunk, batch = Chunk(values, values[:, 0].abs()), {"logits": means[..., 0], "means": means, "departures": spreads}
    expected: Any = DiagonalMixture(count, 2 * _WIDTH, device="cpu", dtype=dtype).accumulator(batch)(chunk)
    if name == "diagonal_update":
        arguments = expected, spreads, values[0].abs() / 4, values[1].abs(), values.new_ones(1, 1, 1)
        found = form.diagonal_update(*nested_map(lambda x: x.to(device), arguments))
        expected = diagonal_update(*arguments)
    else:
        found = form.diagonal_statistics(*nested_map(lambda x: x.to(device), (chunk, *batch.values())))
    for own, other in zip(tensors_in(found), tensors_in(expected), strict=True):
        _compare(name, own.cpu(), other, _TOLERANCE * 10)


def _prove_columns(form: Any, dtype: torch.dtype) -> None:
    """The covariances and the precisions that the sweeps leave must be each other's inverses."""
    x = torch.from_numpy(np.random.RandomState(0).normal(size=(1, 2, _N_ROWS, _WIDTH))).to(dtype)
    scatter, weights = x.mT @ x / _N_ROWS, x.new_tensor([[0.3, 0.7]])
    covariances, precisions = scatter.clone(), torch.zeros_like(scatter)
    bounds = x.new_full((1, 3, _WIDTH, _WIDTH), 0.03)
    form.sweep_columns(scatter, weights, bounds, covariances, precisions, x.new_tensor([_TOLERANCE**2]))
    _compare(
        "sweep_columns", covariances @ precisions, torch.diag_embed(torch.ones_like(x[..., 0, :])), 10 * _TOLERANCE
    )


def _prove_ascent(form: Any, width: int, device: torch.device, dtype: torch.dtype) -> None:
    """At the dual's optimum, a gradient step leaves each variable where it is."""
    x = torch.from_numpy(np.random.RandomState(0).normal(size=(1, 2, _N_ROWS, width))).to(dtype)
    scatter, weights, bounds = x.mT @ x / _N_ROWS, x.new_tensor([[0.3, 0.7]]), x.new_full((1, 3, width, width), 0.03)
    arguments = scatter, weights, bounds, 0 * bounds, x.new_tensor([_TOLERANCE**2])
    own, other, pair = (shift := form.ascend_small(*(each.to(device) for each in arguments)).cpu())[0]
    first, second = torch.linalg.inv(scatter[0] + torch.stack([own + pair, other - pair]) / weights[0, :, None, None])
    stepped = shift + torch.stack([first, second, first - second])
    _compare("ascend_small", stepped.clamp(-bounds, bounds), shift, 10 * _TOLERANCE)


def _compare(name: str, found: Tensor, expected: Tensor, margin: float) -> None:
    if not torch.allclose(found, expected, rtol=_TOLERANCE, atol=margin):
        raise ArithmeticError(f"{name} disagrees with its reference")


def _problems(name: str, n_clusters: int, dtype: torch.dtype) -> Iterator[tuple[Any, ...]]:
    rng = np.random.RandomState(0)  # Its stream never changes, and these problems are known to hold no near-ties.

    def tensor(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(dtype)

    if name == "sparse_weights":
        yield tensor(rng.exponential(size=(3, _N_FEATURES))), torch.from_numpy(np.array([1.5, 9.0, 40.0])), 1e-12
        return
    points = tensor(rng.normal(size=(2, _N_ROWS, _WIDTH)))
    points -= points.mean(1, keepdim=True)
    for geometry in (Geometry.of_points(points), Geometry.of_gram(points @ points.mT)):
        if name == "seed_labels":
            yield geometry, tensor(rng.uniform(size=(2, 2, _STEPS))), None
        elif name == "spectral_halves":
            yield geometry, tensor(rng.normal(size=(2, 2, _N_ROWS)))
        else:
            yield geometry, tensor(rng.randint(n_clusters, size=(2, 2, _N_ROWS))).long(), n_clusters, _STEPS, None


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, Geometry):
        return Geometry(value.data.to(device), value.is_gram, value.norms.to(device))
    return value.to(device) if isinstance(value, Tensor) else value
