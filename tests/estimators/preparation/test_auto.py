import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_digits, load_wine
from sklearn.preprocessing import StandardScaler

import torchclust as tc
from tests.helpers import counts, expression

RNG = np.random.default_rng(0)
LOGGED = RNG.normal(8, 2, 300) + RNG.normal(size=(24, 300))
RAW = 2**LOGGED
TABLES = {
    "counts": ("counts", counts()[0]),
    "sparse counts": ("counts", RNG.poisson(RNG.lognormal(-1.5, 1.5, 300), (24, 300))),
    "counts plus one": ("counts", 1 + RNG.poisson(RNG.lognormal(0, 2, 300), (24, 300))),
    "intensities": ("intensities", RAW),
    "background removed": ("intensities", RAW**1.3 - 1000 + RNG.normal(0, 300, RAW.shape)),
    "logged": ("logged", LOGGED),
    "log of counts": ("logged", np.log1p(RNG.poisson(RNG.lognormal(0, 1.5, 300), (24, 300)))),
    "pixels": ("logged", load_digits().data[:200]),
    "standardized": ("standardized", StandardScaler().fit_transform(LOGGED)),
    "beta values": ("proportions", RNG.beta(0.5, 0.5, (24, 300))),
    "composition": ("proportions", RAW / RAW.sum(1, keepdims=True)),
    "binary": ("binary", RNG.random((24, 300)) < 0.3),
    "wine": ("mixed units", load_wine().data),
}


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("missing", [0, 0.05])
def test_the_kind_is_found_and_a_row_is_prepared_alone_as_in_the_fit(name, missing):
    kind, x = TABLES[name]
    x = np.where(np.random.default_rng(1).random(x.shape) < missing, np.nan, x)
    fitted = tc.AutoPreparation().fit(x)
    whole = fitted.transform(x)
    assert fitted.kind_ == kind or (missing and name == "standardized")
    assert fitted.set_aside_ == []
    assert np.isfinite(whole).all()
    np.testing.assert_allclose(fitted.transform(x[[5]])[0], whole[5], atol=1e-12)
    assert any("missing cells" in step for step in fitted.steps_) == bool(missing)


def test_counts_follow_the_formula_and_lose_their_depth():
    x = counts()[0]
    scaled = x / x.sum(1, keepdims=True) * np.median(x.sum(1))
    logged = np.log2(scaled + np.median(scaled[scaled > 0]))
    fitted = tc.AutoPreparation().fit(x)
    np.testing.assert_allclose(fitted.transform(x), logged - logged.mean(1, keepdims=True), atol=1e-10)
    np.testing.assert_allclose(fitted.transform(7 * x), fitted.transform(x), atol=1e-10)


def test_mixed_units_get_one_scale():
    prepared = tc.AutoPreparation().fit_transform(load_wine().data)
    np.testing.assert_allclose([prepared.mean(0), prepared.std(0)], [[0] * 13, [1] * 13], atol=1e-10)


STRAYS = {
    "age": RNG.integers(20, 80, 20),
    "Idx": np.arange(1, 21),
    "batch": np.arange(20) // 7,
    "class": np.arange(20) // 10,
    "weight in kg": RNG.normal(70, 12, 20),
}


@pytest.mark.parametrize("name", STRAYS)
@pytest.mark.parametrize("named", [True, False])
def test_a_stray_column_is_set_aside_with_or_without_its_name(name, named):
    frame = expression()[0].assign(**{name: STRAYS[name]})
    fitted = tc.AutoPreparation().fit(frame if named else frame.to_numpy())
    assert fitted.set_aside_ == [name if named else 400]
    assert any(f"We set aside the column {fitted.set_aside_[0]!r}" in step for step in fitted.steps_)


def test_markers_that_are_far_out_together_are_kept():
    x = np.random.default_rng(0).normal(size=(90, 30))
    x[:, :3] += 5 * (np.arange(90) % 5)[:, None]
    assert tc.AutoPreparation().fit(x).support_.all()


def test_zeros_that_mean_not_seen_are_filled_and_sparse_features_dropped():
    frame = 2 ** (expression()[0] + 14)
    frame = frame.mask(frame < 2**20.7, 0).assign(rare=[1e7, 2e7] + [np.nan] * 18)
    fitted = tc.AutoPreparation().fit(frame)
    text = " ".join(fitted.steps_)
    assert f'{(frame == 0).sum().sum()} zeros were taken as "not seen"' in text
    assert "We dropped 1 of the 401 features" in text
    pd.testing.assert_frame_equal(fitted.transform(frame.drop(columns="rare")), fitted.transform(frame))


def test_errors_name_the_remedy():
    with pytest.raises(ValueError, match="same raw scale"):
        tc.AutoPreparation().fit(counts()[0]).transform(-np.ones((1, 400)))
    with pytest.raises(ValueError, match="Leave kind out"):
        tc.AutoPreparation("counts").fit(LOGGED - 8)
    with pytest.raises(ValueError, match="30 are constant"):
        tc.AutoPreparation().fit(np.ones((5, 30)))
    with pytest.raises(ValueError, match="such as row 's3'"):
        tc.AutoPreparation().fit(expression()[0].drop("s3").reindex(expression()[0].index))
