import numpy as np
import pandas as pd
import pytest
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchclust as tc


def test_the_filter_drops_on_either_condition():
    frame = pd.DataFrame({"ratio": [1000, 5000], "difference": [1, 501], "kept": [100, 601]})
    assert list(tc.DudoitFilter().fit_transform(frame)) == ["kept"]


def test_preparation_equals_its_steps_and_needs_only_kept_features():
    rng = np.random.default_rng(0)
    frame = (
        pd.DataFrame(rng.lognormal(6, rng.uniform(0.1, 2, 30), (40, 30)))
        .add_prefix("g")
        .mask(rng.uniform(size=(40, 30)) < 0.05)
    )
    steps = (
        SimpleImputer(strategy="median"),
        tc.Clip(20, 9000),
        tc.DudoitFilter(),
        tc.Log(),
        tc.MostVariable(5),
        StandardScaler(),
    )
    expected = make_pipeline(*steps).set_output(transform="pandas").fit(frame[:30]).transform(frame[30:])
    ours = tc.Preparation(
        impute="median", clip=(20, 9000), dudoit=True, log=True, top_features=5, standardize=True
    ).fit(frame[:30])
    pd.testing.assert_frame_equal(ours.transform(frame[30:][expected.columns[::-1]]), expected)
    np.testing.assert_allclose(tc.Log(10, 1).fit_transform([[9.0, 99.0]]), [[1, 2]])


def test_the_logarithm_names_the_remedy():
    with pytest.raises(ValueError, match="offset"):
        tc.Log().fit([[0.0, 1.0]])


def test_the_filter_needs_both_a_ratio_over_5_and_a_range_over_500_after_clipping():
    ranges = {
        "both": (100, 700),
        "ratio": (10, 400),
        "range": (1000, 4000),
        "negative": (-50, 600),
        "high": (4000, 9e4),
    }
    kept = tc.Preparation(clip=(1, 16000), dudoit=True).fit_transform(pd.DataFrame(ranges))
    assert kept.to_dict("list") == {"both": [100, 700], "negative": [1, 600]}


def test_the_filter_keeps_xies_3337_genes(shared):
    raw = tc.read_matrix(shared / "golub_train.csv.gz", "rows")
    assert tc.Preparation(clip=(1, 16000), dudoit=True).fit_transform(raw).shape == (38, 3337)
