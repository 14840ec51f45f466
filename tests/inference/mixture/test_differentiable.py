import numpy as np
import pytest
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import nn

from tests.densities import COUNTS, LABELS, PoissonMixture
from tests.helpers import blobs, general_steps, module, standardized
from tests.own_penalties import Given, Jumps, hidden_size
from torchclust import penalties as P
from torchclust.inference import differentiable_fit
from torchclust.models import DiagonalMixture, FactorMixture

X, HELD_OUT = (standardized(blobs(80, 8, gap=2.5, seed=seed)[0]) for seed in (0, 1))
DIRECTION = torch.from_numpy(np.random.default_rng(0).normal(size=X.shape))


class ThroughNumpy(P.L1):
    def prox(self, x, step):
        return torch.from_numpy(super().prox(x, step).detach().numpy())


class ForgetsStrength(P.L1):
    def prox(self, x, step):
        return P.L1.prox(self.detached(), x, step)


def started(kind, penalty, **options):
    if kind == "factor":
        model = FactorMixture(2, 8, 1, mean_penalty=penalty, dtype=X.dtype, **options)
    else:
        model = module(kind, 2, 8, mean_penalty=penalty, covariance_penalty=2.0)
    model.assign({"means": torch.stack([X[::2].mean(0), X[1::2].mean(0)])})
    return model


def check_gradients(score, x, direction):
    x, strength = x.clone().requires_grad_(), x.new_tensor(3.0).requires_grad_()
    by_x, by_strength = torch.autograd.grad(score(x, strength), [x, strength])
    with torch.no_grad():
        along_x = (score(x + 1e-4 * direction, 3.0) - score(x - 1e-4 * direction, 3.0)) / 2e-4
        along_strength = (score(x, 3.0001) - score(x, 2.9999)) / 2e-4
    assert abs(along_strength) > 1e-4
    torch.testing.assert_close([(by_x * direction).sum(), by_strength], [along_x, along_strength], rtol=1e-3, atol=0)


PENALTIES = {"l1": P.L1, "ridge": P.Ridge, "groups": lambda s: P.GroupLasso(s, [0, 0, 0, 1, 1, 2, 2, 2])}
OTHERS = {
    "weights": lambda s: P.L1(1.0, s * torch.linspace(0.5, 2, 8, dtype=X.dtype)),
    "fused lasso": lambda s: P.TotalVariation(s) + P.L1(2.0),
    "sorted": P.SortedL1,
    "no prox": lambda s: Jumps(s) + P.L1(2.0),
    "a kink that moves": lambda s: Given(8.0, lambda z: (z - s / 30).abs().sum()),
    "numpy": ThroughNumpy,
    "a detached strength": ForgetsStrength,
}


@pytest.mark.parametrize(
    ("kind", "name"),
    [*((kind, name) for kind in ("diag", "factor") for name in PENALTIES), ("tied", "l1")]
    + [("tied_diag", name) for name in OTHERS],
)
def test_gradients_match_finite_differences(kind, name):
    def score(x, strength):
        model = started(kind, (PENALTIES | OTHERS)[name](strength))
        return model.with_values(differentiable_fit(model, x)).log_prob(HELD_OUT).sum()

    check_gradients(score, X, DIRECTION)


def test_a_model_of_ones_own_whose_override_weighs_the_penalty():
    class Weighed(PoissonMixture):
        def penalty(self):
            return self.factor * super().penalty()

    counts = torch.from_numpy(COUNTS)

    def score(_, factor):
        model = Weighed(3, 12).double()
        model.factor = factor / 2
        model.assign({"log_rates": torch.stack([counts[k == LABELS].mean(0).log() for k in range(3)])})
        return differentiable_fit(model, counts)["log_rates"].square().sum() + 0 * _.sum()

    check_gradients(score, counts, 0 * counts)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@general_steps
def test_the_model_is_unchanged_and_frozen_values_and_dtypes_are_kept(dtype):
    model = started("diag", P.L1(nn.Parameter(torch.tensor(8.0)))).to(dtype)
    model.departures.requires_grad_(False)
    before = {name: value.clone() for name, value in model.state_dict().items()}
    with torch.autocast("cpu", torch.bfloat16):
        fitted = differentiable_fit(model, X.to(dtype))
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert {value.dtype for value in fitted.values()} == {dtype} and (fitted["means"] == 0).any()
    assert torch.equal(fitted["departures"], model.departures)
    fitted["means"].abs().sum().backward()
    assert model.mean_penalty.strength.grad < 0 and model.means.grad is None
    with torch.inference_mode():
        torch.testing.assert_close(differentiable_fit(model, X.to(dtype))["means"], fitted["means"].detach())


def test_what_is_kept_for_the_backward_pass_does_not_grow_with_the_steps():
    kept = []
    for start in (0.3, 1.0):
        model, x = started("tied_diag", 1.0), X.clone().requires_grad_()
        model.assign({"means": start * model.means})
        nodes, seen = [differentiable_fit(model, x)["means"].grad_fn], set()
        while nodes:
            if (node := nodes.pop()) is not None and node not in seen:
                seen.add(node)
                nodes += [parent for parent, _ in node.next_functions]
        kept.append(len(seen))
    assert kept[0] == kept[1] < 500


def at_the_threshold():
    model = DiagonalMixture(1, 8, mean_penalty=P.L1(80 * 0.25), dtype=X.dtype)
    model.departures.requires_grad_(False)
    return differentiable_fit(model, X + torch.linspace(0.25, 1, 8))


def from_a_saddle():
    # The clusters differ, but only along a feature that splits the rows symmetrically and hides the real groups.
    x = torch.tensor([[a, b] for a in (-3.0, 3.0) for b in (-1.2, 1.2)], dtype=X.dtype).repeat(10, 1)
    model = DiagonalMixture(2, 2, shared=True, dtype=X.dtype)
    model.departures.requires_grad_(False)
    model.assign({"means": torch.tensor([[0, -1.0], [0, 1.0]])})
    return differentiable_fit(model, x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: differentiable_fit(started("diag", 3.0), X, max_iter=1), "'max_iter'"),
        (lambda: differentiable_fit(DiagonalMixture(2, 8), X), "clusters are identical"),
        (at_the_threshold, "entering or leaving the support"),
        (from_a_saddle, "saddle"),
        (lambda: differentiable_fit(started("diag", Given(8.0, lambda z: hidden_size(z).sum())), X), "Give it a prox"),
    ],
)
@general_steps
def test_a_fit_without_a_derivative_says_so(call, message):
    with pytest.warns(ConvergenceWarning, match=message):
        call()


def test_a_loss_on_loadings_that_can_rotate_says_so():
    x = torch.from_numpy(np.random.default_rng(0).normal(size=(200, 10)))
    x = (x[:, :8] + x[:, 8:] @ torch.stack([torch.ones(8), torch.linspace(-2, 2, 8)]).double()).requires_grad_()
    fitted = differentiable_fit(FactorMixture(1, 8, 2, dtype=x.dtype), x)
    with pytest.warns(RuntimeWarning, match="rotated"):
        fitted["loadings"][0].sum().backward()
