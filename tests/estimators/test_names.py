import pandas as pd
import pytest

import torchclust as tc
from tests.helpers import groups, same
from torchclust.estimators.names import respelled


@pytest.mark.parametrize(
    ("given", "wanted", "expected"),
    [
        (["P.1", "X12b", "a.b"], ["a b", "12B", "P-1"], ["P-1", "12B", "a b"]),
        (["ensg01.3", "NM_5.1", "AC01.2"], ["ENSG01", "NM_5.2", "AC01"], ["ENSG01", "NM_5.2", "AC01.2"]),
        (["abc", "ABC"], ["Abc"], ["abc", "ABC"]),
        (["abc"], ["Abc", "ABC"], ["abc"]),
        (["abc", "Abc"], ["Abc", "x"], ["abc", "Abc"]),
        (["CD4+"], ["CD4-"], ["CD4+"]),
        ([7.0, 8.0], ["8", "7"], ["7", "8"]),
    ],
)
def test_only_a_name_with_one_clear_match_is_respelled(given, wanted, expected):
    names, how = respelled(pd.Index(given), pd.Index(wanted))
    assert names.tolist() == expected
    assert bool(how) == (given != expected)


def test_sheets_and_labels_match_samples_that_r_has_renamed():
    labels = pd.Series([0, 1] * 10, (x := groups([0, 1] * 10)).index, name="kind")[::-1]
    x = x.rename(index=lambda name: name.replace("-", "."))
    with pytest.warns(UserWarning, match="20 as R rewrites names, such as 'P-19' with 'P.19'"):
        result = tc.analyze(x, 2, annotations=labels, n_sim=20, n_resamples=2, random_state=0)
        tested = tc.sigclust(x, labels, n_sim=20)
    assert result.associations["strength"].tolist() == pytest.approx([1]) and same(tested.labels, [0, 1] * 10)


def test_categories_that_differ_only_in_case_are_named():
    with pytest.warns(UserWarning, match="differ only in case: 'Paris', 'paris'"):
        tc.sigclust(
            groups([0, 1] * 10),
            method="rotation",
            n_sim=20,
            adjust_for={"site": ["Paris"] * 9 + ["paris"] + ["Oslo"] * 10},
        )
