"""Problems on which a fast form must match the reference. The tests and `make gpu-check` share them."""

from functools import partial

import numpy as np
import torch

from torchclust.inference.kernels import Geometry, diagonal, reference
from torchclust.inference.nests import nested_map, tensors_in
from torchclust.models import Chunk, DiagonalMixture


def geometry(n, width, form, dtype, device="cpu", count=2, seed=0):
    """Point sets whose last three rows are zero, so that they can serve as padding."""
    points = torch.from_numpy(np.random.default_rng(seed).normal(size=(count, n, width))).to(device, dtype)
    points[:, :-3] -= points[:, :-3].mean(1, keepdim=True)
    points[:, -3:] = 0
    return Geometry.of_gram(points @ points.mT) if form == "gram" else Geometry.of_points(points)


def kmeans_calls(n, width, n_clusters, form, dtype, device="cpu", count=2, max_steps=10_000):
    """Yield each k-means operation with its arguments: plain, with a K for each start, and with padded rows."""
    rng, points = np.random.default_rng(1), geometry(n, width, form, dtype, device, count)
    shares = torch.from_numpy(rng.uniform(size=(count, 2, n_clusters))).to(device, dtype)
    sizes = torch.tensor([n_clusters, max(n_clusters // 2, 1)], device=device)
    yield "spectral_halves", (points, torch.from_numpy(rng.normal(size=(count, 2, n))).to(device, dtype))
    yield "seed_labels", (points, shares, sizes)
    starts = torch.from_numpy(rng.integers(n_clusters, size=(count, 2, n))).to(device)
    starts[..., -3:] = -1
    yield "hartigan", (points, torch.where(starts < 0, -1, starts % sizes[:, None]), n_clusters, max_steps, sizes)


def weight_calls(dtype, device="cpu", p=1100):
    """The same for the weights: plain values, ties at the top, one value alone, equal values and zeros."""
    between = np.random.default_rng(0).exponential(size=(5, 1, p))
    between[1, :, :6], between[2, :, 1:], between[3], between[4] = between.max(), 0, 1, 0
    bounds = torch.tensor([1.0, 2.2, 7.0, 1000.0], dtype=torch.float64, device=device)
    yield "sparse_weights", (torch.from_numpy(between).to(device, dtype), bounds, (64 * torch.finfo(dtype).eps) ** 2)


DIAGONAL_SHAPES = ((5, 3, 1, 2), (300, 70, 3, 2), (90, 300, 16, 1), (700, 33, 70, 1))
"""The rows, features, clusters and members at which the diagonal steps are tried: each crosses another tile's edge."""


def assert_diagonal_matches(form, n, p, k, count, dtype, device="cpu"):
    """Both steps, with and without weights and shared variances, against torch's in float64."""
    rng, tolerance = np.random.default_rng(0), 300 * torch.finfo(dtype).eps

    def normal(*shape):
        return torch.from_numpy(rng.normal(size=shape)).to(dtype).double()

    def close(found, expected):
        for own, other in zip(tensors_in(found), tensors_in(expected), strict=True):
            torch.testing.assert_close(own.cpu().double(), other, rtol=0, atol=tolerance * float(other.abs().max() + 1))

    for shared in (False, True):
        chunk = Chunk(normal(n, p), normal(n).abs() if shared else None)
        batch = {"logits": normal(count, k), "means": normal(count, k, p) / p**0.5}
        batch["departures"] = normal(count, 1 if shared else k, p) / p**0.5
        expected = DiagonalMixture(k, p, shared=shared).double().accumulator(batch)(chunk)
        moved = partial(nested_map, lambda each: each.to(device, dtype))
        close(form.diagonal_statistics(*moved((chunk, *batch.values()))), expected)
        slopes = normal(*((k, p) if shared else (count, 1, 1))).abs(), normal(count, 1, 1).abs() * n / k / 3
        arguments = expected, batch["departures"], normal(p).abs() / 2, *slopes
        close(form.diagonal_update(*moved(arguments)), diagonal.diagonal_update(*arguments))


def assert_matches(form, calls):
    for name, arguments in calls:
        found, expected = getattr(form, name)(*arguments), getattr(reference, name)(*arguments)
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-6, msg=lambda text, name=name: f"{name}: {text}")
