import numpy as np
import pandas as pd
import pytest

import torchclust as tc
from tests.helpers import groups
from torchclust.estimators.analysis.survival import compare_survival, outcomes_of

TIMES = np.r_[
    [6, 13, 21, 30, 31, 37, 38, 47, 49, 50], [10, 10, 12, 13, 14, 15, 16, 17, 18, 20], [0, 3, 3, 5, 8, 8, 9, 25, 40, 41]
]
EVENTS = np.array(list(map(int, "111101101111111011110110101000")))
LABELS = np.arange(30) // 10
STATISTIC, PVALUE = 5.4693722474863, 0.0649143789889  # From survdiff, in R's survival 3.5.3.


def compared(times=TIMES, events=EVENTS):
    return compare_survival(outcomes_of(pd.DataFrame({"t": times, "e": events}), ("t", "e")), LABELS)


def analyzed(**options):
    return tc.analyze(groups(LABELS, shift=4), 3, n_sim=20, n_resamples=2, random_state=0, **options)


def test_the_test_the_medians_and_the_curves_are_those_of_r():
    found = compared()
    assert (found.statistic, found.degrees_of_freedom, found.pvalue) == pytest.approx((STATISTIC, 2, PVALUE), rel=1e-9)
    assert found.clusters["median"].tolist() == [37, 15, 9]
    at_14 = found.curves.query("time <= 14").groupby("cluster").last()[["survival", "lower", "upper"]]
    expected = [[0.8, 0.4086908, 0.9458726], [0.5, 0.1836056, 0.7531741], [0.4861111, 0.1281370, 0.7762896]]
    np.testing.assert_allclose(at_14, expected, atol=1e-7)


@pytest.mark.parametrize("words", [(False, True), ("Alive", "Dead"), ("0:LIVING", "1:DECEASED"), ("no", "YES")])
def test_events_are_read_as_registries_write_them(words):
    assert compared(pd.to_timedelta(TIMES, "D"), np.array(words)[EVENTS]).pvalue == pytest.approx(PVALUE)


def test_one_and_two_are_read_as_r_reads_them_with_a_note():
    with pytest.warns(UserWarning, match="2 as an event"):
        assert compared(events=EVENTS + 1).pvalue == pytest.approx(PVALUE)


def test_unknown_times_are_left_out_and_no_event_gives_no_test():
    found = compared(np.where(LABELS == 2, np.nan, TIMES))
    assert found.degrees_of_freedom == 1 and found.clusters["n_samples"].sum() == 20
    assert np.isnan(compared(events=0 * EVENTS).pvalue)


@pytest.mark.parametrize(
    ("times", "events", "message"),
    [
        (EVENTS, TIMES, "name the column of times first"),
        (TIMES - 5, EVENTS, "not negative"),
        ([f"{each}+" for each in TIMES], EVENTS, "must hold durations"),
        (TIMES, LABELS, "Write 1 for an event"),
    ],
)
def test_bad_columns_are_refused(times, events, message):
    with pytest.raises(ValueError, match=message):
        compared(times, events)


def test_an_analysis_gives_the_log_rank_test_or_points_to_it():
    sheet = {"os_months": TIMES, "os_status": EVENTS, "age_years": TIMES + 30}
    result = analyzed(annotations=sheet, survival=("os_months", "os_status"))
    assert result.survival.pvalue == pytest.approx(PVALUE) and "p = 0.065" in result.summary[-1]
    assert "log-rank" in result.methods
    plain = analyzed(annotations=sheet)
    assert "survival=('os_months', 'os_status')" in plain.summary[-1]
    assert plain.associations.set_index("annotation")["pvalue"].isna().to_dict() == {
        "os_months": True,
        "os_status": False,
        "age_years": False,
    }
    with pytest.raises(ValueError, match="survival names 'dead', and the annotations have 'os_months'"):
        analyzed(annotations=sheet, survival=("os_months", "dead"))
