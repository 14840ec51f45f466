import numpy as np
import pandas as pd
import pytest
import torch
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.stats import ks_2samp, kstest

import torchclust as tc
from tests.helpers import blobs, same, spiked
from tests.probes import LargestTensor
from torchclust.inference import kmeans
from torchclust.inference.data.design import Design
from torchclust.inference.significance.null import rotation_null


def noise(n, p, seed=0):
    return np.random.default_rng(seed).normal(size=(n, p))


@pytest.mark.parametrize("method", ["soft", "hard", "sample"])
def test_matches_r(golub, reference, method):
    expected = reference["sigclust_all_vs_aml_centered_columns_2000_draws"][method]
    result = tc.sigclust(
        golub.data - golub.data.mean(), golub.target == "AML", method, 2000, "mad", n_init=1, random_state=0
    )
    assert result.statistic == pytest.approx(expected["statistic"])
    assert result.noise_variance == pytest.approx(expected["noise_variance"], rel=1e-5)
    # R searches its threshold on a grid, which moves every eigenvalue by one small amount.
    slack = 0.01 * expected["first_38_null_eigenvalues"][0] if method == "soft" else 1e-5
    np.testing.assert_allclose(result.null_eigenvalues[:38], expected["first_38_null_eigenvalues"], atol=slack)
    assert result.null_eigenvalues.sum() == pytest.approx(expected["sum_of_null_eigenvalues"], rel=0.01)
    # One start, as in R. Ours is spectral and R's is random, so R's null is a little less clustered.
    assert -0.005 < result.null_distribution.mean() - expected["null_mean"] < 0.002
    assert result.null_distribution.std() == pytest.approx(expected["null_sd"], rel=0.1)


def test_the_wishart_null_matches_direct_simulation():
    eigenvalues = np.r_[20.0, 5.0, np.ones(98)]
    direct = torch.from_numpy(np.random.default_rng(0).normal(size=(1500, 16, 100)) * eigenvalues**0.5)
    total = (direct - direct.mean(1, keepdim=True)).square().sum((1, 2))
    expected = kmeans(direct, 2, generator=torch.Generator().manual_seed(0), n_init=50).inertia / total
    result = tc.sigclust(noise(16, 100), eigenvalues=eigenvalues, n_sim=1500, random_state=0)
    assert ks_2samp(result.null_distribution, expected).pvalue > 0.01


def test_rotations_keep_the_eigenvalues_and_favour_no_row():
    values = torch.tensor([1.0, 0.5, 0.1])
    points = rotation_null(values, Design.of(torch.zeros(9, 1))).draw(4000, torch.Generator().manual_seed(0)).data
    torch.testing.assert_close(points.mT @ points, values.diag().expand(4000, 3, 3), atol=1e-5, rtol=0)
    torch.testing.assert_close((points @ points.mT).mean(0), (torch.eye(9) - 1 / 9) * 1.6 / 8, atol=0.015, rtol=0)


@pytest.mark.parametrize(("n", "p"), [(15, 80), (40, 4)])
def test_rotation_pvalues_are_uniform(n, p):
    scales = np.r_[4.0, 2.0, np.ones(p - 2)]
    found = [
        tc.sigclust(7 + noise(n, p, s) * scales, method="rotation", n_sim=49, random_state=s).pvalue for s in range(250)
    ]
    assert kstest(np.array(found) - np.random.default_rng(0).uniform(size=250) / 50, "uniform").pvalue > 0.01


@pytest.mark.parametrize("method", ["soft", "hard", "sample", "rotation"])
def test_clear_clusters_are_found_at_any_scale_row_6(method):
    x, labels = blobs(40, 30, gap=8)
    plain = tc.sigclust(x, method=method, n_sim=99, random_state=0)
    assert same(plain.labels, labels)
    assert plain.pvalue == plain.smallest_pvalue == 0.01
    x = noise(20, 50)
    plain = tc.sigclust(x, method=method, n_sim=99, random_state=0)
    for moved in (x * 1e-10, x * 1e10, x + 100 * np.arange(50)):
        assert tc.sigclust(moved, method=method, n_sim=99, random_state=0).pvalue == plain.pvalue


@pytest.mark.parametrize("case", ["means", "factor"])
def test_row_27_the_default_holds_its_level(case):
    rejections = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(60, 500))
        if case == "means":
            x = x * np.r_[50**0.5, np.ones(499)] + rng.normal(8, 2, 500)
        else:
            x += np.outer(rng.normal(size=60), rng.normal(size=500))
        rejections += tc.sigclust(x, n_sim=99, random_state=seed).pvalue <= 0.05
    assert rejections <= 0.05 * 30


@pytest.mark.parametrize("method", ["soft", "rotation"])
@pytest.mark.parametrize("shape", [(50_000, 50), (50, 50_000)])
def test_row_19_nothing_square_is_formed(shape, method):
    with LargestTensor() as probe:
        tc.sigclust(noise(*shape), method=method, n_sim=19, random_state=0)
    assert probe.elements < 4 * 50 * 50_000


def test_a_tall_tree_holds_the_distances_of_few_draws_at_once():
    with LargestTensor() as probe:
        tc.sigclust_tree(noise(800, 5), n_sim=20, random_state=0)
    assert probe.elements < 8 * 800**2


def test_row_20_mostly_zeros():
    x = noise(40, 200) * (noise(40, 200, 1) > 1.28)
    with pytest.warns(UserWarning, match="rotation"):
        tc.sigclust(x, n_sim=20, random_state=0)
    with pytest.raises(ValueError, match="rotation"):
        tc.sigclust(x, noise="mad")


def test_row_21_codings_and_untestable_input():
    x, sides = noise(20, 30), np.arange(20) % 2
    codings = [
        sides,
        sides + 1,
        sides == 0,
        np.where(sides, "a", "b"),
        pd.Categorical(sides),
        list(sides),
        torch.tensor(sides),
    ]
    assert len({(r.pvalue, r.statistic) for r in (tc.sigclust(x, c, n_sim=30, random_state=0) for c in codings)}) == 1
    for arguments, message in (
        ((x, np.ones(20)), "one group"),
        ((x[:2],), "at least 3"),
        ((np.ones((5, 3)),), "identical"),
    ):
        with pytest.raises(ValueError, match=message):
            tc.sigclust(*arguments)


def test_row_22_unequal_groups():
    with pytest.warns(UserWarning, match="little power"):
        tc.sigclust(noise(505, 5), np.arange(505) < 5, n_sim=20, random_state=0)


def test_pairs_are_adjusted_by_holm_and_draw_enough():
    x, labels = blobs(60, 20, gap=9)
    table = tc.sigclust_pairs(
        x, np.where(labels, "far", np.where(np.arange(60) % 4, "a", "b")), "rotation", 20, random_state=0
    )
    assert table["significant"].tolist() == [False, True, True]
    assert (table["n_sim"] >= 3 / 0.05).all()
    low, middle, high = sorted(table["pvalue"])
    assert sorted(table["pvalue_holm"]) == pytest.approx(np.maximum.accumulate([3 * low, 2 * middle, high]))


@pytest.mark.parametrize("split", ["ward", "kmeans"])
@pytest.mark.parametrize("k", range(1, 7))
def test_the_tree_counts_separated_clusters(k, split):
    labels = np.arange(72) % k
    x = noise(72, 100, k) + 2 * noise(k, 100, 10 + k)[labels]
    tree = tc.sigclust_tree(x, n_sim=99, split=split, random_state=0)
    tested = tree.table[tree.table["tested"]]
    assert tree.n_clusters == k
    assert same(tree.labels, labels)
    np.testing.assert_allclose(tested["cutoff"], 0.05 * (tested["size"] - 1) / 71)
    assert (1 / (1 + tested["n_sim"]) < tested["cutoff"]).all()
    if split == "ward":
        assert same(tree.splits[0], fcluster(linkage(x, "ward"), 2, "maxclust"))


@pytest.mark.parametrize("method", ["soft", "rotation"])
def test_pairs_tell_a_subtype_from_two_halves_of_one_continuum(method):
    x, far = spiked(90), np.arange(90) < 30
    x[far, 10:110] += 3
    labels = np.where(far, "far", np.where(x[:, 0] > 0, "high", "low"))
    table = tc.sigclust_pairs(x, labels, method, n_sim=200, random_state=0).set_index(["group_a", "group_b"])
    assert (table.loc["far", "pvalue"] < 0.05).all()
    assert table.loc[("high", "low"), "pvalue"] > 0.05


@pytest.mark.parametrize("method", ["soft", "rotation"])
def test_brca_subtypes_as_in_huang(shared, method):
    x = tc.read_matrix(shared / "tcga_brca.csv.gz", "rows")
    labels = tc.read_labels(shared / "tcga_brca_labels.csv")
    table = tc.sigclust_pairs(x[labels != "Normal"], labels, method, random_state=0).set_index(["group_a", "group_b"])
    assert (table.loc["Basal", "pvalue"] < 0.05).all()
    assert table.loc[("LumA", "LumB"), "pvalue"] > 0.05
