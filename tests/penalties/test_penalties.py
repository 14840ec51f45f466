import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize

from torchclust import penalties as P
from torchclust.penalties.batch import PenaltyBatch
from torchclust.penalties.restricted import Restricted
from torchclust.testing import check_penalty

GROUPS = ["a", "a", None, "a"]
BUILT_IN = [
    P.L1(0.8),
    P.L1(0.8, [0.0, 1.0, 2.0, 0.5]),
    P.AdaptiveL1(0.5, pilot=[1.0, 0.0, -2.0, 0.3]),
    P.Ridge(2.0),
    P.ElasticNet(1.5, 0.3),
    P.SCAD(0.7),
    P.SCAD(3.0, scale=5.0),
    P.MCP(0.9, 1.5),
    P.GroupLasso(0.6),
    P.GroupLasso(0.6, GROUPS),
    P.GroupLasso(0.4, {"x": [0, 3]}, across_clusters=True),
    P.CAP(0.6, GROUPS, q=1.2),
    P.CAP(0.6, GROUPS, q=6.0, across_clusters=True),
    P.LInfinity(1.5),
    P.LInfinity(1.5, GROUPS),
    P.PairwiseFusion(0.4),
    P.TotalVariation(0.5),
    P.TotalVariation(0.4, [(0, 1), (1, 2), (0, 2), (2, 3)], [1.0, 2.0, 0.0, 0.5]) + P.L1(0.2),
    P.SortedL1(1.0),
    P.SortedL1(0.7, [2.0, 1.0, 1.0, 0.0]),
    P.GraphLaplacian(2.0),
    P.GraphLaplacian(1.0, [(0, 3), (1, 3)]) + P.L1(0.3),
    P.Trace(0.5),
    P.Rank(0.5),
    P.L1(0.3) + P.GroupLasso(0.5),
    P.MCP(0.9) + P.Ridge(0.5),
    P.PairwiseFusion(0.3) + P.L1(0.4, [1.0, 2.0, 0.0, 1.0]),
    P.GroupLasso(0.3, [0, 0, 1, 1]) + P.GroupLasso(0.3, [0, 1, 1, 2]) + P.Ridge(0.2),
    Restricted(P.GroupLasso(0.5, [0, 0, 0, 1, 1]), torch.tensor([True, False, True, True, True])),
]


def draw(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


@pytest.mark.parametrize("penalty", BUILT_IN, ids=lambda penalty: type(penalty).__name__)
def test_every_built_in_keeps_the_contract(penalty):
    check_penalty(penalty, n_trials=3)


@pytest.mark.parametrize("penalty", BUILT_IN, ids=lambda penalty: type(penalty).__name__)
def test_a_batch_of_strengths_equals_its_members(penalty):
    x, step = draw(3, 3, 4), draw(3, 3, 4, seed=1).exp()
    strengths = torch.tensor([0.0, 0.4, 1.1], dtype=torch.float64)
    alone = [penalty.with_strength(s).prox(*one) for s, *one in zip(strengths.tolist(), x, step)]
    torch.testing.assert_close(PenaltyBatch(penalty, strengths).prox(x, step), torch.stack(alone))
    torch.testing.assert_close(alone[0], x[0])


class IgnoresStep(P.L1):
    def prox(self, x, step):
        return super().prox(x, 1.0)


class AveragesSteps(P.GroupLasso):
    def prox(self, x, step):
        return super().prox(x, torch.as_tensor(step, dtype=x.dtype).mean())


class NumberStepOnly(P.L1):
    def prox(self, x, step):
        return super().prox(x, float(step) if np.ndim(step) == 0 else step.item())


class Chained(P.Penalty):
    def forward(self, x):
        return self.strength * (P.L1()(x) + P.GroupLasso()(x))

    def prox(self, x, step):
        return P.L1(self.strength).prox(P.GroupLasso(self.strength).prox(x, step), step)


class Detached(P.Penalty):
    def forward(self, x):
        return self.strength * (x * x.detach()).sum()


class IgnoresStrength(P.Penalty):
    def forward(self, x):
        return x.square().sum()


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (IgnoresStep(), "a search finds"),
        (AveragesSteps(0.5), "a search finds"),
        (Chained(0.5), "a search finds"),
        (NumberStepOnly(), "a number or a tensor"),
        (Detached(), "finite differences"),
        (IgnoresStrength(), "self.strength"),
    ],
)
def test_the_check_catches_faults(wrong, message):
    with pytest.raises(AssertionError, match=message):
        check_penalty(wrong)


@pytest.mark.parametrize("seed", range(8))
def test_fusion_matches_its_dual_quadratic_program(seed):
    x, step = draw(5, 1, seed=seed), (1.5 * draw(5, 1, seed=seed + 50)).exp()
    pairs = np.array([np.eye(5)[a] - np.eye(5)[b] for a in range(5) for b in range(a)])

    def primal(u):
        return x.numpy()[:, 0] - step.numpy()[:, 0] * (pairs.T @ u)

    def dual(u):
        return (primal(u) ** 2 / step.numpy()[:, 0]).sum() / 2, -pairs @ primal(u)

    found = minimize(dual, np.zeros(10), jac=True, bounds=[(-0.15, 0.15)] * 10, tol=1e-15)
    np.testing.assert_allclose(P.PairwiseFusion(0.15).prox(x, step)[:, 0], primal(found.x), atol=1e-6)


def test_a_non_convex_sum_reaches_a_stationary_point():
    penalty = P.MCP(1.0, 1.5) + P.GroupLasso(0.2)
    x, step = 2 * draw(3, 30), 3.0
    z = penalty.prox(x, step)
    torch.testing.assert_close(penalty.prox(z + 0.01 * (x - z), 0.01 * step), z, atol=1e-7, rtol=0)
    assert (z == 0).any() and (z != 0).any()


def test_values_follow_their_formulas():
    x = torch.tensor([[3.0, 4.0, -1.0], [0.0, 0.0, 2.0]])
    assert P.GroupLasso(2.0, [0, 0, 1])(x) == pytest.approx(2 * (2**0.5 * 5 + 1 + 2))
    assert P.CAP(1.0, [0, 0, 1], q=3)(x) == pytest.approx(2 ** (2 / 3) * 91 ** (1 / 3) + 3)
    assert P.LInfinity(1.0)(x) == pytest.approx(9)
    assert P.PairwiseFusion(1.0)(x) == pytest.approx(10)
    assert P.SCAD(1.0)(torch.tensor([0.5, 2.0, 9.0])) == pytest.approx(0.5 + (14.8 - 5) / 5.4 + 4.7 / 2)
    assert P.MCP(1.0)(torch.tensor([1.0, 9.0])) == pytest.approx(1 - 1 / 6 + 1.5)


def test_groups_are_matched_by_name():
    x, names = draw(2, 3), ["a", "b", "c"]
    expected = P.GroupLasso(1.0, [0, 1, 0])(x)
    for groups in ({"g": ["c", "a"]}, pd.Series({"c": "g", "b": None, "a": "g"})):
        assert P.GroupLasso(1.0, groups).bind(names)(x) == expected
    with pytest.raises(ValueError, match="overlapping"):
        P.GroupLasso(1.0, {"g": ["a", "b"], "h": ["b"]})
    with pytest.raises(ValueError, match="'z', which the data lacks"):
        P.GroupLasso(1.0, {"g": ["z"]}).bind(names)
    with pytest.raises(ValueError, match="2 labels for 3 features"):
        P.GroupLasso(1.0, [0, 1])(x)


def test_a_new_value_does_not_inherit_the_old_map():
    class Doubled(P.L1):
        def forward(self, x):
            return 2 * super().forward(x)

    x = draw(2, 3, 4)
    assert not Doubled().has_prox
    torch.testing.assert_close(PenaltyBatch(Doubled()).value(x), 2 * x.abs().sum((1, 2)))


def test_code_that_branches_on_data_is_batched_by_a_loop():
    class Branching(P.Penalty):
        def forward(self, x):
            return self.strength * x.abs().sum() if x.sum() > 0 else x.square().sum()

    x = torch.tensor([[[1.0, 2.0]], [[-3.0, 1.0]]])
    assert PenaltyBatch(Branching(), torch.tensor([2.0, 5.0])).value(x).tolist() == [6.0, 10.0]


@pytest.mark.parametrize("strength", [-1.0, float("nan"), float("inf")])
def test_bad_strengths_raise(strength):
    with pytest.raises(ValueError, match="finite and not negative"):
        P.L1(strength)
