import numpy as np
import pandas as pd
import pytest

import torchclust as tc
from tests.helpers import batched, noisy, same

QUICK = {"n_sim": 99, "n_resamples": 2, "random_state": 0}
FRAME, SHEET = batched()


@pytest.fixture(scope="module")
def adjusted():
    return tc.analyze(FRAME, adjust_for=["batch"], annotations=SHEET[::-1], **QUICK)


def test_clusters_that_follow_a_batch_say_so():
    result = tc.analyze(FRAME, 2, annotations=SHEET.sample(frac=1, random_state=0), **QUICK)
    table = result.associations.set_index("annotation")
    assert table["follows"].to_dict() == {"batch": True, "treated": False, "age": False}
    assert table["strength"][["batch", "treated"]].tolist() == pytest.approx([1, 0], abs=1e-6)
    assert "follow 'batch'" in result.summary[-1]


def test_adjusting_for_the_batch_shows_the_treatment(adjusted):
    assert same(adjusted.labels, SHEET["treated"])
    assert adjusted.verdict == "distinct"
    assert adjusted.associations.query("follows")["annotation"].tolist() == ["treated"]
    assert set(adjusted.signature) <= set(FRAME.columns[:40])


def test_a_batch_alone_leaves_no_clusters():
    assert tc.analyze(batched(shift=0)[0], adjust_for=SHEET["batch"], **QUICK).verdict == "none"


def test_new_rows_need_their_covariates(adjusted, tmp_path):
    tc.save(adjusted.model, tmp_path / "m")
    model, rows = tc.load(tmp_path / "m"), FRAME[12:17]
    np.testing.assert_array_equal(model.predict(rows, adjust_for=SHEET[::-1]), adjusted.labels[12:17])
    with pytest.raises(ValueError, match="adjusting for 'batch', so new rows need those too"):
        model.predict(rows)
    with pytest.raises(ValueError, match="not fitted: 'third'"):
        model.predict(rows, adjust_for=SHEET.assign(batch="third"))


def test_the_adjustment_is_least_squares():
    design = np.c_[np.ones(20), SHEET["batch"] == "first", SHEET["age"]].astype(float)
    expected = FRAME - design @ np.linalg.lstsq(design, FRAME)[0] + FRAME.mean()
    model = tc.analyze(FRAME, 2, prepare=None, adjust_for=SHEET[["batch", "age"]], **QUICK).model
    np.testing.assert_allclose(model.prepare(FRAME, SHEET), expected)


def test_names_may_stand_in_a_column_and_strangers_get_a_warning():
    sheet = pd.concat([SHEET, SHEET[:1].rename({"s0": "spare"})]).reset_index(names="library")[::-1]
    with pytest.warns(UserWarning, match="1 samples that the data lacks: 'spare'"):
        result = tc.analyze(FRAME, 2, annotations=sheet, **QUICK)
    assert result.associations.query("follows")["annotation"].tolist() == ["batch"]


def test_covariates_that_leave_little_get_a_warning():
    with pytest.warns(UserWarning, match="little to test: 8 samples keep 4 degrees of freedom"):
        tc.sigclust(FRAME[:8], method="scan", n_sim=39, adjust_for=list("aabbccdd"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"annotations": SHEET.rename({"s3": "t3", "s4": "x"})}, "lacks 2 of the 20 samples: 's3', 's4'.*'t3', 'x'"),
        ({"annotations": pd.concat([SHEET, SHEET[:1]])}, "names repeat in annotations.*'s0'"),
        ({"annotations": "sheet.csv"}, "read_sheet reads a file"),
        ({"adjust_for": np.arange(19)}, "each of the 20 samples, and has 19"),
        ({"adjust_for": "lane", "annotations": SHEET}, "names 'lane', and annotations has 'batch'"),
        ({"adjust_for": SHEET["age"].mask(SHEET.index == "s5")}, "'age' has no number for 1 samples: 's5'"),
        ({"adjust_for": FRAME.index.to_series()}, "nothing to test"),
    ],
)
def test_a_bad_sheet_is_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tc.analyze(FRAME, **arguments, **QUICK)


@noisy
def test_counts_of_four_treated_pairs_less_their_donors_give_the_treatment():
    rng, donors, treated = np.random.default_rng(0), np.arange(8) // 2, np.arange(8) % 2
    effects = rng.normal(0, 0.7, (4, 2000))[donors] + treated[:, None] * rng.normal(size=2000) * (np.arange(2000) < 300)
    x = rng.poisson(rng.lognormal(4, 1.5, 2000) * np.exp(effects) * rng.uniform(0.6, 1.6, (8, 1)))
    assert not same(tc.analyze(x, 2, **QUICK).labels, treated)
    assert same(tc.analyze(x, adjust_for=donors.astype(str), **QUICK | {"n_sim": 999}).labels, treated)


@noisy
def test_the_airway_data_less_its_cell_lines_gives_the_treatment(shared):
    x = tc.read_matrix(shared / "formats/airway_rawcounts.csv")
    result = tc.analyze(x, adjust_for=list("aabbccdd"), **QUICK | {"n_sim": 999})
    assert same(result.labels, np.arange(8) % 2)
