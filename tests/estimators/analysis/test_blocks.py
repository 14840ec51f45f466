import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import torchclust as tc
from tests.helpers import groups, noisy, same
from torchclust.inference.data.joint import filled_by_factors

QUICK = {"n_sim": 39, "n_resamples": 2, "random_state": 0}
FOUR = np.arange(48) % 4


def omics(seed=0):
    """Counts that tell groups 0 and 1 from 2 and 3, and a few logged values, far smaller, that tell odd from even."""
    rng = np.random.default_rng(seed)
    rna = np.exp(groups(FOUR // 2, seed, 150, 4) / 2 + np.random.default_rng(0).normal(5, 1, 150))
    return {"rna": rna.map(rng.poisson), "protein": groups(FOUR % 2, seed + 50, 40, 3) / 100 + 20}


@pytest.fixture(scope="module")
def result():
    blocks = omics()
    blocks["protein"] = blocks["protein"][::-1]
    return tc.analyze(blocks | {"noise": groups([9] * 48, 7) * 1000}, 4, **QUICK)


def test_each_block_is_prepared_and_weighted_by_itself_and_noise_is_named(result):
    assert same(result.labels, FOUR) and result.verdict == "distinct"
    table = result.blocks.set_index("block")
    assert table["kind"]["rna"] == "counts" and table["contributes"].tolist() == [True, True, False]
    assert table["share"].sum() == pytest.approx(1) and table["share"]["noise"] == 0
    assert "The block 'noise' contributed nothing." in result.summary
    prepared = result.model.prepare(omics())
    for name in ("rna", "protein"):
        own = prepared.filter(like=f"{name}:")
        assert own.var(ddof=0).sum() == pytest.approx(1)
        assert table["explained"][name] == pytest.approx(own.groupby(FOUR).transform("mean").var(ddof=0).sum())


def test_the_model_takes_new_blocks_after_saving_and_on_another_scale(result, tmp_path):
    tc.save(result.model, tmp_path / "m")
    model, new = tc.load(tmp_path / "m"), omics(1)
    np.testing.assert_array_equal(model.predict(new), result.labels)
    with pytest.warns(UserWarning, match="removed their own shift"):
        table = tc.assign(model, {"rna": np.log2(new["rna"] + 1), "protein": new["protein"] * 50})
    np.testing.assert_array_equal(table["cluster"], result.labels)


@pytest.mark.parametrize("method", ["consensus", "sparse-kmeans"])
def test_samples_that_lack_a_block_join_their_groups_and_stay_out_of_the_test(method):
    labels = np.arange(45) % 3
    blocks = {"a": groups(labels, 0, shift=3.5)[12:], "b": groups(labels, 1, shift=3.5)[:-6]}
    found = tc.analyze(blocks, method=method, **QUICK)
    assert same(found.clusters["cluster"].reindex(groups(labels).index), labels)
    assert found.blocks["n_samples"].tolist() == [33, 39] and found.tests["n_samples"][0] == 27
    assert set(found.associations["annotation"]) == {"has a", "has b"}


def test_a_new_sample_with_only_the_small_block_is_assigned():
    labels = np.arange(30) % 2
    first, new = ({"wide": groups(labels, s, 600, 4), "small": groups(labels, s + 1, 30, 4)} for s in (0, 2))
    table = tc.assign(tc.analyze(first, 2, **QUICK), new | {"wide": new["wide"][:20]})
    assert same(table["cluster"], labels) and table["assigned"][20:].mean() >= 0.9


def test_a_lacking_block_gets_its_conditional_mean():
    loadings, row = np.random.default_rng(0).normal(size=(7, 2)), np.r_[1.0, -2, 0.5, 3, [np.nan] * 3]
    covariance = loadings @ loadings.T + np.eye(7)
    expected = covariance[4:, :4] @ np.linalg.solve(covariance[:4, :4], row[:4])
    np.testing.assert_allclose(filled_by_factors(row[None], loadings)[0], np.r_[row[:4], expected])


def test_correlated_blocks_of_one_population_are_seldom_rejected():
    rejected = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        trend = rng.normal(size=(24, 1))
        first, second = (pd.DataFrame(trend * rng.normal(size=p) + rng.normal(size=(24, p))) for p in (60, 20))
        rejected.append(tc.analyze({"a": first[6:], "b": second}, 1, max_clusters=2, **QUICK).significant)
    assert sum(rejected) <= 3


@noisy
def test_arrays_are_matched_by_position_and_mudata_by_name(result):
    blocks = omics()
    arrays = {"rna": sparse.csr_array(blocks["rna"].to_numpy()), "protein": blocks["protein"].to_numpy()}
    found = tc.analyze(arrays, 4, **QUICK)
    assert same(found.labels, FOUR)
    with pytest.raises(ValueError, match="'protein' has 39 unnamed features, and had 40"):
        found.model.predict(arrays | {"protein": arrays["protein"][:, 1:]})
    with warnings.catch_warnings(action="ignore"):
        anndata, mudata = pytest.importorskip("anndata"), pytest.importorskip("mudata")
        data = mudata.MuData(
            {name: anndata.AnnData(own.astype(float).add_prefix(name)) for name, own in blocks.items()}
        )
        data.obs["group"] = FOUR
    found = tc.analyze(data, 4, key_added="tc", **QUICK)
    assert same(data.obs["tc"], FOUR) and found.associations["follows"].tolist() == [True]
    assert data["protein"].var["tc_selected"][:30].all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: b.T, "shares no sample"),
        (lambda b: b.to_numpy()[:40], "names no samples, and has 40 rows"),
        (lambda b: b.iloc[[0, 0, 1, 2, 3]], "repeat in the block 'protein'"),
        (lambda b: b.assign(site="Oslo"), "In the block 'protein': Column 'site'"),
        (lambda b: b * 0, "In the block 'protein': No feature"),
    ],
)
def test_a_bad_block_is_refused_by_name(change, message):
    blocks = omics()
    with pytest.raises(ValueError, match=message):
        tc.analyze(blocks | {"protein": change(blocks["protein"])}, **QUICK)
