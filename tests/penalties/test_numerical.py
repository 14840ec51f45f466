"""The map that is worked out from `forward`, against exact maps."""

import pytest
import torch
import torch.nn.functional as F
from sklearn.exceptions import ConvergenceWarning

from examples.new_penalty import LogSum, LogSumWithoutProx
from tests.densities import COUNTS, PoissonMixture, fitted
from tests.helpers import mixture
from tests.own_penalties import Given, Jumps, Nuclear, hidden_size, run_of_features
from torchclust import penalties as P
from torchclust.inference import fit_mixture
from torchclust.models import DiagonalMixture
from torchclust.penalties.batch import PenaltyBatch
from torchclust.penalties.numerical import map as numerical
from torchclust.testing import check_penalty

GROUPS, WEIGHTS = torch.arange(8) // 4, torch.linspace(1, 0.2, 8, dtype=torch.float64)
MEMBERS, JUMPS = F.one_hot(GROUPS).double(), torch.eye(8).diff(dim=0)


class Shifted(P.Penalty):
    def forward(self, x):
        return self.strength * (x - 0.3).abs().sum()

    def prox(self, x, step):
        return P.L1(self.strength).prox(x - 0.3, step) + 0.3


WRITTEN = {
    "a kink off zero": (lambda x: hidden_size(x - 0.3).sum(), Shifted()),
    "not convex": (lambda x: LogSumWithoutProx(3.0)(x), LogSum(3.0)),
    "abs": (lambda x: abs(x[:, 1:] - x[:, :-1]).sum(), P.TotalVariation()),
    "relu": (lambda x: (F.relu(x.diff()) - x.diff().clamp(max=0)).sum(), P.TotalVariation()),
    "maximum": (lambda x: (x[0].maximum(x[1]) - torch.min(x[0], x[1])).sum(), P.PairwiseFusion()),
    "range": (lambda x: (x.max(0).values - x.amin(dim=0)).sum(), P.PairwiseFusion()),
    "l1_loss": (lambda x: F.l1_loss(x[0], x[1], reduction="sum"), P.PairwiseFusion()),
    "pdist": (lambda x: F.pdist(x, p=1).sum(), P.PairwiseFusion()),
    "cdist": (lambda x: torch.cdist(x, x, p=1).sum() / 2, P.PairwiseFusion()),
    "a float32 matrix": (lambda x: torch.linalg.norm((x @ JUMPS.T).flatten(), ord=1), P.TotalVariation()),
    "norm": (lambda x: 2**0.5 * x.norm(dim=0).sum(), P.GroupLasso()),
    "hypot": (lambda x: 2**0.5 * torch.hypot(*x).sum(), P.GroupLasso()),
    "root of a mean": (lambda x: 2 * ((x**2).mean(0) + 1e-24).sqrt().sum(), P.GroupLasso()),
    "root of a slice": (lambda x: (4 * (x * x).view(2, 2, 4).sum(-1)).pow(0.5).sum(), P.GroupLasso(1, GROUPS)),
    "root of a product": (lambda x: 2 * (x.square() @ MEMBERS).sqrt().sum(), P.GroupLasso(1, GROUPS)),
    "index_add": (lambda x: 2 * x.new_zeros(2, 2).index_add(1, GROUPS, x * x).sqrt().sum(), P.GroupLasso(1, GROUPS)),
    "3-norm": (lambda x: 2 ** (2 / 3) * torch.linalg.vector_norm(x, 3, dim=0).sum(), P.CAP(q=3)),
    "largest size": (lambda x: x.abs().amax(0).sum(), P.LInfinity()),
    "topk": (lambda x: x.abs().topk(2).values.sum(), P.SortedL1(1, [1, 1] + [0] * 6)),
    "sort": (lambda x: (x.abs().sort().values.flip(-1) @ WEIGHTS).sum(), P.SortedL1(1, WEIGHTS)),
    "nuclear": (lambda x: torch.linalg.matrix_norm(x, "nuc"), Nuclear()),
    "a built-in": (lambda x: P.L1()(x.diff()), P.TotalVariation()),
    "a branch": (lambda x: x.diff().abs().sum() if x.sum() < 1e9 else x.sum(), P.TotalVariation()),
    "smooth": (lambda x: x.diff().square().sum() / 2, P.GraphLaplacian()),
}


def problems():
    generator = torch.Generator().manual_seed(0)
    x, noise = torch.randn(2, 2, 2, 8, generator=generator, dtype=torch.float64)
    return x, (noise / 2).exp()


def compare(own, exact, strengths=None):
    x, step = problems()
    own, exact = PenaltyBatch(own, strengths), PenaltyBatch(exact, strengths)
    found, expected = own.prox(x, step), exact.prox(x, step)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
    assert torch.equal(found == 0, expected.abs() < 1e-9)


@pytest.mark.parametrize("name", WRITTEN)
def test_known_operations_need_no_cutting_planes(name, monkeypatch):
    monkeypatch.setattr(numerical, "MOST_CUT_COORDINATES", 0)
    function, exact = WRITTEN[name]
    compare(Given(1.0, function), exact)


def test_hidden_kinks_are_solved_by_cutting_planes():
    hidden = Given(0.7, lambda x: hidden_size(x.diff()).sum())
    compare(hidden + P.L1(0.3), P.TotalVariation(0.7) + P.L1(0.3), torch.tensor([0.5, 1.5], dtype=torch.float64))


@pytest.mark.parametrize("partner", [P.L1(0.3), P.GroupLasso(0.4), P.PairwiseFusion(0.3) + P.Ridge(), Nuclear(0.5)])
def test_a_sum_with_terms_that_have_a_map(partner):
    compare(Jumps(0.5) + partner, P.TotalVariation(0.5) + partner, torch.tensor([0.0, 1.5], dtype=torch.float64))


def test_an_input_of_zeros_is_solved():
    x, step = problems()
    x[0] = 0
    assert not PenaltyBatch(Jumps() + P.L1(0.2)).prox(x, step)[0].any()


@pytest.mark.parametrize(("solver", "dtype"), [("em", "float32"), ("proximal", "float64")])
def test_total_variation_from_forward_alone_reaches_the_optimum(solver, dtype):
    x = run_of_features(seed=1).astype(dtype)
    own, exact = (
        mixture(mean_penalty=each + P.L1(5.0), solver=solver, n_init=2).fit(x)
        for each in (Jumps(10), P.TotalVariation(10))
    )
    assert own.converged_ and own.objective_ == pytest.approx(exact.objective_, abs=5e-3)
    assert own.support_.tolist() == exact.support_.tolist() and own.support_[5:12].all() and own.support_.sum() < 9
    assert own.bic(x) == pytest.approx(exact.bic(x), abs=0.1)


def test_a_coupled_penalty_with_kinks_reaches_the_same_one_on_a_single_parameter():
    class Halves(PoissonMixture):
        def __init__(self, k, p):
            super().__init__(k, p)
            self.register_penalty("log_rates", None)
            self.other = torch.nn.Parameter(torch.zeros(k, p))
            self.register_penalty(("log_rates", "other"), Given(30.0, lambda both: P.PairwiseFusion()(both.sum(0))))

        def components(self):
            return torch.distributions.Independent(torch.distributions.Poisson((self.log_rates + self.other).exp()), 1)

    own = fitted(Halves, COUNTS, solver="proximal", n_init=1)
    assert own.converged_
    assert own.objective_ == pytest.approx(fitted(n_init=1, strengths={"log_rates": 30.0}).objective_, abs=0.01)


@pytest.mark.parametrize("solver", ["em", "proximal"])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: (x != 0).sum() + 0 * x.sum(), "gradient of Given does not describe it"),
        (lambda x: x.detach().abs().sum() + x.square().sum(), "gradient of Given does not describe it"),
        (lambda x: hidden_size(x.diff()).sum(), r"Give it a prox\(x, step\)"),
    ],
)
def test_a_penalty_that_cannot_be_solved_is_named_and_not_called_converged(function, message, solver, monkeypatch):
    monkeypatch.setattr(numerical, "MOST_CUT_COORDINATES", 0)
    with pytest.warns(ConvergenceWarning, match=message):
        fit = mixture("tied_diag", mean_penalty=Given(10.0, function), solver=solver, n_init=1, max_iter=12)
        assert not fit.fit(run_of_features(p=12)).converged_


def count(x):
    return (x != 0).sum() + 0 * x.sum()


def test_a_module_and_the_contract_check_name_it_too():
    x, model = torch.from_numpy(run_of_features(p=12)).float(), DiagonalMixture(2, 12, mean_penalty=Given(1.0, count))
    model.assign({"means": x[:2]})
    with pytest.warns(RuntimeWarning, match="Give it a prox"):
        assert fit_mixture(model, x).reason == "stalled"
    with pytest.raises(AssertionError, match="Give it a prox"):
        check_penalty(Given(1.0, count))
