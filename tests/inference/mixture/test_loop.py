"""One step for every model: members do not affect each other, and a finished one stays as it is."""

import itertools
import sys
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch

import torchclust as tc
from tests.helpers import blobs, mixture, noisy
from tests.stepping import CASES, batch_of
from torchclust.inference.data.rows import Rows
from torchclust.inference.mixture import loop
from torchclust.inference.mixture.state import Penalties, Solver
from torchclust.inference.optim.runs import Run
from torchclust.models import Chunk

every_solver = pytest.mark.parametrize("solver", ["em", "proximal"])
every_case = pytest.mark.parametrize("name", CASES)


@every_solver
@every_case
def test_each_member_of_a_batch_gets_the_fit_that_it_gets_alone(name, solver):
    steps, rows, state = batch_of(name, 3)
    strengths = torch.tensor([[4.0], [0.5], [15.0]]).double().expand(-1, len(steps.model.penalties()))
    together = loop.solve(steps, rows, state, Solver(solver, 1e-9), strengths)
    assert together.objective.diff().abs().min() > 1
    for member in torch.arange(3)[:, None]:
        alone = loop.solve(steps, rows, state[member], Solver(solver, 1e-9), strengths[member])
        torch.testing.assert_close(alone.objective, together.objective[member], rtol=1e-6, atol=0)


@every_solver
@every_case
@torch.no_grad()
def test_a_step_leaves_its_input_and_its_finished_members_alone(name, solver):
    steps, rows, state = batch_of(name, 2)
    method = loop.SOLVERS[solver](steps, rows, Solver(solver, -1.0))
    (now,) = method.first(state, Penalties.of(steps.model))
    now = method.step(now)
    now = replace(now, run=Run(8, now.run.probes), n_iter=0 * now.n_iter)
    now = start = replace(now, active=torch.tensor([True, False]), status=torch.tensor([0, 1]))
    for _ in range(6):
        now, again = method.step(now), method.step(now)
        assert torch.equal(now.recent, again.recent)
    before, after = (method.finished(each, torch.arange(2))[0] for each in (start, now))
    assert all(torch.equal(before[key][1], after[key][1]) for key in before)
    assert now.recent[0, -1] > start.recent[0, -1] and now.n_iter[0] > 0
    assert (now.n_iter[1], now.status[1], now.active.tolist()) == (0, 1, [True, False])


@every_solver
@every_case
def test_runs_of_fixed_length_give_the_result_of_looking_after_every_step(name, solver, monkeypatch):
    problem = *batch_of(name, 3), Solver(solver, 1e-8)
    looking = loop.solve(*problem)
    lengths = itertools.cycle([1, 64, 64])  # Some are so short that the run has to be taken again.
    monkeypatch.setattr(loop, "runs_blind", lambda *_: True)
    monkeypatch.setattr(loop, "Run", lambda length, probes: Run(next(lengths), probes))
    blind = loop.solve(*problem)
    assert (blind.n_iter.tolist(), blind.reasons.tolist()) == (looking.n_iter.tolist(), looking.reasons.tolist())
    torch.testing.assert_close(blind.parameters, looking.parameters, rtol=1e-7, atol=1e-9)


@noisy
def test_a_search_is_the_same_whether_members_descend_together_or_in_groups(monkeypatch):
    build, counts, _ = CASES["Poisson"]
    search = tc.MixtureSearch(3, model=build.func, strengths={"log_rates": [40, 20, 10]}, n_init=2, random_state=0)
    tables = []
    for elements in (10**9, 25_000, 0):
        monkeypatch.setattr("torchclust.inference.mixture.misfit.MAPPED_ELEMENTS", elements)
        tables.append(search.fit(counts).results_)
    for table in tables[1:]:
        pd.testing.assert_frame_equal(table, tables[0], rtol=1e-9)


@noisy
def test_derived_strengths_are_the_same_whether_members_descend_together_or_in_groups(monkeypatch):
    build, counts, _ = CASES["Poisson"]
    estimator, found = tc.PenalizedMixture(build.func, 3, n_init=2, tol=1.0, random_state=0), []
    rows = estimator._read(counts, None, None)
    partitions = estimator._kmeans_partitions(rows, generator := torch.Generator().manual_seed(0))
    for elements in (10**9, 0):
        monkeypatch.setattr("torchclust.inference.mixture.misfit.MAPPED_ELEMENTS", elements)
        with torch.no_grad():
            policy = estimator._plan(estimator._model(rows, generator), rows).policy
            found.append(policy.estimates("log_rates", rows, partitions))
    assert len(found[0][0]) == 2
    torch.testing.assert_close(found[1], found[0], rtol=1e-9, atol=0)


@noisy
@every_solver
@pytest.mark.parametrize("strengths", [[5.0], [5.0, 0.2]])
def test_a_penalty_that_couples_parameters_is_fitted_at_each_members_strength(strengths, solver):
    class Both(tc.penalties.Penalty):
        def forward(self, first, second):
            return self.strength * (first.square().sum() + second.square().sum())

    (build, counts, labels), names = CASES["Poisson"], ("log_rates", "logits")

    def coupled(n_components, n_features):
        model = build.func(n_components, n_features)
        model.register_penalty(names, Both(1.0))
        return model

    estimator = tc.PenalizedMixture(coupled, 3, init=labels, solver=solver)
    path = tc.regularization_path(estimator, counts, names, strengths)
    alone = [estimator.set_params(strengths={names: each}).fit(counts).objective_ for each in strengths]
    np.testing.assert_allclose(path.table["objective"], alone, rtol=1e-7)


def test_the_rows_inputs_follow_them_through_scaling_chunks_minibatches_and_the_sample():
    x = torch.arange(60.0).view(30, 2)
    for raw in (Rows(Chunk(x)), Rows(lambda: map(Chunk, x.split(7)))):
        rows = raw.attached(given={"first": x[:, 0]}, weights=1 + torch.arange(30.0) % 2)
        rows = rows.scaled(tc.inference.data.scaling.Scaling.of(rows.summary, True))
        for chunk in (*rows.chunks(4), *rows.minibatches(4, torch.Generator().manual_seed(0)), rows.sample):
            torch.testing.assert_close(rows.scaling.unscaled(chunk.x)[:, 0].float(), chunk.given["first"])


@pytest.mark.parametrize("wrap", [np.asarray, list, torch.as_tensor])
def test_whole_numbers_as_starting_labels_take_no_detour_through_pandas(wrap):
    x, labels = blobs()
    with (
        mock.patch.object(pd, "factorize", side_effect=AssertionError),
        mock.patch.object(pd, "isna", side_effect=AssertionError),
    ):
        fit = mixture(init=wrap((7 - 9 * labels).tolist())).fit(x)
        with pytest.raises(AssertionError):
            mixture(init=labels.astype(str)).fit(x)
    assert fit.labels_.tolist() == (1 - labels).tolist()


@noisy
def test_a_search_reaches_the_density_in_few_frames():
    depths = []

    def count(frame, event, argument):
        if event == "call" and frame.f_code.co_qualname == "diagonal_density.<locals>.density":
            names = []
            while frame:
                names, frame = [*names, frame.f_globals["__name__"]], frame.f_back
            depths.append(sum(name.startswith("torchclust") for name in names))

    sys.setprofile(count)
    try:
        tc.MixtureSearch(2, n_init=1, mean_strengths=[2, 1], covariance_strengths=[1], random_state=0).fit(blobs()[0])
    finally:
        sys.setprofile(None)
    assert max(depths) <= 13
