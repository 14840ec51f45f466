import numpy as np
import pytest
import torch
from scipy.optimize import minimize, minimize_scalar
from sklearn.mixture import GaussianMixture

import torchclust as tc
from examples.new_penalty import LogSum, LogSumWithoutProx
from tests.helpers import blobs, every_kind, mixture, module, noisy, standardized
from torchclust import penalties as P
from torchclust.inference import Penalties, ProximalSGD, State, family_of
from torchclust.inference.mixture import fitting
from torchclust.inference.mixture.families import precision
from torchclust.models import Chunk

GROUPS = [0, 0, 0, 1, 1, 2, 2, 2]
CONVEX = [
    P.L1(3.0),
    P.Ridge(5.0),
    P.ElasticNet(4.0),
    P.GroupLasso(3.0),
    P.GroupLasso(2.0, GROUPS),
    P.CAP(2.0, GROUPS, 3.0),
]
CONVEX += [P.LInfinity(5.0), P.PairwiseFusion(3.0), P.L1(1.5) + P.GroupLasso(1.5)]
CONCAVE = [P.SCAD(4.0, scale=20), P.MCP(4.0, scale=20), LogSum(2.0), LogSumWithoutProx(2.0)]


def name(penalty):
    return type(penalty).__name__


def m_step(model, seed):
    """Return the M-step from random responsibilities, and the objective that it should raise."""
    rng = np.random.default_rng(seed)
    x = torch.from_numpy(rng.normal(size=(25, model.n_features)) * rng.uniform(0.3, 2, model.n_features))
    shares = torch.from_numpy(rng.dirichlet([0.5] * model.n_components, 25))

    def step(parameters):
        batch = {key: value.detach()[None] for key, value in parameters.items()}
        statistics = model.statistics(Chunk(x), shares.T[None], batch)
        state = family_of(model).m_step(statistics, State(batch), Penalties.of(model), 1e-12)
        return {key: value[0] for key, value in state.parameters.items()}

    def cost(parameters):
        penalty = sum(each(parameters[key]) for key, each in model.penalties().items() if each is not None)
        return (penalty - (shares * model.joint_log_prob(x, parameters)).sum()).item()

    return step, cost


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("kind", "scheme"), [("tied_diag", "log"), ("diag", "log"), ("diag", "linear")])
def test_diagonal_m_steps_match_a_numerical_optimizer(kind, scheme, seed):
    strength = 0 if kind == "tied_diag" else 1.0 + 3 * seed
    model = module(kind, 2, 3, seed, mean_penalty=2.0, covariance_penalty=strength, variance_scheme=scheme)
    step, cost = m_step(model, seed)
    new = step(model.current())
    # The means move at the old variances, and the variances about the new means.
    for key, at in (("logits", new), ("means", new | {"departures": model.departures}), ("departures", new)):
        for index in np.ndindex(new[key].shape):

            def along(value, key=key, at=at, index=index):
                moved = at[key].detach().clone()
                moved[index] = value
                return cost(at | {key: moved})

            sides = (-0.999 if scheme == "linear" and key == "departures" else -6, 0), (0, 8)
            best = min(minimize_scalar(along, bounds=side, options={"xatol": 1e-9}).fun for side in sides)
            assert cost(at) <= best + 1e-9


@pytest.mark.parametrize("kind", ["diag", "tied", "full", "factor"])
@pytest.mark.parametrize("penalty", [P.L1(1.5), P.GroupLasso(1.0)], ids=name)
def test_no_search_improves_repeated_m_steps(kind, penalty):
    model = module(kind, 2, 3, mean_penalty=penalty, covariance_penalty=penalty)
    step, cost = m_step(model, 0)
    parameters = model.current()
    for _ in range(150 if kind == "factor" else 25):
        parameters = step(parameters)
    for key in model.current():

        def along(flat, key=key):
            value = torch.from_numpy(flat).view(parameters[key].shape)
            try:
                return cost(parameters | {key: value})
            except torch.linalg.LinAlgError:
                return 1e9

        found = minimize(along, parameters[key].flatten().numpy(), method="Powell", options={"maxiter": 1})
        assert cost(parameters) <= found.fun + 1e-3


@noisy
@every_kind
@pytest.mark.parametrize("penalty", CONVEX + CONCAVE, ids=name)
def test_em_and_the_proximal_solver_agree(kind, penalty):
    x, labels = blobs()
    settings = {"mean_penalty": penalty, "covariance_penalty": penalty, "init": labels, "tol": 1e-9, "max_iter": 400}
    if getattr(penalty, "groups", None) and kind in ("tied", "full"):  # Groups of columns are slow to keep symmetric.
        settings["covariance_penalty"] = P.CAP(2.0, q=penalty.q)
    if kind == "factor":  # At full strength the factor and the means compete, and there are two optima.
        settings["mean_penalty"] = penalty.with_strength(penalty.strength / 3)
    em, proximal = (mixture(kind, solver=solver, **settings).fit(x) for solver in ("em", "proximal"))
    for fit in (em, proximal):
        assert np.diff(fit.history_).min() > -1e-8
        assert fit.objective_ == pytest.approx(-fit.module_.loss(standardized(x)).item())
    if penalty in CONVEX:
        assert proximal.objective_ == pytest.approx(em.objective_, rel=1e-4)
        np.testing.assert_array_equal(proximal.support_, em.support_)
    else:
        assert all(short_step_gain(fit.module_, standardized(x)) < 1e-4 for fit in (em, proximal))


def short_step_gain(model, x):
    """What a step too short to leave a local optimum gains. It is zero at a stationary point."""
    before = model.loss(x).item()
    (-model.log_prob(x).sum()).backward()
    ProximalSGD(model.parameter_groups(), lr=1e-3).step()
    return before - model.loss(x).item()


@noisy
@every_kind
@pytest.mark.parametrize("labelled", [False, True])
def test_the_objective_never_falls_from_random_starts(kind, labelled):
    x, labels = blobs(80, 6, 3, gap=1.0)
    known = np.where((np.arange(80) < 20) & (labels < 2), labels, -1) if labelled else None
    for seed, scheme in enumerate(["log", "linear"]):
        fit = mixture(
            kind, 3, init="random", n_init=1, variance_scheme=scheme, mean_penalty=1.0, random_state=seed, max_iter=40
        )
        history = fit.fit(x, known_labels=known).history_
        assert len(history) > 4
        assert np.diff(history).min() > -1e-8


@pytest.mark.parametrize("kind", ["diag", "tied", "full"])
def test_unpenalized_fits_match_scikit_learn(kind):
    x, labels = blobs(300, 4, gap=2.0)
    ours = mixture(kind, mean_penalty=0, covariance_penalty=0, init=labels, tol=1e-14).fit(x)
    start = [x[labels == k].mean(0) for k in range(2)]
    theirs = GaussianMixture(
        2, covariance_type=kind, means_init=start, reg_covar=0, tol=1e-14, max_iter=1000, random_state=0
    ).fit(x)
    for attribute in ("weights_", "means_", "covariances_", "precisions_"):
        np.testing.assert_allclose(getattr(ours, attribute), getattr(theirs, attribute), atol=1e-4)
    np.testing.assert_allclose(ours.score_samples(x), theirs.score_samples(x), atol=1e-4)


def test_unpenalized_fits_match_mclust(golub, reference):
    for case in reference["mclust_em_started_from_the_three_subtypes"]:
        x = tc.MostVariable(case["n_most_variable"]).fit_transform(golub.data)
        fit = mixture(
            case["covariance_type"], 3, mean_penalty=0, covariance_penalty=0, init=golub.target, tol=1e-12
        ).fit(x)
        assert fit.score(x) * 38 == pytest.approx(case["log_likelihood"], abs=1e-4)
        np.testing.assert_allclose(fit.weights_, case["weights"], atol=1e-4)


@every_kind
def test_minibatches_reach_the_same_fit_with_exact_zeros(kind):
    x, labels = blobs(200)
    em = mixture(kind, init=labels).fit(x)
    loader = torch.utils.data.DataLoader(torch.from_numpy(x), 64, shuffle=True)
    for data, size in ((x, 50), (loader, None)):
        fit = mixture(kind, init=labels, solver="proximal", batch_size=size).fit(data)
        assert fit.objective_ == pytest.approx(em.objective_, rel=1e-5)
        if kind == "diag":
            assert (fit.module_.variances == 1).any()
            assert torch.equal(fit.module_.variances == 1, em.module_.variances == 1)
            assert torch.equal(fit.module_.means == 0, em.module_.means == 0)


@pytest.mark.parametrize(("penalty", "solver"), [("l1", "sparse_precisions"), (None, "joint_precisions")])
def test_a_stalled_graphical_lasso_is_not_called_convergence(penalty, solver, monkeypatch):
    x, labels = blobs()
    model, solve = mixture("full", covariance_penalty=penalty, init=labels, max_iter=100), getattr(precision, solver)
    assert model.fit(x).converged_

    def stalled(*arguments):
        precisions, duals, gaps = solve(*arguments)
        return precisions, duals, gaps + 1

    monkeypatch.setattr(precision, solver, stalled)
    with pytest.warns(UserWarning, match="max_iter"):
        assert not model.fit(x).converged_


@pytest.mark.parametrize("penalty", [None, 0, P.GroupLasso(50.0), LogSumWithoutProx(20.0)], ids=str)
def test_starts_that_are_screened_on_tall_data_reach_the_fit_from_the_true_labels(penalty, monkeypatch):
    rng = np.random.default_rng(0)
    labels = rng.choice(4, 20_000, p=[0.5, 0.3, 0.15, 0.05])
    x = 3 * np.eye(4, 6)[labels] + rng.normal(size=(20_000, 6))
    screen, calls = fitting.fit_each, []
    monkeypatch.setattr(fitting, "fit_each", lambda *arguments: calls.append(1) or screen(*arguments))
    found, truth = (mixture("diag", 4, mean_penalty=penalty, init=init).fit(x) for init in ("auto", labels))
    assert len(calls) == 1
    assert found.objective_ == pytest.approx(truth.objective_, rel=1e-6)
