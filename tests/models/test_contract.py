"""Subclasses, frozen and computed parameters, and models that break the contract."""

import copy

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.nn.module import PyroSample, to_pyro_module_
from scipy import stats
from torch import distributions as D
from torch import nn
from torch.nn.utils import parametrize

import torchclust as tc
from tests.densities import COUNTS, PoissonMixture, fitted
from tests.helpers import KINDS, every_kind, general_steps, module
from torchclust import penalties as P
from torchclust.inference import Family, ProximalSGD, family_of, fit_factor_model, fit_mixture
from torchclust.inference.mixture.families import DiagonalFamily
from torchclust.models import BaseMixture, DiagonalMixture, FactorModel, StudentMixture
from torchclust.models.substitution import stored_parameters

X = torch.from_numpy(np.random.default_rng(0).normal(size=(100, 12)))
X[::2, 5:9] += 2.5
X -= X.mean(0)
both_solvers = pytest.mark.parametrize("solver", ["em", "proximal"])


def started(kind=DiagonalMixture, **options):
    model = kind(2, 12, dtype=torch.float64, **options)
    model.assign({"means": torch.stack([X[::2].mean(0), X[1::2].mean(0)])})
    return model


def lbfgs(model, x=X):
    """The least loss that torch's own optimizer finds from the model's values."""
    model = copy.deepcopy(model)
    free = [value for value in model.parameters() if value.requires_grad]
    optimizer = torch.optim.LBFGS(free, max_iter=300, tolerance_change=1e-11, line_search_fn="strong_wolfe")
    optimizer.step(lambda: (optimizer.zero_grad(), loss := model.loss(x), loss.backward())[1])
    return model.loss(x).item()


class Standardized(DiagonalMixture):
    def penalty(self):
        return 50 * (self.means**2 / self.variances).sum()


class Added(DiagonalMixture):
    def penalty(self):
        return super().penalty() + 50 * (self.means**2 / self.variances).sum()


class Doubled(DiagonalMixture):
    def penalty(self):
        return 2 * super().penalty()


class Squared(DiagonalMixture):
    def penalty(self):
        return super().penalty() ** 2


class OwnLoss(DiagonalMixture):
    def loss(self, x):
        return super().loss(x) + 40 * self.means.square().sum() - 30 * self.weights[0].log()


class Coupling(P.Penalty):
    def forward(self, means, departures):
        return self.strength * (means - departures).square().sum()


def registered(name, penalty):
    model = started()
    model.register_penalty(name, penalty)
    return model


class Tanh(nn.Module):
    def forward(self, x):
        return x.tanh()

    def right_inverse(self, x):
        return x.clamp(-0.9, 0.9).atanh()


def parametrized():
    return parametrize.register_parametrization(started(mean_penalty=P.Ridge(9.0)), "means", Tanh())


def frozen(name):
    model = started(mean_penalty=P.Ridge(9.0), covariance_penalty=P.Ridge(2.0))
    model.assign({"logits": torch.tensor([0.5, 0.0]), "departures": torch.tensor(0.3)})
    getattr(model, name).requires_grad_(False)
    return model


class Heavy(DiagonalMixture):
    def components(self):
        return D.Independent(D.StudentT(3.0, self.means, self.variances.sqrt()), 1)


class HeavyByRows(DiagonalMixture):
    def joint_log_prob(self, x, parameters=None):
        return Heavy.components(self).log_prob(x[..., None, :]) + self.weights.log()


class HeavyByChunks(DiagonalMixture):
    def density(self, parameters):
        cells = D.StudentT(3.0, parameters["means"][:, None], (parameters["departures"][:, None] / 2).exp())
        return lambda chunk: cells.log_prob(chunk.x).sum(-1) + parameters["logits"].log_softmax(-1)[:, None]


SMOOTH = {
    "override": lambda: started(Standardized),
    "override that drops L1": lambda: started(Standardized, mean_penalty=30.0),
    "override that adds": lambda: started(Added, covariance_penalty=P.Ridge(20.0)),
    "override that squares": lambda: started(Squared, mean_penalty=P.Ridge(3.0)),
    "loss": lambda: started(OwnLoss),
    "logits": lambda: registered("logits", P.Ridge(30.0)),
    "coupled": lambda: registered(("means", "departures"), Coupling(20.0)),
    "stacked": lambda: registered(("means", "departures"), P.Ridge(20.0)),
    "parametrized": parametrized,
    "frozen departures": lambda: frozen("departures"),
    "frozen logits": lambda: frozen("logits"),
    "components": lambda: started(Heavy),
    "joint_log_prob": lambda: started(HeavyByRows),
    "density": lambda: started(HeavyByChunks),
}


@both_solvers
@pytest.mark.parametrize("name", SMOOTH)
@general_steps
def test_solvers_minimize_loss_itself(name, solver):
    model = SMOOTH[name]()
    fixed = [(value, value.clone()) for value in model.parameters() if not value.requires_grad]
    expected, result = lbfgs(model), fit_mixture(model, X, solver=solver, tol=1e-10)
    assert result.converged
    assert result.history.diff().min() > -1e-9
    assert model.loss(X).item() == pytest.approx(expected, abs=1e-3)
    assert result.history[-1].item() == pytest.approx(-model.loss(X).item(), abs=1e-8)
    assert all(torch.equal(*pair) for pair in fixed)


@pytest.mark.parametrize("name", SMOOTH)
def test_the_programs_log_joint_is_minus_loss(name):
    offsets = []
    for scale in (1.0, 0.5):
        model = SMOOTH[name]()
        free = {key: value for key, value in stored_parameters(model).items() if value.requires_grad}
        model.assign({key: scale * (value + torch.linspace(0, 1, value.shape[-1])) for key, value in free.items()})
        program = model.program(improper="allow")
        trace = poutine.trace(poutine.condition(program, data=program.start())).get_trace(X)
        offsets.append((trace.log_prob_sum() + model.loss(X)).item())
        assert len(program.start()) == len(free)
    assert offsets[0] == pytest.approx(offsets[1], abs=1e-8)


class WrittenOut(DiagonalMixture):
    def penalty(self):
        return super().penalty() + 10 * self.means.abs().sum()


@both_solvers
@pytest.mark.parametrize("kind", [Doubled, WrittenOut])
@general_steps
def test_an_l1_in_an_override_is_still_thresholded(kind, solver):
    doubled, plain = started(kind, mean_penalty=10.0), started(mean_penalty=20.0)
    fit_mixture(doubled, X, solver=solver, tol=1e-11), fit_mixture(plain, X, tol=1e-11)
    assert torch.equal(doubled.means == 0, plain.means == 0)
    assert (plain.means == 0).any()
    torch.testing.assert_close(doubled.means, plain.means, atol=1e-4, rtol=0)


def test_a_training_loop_is_told_of_a_penalty_that_its_groups_lack():
    model = started(Added, covariance_penalty=P.Ridge(20.0))
    with pytest.warns(UserWarning, match="split_groups"):
        model.parameter_groups()
    expected, (groups, remainder) = lbfgs(model), model.split_groups()
    optimizer = ProximalSGD(groups, lr=3e-3)
    for _ in range(200):
        optimizer.zero_grad()
        (remainder() - model.log_prob(X).sum()).backward()
        optimizer.step()
    assert model.loss(X).item() == pytest.approx(expected, abs=0.01)


def test_the_factor_model_follows_an_override_too():
    class Shrunk(FactorModel):
        def penalty(self):
            return self.n_samples / 2 * 0.4 * self.spectrum.sum()

    own, built_in = Shrunk.from_data(X, 0.8), FactorModel.from_data(X, 0.8, 0.4)
    fit_factor_model(own), fit_factor_model(built_in)
    torch.testing.assert_close(own.eigenvalues, built_in.eigenvalues, atol=1e-4, rtol=0)


def test_shortcuts_last_as_long_as_they_hold():
    class Renamed(DiagonalMixture):
        pass

    class Logged(DiagonalMixture, keeps_shortcuts=True):
        def density(self, parameters):
            return super().density(parameters)

    class Mixin:
        components = Heavy.components

    class Mixed(Mixin, DiagonalMixture):
        pass

    class Grandchild(Mixed):
        pass

    assert [type(family_of(started(kind))) for kind in (Renamed, Logged)] == [DiagonalFamily] * 2
    for kind in (Heavy, Mixed, Grandchild, HeavyByRows, HeavyByChunks):
        model = started(kind)
        expected = stats.t.logpdf(X[:3, None], 3, model.means.detach()).sum(2) + np.log(0.5)
        assert type(family_of(model)) is Family
        np.testing.assert_allclose(model.joint_log_prob(X[:3]).detach(), expected, rtol=1e-6)
        np.testing.assert_allclose(model.density(model.current())(model.chunk(X[:3])).detach().T, expected, rtol=1e-6)
    assert stats.kurtosis(started(Heavy).sample(3000, torch.Generator().manual_seed(0))[0][:, 0]) > 2
    with pytest.raises(NotImplementedError, match="not components"):
        started(HeavyByRows).sample(3)


def test_em_goes_through_a_subclasses_own_accumulator():
    calls = []

    class Counted(DiagonalMixture):
        def accumulator(self, parameters):
            calls.append(1)
            return super().accumulator(parameters)

    assert fit_mixture(started(Counted), X).n_iter + 1 == len(calls)


@general_steps
def test_a_poisson_density_on_a_gaussian_class_sees_the_counts_unshifted():
    class Counts(DiagonalMixture):
        def components(self):
            return D.Independent(D.Poisson(self.means.exp()), 1)

    fit, plain = fitted(Counts), fitted(strengths={"log_rates": 0})
    assert fit.objective_ == pytest.approx(plain.objective_, abs=1e-3)
    assert fit.bic(COUNTS) == pytest.approx(plain.bic(COUNTS), abs=1e-2)


@general_steps
def test_em_moves_a_model_whose_clusters_rule_some_rows_out():
    class Sided(DiagonalMixture):
        def joint_log_prob(self, x, parameters=None):
            wrong_side = torch.stack([x[..., 5] < -1, x[..., 5] > 1], -1)
            return super().joint_log_prob(x, parameters).masked_fill(wrong_side, -torch.inf)

    model = started(Sided)
    expected = lbfgs(model)
    assert fit_mixture(model, X, tol=1e-10).converged
    assert model.loss(X).item() == pytest.approx(expected, abs=1e-3)


def test_a_pyro_sample_is_drawn_once_and_keeps_its_prior():
    model = started(mean_penalty=1.0, covariance_penalty=1.0)
    to_pyro_module_(model)
    prior = pyro.distributions.Normal(torch.zeros(2, 12).double(), 1.0).to_event(2)
    model.means = PyroSample(prior)
    for call in (model, model.log_prob, lambda x: model.distribution().log_prob(x)):
        with pyro.get_param_store().scope():
            trace = poutine.trace(call).get_trace(X)
        plain = started().with_values({"means": trace.nodes["means"]["value"]})
        torch.testing.assert_close(trace.nodes["_RETURN"]["value"], plain.log_prob(X))
    site = poutine.trace(model.program()).get_trace(X).nodes["means"]
    torch.testing.assert_close(site["fn"].log_prob(site["value"]), prior.log_prob(site["value"]))
    with pytest.raises(ValueError, match="means is a PyroSample"):
        fit_mixture(model, X)


def shipped():
    models = {kind: module(kind, 2, 12, mean_penalty=1.0, covariance_penalty=1.0) for kind in KINDS}
    others = {"student": started(StudentMixture, mean_penalty=1.0), "poisson": PoissonMixture(2, 12).double()}
    return models | others | {"spectrum": FactorModel.from_data(X, 0.5, 0.1)}


@pytest.mark.parametrize("name", shipped())
def test_per_row_gradients_and_compiled_graphs_give_the_eager_values(name, monkeypatch):
    # Compiling turns this off once per process, and Pyro can have turned it on again since.
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    model, x = shipped()[name], X[:3].abs().round()
    values = dict(model.named_parameters())
    by_row = torch.vmap(torch.func.grad(lambda at, row: torch.func.functional_call(model, at, row)), (None, 0))(
        values, x
    )
    for key, value in values.items():
        eager = torch.stack([torch.autograd.grad(model(row), value)[0] for row in x])
        torch.testing.assert_close(by_row[key], eager)
    torch.compiler.reset()
    for function in (model, model.loss):
        torch.testing.assert_close(torch.compile(function, fullgraph=True, backend="aot_eager")(x), function(x))


@every_kind
def test_the_gaussian_shortcuts_agree_with_their_components(kind):
    model = module(kind, 3, 12)
    torch.testing.assert_close(model.joint_log_prob(X), BaseMixture.joint_log_prob(model, X))
    torch.testing.assert_close(model.moments(), BaseMixture.moments(model))


def broken(**methods):
    return type("Broken", (PoissonMixture,), methods)


def cached(self, k, p):
    PoissonMixture.__init__(self, k, p)
    self.rates = self.log_rates.exp()


def own_logits(self, k, p):
    PoissonMixture.__init__(self, k, p)
    self.logits = nn.Parameter(torch.zeros(k, p))


def unregistered(self, k, p):
    PoissonMixture.__init__(self, k, p)
    self.sparsity = P.L1(2.0)


def with_lambda(self, k, p):
    PoissonMixture.__init__(self, k, p)
    self.level = nn.Parameter(torch.zeros(()))
    self.shift = lambda: self.level


BROKEN = [
    (BaseMixture, "must define components"),
    (
        broken(components=lambda self: D.Poisson(self.log_rates.exp())),
        r"components\(\) must have batch shape.*Independ",
    ),
    (broken(components=lambda self: D.Independent(D.Poisson(self.log_rates.T.exp()), 1)), r"\(K,\) = \(3,\)"),
    (broken(components=lambda self: self.log_rates), r"components\(\) must return a torch Distribution"),
    (broken(components=lambda self: D.Independent(D.Poisson(self.log_rates.detach().exp()), 1)), "No gradient"),
    (broken(components=lambda self: D.Independent(D.Poisson(self.log_rates), 1)), r"components\(\).*finite"),
    (broken(penalty=lambda self: self.log_rates.abs()), r"penalty\(\) must return a finite scalar"),
    (broken(log_prob=lambda self, x: PoissonMixture.log_prob(self, x) / 2), "log_prob must be the mixture"),
    (broken(loss=lambda self, x: PoissonMixture.loss(self, x) / 90), "loss must be"),
    (broken(__init__=cached), "__init__ keeps a value"),
    (broken(__init__=lambda self, k, p: nn.Module.__init__(self)), r"must call super\(\).__init__"),
    (
        broken(
            __init__=with_lambda,
            components=lambda self: D.Independent(D.Poisson((self.log_rates + self.shift()).exp()), 1),
        ),
        "other than through self",
    ),
    (broken(__init__=unregistered), "nothing applies"),
    (broken(__init__=own_logits), "another name"),
    (lambda k, p: PoissonMixture(2, p), "was asked for"),
    (lambda k, p: nn.Linear(k, p), "must return a subclass of"),
    (PoissonMixture(3, 12), "class, or a function"),
]


@pytest.mark.parametrize(("factory", "message"), BROKEN, ids=[message for _, message in BROKEN])
def test_a_broken_contract_is_named(factory, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        fitted(factory)
    with pytest.raises(AssertionError, match=message):
        tc.testing.check_mixture(factory, COUNTS, n_components=3)


def test_register_penalty_checks_its_arguments():
    model = PoissonMixture(2, 3)
    with pytest.raises(ValueError, match="register_penalty.*log_rates"):
        model.register_penalty("rates", P.L1())
    with pytest.raises(TypeError, match="2 tensors"):
        model.register_penalty(("logits", "log_rates"), P.L1())


class LowRank(BaseMixture):
    def __init__(self, k, p):
        super().__init__(k, p)
        self.scores, self.decoder = nn.Parameter(torch.randn(k, 2)), nn.Linear(2, p)

    def components(self):
        return D.Independent(D.Normal(self.decoder(self.scores), 1.0), 1)


def test_support_is_read_from_the_density_where_no_parameter_is_by_cluster_and_feature():
    model = LowRank(3, 5)
    model.assign({"decoder.weight": torch.tensor([1.0, 0, 0, 1, 0])[:, None]})
    assert model.support().tolist() == [True, False, False, True, False]
