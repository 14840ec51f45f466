"""What a fit says that it ran, and the warnings for fast paths that are lost."""

import warnings

import numpy as np
import pytest
import torch
from torch import distributions as D

import torchclust as tc
from tests import densities
from tests.helpers import blobs, mixture, standardized
from torchclust import penalties as P
from torchclust.inference import SlowPathWarning, fit_mixture
from torchclust.models import DiagonalMixture

X, LABELS = blobs()
Z = standardized(X)


def wrapped_l1(**declared):
    class Logged(P.L1, **declared):
        def forward(self, x):
            return super().forward(x)

    return mixture(mean_penalty=Logged(3.0), init=LABELS)


def wrapped_model(**declared):
    class Logged(DiagonalMixture, **declared):
        def components(self):
            return super().components()

    return tc.PenalizedMixture(lambda k, p: Logged(k, p, mean_penalty=3.0), init=LABELS)


@pytest.mark.parametrize(
    ("make", "fast", "slow"),
    [(wrapped_l1, "means: Logged, its own", "numerical"), (wrapped_model, "closed form", "proximal Newton")],
)
def test_a_subclass_that_only_calls_its_parent_is_told_how_to_keep_the_fast_path(make, fast, slow):
    with pytest.warns(SlowPathWarning, match=r"class Logged\(..., keeps_shortcuts=True\)") as caught:
        silent = make().fit(Z)
    assert [each.filename for each in caught] == [__file__]
    kept, declined = make(keeps_shortcuts=True).fit(Z), make(keeps_shortcuts=False).fit(Z)
    assert slow in silent.plan_ and "lost: " in silent.plan_
    assert fast in kept.plan_ and slow not in kept.plan_
    assert slow in declined.plan_ and "lost" not in declined.plan_
    assert [silent.objective_, declined.objective_] == pytest.approx([kept.objective_] * 2, rel=1e-5)


def test_a_search_warns_once_and_has_its_winners_plan(tmp_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        search = tc.MixtureSearch((1, 2), model=wrapped_model().factory, strengths={"means": [3, 1]}, n_init=2).fit(Z)
    assert [each.category for each in caught].count(SlowPathWarning) == 1
    assert search.plan_ == search.best_estimator_.plan_ and "redefines the density" in search.plan_
    tc.save(fit := mixture().fit(X), tmp_path / "fit")
    assert tc.load(tmp_path / "fit").plan_ == fit.plan_ and "M-step: closed form" in fit.plan_
    assert "k-means" in fit.plan_ and "k-means" not in mixture(init=LABELS).fit(X).plan_


def test_a_closed_form_that_does_not_hold_names_the_cause():
    model = DiagonalMixture(2, 8).double()
    model.assign({"means": Z[:2]})
    model.departures.requires_grad_(False)
    with pytest.warns(SlowPathWarning, match="'departures' is frozen"):
        fit_mixture(model, Z)
    assert fit_mixture(model, Z, solver="proximal").converged  # It has no M-step to lose.


class Plain(tc.models.BaseMixture):
    def __init__(self, n_components, n_features):
        super().__init__(n_components, n_features)
        self.centers = torch.nn.Parameter(torch.zeros(n_components, n_features))
        self.scales = torch.nn.Parameter(torch.ones(n_features))  # A long step makes them negative.
        self.register_penalty("centers", 2.0)

    def components(self):
        return D.Independent(D.Normal(self.centers, self.scales), 1)


class Branching(Plain):
    def components(self):
        assert self.centers.abs().max() < 1e6
        return super().components()


@pytest.mark.parametrize("solver", ["em", "proximal"])
def test_a_density_that_cannot_be_mapped_is_looped_over_with_the_same_result(solver):
    settings = {"solver": solver, "init": "random", "n_init": 4, "random_state": 0}
    mapped = tc.PenalizedMixture(Plain, **settings).fit(Z / 50)
    with pytest.warns(SlowPathWarning, match="torch.vmap cannot run the density of Branching"):
        looped = tc.PenalizedMixture(Branching, **settings).fit(Z / 50)
    assert "batch: vectorized" in mapped.plan_ and "batch: a loop" in looped.plan_
    np.testing.assert_allclose(mapped.history_, looped.history_, rtol=1e-9)


@pytest.mark.parametrize("kind", densities.DATA)
def test_torchs_own_distributions_are_mapped(kind):
    fit = tc.PenalizedMixture(kind, 3, init=densities.LABELS, tol=1.0).fit(densities.DATA[kind])
    assert "batch: vectorized" in fit.plan_
