"""Tests on leading components, against whole data sets that are drawn the plain way."""

import numpy as np
import pytest
import torch
from scipy.stats import ks_2samp
from sklearn.cluster import KMeans

import torchclust as tc
from torchclust.inference.significance import Decomposition, leading, null_model
from torchclust.inference.significance.index import index_test

N = 60
SPECTRA = {
    "even": np.ones(80),
    "spiked": np.r_[9, 4, np.ones(50)],
    "narrow": np.linspace(2, 1, 11),
    "one vast spike": np.r_[1e9, np.ones(40)],
}


def outcome(x, n_sim, seed, covariates=None, **null):
    data, generator = Decomposition.of(torch.from_numpy(x), covariates), torch.Generator().manual_seed(seed)
    return index_test(data, null_model(data, **null), n_sim, generator, most_whole_rows=0)


def observed(tables, **settings):
    return [outcome(x, 2, seed, **settings).statistic for seed, x in enumerate(tables)]


@pytest.mark.parametrize("name", SPECTRA)
def test_gaussian_draws_are_distributed_as_the_statistic_of_gaussian_data(name):
    spectrum = SPECTRA[name]
    tables = np.random.default_rng(0).standard_normal((250, N, len(spectrum))) * np.sqrt(spectrum)
    given = {"eigenvalues": torch.from_numpy(spectrum)}
    assert ks_2samp(observed(tables, **given), outcome(tables[0], 3000, 0, **given).draws).pvalue > 0.01


@pytest.mark.parametrize(("width", "n_batches"), [(80, 1), (15, 1), (80, 12)])
def test_rotations_are_distributed_as_the_statistic_of_rotated_data(width, n_batches):
    rng, design = np.random.default_rng(0), np.eye(n_batches)[np.arange(N) % n_batches]
    singular = np.linspace(2, 1, min(width, N - n_batches))
    normals = rng.standard_normal((250, N, len(singular)))
    tables = np.linalg.qr(normals - design @ np.linalg.pinv(design) @ normals)[0] * singular
    settings = {"method": "rotation", "covariates": torch.from_numpy(design)}
    assert ks_2samp(observed(tables, **settings), outcome(tables[0], 3000, 0, **settings).draws).pvalue > 0.01


def test_a_draws_sum_of_squares_has_the_moments_of_a_whole_matrix():
    spectrum, freedom = torch.tensor([1, 0.5, *[0.1] * 5000]).double(), 200
    totals = leading.gaussian_spectra(spectrum, freedom).draw(4000, torch.Generator().manual_seed(0)).total
    assert totals.mean().item() == pytest.approx(freedom * spectrum.sum().item(), rel=1e-4)
    assert totals.var().item() == pytest.approx(2 * freedom * spectrum.square().sum().item(), rel=0.07)


@pytest.mark.parametrize("method", ["rotation", "soft"])
def test_many_rows_find_their_groups_whatever_the_scale_and_the_constant_columns(method):
    x, labels = np.random.default_rng(0).standard_normal((600, 300)), np.arange(600) % 4 == 0
    x[labels, :5] += 4
    found = tc.sigclust(np.c_[1e-20 * x, np.ones(600)], method=method, n_sim=99, random_state=0)
    assert (found.pvalue, (found.labels == ~labels).all()) == (0.01, True)
    assert found.statistic == pytest.approx(KMeans(2, random_state=0).fit(x).inertia_ / x.var(0).sum() / 600)


def test_labels_from_a_more_thorough_k_means_do_not_make_noise_significant():
    pvalues = []
    for seed in range(6):
        x = torch.from_numpy(np.random.default_rng(seed).standard_normal((420, 420)))
        best = tc.inference.kmeans(x, 2, generator=torch.Generator().manual_seed(0)).labels
        given, own = (tc.sigclust(x, each, "rotation", 99, random_state=0) for each in (best, None))
        assert given.statistic < own.statistic
        assert given.pvalue == (1 + (given.null_distribution <= given.statistic).sum()) / 100 == own.pvalue
        pvalues.append(given.pvalue)
    assert np.median(pvalues) > 0.1


def test_data_of_low_rank_is_tested_against_a_null_of_full_rank():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((500, 2)) @ rng.standard_normal((2, 400))
    best = KMeans(2, n_init=10, random_state=0).fit(x).inertia_ / x.var(0).sum() / 500
    for seed in range(10):
        found = tc.sigclust(x, noise=0.01, n_sim=39, random_state=seed)
        assert found.statistic == pytest.approx(best, rel=0.005) and abs(found.z_score) < 2
