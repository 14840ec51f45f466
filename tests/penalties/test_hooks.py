"""Arithmetic on penalties, learnable strengths, and the optional hooks."""

import copy

import numpy as np
import pytest
import torch
from sklearn.base import clone
from torch import nn

import torchclust as tc
from examples.new_penalty import LogSumWithoutProx
from tests.densities import fitted
from tests.helpers import blobs, mixture, module, noisy, standardized
from tests.own_penalties import Given, Jumps, Nuclear, run_of_features
from torchclust import penalties as P
from torchclust.inference import ProximalSGD, fit_mixture
from torchclust.testing import check_penalty

X = torch.tensor([[1.0, -2.0, 0.5, 3.0], [0.0, 4.0, 0.5, -1.0]], dtype=torch.float64)


@pytest.mark.parametrize("penalty", [P.L1(0.3), P.SCAD(0.4), P.L1(0.2) + P.Ridge(), Nuclear(0.3)], ids=str)
def test_a_multiple_scales_the_value_and_the_step(penalty):
    for doubled in (2 * penalty, penalty * 2.0, np.float64(2) * penalty, sum([penalty, penalty])):
        torch.testing.assert_close(doubled(X), 2 * penalty(X))
        torch.testing.assert_close(doubled.prox(X, 0.5), penalty.prox(X, 1.0))
    with pytest.raises(ValueError, match="not negative"):
        -1 * penalty


def test_a_scalar_step_gives_the_optimum_under_every_solver():
    check_penalty(Nuclear(0.5))
    check_penalty(Nuclear(0.5) + P.L1(0.1), (2, 3), n_trials=1)
    x = run_of_features(p=14)
    by_value = Given(20.0, lambda z: torch.linalg.svdvals(z).sum())
    pairs = [(Nuclear(20.0), "em"), (Nuclear(20.0), "proximal"), (by_value, "em")]
    first, *others = (mixture(mean_penalty=each, solver=solver, n_init=1).fit(x).objective_ for each, solver in pairs)
    assert others == pytest.approx([first] * 2, abs=1e-3)


def learnable():
    root = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    weights, strength = nn.Parameter(torch.full((4,), 4.0, dtype=torch.float64)), nn.Parameter(root.detach() ** 2)
    return [
        (P.L1(root**2), root),
        (P.L1(1.0, root.square().expand(4)), root),
        (P.L1(1.0, weights), weights),
        (P.L1(strength), strength),
        (P.Sum(P.L1(4.0), strength=root / 2) + P.L1(0.0), root),
    ]


@pytest.mark.parametrize("place", range(5))
def test_gradients_reach_a_strength_and_a_solver_says_that_it_holds_it(place):
    (penalty, leaf), (x, _) = learnable()[place], blobs(40, 4)
    model = module("diag", mean_penalty=penalty)
    assert torch.autograd.grad(model.loss(standardized(x)), leaf)[0].min() > 0
    assert copy.deepcopy(model).penalty() == model.penalty()
    expected = mixture(mean_penalty=4.0, n_init=1).fit(x).objective_
    for call in (
        lambda: clone(mixture(mean_penalty=penalty, n_init=1)).fit(x).objective_ == pytest.approx(expected),
        lambda: fit_mixture(model, standardized(x), solver="proximal").converged,
        lambda: ProximalSGD([model.means], penalty=penalty),
        model.parameter_groups,
    ):
        with pytest.warns(UserWarning, match="holds them fixed.*differentiable_fit"):
            assert call()
    assert leaf.grad is None


def test_the_general_solver_and_the_search_hold_a_computed_strength_too():
    log_strength = nn.Parameter(torch.tensor(3.0))

    def factory(k, p):
        return tc.models.StudentMixture(k, p, mean_penalty=P.L1(log_strength.exp() / 10))

    with pytest.warns(UserWarning, match="holds them fixed"):
        assert fitted(factory, blobs()[0], 2, n_init=1).converged_
    with pytest.warns(UserWarning, match="a search holds them fixed"):
        tc.MixtureSearch(2, mean_penalty=P.L1(log_strength), mean_strengths=[2.0], covariance_penalty=0).fit(blobs()[0])


def test_a_copy_at_another_strength_has_one_strength():
    penalty = P.L1(nn.Parameter(torch.tensor(2.0)))
    fixed = penalty.with_strength(3.0)
    assert (fixed.strength, list(fixed.parameters()), list(penalty.state_dict())) == (3.0, [], ["strength"])
    again = fixed.with_strength(own := nn.Parameter(torch.tensor(5.0)))
    assert again.strength is own and [id(each) for each in again.parameters()] == [id(own)] and fixed.strength == 3.0


def test_a_strength_that_training_has_made_negative_is_refused():
    model = module("diag", mean_penalty=P.L1(nn.Parameter(torch.tensor(2.0))))
    model.mean_penalty.strength.data.neg_()
    with pytest.raises(ValueError, match="Learn its logarithm"):
        tc.inference.differentiable_fit(model, X)
    with pytest.raises(ValueError, match="one number"):
        P.L1(torch.ones(3))


class Heavy(P.Penalty):
    degrees_of_freedom = 4  # A setting that has the hook's name.

    def forward(self, x):
        return self.strength * (x.square() / self.degrees_of_freedom).log1p().sum()


MEANS = torch.tensor([[1.0, 1.0, 1.0, 0.0, 2.0], [-1.0, -1.0, 3.0, 0.0, 2.0]], dtype=torch.float64)


@pytest.mark.parametrize(
    ("penalty", "count"),
    [
        (P.L1(), 7),
        (Heavy() + P.L1(), 7),
        (LogSumWithoutProx(), 7),
        (P.TotalVariation(), 4),
        (2 * P.L1() + P.TotalVariation(), 4),
        (P.TotalVariation(1.0, [(0, 2)]), 6),
        (Jumps() + P.L1(), 4),
        (P.SortedL1(), 3),
        (Nuclear(), 10),
    ],
    ids=str,
)
def test_fused_values_count_once_in_any_model(penalty, count):
    gaussian = module("tied_diag", 2, 5, mean_penalty=penalty)
    student = tc.models.StudentMixture(2, 5, mean_penalty=penalty, dtype=torch.float64)
    for model in (gaussian, student):
        model.assign({"means": 0 * MEANS})
        without = model.degrees_of_freedom(model.current())
        model.assign({"means": MEANS})
        assert model.degrees_of_freedom(model.current()) - without == count


@pytest.mark.parametrize("penalty", [P.L1(3.0) + P.PairwiseFusion(3.0), Given(3.0, lambda x: x.abs().sum())], ids=str)
def test_no_edge_is_rounding_error_and_shared_edges_count_once(penalty):
    x = run_of_features()[:, 3:11]
    fit = mixture("full", mean_penalty=0, covariance_penalty=penalty, n_init=1).fit(x)
    assert len(fit.edges()) and fit.edges()["partial_correlation"].abs().min() > 1e-4
    values = fit.module_.precisions.detach().triu().numpy()
    assert fit._degrees_of_freedom() == 1 + 16 + len(np.unique(values[values != 0]))


@noisy
def test_a_default_grid_starts_at_the_penaltys_largest_strength():
    class Capped(P.L1):
        def largest_strength(self, x, step):
            return 7.0

    x = run_of_features(p=14)
    search = tc.MixtureSearch(2, covariance_type="tied_diag", mean_penalty=Capped(), criterion="cv", n_init=1).fit(x)
    assert search.results_["mean_strength"].max() == 7.0
    own, exact = (
        tc.regularization_path(mixture("tied_diag", mean_penalty=each, n_init=1), x, strengths=2).strengths
        for each in (Jumps(), P.TotalVariation())
    )
    assert own[0] == pytest.approx(exact[0], rel=0.05)


@noisy
def test_a_loaded_model_keeps_its_bic_or_asks_for_the_penaltys_class(tmp_path):
    x = run_of_features(p=14)
    for penalty in (Jumps(10.0), Nuclear(20.0)):
        fit = mixture("tied_diag", mean_penalty=penalty, n_init=1).fit(x)
        tc.save(fit, path := tmp_path / type(penalty).__name__)
        assert tc.load(path, penalties=[type(penalty)]).bic(x) == fit.bic(x)
        if not penalty.has_prox:
            assert tc.load(path).bic(x) == fit.bic(x)
    with pytest.raises(ValueError, match=r"penalties=\[Nuclear\]"):
        tc.load(path).bic(x)


@noisy
@pytest.mark.parametrize("penalty", [LogSumWithoutProx(0.5), Heavy()], ids=str)
def test_values_that_are_only_close_still_count_apart_once_loaded(penalty, tmp_path):
    x = run_of_features(p=3000)
    fit = mixture("tied_diag", mean_penalty=penalty, n_init=1).fit(x)
    tc.save(fit, tmp_path / "m")
    assert tc.load(tmp_path / "m").bic(x) == fit.bic(x)


class Early(P.L1):
    def largest_strength(self, x, step):
        return 0.01


class Generous(P.L1):
    def degrees_of_freedom(self, x):
        return x.numel() + 1


def test_the_contract_check_tries_the_hooks():
    for wrong, message in ((Early(), "beyond largest_strength"), (Generous(), "degrees_of_freedom")):
        with pytest.raises(AssertionError, match=message):
            check_penalty(wrong)
