"""The built-in mixtures of counts, binary values and regressions, against SciPy and plain EMs."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

import torchclust as tc
from benchmarks.inputs import make_counts, make_regressions, negative_binomial_pair, regression_pair
from tests.densities import DATA, LABELS, TRUE, Bernoulli
from tests.helpers import same
from torchclust import penalties as P
from torchclust.models import BernoulliMixture, NegativeBinomialMixture, RegressionMixture

COUNTS, OFFSET, GROUPS = make_counts(1, p=40)
Y, Z, SLOPES = make_regressions(0, q=10)


def fit(factory, x, given=None, n_components=2, **settings):
    return tc.PenalizedMixture(factory, n_components, **({"n_init": 3, "random_state": 0} | settings)).fit(
        x, given=given
    )


@pytest.mark.parametrize(
    "pair",
    [partial(negative_binomial_pair, 90, 40, k) for k in (2, 3)]
    + [partial(regression_pair, 100, q) for q in (10, 120)],
    ids=["fused counts", "counts under L1", "regression", "more covariates than rows"],
)
def test_a_fit_reaches_the_objective_of_a_plain_em(pair):
    ours, plain = pair()
    assert ours() == pytest.approx(plain(), abs=1e-3)


@pytest.mark.parametrize(
    "offset", [None, OFFSET, np.add.outer(OFFSET, np.arange(40) / 20)], ids=["default", "rows", "cells"]
)
def test_counts_have_scipys_density_and_give_up_their_groups(offset):
    given = None if offset is None else {"offset": offset}
    found = fit(NegativeBinomialMixture, COUNTS, given)
    assert adjusted_rand_score(GROUPS, found.labels_) > 0.9 and found.support_[:10].all()
    assert np.diff(found.history_).min() > -1e-9
    offset = np.log(COUNTS.sum(1)) if offset is None else offset
    means = np.exp(found.module_.log_means.detach().numpy() + offset.reshape(120, 1, -1))
    shapes = np.exp(-found.module_.log_dispersions.detach().numpy())
    joint = stats.nbinom.logpmf(COUNTS[:, None], shapes, shapes / (shapes + means)).sum(2) + np.log(found.weights_)
    np.testing.assert_allclose(found.score_samples(COUNTS, given=given), logsumexp(joint, 1))
    assert found.objective_ == pytest.approx(logsumexp(joint, 1).sum() - found.module_.penalty().item())
    assert np.median(shapes) == pytest.approx(5, rel=0.25)


def test_a_fit_to_size_factors_does_not_fall_back_on_depths():
    with pytest.raises(ValueError, match="needs the input 'offset'"):
        fit(NegativeBinomialMixture, COUNTS, {"offset": OFFSET}).predict(COUNTS)


def test_depths_that_were_not_logged_are_refused():
    with pytest.raises(ValueError, match="'offset' reaches .* Pass the logs"):
        fit(NegativeBinomialMixture, COUNTS, {"offset": COUNTS.sum(1)})


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_odd_counts_are_fitted_as_by_autograd(dtype):
    x, rng = COUNTS.copy(), np.random.default_rng(0)
    x[:, 11], x[:, 12], x[:, 13] = 0, rng.poisson(1e5 * np.exp(OFFSET)), 40 * GROUPS
    x[:, 14], x[3], x[rng.random(x.shape) < 0.05] = 500 * (np.arange(120) == 9), 0, np.nan
    em, proximal = (
        fit(NegativeBinomialMixture, x.astype(dtype), {"offset": OFFSET}, solver=each, init=GROUPS)
        for each in ("em", "proximal")
    )
    assert em.converged_ and np.diff(em.history_).min() > -1e-3
    assert em.objective_ == pytest.approx(proximal.objective_, abs=0.05)
    assert em.support_[13] and not em.support_[11]


def test_drawn_counts_have_the_stated_moments():
    model = NegativeBinomialMixture(1, 2).double()
    model.assign({"effects": torch.tensor([[1.0, 3.0]]), "log_dispersions": torch.tensor([0.0, -2.0])})
    draws, (means, variances) = model.sample(40_000, torch.Generator().manual_seed(0))[0], model.moments()
    torch.testing.assert_close((draws.mean(0), draws.var(0)), (means[0], variances[0]), rtol=0.04, atol=0)


def test_binary_values_give_up_their_groups_and_without_a_penalty_their_shares():
    x = DATA[Bernoulli]
    found = fit(BernoulliMixture, x, n_components=3)
    assert same(found.labels_, LABELS) and found.support_[TRUE].all() and found.support_.sum() < 10
    free = fit(partial(BernoulliMixture, effect_penalty=None), x, n_components=3, init=LABELS)
    shares = free.predict_proba(x)
    np.testing.assert_allclose(free.means_, shares.T @ x / shares.sum(0)[:, None], atol=1e-3)


def test_unpenalized_regressions_are_weighted_least_squares_and_predict_from_covariates_alone():
    y, z = np.c_[100 * Y + 7, Y + Z[:, 7:8] + np.sin(np.arange(200))[:, None]], Z * np.arange(1, 11) + 3
    found = fit(partial(RegressionMixture, slope_penalty=None), y, {"covariates": z}, init=SLOPES, tol=1e-12)
    model, design, means = found.module_, np.c_[np.ones(200), z], []
    for cluster, roots in enumerate(np.sqrt(found.predict_proba(y, given={"covariates": z})).T[..., None]):
        expected = np.linalg.lstsq(roots * design, roots * y)[0]
        np.testing.assert_allclose(model.coefficients[cluster].detach().T, expected[1:], atol=1e-3)
        np.testing.assert_allclose(model.intercepts[cluster].detach(), expected[0], atol=1e-2)
        means.append(design @ expected)
    expected = np.einsum("k,knp->np", found.weights_, means)
    np.testing.assert_allclose(model.predict(z).detach(), expected, atol=1e-2)
    np.testing.assert_allclose(found.impute(np.full((200, 2), np.nan), given={"covariates": z}), expected, atol=1e-2)


def test_regressions_with_missing_responses_in_a_stream_or_a_batch_agree_with_autograd():
    y = np.c_[Y, np.where(np.arange(200) % 4, Y[:, 0] + Z[:, 7] + np.sin(np.arange(200)), np.nan)]
    expected = fit(RegressionMixture, y, {"covariates": Z}, init=SLOPES, solver="proximal")
    rows, given = torch.from_numpy(y), {"covariates": torch.from_numpy(Z)}
    streamed = fit(RegressionMixture, torch.utils.data.DataLoader(rows, 120), given, init=SLOPES)
    options = {"generator": torch.Generator().manual_seed(0), "n_init": 2}
    twice = {"covariates": given["covariates"].expand(2, -1, -1)}
    batch = tc.inference.fit_batch(expected.module_, rows.expand(2, -1, -1), given=twice, **options)
    assert [streamed.objective_, *batch.objective.tolist()] == pytest.approx([expected.objective_] * 3, abs=0.01)


def test_a_regression_that_fits_exactly_is_flagged_and_never_wins_a_search():
    y, z, labels = make_regressions(0, 60, 50)
    with pytest.warns(ConvergenceWarning, match="fits its rows exactly"):
        assert not fit(partial(RegressionMixture, slope_penalty=None), y, {"covariates": z}, init=labels).converged_
    search = tc.MixtureSearch(2, model=RegressionMixture, strengths={"slopes": [5, 0]}, n_init=1, random_state=0)
    with pytest.warns(UserWarning, match="edge of the grid"):
        assert search.fit(y, given={"covariates": z}).best_params_["slopes_strength"] == 5


def test_a_search_finds_the_regressions_and_their_covariates():
    search = tc.MixtureSearch((1, 2, 3), model=RegressionMixture, n_init=4, random_state=0).fit(
        Y, given={"covariates": Z}
    )
    kept = search.best_estimator_.module_.coefficients[:, 0] != 0
    assert search.n_components_ == 2 and kept[:, :5].all() and kept.sum() <= 12


@pytest.mark.parametrize("penalty", [3.0, P.ElasticNet(3.0)], ids=["L1", "another"])
def test_both_solvers_agree_on_regressions_with_constant_and_repeated_covariates(penalty):
    factory, z = partial(RegressionMixture, slope_penalty=penalty), np.c_[Z, np.ones(200), Z[:, 0]]
    em, proximal = (fit(factory, Y, {"covariates": z}, solver=each, init=SLOPES) for each in ("em", "proximal"))
    assert em.objective_ == pytest.approx(proximal.objective_, abs=0.01)
    assert not em.module_.coefficients[..., 10].any()
