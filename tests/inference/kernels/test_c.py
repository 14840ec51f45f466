"""The kernels in C, against the reference and against the definition of a local optimum."""

import itertools

import numpy as np
import pytest
import torch

from tests.kernel_cases import assert_matches, geometry, kmeans_calls, weight_calls
from torchclust.inference import kmeans
from torchclust.inference.kernels import Geometry, cpu, reference
from torchclust.inference.kernels.compiled import Compiled

C = Compiled(cpu.run)
every_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
every_form = pytest.mark.parametrize("form", ["gram", "points"])


@every_dtype
@every_form
@pytest.mark.parametrize(("n", "width", "k"), [(7, 3, 2), (13, 40, 3), (45, 1, 2), (70, 9, 1), (150, 20, 19)])
def test_k_means_gives_the_references_labels_and_objectives(n, width, k, form, dtype):
    assert_matches(C, kmeans_calls(n, width, k, form, dtype))


@every_dtype
@pytest.mark.parametrize("max_steps", [1, 2, 3, 5])
def test_a_run_that_is_cut_short_stops_where_the_reference_does(max_steps, dtype):
    assert_matches(C, kmeans_calls(60, 80, 4, "gram", dtype, max_steps=max_steps))


@every_dtype
@pytest.mark.parametrize("p", [7, 1100])
def test_the_weights_are_the_references(p, dtype):
    assert_matches(C, weight_calls(dtype, p=p))


@every_form
@pytest.mark.parametrize("kernels", [C, reference], ids=["C", "reference"])
def test_padding_in_rows_and_clusters_changes_nothing(kernels, form):
    padded = geometry(33, 50, form, torch.float64)
    plain = Geometry(padded.data[:, :30, : 30 if padded.is_gram else 50], padded.is_gram, padded.norms[:, :30])
    for k in (2, 3):
        starts = torch.arange(30).repeat(2, 1, 1) % k
        labels, between = kernels.hartigan(plain, starts, k, 100, None)
        found = kernels.hartigan(padded, torch.nn.functional.pad(starts, (0, 3), value=-1), 5, 100, torch.tensor(k))
        torch.testing.assert_close(found, (torch.nn.functional.pad(labels, (0, 3), value=-1), between))


def test_seeds_are_drawn_in_proportion_to_squared_distance():
    points = torch.tensor([[[0.0], [1.0], [3.0]]], dtype=torch.float64)
    shares = torch.from_numpy(np.random.default_rng(0).uniform(size=(1, 20_000, 2)))
    labels = C.seed_labels(Geometry.of_points(points - points.mean()), shares, None)[0]
    # The first two rows are parted only if both are seeds.
    assert (labels[:, 0] != labels[:, 1]).double().mean() == pytest.approx((1 / 10 + 1 / 5) / 3, abs=0.01)


def test_results_do_not_depend_on_the_threads_or_on_the_rest_of_the_batch(restored_threads):
    points, starts = geometry(90, 12, "points", torch.float32, count=8), torch.arange(90).repeat(8, 1, 1) % 5
    alone = [C.hartigan(points[torch.tensor([index])], starts[:1], 5, 100, None) for index in range(8)]
    torch.set_num_threads(3)
    for found, expected in zip(C.hartigan(points, starts, 5, 100, None), zip(*alone)):
        assert torch.equal(found, torch.cat(expected))


@pytest.mark.parametrize("scale", [1e-15, 1.0, 1e12])
@pytest.mark.parametrize(("n_distinct", "k"), [(1, 3), (3, 3), (3, 5), (12, 12)])
def test_repeated_rows_leave_no_cluster_empty_at_any_scale(n_distinct, k, scale):
    x = scale * torch.from_numpy(np.random.default_rng(0).normal(size=(n_distinct, 20))).float().repeat(12, 1)[:12]
    found = kmeans(x, k, generator=torch.Generator().manual_seed(0))
    assert len(found.labels.unique()) == k
    assert found.inertia <= 1e-3 * scale**2


@every_form
def test_values_that_are_not_finite_end_the_run_with_labels_in_range(form):
    for bad, k in itertools.product((torch.nan, torch.inf), (2, 4)):
        points = geometry(20, 6, form, torch.float32)
        points.data[0, 3], points.norms[0, 3] = bad, bad
        labels = C.hartigan(points, C.seed_labels(points, torch.full((2, 1, k), 0.5), None), k, 10_000, None)[0]
        assert 0 <= labels.min() <= labels.max() < k
