"""`full` under the joint graphical lasso, and the rules that choose K."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import KFold

import torchclust as tc
from tests.helpers import blobs, mixture, noisy, standardized
from torchclust import penalties as P
from torchclust.estimators.mixture.tuning.rules import choose, ranked

NETWORKS, TRUTH = tc.datasets.make_networks(600, 16, shared=0.25, random_state=0)


def search(sizes=(1, 2, 3), **settings):
    return tc.MixtureSearch(sizes, **({"covariance_type": "full", "random_state": 0, "n_init": 4} | settings))


def test_the_simulated_classes_differ_in_their_networks_alone():
    data, truth = tc.datasets.make_networks(40_000, 6, random_state=0)
    for label, precision in enumerate(truth):
        np.testing.assert_allclose(np.cov(data.data[data.target == label].T), np.linalg.inv(precision), atol=0.04)
        np.testing.assert_allclose(np.linalg.inv(precision).diagonal(), 1)


@pytest.mark.parametrize("kind", ["fused", "group"])
def test_em_and_the_proximal_solver_reach_one_objective(kind):
    x, labels = blobs()
    x = np.column_stack([x, np.ones(60)])
    penalty = P.JointGraphical(3, 1, kind)
    em, proximal = (
        mixture("full", covariance_penalty=penalty, solver=s, init=labels).fit(x) for s in ("em", "proximal")
    )
    assert em.objective_ == pytest.approx(proximal.objective_, abs=1e-3)
    assert em.objective_ == pytest.approx(-em.module_.loss(em.to_module_scale(x)).item())
    assert np.diff(em.history_).min() > -1e-9


@noisy
def test_classes_that_differ_only_in_networks_are_found_and_their_edges_compared():
    train, test = NETWORKS.data[::2], NETWORKS.data[1::2]
    found = search((1, 2), cv=2, mean_penalty=10).fit(train)
    assert found.n_components_ == 2
    assert adjusted_rand_score(NETWORKS.target[::2], found.labels_) > 0.5
    assert found.score(test) > search(1, covariance_type="tied").fit(train).score(test) + 0.5
    edges, W = found.best_estimator_.edges(), found.best_estimator_.precisions_
    pairs = W[:, edges["feature_a"], edges["feature_b"]]
    assert ((edges["status"] == "equal") == (pairs[0] == pairs[1])).all()
    assert ((edges["status"] == "specific") == (pairs[0] * pairs[1] <= 0)).all()
    assert (edges["n_clusters"] == (pairs != 0).sum(0)).all()
    assert set(edges["status"]) == {"equal", "shared", "specific"}
    ax = tc.plot.network(found, ax=Figure().subplots())
    solid = [style[1] is None for style in ax.collections[0].get_linestyles()]
    assert solid == (edges["status"][:25] == "equal").tolist()
    assert len(ax.get_legend().texts) == 3


@noisy
@pytest.mark.parametrize(("shift", "size"), [(0, 1), (1.5, 2)])
def test_k_among_noise_features(shift, size):
    x = tc.datasets.make_zhou(("identity", "identity"), shift, n_samples=60, n_features=50, random_state=0).data
    assert search((1, 2)).fit(x).n_components_ == size


@noisy
def test_the_search_fuses_strongly_when_the_classes_share_a_dense_network():
    data, tuning = (tc.datasets.make_zhou(shift=3.0, n_features=15, random_state=seed) for seed in (0, 1))
    found = search((1, 2)).fit(data.data, tuning_set=tuning.data)
    assert adjusted_rand_score(data.target, found.labels_) > 0.9
    chosen = found.results_.query("selected")["similarity"].item()
    assert chosen == found.best_estimator_.covariance_penalty.similarity == 4


@noisy
def test_a_call_that_names_l1_in_any_way_gets_it():
    x = blobs()[0]
    named = [{"covariance_penalty": each} for each in ("l1", 3.0, P.L1())] + [{"covariance_strengths": [2, 4]}]
    for settings in [*named, {"adaptive": True, "criterion": "bic"}]:
        fit = search(2, mean_strengths=2, init="kmeans", n_init=1, max_iter=2, **settings).fit(x)
        assert isinstance(fit.best_estimator_.module_.covariance_penalty, P.L1)
        assert "standard_error" not in fit.results_
    assert isinstance(mixture("full", n_init=1).fit(x).module_.covariance_penalty, P.JointGraphical)
    assert isinstance(tc.analyze(x, 2, covariance_type="full", n_sim=20).model.module_.covariance_penalty, P.L1)
    with pytest.raises(ValueError, match="for 'tied' and 'full'"):
        mixture("diag", covariance_penalty="l1").fit(x)


@pytest.mark.parametrize("k", [1, 2])
def test_the_default_has_a_proper_posterior_and_the_group_penalty_has_none(k):
    x = blobs(p=4)[0]
    assert mixture("full", k).fit(x).posterior(x, n_steps=10, n_draws=10).membership.shape == (60, k)
    with pytest.raises(ValueError, match="improper"):
        tc.models.PrecisionMixture(2, 4, mean_penalty=1, covariance_penalty=P.JointGraphical(1, 1, "group")).program()


@pytest.mark.parametrize(
    ("rule", "collapsed", "size"),
    [("best", 0, 5), ("first_optimum", 0, 2), ("one_standard_error", 0, 4), ("best", 5, 4), ("first_optimum", 2, 1)],
)
def test_the_rules(rule, collapsed, size):
    table = pd.DataFrame({"n_components": [1, 2, 3, 4, 5, 2], "held_out": [-9, -5, -6, -2, -1.5, -8], "n_selected": 3})
    table = table.assign(collapsed=table["n_components"] == collapsed, standard_error=1.0)
    assert table["n_components"][choose(ranked(table, "cv", 1), rule)] == size


@noisy
def test_the_standard_error_is_that_of_paired_rows():
    x, settings = blobs()[0], {"mean_penalty": 1.0, "covariance_penalty": 1.0, "tol": 1e-10}
    found = search(
        (1, 2), covariance_type="diag", cv=KFold(3), criterion="cv", rule="one_standard_error", **settings
    ).fit(x)
    one, two = (
        np.concatenate([mixture(k=k, **settings).fit(x[a]).score_samples(x[b]) for a, b in KFold(3).split(x)])
        for k in (1, 2)
    )
    np.testing.assert_allclose(found.results_["standard_error"], [(one - two).std() / 60**0.5, 0], atol=1e-4)
    with pytest.raises(ValueError, match="BIC has no standard error"):
        tc.MixtureSearch(rule="one_standard_error").fit(x)


def test_a_held_out_outlier_is_flagged():
    x = blobs()[0]
    x[0, 5] = 1000
    with pytest.warns(UserWarning, match="standard deviations from the training rows"):
        search(1, mean_penalty=0, covariance_penalty=5).fit(x)


def test_a_module_trains_under_it_by_autograd():
    x = standardized(blobs()[0])
    model = tc.models.PrecisionMixture(2, 8, covariance_penalty=P.JointGraphical(3, 2), dtype=x.dtype)
    model.assign({"means": x[:2]})
    tc.inference.fit_mixture(model, x, solver="proximal")
    assert 0 < torch.eq(*model.precisions).double().mean() < 1


def test_fusion_alone_is_refused_when_the_pooled_covariance_is_singular():
    model = mixture("full", covariance_penalty=P.JointGraphical(0, 5), n_init=1)
    assert model.fit(blobs(16, 8)[0]).converged_
    with pytest.raises(ValueError, match="singular"):
        model.fit(blobs(8, 12)[0])
