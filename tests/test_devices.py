"""Every public path on a pretend second device, and on a GPU where there is one."""

import copy
import io
import pickle
import warnings
from contextlib import nullcontext
from functools import cache, partial
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch

import torchclust as tc
from benchmarks import gpu_check
from benchmarks.gpu_jobs import time_jobs
from benchmarks.gpu_steps import time_steps
from benchmarks.jobs import JOBS, Job
from tests import kernel_twins, pretend_device, stepping
from tests.densities import DATA, PoissonMixture
from tests.helpers import mixture, module, noisy, same, training_habits
from tests.new_process import new_process
from tests.pretend_device import DeviceError, launches_and_waits, pretending, waits_per_em_step
from tests.public_paths import LABELS, PATHS, TOLERANCE, Outcome, X
from torchclust import inference
from torchclust import penalties as P
from torchclust.inference import processes
from torchclust.inference.kernels import choice
from torchclust.inference.kernels.compiled import Compiled
from torchclust.inference.kernels.graphs import Rehearsal
from torchclust.inference.nests import nested_map
from torchclust.inference.partition.sparse_paths import bound_path

ROWS = torch.from_numpy(X).float()
LOOPS = ("ProximalAdam", "ProximalSGD")  # They call backward() themselves, at the precision that is set.


@pytest.fixture(scope="module")
def elsewhere():
    """Calls a function in a process that may register the pretend device."""
    if not pretend_device.AVAILABLE:
        pytest.skip(pretend_device.LACKING)
    with new_process() as pool:
        yield lambda function, *arguments: pool.submit(function, *arguments).result()


def normals_as_on_a_gpu():
    """The CPU has a quicker way of its own to draw a null's normals."""
    return mock.patch(
        "torchclust.inference.significance.null._quick_normals",
        lambda shape, generator: torch.randn(shape, generator=generator, device=generator.device),
    )


@cache
def on_the_cpu(name):
    with normals_as_on_a_gpu():
        return PATHS[name](ROWS)


def on_the_pretend_device(name, with_small_ascent=False):
    """The kernel for small graphical lassos stops nearer to their optimum than a CPU does."""
    without = mock.patch("torchclust.inference.glasso.dual.small_ascent", lambda scatter: None)
    with pretending() as watch, training_habits(), nullcontext() if with_small_ascent else without:
        outcome = PATHS[name](ROWS.to(watch.device))
    assert watch.launches.total() > 50
    return outcome


@noisy
@pytest.mark.parametrize("name", PATHS)
def test_every_path_gives_the_same_result_under_training_habits_and_a_meta_default(name):
    expected = on_the_cpu(name)
    with torch.device("meta"), training_habits(), normals_as_on_a_gpu():
        found = PATHS[name](ROWS)
    assert same(found.labels, LABELS)
    assert found.distance(expected, same_stream=True) < (TOLERANCE if name in LOOPS else 1e-5)


@noisy
@pytest.mark.parametrize("name", PATHS)
def test_every_path_on_the_pretend_device_gives_the_result_of_the_cpu(name, elsewhere):
    found = elsewhere(on_the_pretend_device, name)
    is_alike = name not in (*LOOPS, "own density")  # A CPU's M-step skips the rows that a cluster has no share of.
    assert found.distance(on_the_cpu(name), same_stream=True) < (1e-5 if is_alike else TOLERANCE)


@noisy
@pytest.mark.parametrize("name", ["tied, EM", "fused graphical lasso", "full under L1", "tensor functions"])
def test_small_graphical_lassos_by_their_kernel_agree_with_the_cpu(name, elsewhere):
    assert 0 < elsewhere(on_the_pretend_device, name, True).distance(on_the_cpu(name), same_stream=True) < TOLERANCE


@noisy
@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_every_path_on_cuda():
    assert gpu_check.check_kernels("cuda") == gpu_check.check("cuda", PATHS, {}) == 0


def check_three_paths():
    paths = {
        "right": PATHS["diag, EM"],
        "wrong": lambda x: Outcome.of(LABELS, [x.device.type == "cpu"]),
        "broken": lambda x: Outcome.of(LABELS, [x.numpy()]),
    }
    with pretending() as watch:
        return gpu_check.check(watch.device, paths, {"sigclust": ((20, 50), PATHS["sigclust, soft"])})


def test_the_gpu_check_counts_wrong_and_broken_paths_in_both_dtypes(elsewhere):
    assert elsewhere(check_three_paths) == 4


def test_the_gpu_check_counts_kernels_that_do_nothing(monkeypatch):
    assert gpu_check.check_kernels("cpu", gpu_check.KERNEL_SHAPES, 4) == 0
    monkeypatch.setattr(choice.FAST_FORMS["cpu"], "kernels", Compiled(lambda launch: None))
    assert gpu_check.check_kernels("cpu", gpu_check.KERNEL_SHAPES[1:2], 4) == 4


@noisy
def test_the_gpu_check_gives_every_figure_of_a_job():
    job = Job(lambda: X, "tc.sigclust(x, n_sim=20, device=device)", 1.0, 400)
    (row,) = time_jobs({"small": job}, "cpu", None)
    assert row["launches"] > 100 and min(row["seconds"], row["cpu"], row["busy"]) > 0
    assert np.isfinite(row["first_call"]) and np.isnan(row["f6fe8af"])


def check_diagonal_twins(is_broken):
    with (
        pretending() as watch,
        mock.patch.object(kernel_twins, "diagonal_update", mock.Mock()) if is_broken else nullcontext(),
    ):
        return gpu_check.check_diagonal(watch.device, gpu_check.DIAGONAL_SHAPES[:2])


@noisy
def test_the_gpu_check_tries_and_times_the_em_steps(elsewhere):
    assert [elsewhere(check_diagonal_twins, is_broken) for is_broken in (False, True)] == [0, 4]
    assert [row["target"] for row in time_steps("cpu", {(300, 5, 2): 1.0})] == [1.0, 0.03]


def test_the_gpu_check_says_when_there_is_no_gpu(capsys):
    with mock.patch("torch.cuda.is_available", lambda: False), mock.patch("sys.argv", ["gpu_check"]):
        assert gpu_check.main() == 0
    assert "no GPU, so nothing was checked" in capsys.readouterr().out


MISTAKES = {
    "two devices": lambda x: x + torch.ones(2, 2),
    "on two devices": lambda x: torch.cat([x, torch.ones(2, 2)]),
    "generator": lambda x: x.normal_(generator=torch.Generator()),
    "the generator": lambda x: torch.randn(2, generator=torch.Generator(x.device)),
    "integer": lambda x: x.long() @ x.long(),
    "deterministic": lambda x: x.median(0),
}


def swallow_a_mistake(name):
    with pretending() as watch, training_habits():
        try:
            MISTAKES[name](torch.ones(2, 2, device=watch.device))
        except DeviceError:
            return


@pytest.mark.parametrize("name", MISTAKES)
def test_the_pretend_device_reports_what_cuda_refuses_even_if_the_error_is_caught(name, elsewhere):
    with pytest.raises(DeviceError, match=name):
        elsewhere(swallow_a_mistake, name)


def probe_the_device():
    with pretending() as watch, training_habits():
        x = torch.full((1, 1), 1 + 2**-14, device=watch.device)
        torch.as_tensor(0.5, device=watch.device), x[x > 0], bool(x), x.cpu()
        return watch.waits.total(), (x * x).item() > 1, (x @ x).item()


def test_the_pretend_device_counts_waits_and_rounds_products(elsewhere):
    assert elsewhere(probe_the_device) == (4, True, 1.0)


@pytest.mark.parametrize(
    ("kind", "options", "expected"),
    [
        ("tied_diag", {"mean_penalty": 0.5}, 0.25),
        ("diag", {"mean_penalty": 0.5, "covariance_penalty": 0.5}, 0.25),
        ("diag", {"mean_penalty": 0.5, "covariance_penalty": 0.5, "variance_scheme": "linear"}, 0.25),
        ("factor", {}, 0.25),
        ("factor", {"mean_penalty": 0.5, "covariance_penalty": 0.5}, 0.25),
        *[("diag", {"mean_penalty": own(0.5)}, 0.25) for own in (P.ElasticNet, P.MCP, P.SCAD)],
        *[("diag", {"mean_penalty": own(0.5)}, 0.25) for own in (P.PairwiseFusion, P.LInfinity)],
        ("diag", {"mean_penalty": P.GraphLaplacian(0.5)}, 1.25),
        ("diag", {"mean_penalty": P.GroupLasso(0.5, [0] * 4 + [1] * 4)}, 1.25),
        ("tied", {}, 3),
    ],
)
def test_the_waits_per_em_step_are_those_in_the_docs(kind, options, expected, elsewhere):
    assert elsewhere(waits_per_em_step, partial(module, kind, 2, 8, **options)) == expected


@pytest.mark.parametrize("solver", ["em", "proximal"])
@pytest.mark.parametrize("name", stepping.CASES)
def test_a_step_reads_nothing_on_the_host_and_its_launches_do_not_grow_with_the_starts(name, solver, elsewhere):
    few, many = (elsewhere(stepping.cost_of_steps, name, count, solver) for count in (2, 16))
    assert all(launches > 15 and waits == {} for launches, waits in few)
    assert many == few


def searched(name, with_graphs, spoil=None):
    """A search's table on the pretend device, its replays, its launches, and any warnings about graphs."""
    build, x, _ = stepping.CASES[name]
    options = (
        {"model": build.func, "strengths": {"log_rates": [9, 3]}} if name == "Poisson" else {"covariance_type": name}
    )
    with pretending() as watch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        choice.GRAPHS[pretend_device.NAME] = partial(spoil, watch) if spoil else watch.capture if with_graphs else None
        search = tc.MixtureSearch(4, n_init=3, random_state=0, device=watch.device, **options).fit(np.asarray(x))
    causes = [str(each.message) for each in caught if "graphs" in str(each.message)]
    return search.results_, search.best_estimator_.history_, watch.launches["a graph"], watch.launches.total(), causes


def refusing(watch, call, device):
    raise RuntimeError("out of memory")


def forgetful(watch, call, device):
    return lambda: None, nested_map(torch.zeros_like, call())


@pytest.mark.parametrize(("name", "is_captured"), [("diag", True), ("Poisson", True), ("factor", False)])
def test_graphs_change_no_result_and_hold_no_solver_of_a_library(name, is_captured, elsewhere):
    (table, history, n_replays, launches, causes), eager = (elsewhere(searched, name, own) for own in (True, False))
    pd.testing.assert_frame_equal(table, eager[0], rtol=1e-9)
    np.testing.assert_allclose(history, eager[1], rtol=1e-12)
    assert not causes and (n_replays > 5 and launches < eager[3]) == is_captured


@pytest.mark.parametrize(("spoil", "cause"), [(refusing, "out of memory"), (forgetful, "disagrees")])
def test_a_graph_that_fails_gives_one_warning_and_the_eager_result(spoil, cause, elsewhere):
    table, _, _, _, causes = elsewhere(searched, "diag", True, spoil)
    pd.testing.assert_frame_equal(table, elsewhere(searched, "diag", False)[0], rtol=1e-9)
    assert len(causes) == 1 and cause in causes[0]


def obstacles():
    calls = {
        "plain": lambda x: (x @ x + torch.tensor(2.0)).norm()[None][x.new_zeros(1, dtype=torch.long)],
        "a read": lambda x: x.sum().item(),
        "a copy": lambda x: torch.distributions.Normal(x, 1.0, validate_args=False),
        "a mask": lambda x: x[x > 0],
        "a size": lambda x: x.nonzero(),
        "a draw": torch.randn_like,
        "to the host": lambda x: x.sum().cpu(),
    }
    found = {}
    with pretending() as watch:
        for name, call in calls.items():
            with Rehearsal() as rehearsal:
                call(torch.ones(2, 2, device=watch.device))
            found[name] = bool(rehearsal.obstacle)
    return found


def test_a_rehearsal_finds_what_a_graph_cannot_hold(elsewhere):
    assert [name for name, is_found in elsewhere(obstacles).items() if not is_found] == ["plain"]


def trained(build, kind, is_captured):
    """The parameters after six minibatch steps, and the host's waits in the last four."""
    with pretending() as watch:
        x = torch.from_numpy(DATA[PoissonMixture][:, :8]).float().to(watch.device)
        model, batch = build().to(watch.device), x[:15].clone()
        model.logits.data[0] = 1
        loss = inference.MinibatchLoss(model, 90)
        optimizer = loss.make_optimizer(kind, lr=0.01, **({"momentum": 0.5} if kind is inference.ProximalSGD else {}))
        loss.anchor([x])

        def step():
            optimizer.zero_grad()
            loss(batch).backward()
            optimizer.step()

        step()
        again = watch.capture(step, watch.device)[0] if is_captured else step() or step
        watch.waits.clear()
        for rows in x.split(15)[2:]:
            batch.copy_(rows)
            again()
        n_waits = watch.waits.total()
        return n_waits, {name: value.detach().cpu() for name, value in model.named_parameters()}


@pytest.mark.parametrize("kind", [inference.ProximalAdam, inference.ProximalSGD])
@pytest.mark.parametrize("name", ["diag", "factor", "Poisson"])
def test_a_minibatch_step_does_not_wait_and_trains_the_same_when_captured(name, kind, elsewhere):
    build = partial(PoissonMixture, 3, 8) if name == "Poisson" else stepping.CASES[name][0]
    eager, captured = (elsewhere(trained, build, kind, own) for own in (False, True))
    assert eager[0] == 0
    torch.testing.assert_close(captured, eager)


def waits_of_sigclust(n_sim):
    with pretending() as watch:
        tc.sigclust(ROWS.to(watch.device), n_sim=n_sim, random_state=0)
    return watch.waits.total()


def test_the_waits_of_sigclust_do_not_grow_with_the_draws(elsewhere):
    assert elsewhere(waits_of_sigclust, 500) <= elsewhere(waits_of_sigclust, 50) + 5 < 60


def count_job(name):
    return launches_and_waits(JOBS[name])[0]


@pytest.mark.parametrize("name", [name for name, job in JOBS.items() if job.launches and "30,000" not in name])
def test_the_whole_jobs_keep_within_their_launches(name, elsewhere):
    assert elsewhere(count_job, name) <= JOBS[name].launches


def count_kmeans(k):
    with pretending() as watch:
        inference.kmeans(ROWS.to(watch.device, non_blocking=True), k, generator=torch.Generator(watch.device))
    return watch.launches["hartigan"], watch.launches["seed_labels"], watch.launches.total(), watch.waits.total()


def test_k_means_is_two_kernels_at_any_k_and_never_waits(elsewhere):
    few, many = elsewhere(count_kmeans, 2), elsewhere(count_kmeans, 20)
    assert few == many and (few[0], few[1], few[3]) == (1, 1, 0)


def sparse_objectives():
    rows = torch.from_numpy(np.stack([tc.datasets.make_bi(0.7, 200, random_state=seed).data for seed in range(12)]))
    centered, bounds, found = rows - rows.mean(1, keepdim=True), (1.5, 2.5, 4, 6, 9, 12), []
    searches = (1, False), (4, False), (4, True)
    with pretending() as watch:
        for x in (centered, centered.to(watch.device)):
            runs = [bound_path(x, 3, bounds, torch.Generator(x.device).manual_seed(0), 20, *each) for each in searches]
            found.append([objective.mean(0).tolist() for _, objective in runs])
    return found


def test_bounds_that_advance_together_reach_the_objectives_of_bounds_in_turn(elsewhere):
    in_turn, together = np.array(elsewhere(sparse_objectives))
    assert (together > 0.97 * in_turn).all() and (together.mean(1) > 0.995 * in_turn.mean(1)).all()


def with_budget(elements):
    """A card of another size."""
    with pretending() as watch, mock.patch("torchclust.inference.runtime.CPU_TEMPORARY", elements):
        result = tc.analyze(ROWS.to(watch.device), 3, n_sim=39, n_resamples=9, random_state=0)
        return result.scan.null_distribution, result.pairs["pvalue_scan"], result.model.selection_frequency_


def test_results_do_not_depend_on_the_memory_of_the_card(elsewhere):
    np.testing.assert_equal(*([np.asarray(each) for each in elsewhere(with_budget, size)] for size in (2**9, 2**30)))


def pickles_from_the_device():
    quick = {"n_sim": 39, "n_resamples": 3, "random_state": 0}
    with pretending() as watch:
        estimators = [
            *(
                mixture(kind, mean_penalty=P.GroupLasso(1.0, [0] * 4 + [1] * 4), n_init=1)
                for kind in ("diag", "factor")
            ),
            mixture("full", init=LABELS, adaptive=True, covariance_penalty="l1"),
            tc.PenalizedMixture(tc.models.StudentMixture, init=LABELS),
            tc.MixtureSearch(2, mean_strengths=2, covariance_strengths=2, random_state=0),
            tc.SparseKMeans(random_state=0),
            tc.ConsensusClustering(2, max_clusters=2, n_resamples=3, random_state=0),
        ]
        things = [each.set_params(device=str(watch.device)).fit(X) for each in estimators]
        things += [tc.analyze(X, 2, method=name, device=watch.device, **quick) for name in ("consensus", "mixture")]
        things.append(things[0].posterior(X, n_steps=10, n_draws=10))
        pickles = [pickle.dumps(each) for each in things]
        twins = things[0], pickle.loads(pickles[0]), copy.deepcopy(things[0]), copy.copy(things[0])
        assert [each.module_.means.device for each in twins] == [watch.device] * 4
        assert twins[3].module_ is things[0].module_ and same(twins[1].predict(X), LABELS)
        assert same(pickle.loads(pickles[-1]).predict_proba(X).argmax(1), LABELS)
    return pickles


class Elsewhere(pickle.Unpickler):
    """Torch can name an absent GPU, but not the pretend device of another process."""

    def find_class(self, module, name):
        if (module, name) == ("torch", "device"):
            return lambda kind, *index: torch.device("cuda:99" if kind == pretend_device.NAME else kind)
        return super().find_class(module, name)


def test_pickles_return_to_their_device_and_predict_on_the_cpu_where_it_is_absent(elsewhere):
    *estimators, by_consensus, by_mixture, posterior = (
        Elsewhere(io.BytesIO(each)).load() for each in elsewhere(pickles_from_the_device)
    )
    assert {each.device for each in estimators} == {"cpu"}
    assert all(same(each.predict(X), LABELS) for each in (*estimators, by_consensus.model, by_mixture.model))
    assert by_consensus.tests["pvalue_rotation"][0] < 0.05
    assert same(posterior.predict_proba(X).argmax(1), LABELS)


def exchange_as_under_nccl():
    """NCCL reduces only tensors on the device, and the pretend device refuses to be pickled."""
    reduced = []

    def gather_objects(messages, own):
        messages[:] = [pickle.loads(pickle.dumps(own))] * 2

    backend = {"is_initialized": lambda: True, "get_rank": lambda: 0, "get_world_size": lambda: 2}
    backend |= {"all_reduce": lambda x: reduced.append(x.mul_(2).device.type), "all_gather_object": gather_objects}
    with (
        pretending() as watch,
        mock.patch.multiple(torch.distributed, get_backend_config=lambda: "pretend:nccl", **backend),
    ):
        (total,) = processes.add_across([torch.ones(2)], True)
        _, received = processes.gather({"means": torch.ones(2, device=watch.device)}, True)
        return reduced, total.device.type, total.tolist(), received["means"].device.type


def test_sums_go_by_the_device_of_the_backend_and_objects_by_the_cpu(elsewhere):
    assert elsewhere(exchange_as_under_nccl) == (["pretend"], "cpu", [2, 2], "cpu")


@pytest.mark.parametrize("device", ["mps", "meta"])
@pytest.mark.parametrize("call", [lambda x, device: tc.PenalizedGaussianMixture(device=device).fit(x), tc.sigclust])
def test_a_device_that_cannot_do_the_work_is_refused_at_once(call, device):
    with pytest.raises(ValueError, match=f"{device}.*cpu"):
        call(X, device=device)
