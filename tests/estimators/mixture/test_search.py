import numpy as np
import pytest
from sklearn.model_selection import GroupKFold, KFold

import torchclust as tc
from tests.helpers import blobs, every_kind, mixture, noisy, same
from torchclust.penalties import MCP, GroupLasso


@pytest.mark.parametrize("setup", [1, 2, 4])
def test_bic_finds_xies_clusters_and_features(setup):
    data = tc.datasets.make_xie(setup, random_state=0)
    search = tc.MixtureSearch((1, 2, 3), random_state=0).fit(data.data)
    chosen = search.results_[search.results_["selected"]]
    assert same(search.labels_, data.target)
    assert (search.support_ != data.informative).sum() <= 5
    assert chosen["bic"].item() == pytest.approx(search.best_estimator_.bic(data.data))


@pytest.mark.parametrize("penalty", [GroupLasso(groups=np.arange(300) // 7), MCP(scale=20)])
def test_other_penalties_get_their_own_grids(penalty):
    data = tc.datasets.make_xie(2, random_state=0)
    search = tc.MixtureSearch((1, 2, 3), covariance_type="tied_diag", mean_penalty=penalty, random_state=0).fit(
        data.data
    )
    assert type(search.best_estimator_.mean_penalty) is type(penalty)
    assert same(search.labels_, data.target)
    assert (search.support_ != data.informative).sum() <= 8


@noisy
@every_kind
@pytest.mark.usefixtures("few_starts")
def test_held_out_scores_equal_those_of_separate_fits(kind):
    x, folds = blobs(90)[0] * np.arange(1, 9), KFold(3)
    settings = {"mean_penalty": 1.0, "covariance_penalty": 2.0, "n_init": 2}
    settings |= {"n_factors": 1} if kind == "factor" else {}
    search = tc.MixtureSearch(
        (1, 2), covariance_type=kind, criterion="cv", cv=folds, tol=1e-9, random_state=0, **settings
    ).fit(x)
    for size, score in zip(search.results_["n_components"], search.results_["held_out"]):
        expected = np.mean(
            [mixture(kind, size, **settings).fit(x[train]).score(x[test]) for train, test in folds.split(x)]
        )
        assert score == pytest.approx(expected, abs=2e-3)


@noisy
@pytest.mark.usefixtures("few_starts")
def test_folds_take_strata_groups_or_a_tuning_set():
    (x, labels), other = blobs(90), blobs(90, seed=1)[0]
    for cv, arguments in (
        (3, {"strata": labels}),
        (GroupKFold(3), {"groups": np.arange(90) // 9}),
        (3, {"tuning_set": other}),
    ):
        search = tc.MixtureSearch((1, 2), covariance_type="tied", cv=cv, random_state=0).fit(x, **arguments)
        assert same(search.labels_, labels)
    assert search.results_["held_out"].max() == pytest.approx(search.score(other), abs=0.01)


def test_row_18_an_edge_names_the_argument_to_widen():
    x = blobs(90, k=3, gap=8)[0]
    with pytest.warns(UserWarning, match="Widen n_components"):
        tc.MixtureSearch((1, 2), random_state=0).fit(x)
    with pytest.warns(UserWarning, match="Widen mean_strengths"):
        tc.MixtureSearch(3, covariance_type="tied_diag", mean_strengths=[30, 20, 15], random_state=0).fit(x)
    with pytest.warns(UserWarning, match="Widen l1_bound"):
        tc.SparseKMeans(3, [1.2, 1.5, 2], random_state=0).fit(tc.datasets.make_bi(1.5, random_state=0).data)
