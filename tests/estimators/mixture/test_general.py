from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning
from torch import distributions as D
from torch import nn

import torchclust as tc
from tests.densities import COUNTS, DATA, LABELS, TRUE, FarNormal, Gamma, Multinomial, PoissonMixture, fitted
from tests.helpers import blobs, general_steps, mixture, noisy, same
from torchclust import penalties as P
from torchclust.models import DiagonalMixture, FactorMixture, PrecisionMixture

FRAME = pd.DataFrame(COUNTS).add_prefix("g")


@pytest.mark.parametrize("kind", DATA, ids=lambda kind: kind.__name__)
def test_both_solvers_reach_one_objective_and_the_true_features(kind):
    em, proximal = (fitted(kind, solver=solver) for solver in ("em", "proximal"))
    assert em.objective_ == pytest.approx(proximal.objective_, abs=1e-3)
    for fit in (em, proximal):
        assert same(fit.labels_, LABELS)
        assert np.diff(fit.history_).min() > -1e-9
        assert fit.objective_ == pytest.approx(-fit.module_.loss(torch.from_numpy(DATA[kind])).item(), abs=1e-8)
        np.testing.assert_array_equal(fit.support_, TRUE)


def test_the_fit_is_that_of_scipys_density_and_optimizer():
    x = DATA[Gamma][:, :4]
    fit = fitted(Gamma, x, strengths={"values": 0}, tol=1e-12)

    def cost(flat):
        means, shape, logits = np.exp(flat[:12]).reshape(3, 4), np.exp(flat[12]), flat[13:]
        joint = stats.gamma.logpdf(x[:, None], shape, scale=means / shape).sum(2) + logits - logsumexp(logits)
        return -logsumexp(joint, 1).sum()

    start = np.r_[np.log([x[k == LABELS].mean(0) for k in range(3)]).ravel(), 2, 0, 0, 0]
    assert fit.objective_ == pytest.approx(-minimize(cost, start).fun, abs=1e-4)
    assert fit.bic(x) == pytest.approx(-2 * fit.objective_ + 15 * np.log(90))


def test_fused_values_count_once_in_bic():
    fit = fitted()
    distinct = sum(len(set(column)) for column in fit.module_.log_rates.T.tolist())
    assert distinct < 24
    assert fit.bic(COUNTS) == pytest.approx(-2 * fit.score_samples(COUNTS).sum() + (2 + distinct) * np.log(90))


def test_names_groups_and_partial_labels():
    def factory(k, p):
        model = PoissonMixture(k, p)
        model.register_penalty("log_rates", P.PairwiseFusion(20.0) + P.GroupLasso(0.1, {"a": ["g0", "g1"]}))
        return model

    known = pd.Series(np.array(["x", "y", "z"])[LABELS]).where(np.arange(90) < 6)
    known[0] = "y"
    fit = tc.PenalizedMixture(factory, 3, n_init=1, random_state=0).fit(FRAME, known_labels=known)
    assert fit.labels_[:6].tolist() == list("yyzxyz")
    np.testing.assert_array_equal(fit.predict(FRAME.iloc[:, ::-1]), np.array(["x", "y", "z"])[LABELS])
    assert fit.feature_names_in_[fit.support_].tolist() == [f"g{j}" for j in range(6)]


@pytest.mark.parametrize("solver", ["em", "proximal"])
def test_streams_weights_and_minibatches_give_the_same_fit(solver, tmp_path):
    weights = 1 + np.arange(90) % 2
    repeated = COUNTS.repeat(weights, 0)
    expected = fitted(x=repeated, solver=solver).objective_
    np.save(tmp_path / "x.npy", repeated)
    loader = torch.utils.data.DataLoader(torch.from_numpy(repeated), 50, shuffle=True)
    fits = [fitted(x=x, solver=solver) for x in (loader, np.load(tmp_path / "x.npy", mmap_mode="r"))]
    fits.append(tc.PenalizedMixture(PoissonMixture, 3, solver=solver, n_init=2).fit(COUNTS, sample_weight=weights))
    assert [fit.objective_ for fit in fits] == pytest.approx([expected] * 3, abs=1e-3)


def test_a_random_factory_depends_on_the_seed_alone():
    def factory(k, p):
        model = PoissonMixture(k, p)
        nn.init.normal_(model.log_rates)
        return model

    results = []
    for seed in (1, 2):
        before = torch.manual_seed(seed).get_state()
        fit = fitted(factory, n_init=1)
        results.append((fit.objective_, fit.sample(5)[0].tolist()))
        assert torch.equal(torch.get_rng_state(), before)
    assert results[0] == results[1]


def test_draws_follow_their_clusters():
    fit = fitted()
    rows, clusters = fit.sample(6000)
    np.testing.assert_allclose([rows[clusters == k].mean(0) for k in range(3)], fit.means_, rtol=0.04)


def test_a_constant_column_is_kept_and_never_selected():
    fit = fitted(x=np.c_[COUNTS, np.zeros(90), np.ones(90)])
    assert fit.module_.n_features == 14
    np.testing.assert_array_equal(fit.support_, [*TRUE, False, False])


@pytest.mark.parametrize(
    ("kind", "factory"),
    [("diag", DiagonalMixture), ("full", PrecisionMixture), ("factor", partial(FactorMixture, n_factors=1))],
)
@pytest.mark.parametrize(("dtype", "shift"), [(np.float64, 5), (np.float32, 1e4)])
@general_steps
def test_gaussian_models_take_raw_values_too(kind, factory, dtype, shift):
    x, labels = blobs(200, 4, gap=6)
    x = (x + shift).astype(dtype)
    expected = mixture(kind, mean_penalty=0, covariance_penalty=0, init=labels).fit(x).score(x)
    assert fitted(factory, x, 2, init=labels).score(x) == pytest.approx(expected, abs=2e-3)


def test_data_that_the_density_cannot_give_is_refused_with_its_place():
    fit = fitted()
    for kind, value, message in (
        (PoissonMixture, 0.5, "components.*row 7, column 'g3' holds 0.5"),
        (Multinomial, np.nan, "missing.*Multinomial cannot.*row 7, column 'g3'"),
    ):
        bad = pd.DataFrame(DATA[kind].copy(), columns=FRAME.columns)
        bad.iloc[7, 3] = value
        with pytest.raises(ValueError, match=message):
            fitted(kind, bad)
    with pytest.raises(ValueError, match="row 0, column 0 holds -"):
        fit.predict(-COUNTS)


@noisy
def test_a_spread_that_shrinks_onto_a_constant_column_is_flagged():
    def factory(k, p):
        model = FarNormal(k, p)
        model.log_shape = nn.Parameter(torch.zeros(p))
        return model

    with pytest.warns(ConvergenceWarning, match=r"constant features \(1 here"):
        assert not fitted(factory, np.c_[DATA[FarNormal], np.ones(90)], n_init=1, max_iter=30).converged_


def test_the_callers_autograd_mode_does_not_matter():
    with torch.inference_mode():
        assert same(fitted(x=torch.tensor(COUNTS), n_init=1).labels_, LABELS)


@pytest.mark.parametrize("solver", ["em", "proximal"])
def test_a_fusion_that_is_written_into_the_model_reaches_the_registered_one(solver):
    class Kinked(PoissonMixture):
        def penalty(self):
            return 15 * (self.log_rates[:, None] - self.log_rates).abs().sum()

    own = fitted(Kinked, solver=solver, n_init=1)
    registered = fitted(solver=solver, n_init=1, strengths={"log_rates": 30.0})
    assert own.converged_ and own.objective_ == pytest.approx(registered.objective_, abs=1e-3)
    np.testing.assert_array_equal(own.support_, registered.support_)


@pytest.mark.parametrize("criterion", ["bic", "cv"])
def test_a_search_finds_k_and_its_winner_refits(criterion):
    strengths = {"log_rates": 3 if criterion == "bic" else [20.0]}
    sizes = (1, 2, 3, 4) if criterion == "bic" else (3,)
    settings = {"criterion": criterion, "strengths": strengths, "n_init": 2, "random_state": 0}
    search = tc.MixtureSearch(sizes, model=PoissonMixture, **settings).fit(FRAME)
    assert search.best_params_.keys() == {"n_components", "log_rates_strength"}
    assert same(search.predict(FRAME), LABELS)
    np.testing.assert_array_equal(search.support_, TRUE)
    objective = search.best_estimator_.objective_
    assert search.best_estimator_.fit(FRAME).objective_ == pytest.approx(objective, abs=1e-3)
    assert tc.plot.tuning_curve(search).get_xlabel() == "Strength of the log_rates penalty"


def test_a_search_finds_one_cluster_in_one_population():
    counts = np.random.default_rng(0).poisson(5, (60, 12))
    assert tc.MixtureSearch((1, 2), model=PoissonMixture, n_init=2, random_state=0).fit(counts).n_components_ == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": PoissonMixture, "covariance_type": "full"}, "covariance_type is for the Gaussian"),
        ({"model": PoissonMixture, "mean_strengths": [1.0]}, "mean_strengths is for the Gaussian"),
        ({"model": PoissonMixture, "strengths": {"rates": [1.0]}}, "log_rates"),
        ({"strengths": {"means": [1.0]}}, "goes with model"),
    ],
)
def test_a_search_refuses_settings_that_it_would_ignore(settings, message):
    with pytest.raises(ValueError, match=message):
        tc.MixtureSearch(2, **settings).fit(COUNTS)


@pytest.mark.parametrize("method", ["svi", "nuts"])
def test_a_posterior_on_raw_values_has_the_conjugate_width(method):
    class Mean(tc.models.BaseMixture):
        def __init__(self, k, p):
            super().__init__(k, p)
            self.centers = nn.Parameter(torch.zeros(k, p))

        def components(self):
            return D.Independent(D.Normal(self.centers, 1000.0), 1)

    x = np.random.default_rng(0).normal(1e5, 1000, (100, 2))
    counts = {"n_draws": 600, "n_warmup": 60, "n_steps": 300, "n_chains": 1}
    draws = fitted(Mean, x, 1).posterior(x, method, **counts).draws["centers"][:, 0]
    np.testing.assert_allclose(draws.mean(0), x.mean(0), atol=40)
    np.testing.assert_allclose(draws.std(0), 100, rtol=0.25)


def test_a_posterior_reports_a_scalar_parameter_and_the_true_features():
    posterior = fitted(Gamma).posterior(DATA[Gamma], n_steps=100, n_draws=50)
    assert posterior.intervals(0.99, "log_shape").iloc[0].between(np.log(6), np.log(10)).all()
    np.testing.assert_array_equal(posterior.relevance(1.0)["probability"] > 0.5, TRUE)
    assert same(posterior.membership.argmax(1), LABELS)


def test_rows_reach_the_modules_scale():
    x = pd.DataFrame(100 + 7 * blobs()[0]).add_prefix("f").assign(constant=1.0)
    fit = mixture().fit(x)
    rows = fit.to_module_scale(x.iloc[:5, ::-1])
    np.testing.assert_allclose(rows, ((x - x.mean()) / x.std(ddof=0)).iloc[:5, :-1])
    np.testing.assert_allclose(fit.module_.responsibilities(rows).detach(), fit.predict_proba(x[:5]))
