"""Properties that hold for any input. The examples are fixed, so a run is repeatable."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import torchclust as tc
from tests.densities import PoissonMixture
from tests.helpers import KINDS, blobs, mixture, module, noisy
from torchclust import penalties as P
from torchclust.inference import fit_mixture

seeds, strengths = st.integers(0, 2**16), st.floats(0, 20)


def quickly(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)


def matrices(low, high):
    # Whole numbers make ties and zeros common, and proximal maps are hardest there.
    cells = st.floats(low, high) | st.integers(1 if low > 0 else -2, 2).map(float)
    return arrays(float, (3, 4), elements=cells).map(torch.from_numpy)


PENALTIES = [P.L1(), P.L1(1, [0, 1, 2, 3]), P.AdaptiveL1(pilot=[1, 2, 3, 4]), P.Ridge(), P.ElasticNet(), P.SCAD()]
PENALTIES += [P.MCP(), P.GroupLasso(1, [0, 0, 1, 1]), P.CAP(q=3), P.LInfinity(), P.PairwiseFusion(), P.Trace()]
PENALTIES += [P.Rank(), P.L1() + P.PairwiseFusion(), P.TotalVariation(), P.SortedL1(), P.GraphLaplacian()]
PENALTIES += [P.TotalVariation(1, [(0, 1), (1, 2), (0, 2)]) + P.L1()]
PENALTIES += [P.JointGraphical(1, 0.5), P.JointGraphical(1, 0.5, "group")]


def test_every_penalty_is_listed():
    assert {type(each).__name__ for each in PENALTIES} == set(P.__all__) - {"Penalty"}


@quickly(40)
@given(matrices(-10, 10), matrices(0.01, 10), strengths, seeds)
def test_no_point_beats_a_proximal_map(x, step, strength, seed):
    noise = torch.randn(12, 3, 4, generator=torch.Generator().manual_seed(seed), dtype=x.dtype)
    moves = torch.cat([torch.eye(12).view(12, 3, 4), noise, noise[:, :1].expand(-1, 3, -1)])
    for penalty in (each.with_strength(strength) for each in PENALTIES):
        z = penalty.prox(x, step)
        points = torch.cat([torch.stack([z, x, 0 * x]), *(z + size * moves for size in (-1, -1e-3, 1e-3, 1))])
        costs = ((points - x).square() / (2 * step)).sum((1, 2)) + torch.vmap(penalty)(points)
        assert costs[0] <= costs.min() + 1e-7 * (1 + costs[0]), penalty


@quickly(30)
@given(st.sampled_from([*KINDS, "student", "poisson"]), st.sampled_from(PENALTIES), strengths, st.integers(1, 3), seeds)
@example("poisson", P.SCAD(), 3.0, 3, 0)
@example("student", P.PairwiseFusion(), 3.0, 2, 0)
def test_em_never_lowers_the_objective(kind, penalty, strength, k, seed):
    x, penalty = torch.from_numpy(blobs(40, 4, gap=1, seed=seed)[0]), penalty.with_strength(strength)
    if kind == "poisson":
        model, x = PoissonMixture(k, 4).double(), x.abs().round()
        model.assign({"log_rates": x[:k]})
        model.register_penalty("log_rates", penalty)
    elif kind == "student":
        model = tc.models.StudentMixture(k, 4, mean_penalty=penalty, dtype=x.dtype)
        model.assign({"means": x[:k]})
    else:
        model = module(kind, k, 4, seed, mean_penalty=penalty, covariance_penalty=strength)
    before, history = model.loss(x), fit_mixture(model, x, max_iter=6).history
    torch.testing.assert_close(history[[0, -1]], -torch.stack([before, model.loss(x)]).detach())
    assert history.diff().min() >= -1e-8


names = st.lists(st.text(max_size=3) | st.integers(-5, 5), min_size=4, max_size=4, unique=True)


@noisy
@quickly(20)
@given(st.sampled_from(KINDS), st.sampled_from(PENALTIES), names, st.sampled_from([np.float32, np.float64]), seeds)
def test_save_then_load_is_the_identity(kind, penalty, columns, dtype, seed):
    frame = pd.DataFrame(blobs(30, 4, seed=seed)[0].astype(dtype), columns=columns)
    fit = mixture(kind, mean_penalty=penalty, init="kmeans", n_init=1, max_iter=2).fit(frame)
    with tempfile.TemporaryDirectory() as folder:
        tc.save(fit, Path(folder, "m"))
        loaded = tc.load(Path(folder, "m"))
    assert (repr(loaded), vars(loaded).keys()) == (repr(fit), vars(fit).keys())
    torch.testing.assert_close(loaded.module_.state_dict(), fit.module_.state_dict(), rtol=0, atol=0)
    for name in (name for name in vars(fit) if name.endswith("_") and name != "module_"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(fit, name))
    np.testing.assert_array_equal(loaded.predict_proba(frame.iloc[:, ::-1]), fit.predict_proba(frame))
