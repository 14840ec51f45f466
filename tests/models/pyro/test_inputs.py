"""Programs and distributions with inputs, their moments, and the modes in which Pyro is run."""

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import JitTrace_ELBO, Trace_ELBO, TraceEnum_ELBO
from pyro.infer.autoguide import AutoDelta, init_to_value

import torchclust as tc
from tests.densities import OFFSET, UNEVEN, DepthMixture, Gated
from tests.helpers import KINDS, blobs, mixture, module
from torchclust.models import FactorModel, ModelDistribution
from torchclust.models.randomness import seeded_globally

X, INPUT = torch.from_numpy(UNEVEN), torch.from_numpy(OFFSET)


def with_inputs(kind):
    with seeded_globally(0, X.device):
        model = kind(3, 12).double()
        model.assign({name: torch.randn_like(value) / 2 for name, value in model.current().items()})
    return model, dict.fromkeys(model.input_names(), INPUT)


def elbo(kind, program, *arguments, **options):
    with pyro.get_param_store().scope():
        guide = AutoDelta(poutine.block(program, hide=["cluster"]), init_loc_fn=init_to_value(values=program.start()))
        guide(*arguments, **options)
        return kind.loss(program, guide, *arguments, **options)


@pytest.mark.parametrize("kind", [DepthMixture, Gated])
def test_the_log_joint_is_minus_the_loss_with_clusters_summed_out_or_enumerated(kind):
    model, given = with_inputs(kind)
    expected = model.loss(X, given).item() - np.log(2) * (kind is DepthMixture)  # The simplex has an area of a half.
    assert elbo(Trace_ELBO(), model.program(improper="allow"), X, given=given) == pytest.approx(expected)
    for particles in ({}, {"num_particles": 2, "vectorize_particles": True}):
        program = model.program(improper="allow", enumerate=True, given=given)
        assert elbo(TraceEnum_ELBO(max_plate_nesting=1, **particles), program, X) == pytest.approx(expected)


def test_a_subsample_takes_its_own_inputs():
    model, given = with_inputs(DepthMixture)
    program = model.program(subsample_size=7)
    trace = poutine.trace(program).get_trace(X, given=given)
    rows, site = trace.nodes["rows"]["value"], trace.nodes["obs"]
    own = model.with_values({"logits": trace.nodes["weights"]["value"].log()})
    torch.testing.assert_close(site["fn"].log_prob(site["value"]), own.log_prob(X, given)[rows])
    with pytest.raises(ValueError, match="needs the input 'offset'"):
        poutine.trace(program).get_trace(X)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("name", ["diag", "inputs"])
def test_a_program_can_be_traced(name):
    model, given = with_inputs(DepthMixture) if name == "inputs" else (module(name, 2, 12), None)
    program = model.program(improper="allow", given=given)
    assert elbo(JitTrace_ELBO(ignore_jit_warnings=True), program, X) == pytest.approx(elbo(Trace_ELBO(), program, X))


def test_a_posterior_runs_in_inference_mode():
    options = {"n_steps": 10, "n_draws": 10, "given": {"offset": OFFSET}}
    estimator = tc.PenalizedMixture(DepthMixture, 3, n_init=1, random_state=0)
    expected = estimator.fit(X, given={"offset": OFFSET}).posterior(X, **options).membership
    with torch.inference_mode():
        options["given"] = {"offset": INPUT.clone()}
        found = estimator.fit(X.clone(), given=options["given"]).posterior(X.clone(), **options).membership
    np.testing.assert_allclose(found, expected)


def distributions():
    found = {kind: module(kind).distribution() for kind in KINDS} | {
        "spectrum": FactorModel.from_data(X[:, :4], 9.0).distribution()
    }
    for kind in (DepthMixture, Gated):
        model, given = with_inputs(kind)
        found[kind.__name__] = model.distribution({name: value[:3] for name, value in given.items()})
    model = module("diag")
    means = torch.stack([model.means, 2 * model.means])[:, None]
    return found | {"conditioned": ModelDistribution(model, {"means": means}, torch.tensor([0, 1, 1]))}


@pytest.mark.parametrize("name", distributions())
def test_a_distributions_moments_are_those_of_its_draws(name):
    own = distributions()[name]
    with seeded_globally(0, X.device):
        draws = own.sample((3000,))
    assert own.mean.shape == own.variance.shape == draws.shape[1:]
    assert ((draws.mean(0) - own.mean) / own.stddev).abs().max() < 0.08
    torch.testing.assert_close(draws.var(0), own.variance, rtol=0.2, atol=0)


def test_relevance_warns_of_clusters_that_were_cut_from_noise():
    options = {"priors": {"means": tc.models.Horseshoe()}, "n_steps": 30, "n_draws": 30}
    noise, real = np.random.default_rng(0).normal(size=(60, 40)), blobs()[0]
    with pytest.warns(UserWarning, match="came from the same data"):
        mixture("tied_diag", mean_penalty=1.0).fit(noise).posterior(noise, **options).relevance()
    assert mixture("tied_diag").fit(real).posterior(real, **options).relevance()["probability"].max() > 0.9
