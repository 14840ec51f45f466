import copy

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Predictive, Trace_ELBO, TraceEnum_ELBO
from pyro.infer.autoguide import AutoDelta, AutoNormal

from examples.new_penalty import LogSum
from tests.densities import DATA, Gamma, fitted
from tests.helpers import blobs, every_kind, mixture, module, standardized
from tests.new_process import output_of
from torchclust import penalties as P
from torchclust.inference import fit_factor_model
from torchclust.models import FactorModel, Horseshoe
from torchclust.models.pyro.priors import makes_proper_prior
from torchclust.models.pyro.supports import PositiveDefinite

X = standardized(blobs(20, 4)[0])


@pytest.fixture(autouse=True)
def own_store():
    with pyro.get_param_store().scope():
        pyro.set_rng_seed(0)
        yield


def log_joint(program, *data):
    return poutine.trace(poutine.condition(program, data=program.start())).get_trace(*data).log_prob_sum()


@every_kind
@pytest.mark.parametrize(
    "penalty", [P.L1(2.0), LogSum(3.0), P.GroupLasso(1.0) + P.Ridge(1.0)], ids=["L1", "user", "sum"]
)
def test_log_joint_is_the_objective_plus_a_constant(kind, penalty):
    models = [module(kind, 3, seed=seed, mean_penalty=penalty, covariance_penalty=penalty) for seed in range(3)]
    offsets = [(log_joint(model.program(), X) + model.loss(X)).item() for model in models]
    np.testing.assert_allclose(offsets, np.log(2), atol=1e-9)  # The uniform density on three weights.


def test_the_factor_models_log_joint_and_map():
    model = FactorModel.from_data(X, 0.1, 0.05, correction=0)
    assert (log_joint(model.program(), X) + model.loss(X)).item() == pytest.approx(0, abs=1e-9)
    found = fit_map(model.program(), X, 500)["spectrum"]
    fit_factor_model(model)
    torch.testing.assert_close(model.to_eigenvalues(found)[:3], model.eigenvalues[:3], rtol=0.02, atol=0.005)


def fit_map(program, x, steps):
    guide = AutoDelta(program, init_loc_fn=pyro.infer.autoguide.init_to_value(values=program.start()))
    svi = SVI(
        program,
        guide,
        pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.01 ** (1 / steps)}),
        Trace_ELBO(max_plate_nesting=1),
    )
    for _ in range(steps):
        svi.step(x)
    return guide.median()


@every_kind
def test_map_by_svi_agrees_with_em(kind):
    x = blobs(100, 5)[0]
    fitted = mixture(kind, mean_penalty=2.0, covariance_penalty=2.0).fit(x).module_
    start = copy.deepcopy(fitted)
    start.assign({"means": 0.7 * fitted.means + 0.1, "logits": torch.tensor([0.3, 0.0])})
    found = fit_map(start.program(), standardized(x), 300)
    torch.testing.assert_close(found["means"], fitted.means.detach(), atol=0.02, rtol=0)
    torch.testing.assert_close(found["weights"], fitted.weights.detach(), atol=0.01, rtol=0)


@pytest.mark.parametrize("labels", [None, torch.tensor([0, 1, -1, -1] * 5)])
def test_enumeration_gives_the_summed_out_density(labels):
    model = module("diag", mean_penalty=1.0, covariance_penalty=1.0)
    program = model.program(enumerate=True)
    loss = TraceEnum_ELBO(max_plate_nesting=1).loss(
        poutine.condition(program, data=program.start()), lambda *_: None, X, labels
    )
    joint = model.joint_log_prob(X)
    rows = (
        joint.logsumexp(1) if labels is None else torch.where(labels >= 0, joint[range(20), labels], joint.logsumexp(1))
    )
    assert loss == pytest.approx((model.penalty() - rows.sum()).item())
    assert log_joint(model.program(), X, labels).item() == pytest.approx(-loss)


def test_subsampling_scales_the_rows_and_not_the_penalty():
    model, x = module("tied_diag", mean_penalty=5.0), X[:1].repeat(20, 1)
    torch.testing.assert_close(log_joint(model.program(subsample_size=4), x), -model.loss(x))


def test_a_prior_replaces_the_penalty():
    model = module("full", mean_penalty=5.0, covariance_penalty=1.0)
    wishart = dist.Wishart(torch.tensor(6.0).double(), torch.eye(4).double())
    priors = {
        "means": dist.Normal(0.0, 2.0),
        "precisions": wishart,
        "weights": dist.Dirichlet(torch.full((2,), 3.0).double()),
    }
    values = {"means": model.means, "precisions": model.precisions, "weights": model.weights}
    expected = model.log_prob(X).sum() + sum(priors[name].log_prob(value).sum() for name, value in values.items())
    torch.testing.assert_close(log_joint(model.program(priors=priors), X), expected)
    with pytest.raises(ValueError, match="Choose from weights"):
        model.program(priors={"mean": dist.Normal(0.0, 1.0)})


@pytest.mark.parametrize("priors", [None, {"means": Horseshoe()}])
def test_programs_work_with_vectorized_particles_and_predictive(priors):
    model = module("diag", mean_penalty=1.0, covariance_penalty=1.0)
    program = model.program(priors=priors)
    guide = AutoNormal(program, init_loc_fn=pyro.infer.autoguide.init_to_value(values=program.start()), init_scale=1e-6)
    losses = [Trace_ELBO(3, 1, vectorize_particles=together).loss(program, guide, X) for together in (False, True)]
    assert losses[0] == pytest.approx(losses[1], abs=15)  # They differ only by the noise of the guide's own density.
    draws = Predictive(program, guide=lambda **_: guide(X), num_samples=2, return_sites=["obs"])(n_rows=4000)["obs"]
    assert draws.shape == (2, 4000, 4)
    torch.testing.assert_close(draws.mean((0, 1)), (model.weights @ model.means).detach(), atol=0.08, rtol=0)


@pytest.mark.parametrize(
    ("penalty", "proper"),
    [(p, True) for p in (P.L1(0.1), P.Ridge(), P.GroupLasso(), P.LInfinity(), P.MCP() + P.Ridge(0.1), LogSum(2.0))]
    + [(p, False) for p in (None, P.SCAD(), P.MCP(), P.Rank(), P.PairwiseFusion(), P.L1(1, [1, 1, 0, 1]), LogSum(0.9))],
)
def test_improper_priors_are_caught(penalty, proper):
    model = module("tied_diag", mean_penalty=penalty)
    assert makes_proper_prior(penalty, model.means) == proper
    if not proper:
        with pytest.raises(ValueError, match="improper"):
            model.program()
        with pytest.warns(UserWarning, match="vague"):
            widened = model.program(improper="widen")
        torch.testing.assert_close(log_joint(widened, X), -model.loss(X) - model.means.square().sum() / 200)


def test_a_users_model_with_a_scalar_runs_under_pyros_own_tools():
    model, x = fitted(Gamma, n_init=1).module_, torch.from_numpy(DATA[Gamma])
    program = model.program()
    start = pyro.infer.autoguide.init_to_value(values=program.start())
    guide = AutoNormal(program, init_loc_fn=start, init_scale=1e-6)
    losses = [Trace_ELBO(3, 1, vectorize_particles=together).loss(program, guide, x) for together in (False, True)]
    assert losses[0] == pytest.approx(losses[1], abs=15)
    assert Predictive(program, guide=lambda **_: guide(x), num_samples=2)(n_rows=5)["obs"].shape == (2, 5, 12)
    enumerated = poutine.condition(model.program(enumerate=True), data=program.start())
    assert TraceEnum_ELBO(max_plate_nesting=1).loss(enumerated, lambda _: None, x) == pytest.approx(
        -log_joint(program, x).item()
    )
    chain = pyro.infer.MCMC(pyro.infer.NUTS(program, max_tree_depth=2, init_strategy=start), 3, 3, disable_progbar=True)
    chain.run(x)
    assert chain.get_samples()["log_shape"].shape == (3,)


def test_the_map_to_precisions_has_the_right_jacobian():
    transform, x = torch.distributions.biject_to(PositiveDefinite()), X[:2].flatten()[:6]
    jacobian = torch.autograd.functional.jacobian(lambda v: transform(v)[tuple(torch.tril_indices(3, 3))], x)
    torch.testing.assert_close(transform.log_abs_det_jacobian(x, transform(x)), jacobian.slogdet()[1])
    torch.testing.assert_close(transform.inv(transform(x)), x)


@pytest.mark.parametrize("name", ["models.pyro", "inference.bayes.sampling"])
def test_pyro_loads_on_a_torch_without_jit_script(name):
    code = (
        "import sys, torch, torch._dynamo; vars(torch.jit).pop('script', None); print('pyro' in sys.modules)\n"
        f"import torchclust.{name}, pyro.infer\n"
        "print(hasattr(torch.jit, 'script'))"
    )
    assert output_of(code).split() == ["False", "False"]
