import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import kstest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch.utils.data import DataLoader

import torchclust as tc
from tests.densities import DepthMixture
from tests.helpers import ROOT, elsewhere, groups, mixture, noisy, same
from tests.io.saving.test_files import FRAME

THREE, FOUR = np.arange(60) % 3, np.arange(80) % 4
FIRST, SECOND = groups(THREE), groups(THREE, 1)
QUICK = {"n_sim": 20, "n_resamples": 2, "random_state": 0}


def sparse():
    return tc.SparseKMeans(3, 6, random_state=0)


MODELS = {
    "sparse": lambda: sparse().fit(FIRST),
    "resampled": lambda: tc.ResampledSparseKMeans(3, 5, l1_bound=6, random_state=0).fit(FIRST),
    "hierarchy": lambda: tc.SparseHierarchical(3, l1_bound=6).fit(FIRST),
    "mixture": lambda: mixture(k=3).fit(FIRST),
    "weighted": lambda: mixture(k=3).fit(FIRST, sample_weight=np.linspace(0, 2, 60)),
    "streamed": lambda: mixture(k=3).fit(DataLoader(torch.tensor(FIRST.to_numpy()), 25)),
    "search": lambda: tc.MixtureSearch(3, mean_strengths=[3], covariance_strengths=[5], random_state=0).fit(FIRST),
    "pipeline": lambda: make_pipeline(StandardScaler().set_output(transform="pandas"), sparse()).fit(FIRST),
    "analysis": lambda: tc.analyze(FIRST, 3, **QUICK),
}


@pytest.fixture(scope="module")
def model():
    return MODELS["analysis"]().model


def counts(seed, fold=4):
    mean = np.tile(np.random.default_rng(0).lognormal(4, 1.5, 200), (30, 1))
    mean[1::2, :30] *= fold
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.poisson(mean * rng.gamma(20, 1 / 20, mean.shape))).add_prefix("g")


@pytest.mark.parametrize("name", MODELS)
def test_every_model_assigns_its_own_groups_and_leaves_out_a_fourth(name):
    fitted = MODELS[name]()
    table = tc.assign(fitted, rows := groups(FOUR, 1))
    assert list(table) == ["cluster", "confidence", "typicality", "assigned"] and table.index.equals(rows.index)
    assert same(table["cluster"][FOUR < 3], FOUR[FOUR < 3])
    assert table["assigned"][FOUR < 3].mean() >= 0.9 and table["assigned"][FOUR == 3].mean() <= 0.1
    if hasattr(fitted := getattr(fitted, "model", fitted) if name == "analysis" else fitted, "predict"):
        assert same(fitted.predict(SECOND), THREE)
        with pytest.warns(UserWarning, match="of the 80 rows belong to no cluster"):
            np.testing.assert_array_equal(fitted.predict(rows), table["cluster"])


def test_typicality_is_uniform_for_new_rows_of_the_same_source():
    fitted = sparse().fit(groups(np.arange(300) % 3))
    typicality = tc.assign(fitted, groups(np.arange(600) % 3, 1))["typicality"]
    assert kstest(typicality, "uniform").statistic < 0.1


def test_features_that_were_kept_for_parting_the_clusters_do_not_make_new_rows_look_shifted(monkeypatch):
    monkeypatch.setattr("torchclust.estimators.cohorts.reference.MOST_CELLS", 24 * 2000)
    fitted = sparse().fit(groups(np.arange(24) % 3, p=20_000, shift=5))
    assert fitted._reference.rows.shape[1] <= 2000
    assert tc.assign(fitted, groups(THREE, 1, p=20_000, shift=5))["assigned"].mean() >= 0.9


def test_a_row_is_judged_by_itself(model):
    together = tc.assign(model, rows := groups(FOUR, 1)[:12])
    pd.testing.assert_frame_equal(pd.concat([tc.assign(model, rows[i : i + 1]) for i in range(12)]), together)
    with pytest.warns(UserWarning, match="each of these 1 was judged as it is"):
        assert not tc.assign(model, elsewhere(rows)[:1], adapt=True)["assigned"].any()


def test_another_platform_is_adapted_with_a_note_unless_that_is_declined(model):
    with pytest.warns(UserWarning, match="removed their own shift and scale"):
        table = tc.assign(model, elsewhere(SECOND))
    assert table.attrs["adapted"] and table["assigned"].mean() >= 0.9
    np.testing.assert_array_equal(table["cluster"], model.predict(SECOND))
    assert not tc.assign(model, elsewhere(SECOND), adapt=False)["assigned"].any()
    with pytest.warns(UserWarning, match="another scale or platform"):
        model.predict(elsewhere(SECOND))


@pytest.mark.parametrize("labels", [np.arange(40) % 2, np.r_[[0] * 50, [1] * 6, [2] * 6]], ids=["two", "uneven"])
def test_a_shifted_cohort_need_not_have_the_fitted_shares(model, labels):
    rows = groups(labels, 2)
    np.testing.assert_array_equal(tc.assign(model, elsewhere(rows), True)["cluster"], model.predict(rows))


@pytest.mark.parametrize("group", range(3))
def test_a_cohort_of_one_cluster_is_not_spread(model, group):
    rows, own = groups([group] * 25, 3), model.labels_[group]
    assert (tc.assign(model, rows)["cluster"] == own).all()
    with pytest.warns(UserWarning, match=f"their means point to cluster {own}"):
        table = tc.assign(model, 3 * rows + 7, adapt=True)
    assert (table["cluster"] == own).all() and table["assigned"].mean() >= 0.9
    with pytest.warns(UserWarning, match="They may be a new group"):
        assert not tc.assign(model, elsewhere(rows))["assigned"].any()
    with pytest.warns(UserWarning, match="So none is assigned"):  # Standardized, its means say nothing.
        assert not tc.assign(model, (rows - rows.mean()) / rows.std(), adapt=True)["assigned"].any()


def test_a_shifted_group_that_takes_a_clusters_place_is_left_out(model):
    labels = np.array([0, 1, 3])[THREE]
    with pytest.warns(UserWarning, match="do not show its markers"):
        assigned = tc.assign(model, elsewhere(groups(labels, 4)))["assigned"]
    assert assigned[labels < 3].mean() >= 0.9 and not assigned[labels == 3].any()


def test_a_cohort_that_is_nearly_all_an_unseen_group_is_not_bent_to_fit(model):
    labels = np.r_[[0, 1, 2] * 2, [3] * 46]
    assigned = tc.assign(model, groups(labels, 4))["assigned"]
    assert assigned[labels < 3].all() and not assigned[labels == 3].any()


@pytest.mark.parametrize("kind", ["analysis", "Gaussian", "negative binomial"])
@pytest.mark.parametrize("change", [lambda x: np.log2(x + 1), lambda x: (x - x.mean()) / x.std()], ids=["logs", "z"])
def test_a_model_of_counts_takes_them_on_another_scale(kind, change):
    estimators = {"Gaussian": mixture(), "negative binomial": tc.PenalizedMixture(tc.models.NegativeBinomialMixture)}
    fitted = tc.analyze(counts(1), 2, **QUICK) if kind == "analysis" else estimators[kind].set_params(random_state=0)
    fitted = fitted if kind == "analysis" else fitted.fit(counts(1))
    with pytest.warns(UserWarning, match="removed their own shift"):
        assert same(tc.assign(fitted, change(counts(2)))["cluster"], np.arange(30) % 2)


@pytest.mark.parametrize(
    "rows",
    [
        groups([9] * 30, 5),
        groups([3] * 30, 5),
        SECOND * 0,
        SECOND * 1e200,
        SECOND.mask(np.random.default_rng(0).random(SECOND.shape) < 0.98),
    ],
    ids=["noise", "a fourth group", "zeros", "overflowing", "98% missing"],
)
@noisy
def test_unrelated_rows_are_not_assigned_and_predict_warns(rows):
    fitted = mixture(k=3).fit(FIRST)
    assert not tc.assign(fitted, rows)["assigned"].any()
    with pytest.warns(UserWarning, match="tc.assign"):
        assert len(fitted.predict(rows)) == len(rows)


def test_one_far_row_among_many_is_noticed_but_a_fitted_outlier_is_not_told_again():
    rows = FIRST.copy()
    rows.iloc[7, 60:] += 3
    with pytest.warns(UserWarning, match="such as 'P-7'"):
        sparse().fit(FIRST).predict(rows)
    assert same(sparse().fit(rows).predict(rows), THREE)


@pytest.mark.parametrize("name", ["sparse", "mixture", "analysis"])
@pytest.mark.parametrize(
    ("rows", "note"),
    [
        (SECOND.iloc[:, :-2], "lacks 2 of the 120"),
        (SECOND.iloc[:, np.arange(120) % 5 < 2], "lacks 72 of the 120"),
        (SECOND.rename(columns=str.lower), "120 in another case"),
        (SECOND.add_suffix(".7", axis=1).iloc[:, ::-1], "120 without their version"),
    ],
    ids=["two absent", "60% absent", "case", "versions"],
)
def test_features_are_matched_or_left_out_with_a_note(name, rows, note):
    fitted = MODELS[name]()
    with pytest.warns(UserWarning, match=note):
        table, labels = tc.assign(fitted, rows), (fitted.model if name == "analysis" else fitted).predict(rows)
    assert same(labels, THREE) and table["assigned"].mean() >= 0.9
    np.testing.assert_array_equal(table["cluster"], labels)


def test_too_little_is_refused_with_names_from_both_sides(model):
    with pytest.raises(ValueError, match="such as 'ENSG00000000000'.*others, such as 'probe0'.*Too few") as caught:
        tc.assign(model, SECOND.set_axis([f"probe{j}" for j in range(120)], axis=1))
    assert "position" not in str(caught.value)
    with pytest.warns(UserWarning, match="lacks 45"), pytest.warns(UserWarning, match="no row can be assigned"):
        assert not tc.assign(model, SECOND.iloc[:, 45:])["assigned"].any()


def test_an_adjusted_model_takes_known_batches_as_they_are_and_new_ones_adapted():
    site = pd.Series(np.repeat(["Paris", "Oslo"], 30), FIRST.index, name="site")
    effect = np.outer(site == "Oslo", np.random.default_rng(1).normal(0, 2, 120))
    fitted = tc.analyze(FIRST + effect, 3, adjust_for=site, **QUICK)
    with pytest.warns(UserWarning, match="such as 'paris' with 'Paris'"):
        known = tc.assign(fitted, SECOND + effect, adjust_for=site.str.lower())
    new = tc.assign(fitted, SECOND - 2 * effect, adapt=True, adjust_for=site + " II")
    assert same(known["cluster"], THREE) and new["cluster"].equals(known["cluster"])
    with pytest.raises(ValueError, match="adapt=True"):
        tc.assign(fitted, SECOND, adjust_for=site + " II")


def test_rows_with_inputs_are_judged_by_the_models_density():
    rng, labels = np.random.default_rng(0), np.arange(80) % 2
    rates, shallow, deep = rng.lognormal(1, 0.5, (2, 40))[labels], rng.normal(0, 0.4, 80), rng.normal(1.5, 0.4, 80)
    first, second = (rng.poisson(rates * np.exp(each)[:, None]) for each in (shallow, deep))
    fitted = tc.PenalizedMixture(DepthMixture, 2, n_init=2, random_state=0).fit(first, given={"offset": shallow})
    table = tc.assign(fitted, second, given={"offset": deep})
    assert same(table["cluster"], labels) and table["assigned"].mean() >= 0.9
    assert not tc.assign(fitted, second[:, ::-1], given={"offset": deep})["assigned"].any()
    with pytest.raises(ValueError, match="cannot be adapted"):
        tc.assign(fitted, second, True, given={"offset": deep})


def test_a_saved_model_judges_as_it_did(model, tmp_path):
    tc.save(model, tmp_path / "m")
    pd.testing.assert_frame_equal(tc.assign(tc.load(tmp_path / "m"), SECOND), tc.assign(model, SECOND))


def released():
    for path in sorted(ROOT.glob("tests/data/format_[12]/*.safetensors")):
        yield path.stem, tc.load(path)
    for path in ROOT.glob("tests/data/release_*/objects.pickle"):
        yield from pickle.loads(path.read_bytes()).items()
    yield "analysis", pickle.loads((ROOT / "tests/data/format_1/analysis.pickle").read_bytes())


def test_a_released_model_is_assigned_to_or_says_what_it_lacks():
    outcomes = set()
    for name, thing in released():
        inner = thing.model if isinstance(thing, tc.estimators.Analysis) else thing
        if not hasattr(inner, "fit_predict"):
            continue
        rows = pd.DataFrame(
            np.resize(FRAME, (len(FRAME), inner.n_features_in_)), columns=getattr(inner, "feature_names_in_", None)
        )
        try:
            with warnings.catch_warnings(action="ignore"):
                table = tc.assign(thing, rows, adapt=False)
                np.testing.assert_array_equal(table["cluster"], inner.predict(rows), name)
            outcomes.add("assigned")
        except ValueError as error:
            assert "keeps no sample of its fitted rows" in str(error) and "fit it again" in str(error), name
            outcomes.add("explained")
    assert outcomes == {"assigned", "explained"}


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"adapt": "yes"}, ValueError, "True, False or None"),
        ({"adjust_for": THREE}, ValueError, "fitted without covariates"),
        ({"given": {"offset": THREE}}, ValueError, "for a mixture"),
        ({"model": FIRST}, TypeError, "no clustering model"),
        ({"X": SECOND * np.nan}, ValueError, "no value in any"),
    ],
)
def test_bad_arguments_are_refused(model, arguments, error, message):
    with pytest.raises(error, match=message):
        tc.assign(**{"model": model, "X": SECOND} | arguments)
