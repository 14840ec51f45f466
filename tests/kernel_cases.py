"""Problems on which a fast form must match the reference. The tests and `make gpu-check` share them."""

import numpy as np
import torch

from torchclust.inference.kernels import Geometry, reference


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


def assert_matches(form, calls):
    for name, arguments in calls:
        found, expected = getattr(form, name)(*arguments), getattr(reference, name)(*arguments)
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-6, msg=lambda text, name=name: f"{name}: {text}")
