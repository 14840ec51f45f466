"""Autocast, half-precision modules and reduced products, on data wide enough for them to matter."""

import copy
import threading

import numpy as np
import pytest
import torch

import torchclust as tc
from tests.helpers import every_kind, mixture, module, training_habits
from tests.new_process import output_of
from torchclust._precision import full_precision
from torchclust.inference import fit_mixture
from torchclust.models import DiagonalMixture


@pytest.fixture(scope="module")
def wide():
    """200 x 3000 rows, and a model whose clusters lie so close that most memberships are uncertain."""
    generator = torch.Generator().manual_seed(0)
    x, model = torch.randn(200, 3000, generator=generator), DiagonalMixture(2, 3000, mean_penalty=5.0)
    model.assign({"means": 0.02 * torch.randn(2, 3000, generator=generator)})
    return x, model


def test_autocast_leaves_memberships_and_gradients_as_they_are(wide):
    x, model = wide
    expected, (slope,) = model.responsibilities(x), torch.autograd.grad(model.loss(x), model.means)
    with torch.autocast("cpu", torch.bfloat16):
        found, loss = model.responsibilities(x), model.loss(x)
    assert (expected.amax(1) < 0.9).float().mean() > 0.5
    assert torch.equal(found, expected)
    assert torch.equal(torch.autograd.grad(loss, model.means)[0], slope)


def test_a_compiled_loss_is_exact_under_autocast(wide):
    x, model = wide
    with torch.autocast("cpu", torch.bfloat16):
        found = torch.compile(model.responsibilities, fullgraph=True, backend="aot_eager")(x)
    torch.testing.assert_close(found, model.responsibilities(x), atol=1e-3, rtol=0)


def test_a_wide_fit_under_training_habits_is_that_of_float32(wide):
    x = wide[0].clone()
    x[::2, :60] += 1
    expected = mixture().fit(x)
    with training_habits():
        found = mixture().fit(x)
        np.testing.assert_allclose(found.predict_proba(x), expected.predict_proba(x), atol=1e-6)
    assert found.n_iter_ == expected.n_iter_


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_half_precision_module_gives_the_memberships_of_float32(wide, dtype):
    x, model = wide
    halved = copy.deepcopy(model).to(dtype)
    found = halved.responsibilities(x.to(dtype))
    assert found.dtype == torch.float32
    assert (found - model.responsibilities(x)).abs().max() < 0.02
    assert halved.variance_floor.max() < 1e-3


@every_kind
def test_a_bfloat16_module_of_any_kind_has_gradients_and_fits(kind):
    x = torch.randn(80, 4, generator=torch.Generator().manual_seed(0))
    x[::2] += 3
    halved, x = module(kind, mean_penalty=0.5).bfloat16(), x.bfloat16()
    exact = copy.deepcopy(halved).float()
    halved.loss(x).backward(), exact.loss(x.float()).backward()
    torch.testing.assert_close(halved.means.grad, exact.means.grad.bfloat16(), rtol=0.02, atol=0.02)
    fit_mixture(halved, x), fit_mixture(exact, x.float())
    assert halved.means.dtype == torch.bfloat16
    assert halved.loss(x).item() == pytest.approx(exact.loss(x.float()).item(), rel=1e-3)


def test_the_settings_come_back_after_an_error():
    with training_habits(), pytest.raises(ValueError, match="NaN|missing"):
        tc.sigclust(np.full((10, 3), np.nan))


def test_a_call_that_ends_does_not_lower_the_precision_under_another_thread():
    entered, may_leave = threading.Event(), threading.Event()
    first = threading.Thread(target=full_precision(lambda: (entered.set(), may_leave.wait())))

    @full_precision
    def outlast():
        may_leave.set(), first.join()
        return torch.get_float32_matmul_precision()

    with training_habits():
        first.start(), entered.wait()
        assert outlast() == "highest"


SETTINGS_BY_BACKEND = """
import torch
from torchclust._precision import full_precision
read = lambda: torch.backends.cuda.matmul.fp32_precision
torch.backends.fp32_precision = "tf32"
print(full_precision(read)(), read())
torch.backends.fp32_precision = "ieee"
print(read())
torch.backends.cuda.matmul.fp32_precision = "tf32"
print(full_precision(read)(), read())
"""


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="this torch has one setting for all backends")
def test_settings_by_backend_come_back_and_go_on_inheriting():
    assert output_of(SETTINGS_BY_BACKEND).split() == ["ieee", "tf32", "ieee", "ieee", "tf32"]
