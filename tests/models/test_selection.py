"""Selected features and free values under any layout of parameters, and fits that are degenerate."""

import numpy as np
import pytest
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import distributions as D
from torch import nn

import torchclust as tc
from tests.densities import COUNTS, fitted
from tests.helpers import blobs, mixture, same
from torchclust import penalties as P
from torchclust.models import BaseMixture

ORDER = [3, 0, 2, 1]
TABLE = torch.tensor([[1.0, 2, 3, 0], [1, 5, 3, 0], [1, 5, 3, 0], [1, 2, 3, 7]]).double()
"""Four clusters of four features, so that no shape gives an axis away. It has five distinct values that are not 0."""

LAYOUTS = {
    "plain": (lambda: [TABLE], lambda own: own[0]),
    "transposed": (lambda: [TABLE.T], lambda own: own[0].T),
    "flat": (lambda: [TABLE.flatten()], lambda own: own[0].view(4, 4)),
    "flat by feature": (lambda: [TABLE.T.flatten()], lambda own: own[0].view(4, 4).T),
    "halves": (lambda: TABLE.split(2, 1), lambda own: torch.cat(list(own), 1)),
    "by cluster": (TABLE.unbind, lambda own: torch.stack(list(own))),
    "by feature": (TABLE.T.unbind, lambda own: torch.stack(list(own), 1)),
    "permuted": (lambda: [TABLE[:, ORDER]], lambda own: own[0][:, np.argsort(ORDER)]),
    "with an unused one": (lambda: [TABLE, torch.arange(16.0).double().view(4, 4)], lambda own: own[0]),
}


class Row(D.Distribution):
    """It has nothing but a density. The last feature is read as a category, so that it has no derivative."""

    arg_constraints, support = {}, D.constraints.real_vector

    def __init__(self, values):
        self.first, self.second, self.last = values[:, :2], values[:, 2], values[:, 3]
        super().__init__(values.shape[:1], values.shape[1:], validate_args=False)

    def log_prob(self, x):
        normal = D.Normal(self.first, 1.0).log_prob(x[..., :2]).sum(-1) - (x[..., 2] - self.second).square() / 2
        return normal + nn.functional.logsigmoid(torch.where(x[..., 3] == 1, self.last, -self.last))


class Laid(BaseMixture):
    def __init__(self, layout, wrap):
        super().__init__(4, 4, dtype=torch.float64)
        self.stored, self.table, self.wrap = (
            nn.ParameterList(each.clone().contiguous() for each in LAYOUTS[layout][0]()),
            LAYOUTS[layout][1],
            wrap,
        )

    def components(self):
        return self.wrap(self.table(self.stored))


def cells(values):
    return D.Independent(D.Normal(values, 1.0), 1)


@pytest.mark.parametrize("wrap", [cells, Row])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_layout_changes_neither_the_support_nor_the_count(layout, wrap):
    model = Laid(layout, wrap)
    assert model.support().tolist() == [False, True, False, True]
    assert model.degrees_of_freedom(model.current()) == 3 + 5


@pytest.mark.parametrize("shape", [(4,), (1, 4)])
def test_a_baseline_adds_only_the_values_that_its_departures_do_not_repeat(shape):
    class Shifted(Laid):
        def components(self):
            return D.Independent(D.Normal(self.baseline + 2 * self.stored[0], self.log_scales.exp()), 1)

    model = Shifted("plain", None)
    model.baseline, model.log_scales = (nn.Parameter(torch.ones(shape).double()) for _ in range(2))
    assert model.degrees_of_freedom(model.current()) == 3 + (5 + 1) + 4  # Only the last feature has a departure of 0.


def test_importance_is_the_spread_of_the_means_or_else_of_the_deviations():
    between = TABLE.var(0, correction=0)
    torch.testing.assert_close(Laid("flat", cells).feature_importance(), (between / (between + 1)).sqrt())
    by_spread = Laid("transposed", lambda values: D.Independent(D.Normal(0.0, values + 1), 1)).feature_importance()
    assert (by_spread > 0.3).tolist() == [False, True, False, True]
    with pytest.warns(UserWarning, match="no finite moments and no draws"):
        assert Laid("plain", Row).feature_importance().tolist() == [0, 1, 0, 1]


def test_a_value_for_each_cluster_sets_every_feature_apart():
    assert Laid("plain", lambda values: D.Independent(D.Normal(values[:1], values[:, 1:2]), 1)).support().all()


def test_correlated_noise_is_not_selected_but_a_difference_in_correlation_is():
    shared = torch.eye(4).double() + 0.5
    assert Laid("flat", lambda own: D.MultivariateNormal(own, shared)).support().tolist() == [False, True, False, True]
    own = torch.eye(4).double().repeat(4, 1, 1)
    own[0, 0, 2] = own[0, 2, 0] = 0.5
    assert Laid("flat", lambda values: D.MultivariateNormal(values, own)).support().all()


class Tailed(Row):
    def log_prob(self, x):
        return -(x[..., :2] - self.first).square().sum(-1).add((x[..., 2] - self.second).square()).log1p()


@pytest.mark.parametrize(
    ("layout", "rule", "n_selected"), [("plain", "own parameters", 1), ("flat", "every feature", 3)]
)
def test_a_density_that_cannot_tell_says_so(layout, rule, n_selected):
    with pytest.warns(UserWarning, match=f"cannot be told from its density, since it couples them.*{rule}"):
        assert Laid(layout, Tailed).support().sum() == n_selected


class Halves(D.Distribution):
    """Real values and then counts, or zeros and ones. It claims real vectors."""

    arg_constraints, support = {}, D.constraints.real_vector

    def __init__(self, means, second):
        self.parts = D.Normal(means, 1.0), second
        super().__init__(means.shape[:1], (2 * means.shape[1],), validate_args=False)

    def log_prob(self, x):
        return sum(own.log_prob(half).sum(-1) for own, half in zip(self.parts, x.chunk(2, -1)))


class TwoKinds(BaseMixture):
    def __init__(self, n_components, n_features):
        super().__init__(n_components, n_features)
        for name in ("means", "logs"):
            setattr(self, name, nn.Parameter(torch.zeros(n_components, n_features // 2)))
            self.register_penalty(name, P.PairwiseFusion(14.0))

    def components(self):
        return Halves(self.means, D.Poisson(self.logs.exp()))


def two_kinds():
    rng, effects = np.random.default_rng(0), np.arange(80)[:, None] % 2 * (np.arange(10) < 2)
    return np.hstack([rng.normal(2 * effects), rng.poisson(4**effects)]), np.tile(effects[1] > 0, 2)


def test_a_search_over_two_kinds_of_column_selects_their_features():
    x, differs = two_kinds()
    search = tc.MixtureSearch(
        (1, 2, 3), model=TwoKinds, strengths={"means": [14], "logs": [14]}, n_init=2, random_state=0
    ).fit(x)
    assert (search.n_components_, search.support_.tolist()) == (2, differs.tolist())
    with pytest.warns(UserWarning, match="clusters are identical"):
        assert not fitted(TwoKinds, x, 2, strengths={"means": 1e3, "logs": 1e3}).support_.any()


def test_binary_columns_under_a_claim_of_real_vectors_are_no_spike():
    class Binary(TwoKinds):
        def components(self):
            return Halves(self.means, D.Bernoulli(logits=self.logs))

    x = two_kinds()[0]
    assert fitted(Binary, np.c_[x[:, :10], x[:, 10:] > 1], 2).converged_


class LowRank(BaseMixture):
    first = 0.0

    def __init__(self, n_components, n_features):
        super().__init__(n_components, n_features)
        self.means = nn.Parameter(torch.zeros(n_components, n_features))
        self.loadings = nn.Parameter(torch.full((n_features, 2), self.first))

    def components(self):
        return D.LowRankMultivariateNormal(self.means, self.loadings, torch.ones_like(self.means[0]))


def with_factors():
    rng = np.random.default_rng(0)
    return (
        rng.normal(size=(60, 2)) @ rng.normal(0, 2, (2, 8))
        + rng.normal(size=(60, 8))
        + 9 * (np.arange(60)[:, None] % 2)
    )


@pytest.mark.parametrize("first", [0.0, 0.1])
def test_loadings_that_start_at_zero_or_alike_leave_that_saddle(first):
    x = with_factors()
    fit = fitted(type("Alike", (LowRank,), {"first": first}), x, 2, init=np.arange(60) % 2)
    residuals = x - fit.means_[fit.labels_]
    expected = np.linalg.eigvalsh(residuals.T @ residuals / 60)[:-3:-1] - 1  # Tipping and Bishop (1999).
    np.testing.assert_allclose(torch.linalg.svdvals(fit.module_.loadings.detach()) ** 2, expected, rtol=0.02)


def test_a_saddle_that_nothing_would_leave_is_noticed():
    x, model = with_factors(), LowRank(2, 8).double()
    model.assign({"means": torch.from_numpy(x[:2])})
    with pytest.warns(ConvergenceWarning, match="loadings starts on a saddle"):
        tc.inference.fit_mixture(model, torch.from_numpy(x), max_iter=1)
    with pytest.raises(AssertionError, match="loadings starts on a saddle"):
        tc.testing.check_mixture(LowRank, x)


def test_every_estimator_warns_of_identical_clusters_with_or_without_a_penalty():
    x, labels = blobs(gap=8)
    twice, init = np.tile(x, (2, 1)), np.r_[labels, 2 * labels]
    with pytest.warns(UserWarning, match="clusters 1 and 2 are identical"):
        assert same(mixture("tied_diag", 3, mean_penalty=0, init=init).fit(twice).labels_[:60], labels)
    with pytest.warns(UserWarning, match="clusters are identical"):
        fitted(x=np.tile(COUNTS, (2, 1)), n_components=2, strengths={"log_rates": 0}, init=np.arange(180) // 90)
