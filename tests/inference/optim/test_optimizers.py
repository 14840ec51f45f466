import io

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso

from tests.helpers import blobs, module, standardized
from tests.own_penalties import Given
from torchclust.inference import AcceleratedProximalGradient, ProximalAdam, ProximalSGD
from torchclust.penalties import L1

RNG = np.random.default_rng(0)
X = torch.from_numpy(RNG.normal(size=(60, 10)) * np.linspace(0.5, 2, 10))
Y = X[:, :3].sum(1) + 0.3 * torch.from_numpy(RNG.normal(size=60))
OPTIMIZERS = [
    (ProximalSGD, {"lr": 0.2, "momentum": 0.8}),
    (ProximalAdam, {"lr": 0.05}),
    (AcceleratedProximalGradient, {}),
]


def lasso(kind, options):
    layer = torch.nn.Linear(10, 1, dtype=torch.float64)
    for value in layer.parameters():
        value.data.zero_()
    optimizer = kind([{"params": [layer.weight], "penalty": L1(0.1)}, {"params": [layer.bias]}], **options)

    def closure():
        optimizer.zero_grad()
        loss = (layer(X)[:, 0] - Y).square().mean() / 2
        loss.backward()
        return loss

    return layer, optimizer, closure


@pytest.mark.parametrize(("kind", "options"), OPTIMIZERS)
def test_a_linear_layer_reaches_scikit_learns_lasso(kind, options):
    layer, optimizer, closure = lasso(kind, options)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 200, 0.5)
    for _ in range(400):
        optimizer.step(closure)
        scheduler.step()
    expected = Lasso(0.1, tol=1e-12).fit(X.numpy(), Y.numpy()).coef_
    np.testing.assert_allclose(layer.weight[0].detach(), expected, atol=1e-5)
    np.testing.assert_array_equal(layer.weight[0] == 0, expected == 0)


@pytest.mark.parametrize(("kind", "options"), OPTIMIZERS)
def test_a_checkpoint_resumes_exactly(kind, options):
    first, second, buffer = lasso(kind, options), lasso(kind, options), io.BytesIO()
    for _ in range(4):
        first[1].step(first[2])
    torch.save([part.state_dict() for part in first[:2]], buffer)
    for part, state in zip(second, torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)):
        part.load_state_dict(state)
    for _, optimizer, closure in (first, second) * 3:
        optimizer.step(closure)
    assert torch.equal(first[0].weight, second[0].weight)


@pytest.mark.parametrize("kind", [ProximalSGD, ProximalAdam])
def test_precisions_stay_positive_definite_at_a_reckless_rate(kind):
    model, x = module("full", covariance_penalty=1.0), standardized(blobs(40, 4)[0])
    optimizer = kind(model.parameter_groups()[2:], lr=5.0)
    for _ in range(20):
        optimizer.zero_grad()
        (-model.log_prob(x).sum()).backward()
        optimizer.step()
        assert torch.equal(model.precisions, model.precisions.mT)
        assert torch.linalg.eigvalsh(model.precisions).min() > 0


@pytest.mark.parametrize("sparse", [False, True])
def test_adam_leaves_an_embedding_that_no_batch_has_used(sparse):
    table = torch.nn.Embedding.from_pretrained(X[:4].clone(), freeze=False, sparse=sparse)
    optimizer = ProximalAdam(table.parameters(), lr=0.1, penalty=L1(0.1))
    for _ in range(60):
        optimizer.zero_grad()
        table(torch.tensor([0, 2])).square().sum().backward()
        optimizer.step()
    assert torch.equal(table.weight[1::2], X[1:4:2]) and table.weight[::2].abs().max() < 0.1


@pytest.mark.parametrize(("kind", "options"), OPTIMIZERS)
@pytest.mark.parametrize("penalty", [L1(0.5), L1(0.2) + L1(0.3), Given(0.5, lambda x: x.abs().sum())], ids=str)
def test_a_scalar_that_joins_in_mid_run_reaches_its_optimum(kind, options, penalty):
    first, scalar = torch.zeros(2, requires_grad=True), torch.tensor(3.0, requires_grad=True)
    optimizer = kind([first], **options)

    def closure():
        optimizer.zero_grad()
        loss = ((first - 1).square().sum() + (scalar - 2).square()) / 2
        loss.backward()
        return loss

    for step in range(150):
        if step == 5:
            optimizer.add_param_group({"params": [scalar], "penalty": penalty})
        optimizer.step(closure)
    assert [*first.tolist(), scalar.item()] == pytest.approx([1, 1, 1.5], abs=2e-3)


def test_a_stochastic_optimizer_says_when_it_falls_back_on_gradients():
    value = torch.ones(3, requires_grad=True)
    optimizer = ProximalSGD([value], 0.1, penalty=Given(1.0, lambda x: x.detach().abs().sum() + x.sum()))
    value.grad = torch.zeros(3)
    with pytest.warns(RuntimeWarning, match="differentiated from now on"):
        optimizer.step()
    optimizer.step()
    torch.testing.assert_close(value.detach(), torch.full((3,), 0.8))
