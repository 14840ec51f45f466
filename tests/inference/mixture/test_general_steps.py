"""The steps that follow from a model's distribution give what its own `loss` defines."""

import copy
from functools import partial

import numpy as np
import pyro.distributions
import pytest
import torch
from scipy.optimize import minimize_scalar
from torch import distributions as D
from torch import nn
from torch.utils.data import DataLoader

import torchclust as tc
from tests.densities import COUNTS, DATA, LABELS, NegativeBinomial, PoissonMixture, fitted
from tests.helpers import blobs, general_steps, noisy, standardized
from torchclust.inference.data.rows import Rows
from torchclust.inference.mixture.general.cells import Knots, KnotSteps
from torchclust.inference.mixture.plan import plan_for
from torchclust.inference.mixture.state import state_of
from torchclust.inference.mixture.steps import Steps
from torchclust.models import Chunk, DiagonalMixture, StudentMixture
from torchclust.models.exponential import FORMS


class Censored(D.Poisson):
    def log_prob(self, value):
        return super().log_prob(value.clamp_max(6))


def cells(make):
    return lambda a, b: D.Independent(make(a, b), 1)


FAMILIES = {
    "Normal": cells(lambda a, b: D.Normal(3 * a, (b / 3).exp())),
    "LogNormal": cells(lambda a, b: D.LogNormal(2 * a, (b / 3).exp())),
    "HalfNormal": cells(lambda a, b: D.HalfNormal((2 * a).exp())),
    "Poisson": cells(lambda a, b: D.Poisson((a + 2).exp())),
    "Pyro's Poisson": lambda a, b: pyro.distributions.Poisson((a + 2).exp()).to_event(1),
    "Geometric": cells(lambda a, b: D.Geometric(logits=a - 2)),
    "Bernoulli": cells(lambda a, b: D.Bernoulli(probs=a.sigmoid())),
    "Binomial": cells(lambda a, b: D.Binomial(torch.arange(5.0, 17.0), logits=a)),
    "Exponential": cells(lambda a, b: D.Exponential((2 * a).exp())),
    "Gamma": cells(lambda a, b: D.Gamma((b / 3 + 2).exp(), a.exp())),
    "Chi2": cells(lambda a, b: D.Chi2((a + 2).exp())),
    "Beta": cells(lambda a, b: D.Beta((a + 2).exp(), (b / 3 + 2).exp())),
    "VonMises": cells(lambda a, b: D.VonMises(a, (b / 3 + 1).exp())),
    "Categorical": cells(lambda a, b: D.Categorical(logits=torch.stack([a, -a, b.expand_as(a) / 3], -1))),
    "Multinomial": lambda a, b: D.Multinomial(50, logits=a),
    "Dirichlet": lambda a, b: D.Dirichlet((a + 2).exp()),
}
OTHERS = {
    "Cauchy": cells(lambda a, b: D.Cauchy(3 * a, (b / 3).exp())),
    "Weibull": cells(lambda a, b: D.Weibull(a.exp(), (b / 5 + 1).exp())),
    "a subclass with its own density": cells(lambda a, b: Censored((a + 1).exp())),
    "trials by cluster": cells(lambda a, b: D.Binomial(torch.tensor([[60.0], [61.0]]), logits=a - 2)),
}


class Made(tc.models.BaseMixture):
    def __init__(self, make, n_components=2, n_features=12):
        super().__init__(n_components, n_features)
        self.make = make
        self.a = nn.Parameter(torch.zeros(n_components, n_features))
        self.b = nn.Parameter(torch.zeros(n_features))
        self.register_penalty("a", tc.penalties.Ridge(1.0))

    def components(self):
        return self.make(self.a, self.b)


def drawn(make, n_rows=120):
    model, generator = Made(make).double(), torch.Generator().manual_seed(0)
    model.assign({name: torch.randn(own.shape, generator=generator) for name, own in model.current().items()})
    model.assign({"logits": torch.tensor([0.2, -0.2])})
    return model, model.sample(n_rows, generator)[0].double()


def test_every_form_is_tried():
    forms = [plan_for(model, Chunk(x)).steps.form for model, x in map(drawn, FAMILIES.values())]
    assert all(any(form is each for each in forms) for form in FORMS.values())


@pytest.mark.parametrize("name", FAMILIES)
def test_the_matrix_product_is_torchs_density(name):
    model, x = drawn(FAMILIES[name])
    steps, parameters = plan_for(model, Chunk(x)).steps, state_of(model).parameters
    rtol = 1e-6 if name == "VonMises" else 1e-11  # Torch's Bessel function there is a short polynomial.
    torch.testing.assert_close(steps.density(parameters)(Chunk(x))[0].T, model.joint_log_prob(x), rtol=rtol, atol=1e-9)
    found = steps.e_step(Rows(Chunk(x)), parameters, 50)
    torch.testing.assert_close(found.log_likelihood[0], model.log_prob(x).sum(), rtol=rtol, atol=0)
    torch.testing.assert_close(found.counts[0], model.responsibilities(x).sum(0), rtol=1e-6, atol=0)


@noisy
@pytest.mark.parametrize("name", FAMILIES | OTHERS)
def test_a_fit_is_an_optimum_for_a_numerical_optimizer(name):
    truth, x = drawn(make := (FAMILIES | OTHERS)[name])
    fit = tc.PenalizedMixture(partial(Made, make), n_init=3, random_state=0).fit(x)
    assert ("E-step: sufficient statistics" in fit.plan_) == (name in FAMILIES)
    assert fit.converged_ and "M-step: proximal Newton steps" in fit.plan_
    assert np.diff(fit.history_).min() > -1e-9
    assert fit.objective_ == pytest.approx(-fit.module_.loss(x).item(), rel=1e-7)
    optimizer = torch.optim.LBFGS(truth.parameters(), max_iter=500, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (loss := truth.loss(x)).backward()
        return loss

    optimizer.step(closure)
    assert fit.objective_ > -truth.loss(x).item() - 2e-3


class LowRank(tc.models.BaseMixture):
    """Its parameters act together, so their Hessian is far from diagonal."""

    def __init__(self, n_components, n_features):
        super().__init__(n_components, n_features)
        self.codes = nn.Parameter(0.1 * torch.randn(n_components, 2))
        self.decoder = nn.Linear(2, n_features)

    def components(self):
        return D.Independent(D.Poisson(self.decoder(self.codes).exp()), 1)


@noisy
def test_parameters_that_act_together_reach_the_optimum_of_free_ones():
    """Three clusters lie in a plane, so the best rates are their averages."""
    fit, averages = fitted(LowRank, init=LABELS), np.stack([COUNTS[k == LABELS].mean(0) for k in range(3)])
    assert fit.converged_ and "sufficient statistics" in fit.plan_
    np.testing.assert_allclose(fit.means_, averages, rtol=2e-3)


@noisy
@pytest.mark.parametrize("solver", ["em", "proximal"])
def test_clusters_too_far_apart_for_the_expansion_are_fitted_by_the_density_itself(solver):
    class Free(Made):
        def __init__(self, n_components, n_features):
            super().__init__(cells(lambda a, b: D.Normal(1e9 * a, b.exp())), n_components, n_features)
            self.register_penalty("a", None)

    x, labels = blobs(p=3, gap=1e9, shared=0)
    fit = tc.PenalizedMixture(Free, init=labels, solver=solver).fit(x)
    within = np.sqrt((x[::2].var(0) + x[1::2].var(0)) / 2)
    assert "repeated: with the density itself" in fit.plan_
    np.testing.assert_allclose(fit.module_.b.detach().exp(), within, rtol=1e-3)


@general_steps
def test_missing_cells_drop_out_of_the_statistics():
    class Again(DiagonalMixture, keeps_shortcuts=True):
        def penalty(self):
            return super().penalty()

    x, labels = blobs()
    x = standardized(x).numpy().copy()
    x[::3, 1] = x[::7, 4] = np.nan
    closed, general = (
        tc.PenalizedMixture(partial(kind, mean_penalty=3.0), init=labels).fit(x) for kind in (DiagonalMixture, Again)
    )
    assert "closed form" in closed.plan_ and "sufficient statistics, in torch\nM-step: proximal" in general.plan_
    assert general.objective_ == pytest.approx(closed.objective_, abs=1e-4)


@pytest.mark.parametrize("shared", [True, False])
def test_students_distances_by_products_are_its_density(shared):
    x = torch.from_numpy(blobs()[0]) + 1e5
    x[::3, 1], x[5] = torch.nan, x[5] + 1e4
    model, generator = StudentMixture(2, 8, shared=shared).double(), torch.Generator().manual_seed(0)
    model.calibrate(x, len(x))
    model.assign({name: torch.randn(own.shape, generator=generator) for name, own in model.current().items()})
    for chunk in (Chunk.of(x), Chunk.of(x[1::3])):
        found = plan_for(model, chunk).steps.density(state_of(model).parameters)(chunk)
        torch.testing.assert_close(found[0].T, model.joint_log_prob(chunk.with_nan()), rtol=1e-11, atol=0)


@pytest.mark.parametrize("factory", [PoissonMixture, NegativeBinomial])
def test_weights_and_streams_count_as_rows(factory):
    x, weights = DATA[factory], 1 + np.arange(90) % 2
    repeated = fitted(factory, np.repeat(x, weights, 0))
    weighted = tc.PenalizedMixture(factory, 3, n_init=2, random_state=0).fit(x, sample_weight=weights)
    streamed = fitted(factory, DataLoader(torch.from_numpy(np.repeat(x, weights, 0)), 32))
    assert [weighted.objective_, streamed.objective_] == pytest.approx([repeated.objective_] * 2, abs=1e-4)


def test_a_baseline_beside_penalized_departures_is_fitted_as_by_the_general_steps(monkeypatch):
    """Either parameter alone could explain the same counts, so steps on the Hessian's diagonal overshoot twofold."""

    def factory(*shape):
        model = Made(cells(lambda a, b: D.Poisson((a + b).exp())), *shape)
        model.register_penalty("a", 40.0)
        return model

    estimator = tc.PenalizedMixture(factory, 3, init=LABELS)
    fit = copy.copy(estimator).fit(COUNTS)
    monkeypatch.setattr("torchclust.inference.mixture.plan.steps_for", lambda model, sample: Steps(model))
    assert fit.converged_ and fit.objective_ == pytest.approx(estimator.fit(COUNTS).objective_, abs=1e-4)
    assert fit.support_.tolist() == estimator.support_.tolist()


def test_knots_are_exact_for_few_values_and_close_for_many():
    model, x = drawn(OTHERS["Cauchy"], 400)
    for rows, rtol in ((x.sign(), 1e-12), (x.clamp(-20, 20), 2e-2)):
        rough = KnotSteps(model).e_step(Rows(Knots.between(Chunk(rows), 24)), state_of(model).parameters, 0)
        torch.testing.assert_close(rough.log_likelihood[0], model.log_prob(rows).sum(), rtol=rtol, atol=0)
        torch.testing.assert_close(rough.values[0, :, 1:].sum(-1), 12 * rough.counts[0])


@noisy
def test_a_density_with_a_kink_takes_gradient_steps():
    make = cells(lambda a, b: D.Laplace(3 * a, b.exp()))
    fit = tc.PenalizedMixture(partial(Made, make), n_init=1, random_state=0, tol=1e-5).fit(drawn(make)[1])
    assert "M-step: proximal gradient steps" in fit.plan_


def test_students_scales_find_their_common_level_on_wide_data():
    rng = np.random.default_rng(0)
    classes = np.arange(60) % 2
    x = (rng.normal(size=(60, 800)) + 3 * classes[:, None] * (np.arange(800) < 40)) / rng.gamma(2, size=(60, 1))
    fit = tc.PenalizedMixture(StudentMixture, 2, init=classes, random_state=0).fit(x)
    model, rows = fit.module_, torch.from_numpy(x)

    def loss(shift):
        return model.with_values({"departures": model.departures.detach() + shift}).loss(rows).item()

    assert fit.converged_
    assert loss(0.0) - minimize_scalar(loss, bounds=(-1, 1)).fun < 1e-8 * x.size
