import copy
import io
import pickle

import pytest
import torch

from tests.helpers import blobs, every_kind, general_steps, module, standardized
from torchclust import penalties as P
from torchclust.inference import AcceleratedProximalGradient, MinibatchLoss, ProximalAdam, ProximalSGD, fit_mixture
from torchclust.models import DiagonalMixture

X = standardized(blobs(600, 12, gap=2.5, shared=0)[0])


def started(kind=DiagonalMixture, x=X, **options):
    model = kind(2, 12, **({"mean_penalty": 60.0, "covariance_penalty": 50.0, "dtype": x.dtype} | options))
    model.assign({"means": torch.stack([x[::2].mean(0), x[1::2].mean(0)])})
    return model


def train(loss, optimizer, epochs=range(15), anchored=True, x=X):
    for epoch in epochs:
        batches = x[torch.randperm(len(x), generator=torch.Generator().manual_seed(epoch))].split(50)
        if anchored:
            loss.anchor(batches)
        for batch in batches:
            optimizer.zero_grad()
            loss(batch).backward()
            optimizer.step()
    return loss.model


def gradients(value, model):
    return torch.autograd.grad(value, [each for each in model.parameters() if each.requires_grad])


@every_kind
def test_the_batches_average_to_the_loss_per_row_and_its_gradient(kind):
    model = module(kind, 2, 12, mean_penalty=3.0)
    found, expected = sum(map(MinibatchLoss(model, 600), X.split(100))) / 6, model.loss(X) / 600
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(gradients(found, model), gradients(expected, model))


@every_kind
def test_at_the_anchor_any_batch_has_the_gradient_of_all_rows(kind):
    model = module(kind, 2, 12, mean_penalty=3.0)
    loss, expected = MinibatchLoss(model, 600), model.loss(X) / 600
    torch.testing.assert_close(loss.anchor([(batch, "a label") for batch in X.split(70)]), expected.detach())
    torch.testing.assert_close(gradients(loss(X[:3]), model), gradients(expected, model))


class Tilted(DiagonalMixture):
    def penalty(self):
        return 0.8 * super().penalty() + 100 * (self.logits[0] - self.logits[1] - 1).square()


@pytest.mark.parametrize(
    ("kind", "options", "optimizer", "lr"),
    [
        (DiagonalMixture, {}, ProximalAdam, 0.04),
        (DiagonalMixture, {}, ProximalSGD, 0.3),
        (DiagonalMixture, {"mean_penalty": P.GroupLasso(60.0)}, ProximalAdam, 0.04),
        (Tilted, {}, ProximalSGD, 0.3),
    ],
)
@general_steps
def test_training_reaches_the_objective_and_the_zeros_of_em(kind, options, optimizer, lr):
    expected, loss = started(kind, **options), MinibatchLoss(started(kind, **options), 600)
    fit_mixture(expected, X, tol=1e-11)
    found = train(loss, loss.make_optimizer(optimizer, lr=lr))
    assert found.loss(X).item() == pytest.approx(expected.loss(X).item(), rel=1e-6)
    assert loss(X).item() == pytest.approx(found.loss(X).item() / 600)
    assert found.support().tolist() == expected.support().tolist() == [True] * 3 + [False] * 9


def test_without_an_anchor_noise_keeps_other_features_in():
    loss = MinibatchLoss(started(), 600)
    assert train(loss, loss.make_optimizer(ProximalSGD, lr=0.01), range(3), anchored=False).support()[3:].any()


def test_frozen_parameters_stay_and_other_ones_are_trained():
    encoder, loss = torch.nn.Linear(12, 12).double(), MinibatchLoss(started(), 600)
    loss.model.logits.requires_grad_(False)
    optimizer, before = loss.make_optimizer(others=encoder.parameters()), encoder.weight.clone()
    loss(encoder(X)).backward()
    optimizer.step()
    assert not torch.equal(encoder.weight, before)
    assert not train(loss, optimizer, range(1)).logits.any()
    with pytest.raises(ValueError, match="rows that stay fixed"):
        loss(encoder(X))


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("kind", [ProximalAdam, ProximalSGD])
def test_a_checkpoint_within_an_anchor_resumes_exactly(kind, dtype):
    first, second = (MinibatchLoss(started().to(dtype), 600) for _ in range(2))
    optimizer, resumed = first.make_optimizer(kind, lr=0.01), second.make_optimizer(kind, lr=0.5)
    train(first, optimizer, range(2))
    torch.save([first.state_dict(), optimizer.state_dict()], file := io.BytesIO())
    for part, state in zip((second, resumed), torch.load(io.BytesIO(file.getvalue()), weights_only=True)):
        part.load_state_dict(state)
    pickled = pickle.loads(pickle.dumps((first, optimizer)))
    expected = train(first, optimizer, range(2, 4), anchored=False).current()
    for pair in ((second, resumed), pickled):
        torch.testing.assert_close(train(*pair, range(2, 4), anchored=False).current(), expected, rtol=0, atol=0)


def test_steps_below_the_rounding_of_bfloat16_add_up():
    value = torch.nn.Parameter(torch.ones(1, dtype=torch.bfloat16))
    optimizer, value.grad = ProximalSGD([value], lr=1e-3, penalty=P.L1(1.0)), torch.ones_like(value)
    for _ in range(250):
        optimizer.step()
    assert value.item() == 0.5
    value.data.fill_(2)
    optimizer.step()
    assert value.item() == 2
    with pytest.warns(UserWarning, match="half precision"):
        AcceleratedProximalGradient([value])


def test_the_scaler_skips_a_step_that_overflows_and_the_penalty_with_it():
    loss, scaler = MinibatchLoss(started(x=X.float()), 600), torch.amp.GradScaler("cpu", 2.0**127)
    optimizer, before = loss.make_optimizer(), copy.deepcopy(loss.model.current())
    scaler.scale(100 * loss(X[:5])).backward()
    scaler.step(optimizer)
    torch.testing.assert_close(loss.model.current(), before, rtol=0, atol=0)


@pytest.mark.parametrize("kind", [ProximalSGD, AcceleratedProximalGradient])
def test_penalty_scale_multiplies_the_penalty(kind):
    value = torch.nn.Parameter(torch.zeros(2, dtype=torch.float64))
    optimizer = kind([{"params": [value], "penalty": P.L1(10.0), "penalty_scale": 0.1}], lr=0.5)

    def closure():
        optimizer.zero_grad()
        (loss := (value - torch.tensor([3, 0.5])).square().sum() / 2).backward()
        return loss

    for _ in range(40):
        optimizer.step(closure)
    assert value.tolist() == pytest.approx([2, 0])


def test_a_saved_optimizer_without_a_penalty_scale_goes_on():
    optimizer = ProximalSGD([value := torch.nn.Parameter(torch.ones(1))], lr=0.25, penalty=P.L1(1.0))
    state, value.grad = optimizer.state_dict(), torch.zeros(1)
    del state["param_groups"][0]["penalty_scale"]
    optimizer.load_state_dict(state)
    optimizer.step()
    assert value.item() == 0.75


@pytest.mark.filterwarnings("ignore:The .grad attribute|Graph break")  # An anchor breaks the graph.
def test_the_loss_compiles():
    loss = MinibatchLoss(started(), 600)
    loss.make_optimizer()
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(gradients(compiled(X), loss), gradients(loss(X), loss))
    loss.anchor([X])
    compiled = torch.compile(loss, backend="aot_eager")
    torch.testing.assert_close(gradients(compiled(X[:5]), loss), gradients(loss(X), loss))


def test_an_optimizer_that_would_count_the_penalty_twice_is_flagged():
    model = started()
    optimizer = ProximalAdam(model.parameter_groups())
    with pytest.warns(UserWarning, match="count twice.*make_optimizer"):
        train(MinibatchLoss(model, 600), optimizer, range(1))


class WithEntropy(DiagonalMixture):
    def loss(self, x):
        return super().loss(x) + self.responsibilities(x).square().sum()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda loss: loss.anchor(X[:300].split(50)), "saw 300 rows.*distributed=True"),
        (lambda loss: loss.anchor(X), r"an \(m, p\) tensor"),
        (lambda loss: torch.inference_mode()(loss.anchor)([X]), "inference mode"),
        (lambda loss: loss(X[:0]), "a row at least"),
        (lambda loss: loss({"x": X}), "dictionary of 'x'.*Yield"),
        (lambda loss: loss.make_optimizer(torch.optim.Adam), r"parameters\(\)"),
        (lambda loss: loss.make_optimizer(AcceleratedProximalGradient), "line search"),
        (lambda loss: MinibatchLoss(loss.model, 0), "n_samples"),
        (lambda loss: MinibatchLoss(torch.nn.Linear(2, 2), 5), "BaseMixture"),
        (lambda loss: MinibatchLoss(started(WithEntropy), 600)(X), "loss"),
    ],
)
def test_misuse_is_refused(call, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        call(MinibatchLoss(started(), 600))
