"""The research tools: maps from `forward` alone, the built-in maps, paths, and gradients through a fit."""

import importlib.util
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score, f1_score
from torch import Tensor

import torchclust as tc
from torchclust import penalties as P
from torchclust.inference import differentiable_fit

from .common import Table, run, timed
from .figures import ranges, shown

Gaussian = partial(tc.PenalizedGaussianMixture, random_state=0)
SOLVERS = {
    "CLARABEL": {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-13},
    "SCS": {"eps": 1e-11, "max_iters": 200_000},
}


class Written(P.Penalty):
    """A penalty with `forward` alone."""

    def __init__(self, strength: float, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__(strength)
        self.function = function

    def forward(self, x: Tensor) -> Tensor:
        return self.strength * self.function(x)


def with_runs(n: int, p: int, shift: float, runs: list[slice], seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return noise in which cluster k > 0 is raised on its own run of features, and the clusters."""
    labels, x = np.arange(n) % (len(runs) + 1), np.random.default_rng(seed).normal(size=(n, p))
    for cluster, features in enumerate(runs, 1):
        x[labels == cluster, features] += shift
    return x, labels


@shown(
    {
        "Penalty": "{penalty}",
        "Seconds": "{seconds}",
        "Times slower": "{times_slower}",
        "Difference in the objective": "{objective_apart:.0e}",
    },
    lambda table: ranges("penalty")(table).assign(objective_apart=lambda own: own["objective_apart"].map(max)),
)
def forward_only(options: Namespace) -> Table:
    for p in (30, 300):
        ranks = torch.linspace(1, 0.7, 2 * p, dtype=torch.float64)
        pairs = {
            "total variation + L1": (
                Written(10, lambda x: x.diff().abs().sum()) + P.L1(5),
                P.TotalVariation(10) + P.L1(5),
            ),
            "fusion": (Written(9, lambda x: (x[:, None] - x).abs().sum() / 2), P.PairwiseFusion(9)),
            "group lasso": (Written(9, lambda x: (2 * x.square().sum(0)).sqrt().sum()), P.GroupLasso(9)),
            "L-infinity": (Written(18, lambda x: x.abs().amax(0).sum()), P.LInfinity(18)),
            "sorted L1": (
                Written(9, lambda x, ranks=ranks: x.abs().flatten().sort(descending=True).values @ ranks),
                P.SortedL1(9, ranks),
            ),
            "MCP": (Written(1, P.MCP(10, scale=10).forward), P.MCP(10, scale=10)),
        }
        for name, pair in pairs.items():
            rows = []
            for seed in range(options.repeats):
                x = with_runs(100, p, 1.6, [slice(5, 12)], seed)[0]
                for solver in ("em", "proximal"):
                    estimators = (
                        Gaussian(covariance_type="tied_diag", mean_penalty=each, solver=solver) for each in pair
                    )
                    (slow, own), (fast, exact) = (timed(partial(each.fit, x)) for each in estimators)
                    apart = abs(own.objective_ - exact.objective_), (own.support_ != exact.support_).sum()
                    rows.append([*apart, not own.converged_, slow, slow / fast])
            figures = [*np.max(rows, 0)[:3], *np.median(rows, 0)[3:]]
            names = ("objective_apart", "support_apart", "any_flagged", "seconds", "times_slower")
            yield {"penalty": name, "p": p} | dict(zip(names, figures))


def maps(options: Namespace) -> Table:
    if importlib.util.find_spec("cvxpy") is None:
        print("cvxpy is not installed, so it is not compared.")
        return
    import cvxpy

    errors: dict[str, list[float]] = {}
    for seed in range(4 * options.repeats):
        rng = np.random.default_rng(seed)
        x, step, z = rng.normal(size=60), np.exp(rng.normal(size=60)), cvxpy.Variable(60)
        edges, strength = np.array([rng.choice(60, 2, replace=False) for _ in range(120)]), rng.uniform(0.05, 1)
        chain, graph = cvxpy.diff(z), z[edges[:, 0]] - z[edges[:, 1]]
        ranks = np.sort(rng.uniform(size=60))[::-1]
        pairs = {
            "TotalVariation, chain": (P.TotalVariation(), cvxpy.norm1(chain)),
            "TotalVariation, graph": (P.TotalVariation(1, edges), cvxpy.norm1(graph)),
            "TotalVariation + L1": (P.TotalVariation() + P.L1(0.3), cvxpy.norm1(chain) + 0.3 * cvxpy.norm1(z)),
            "SortedL1": (P.SortedL1(1, ranks), cvxpy.dotsort(cvxpy.abs(z), ranks)),
            "GraphLaplacian": (P.GraphLaplacian(1, edges), cvxpy.sum_squares(graph) / 2),
        }
        for name, (penalty, value) in pairs.items():
            problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.square(z - x) @ (0.5 / step) + strength * value))
            solutions = []  # Neither solver always reaches its tolerance, so the lower objective of the two counts.
            for solver, limits in SOLVERS.items():
                problem.solve(solver, **limits)
                solutions.append((problem.objective.value, z.value))
            ours = (strength * penalty).prox(torch.from_numpy(x), torch.from_numpy(step))
            errors.setdefault(name, []).append(abs(ours.numpy() - min(solutions, key=lambda each: each[0])[1]).max())
    yield from ({"penalty": name, "problems": len(own), "largest_error": max(own)} for name, own in errors.items())


def chain(options: Namespace) -> Table:
    generator = torch.Generator().manual_seed(0)
    places = torch.arange(100_000, dtype=torch.float64)
    noise, step = torch.randn(2, 3, 100_000, generator=generator, dtype=torch.float64)
    signals = {"noise": noise, "a random walk": noise.cumsum(1), "a swelling wave": noise + places * (places / 5).sin()}
    for name, x in signals.items():
        calls = (partial(P.TotalVariation(5.0).prox, x[:, :p], (step[:, :p] / 3).exp()) for p in (10_000, 100_000))
        small, large = (timed(call, 3 * options.repeats)[0] for call in calls)
        yield {"signal": name, "seconds_at_10000": small, "seconds_at_100000": large, "factor": large / small}


@shown(
    {
        "Penalty": "{penalty}",
        "ARI": "{ari:.2f}",
        "Real features, of 60": "{real_kept}",
        "Others, of 440": "{noise_kept}",
    }
)
def runs(options: Namespace) -> Table:
    real = (np.arange(500) // 30 == 3) | (np.arange(500) // 30 == 10)
    for name, penalty in {"L1": P.L1(), "TotalVariation + L1": P.TotalVariation(3.0) + P.L1()}.items():
        rows = []
        for seed in range(4 * options.repeats):
            x, labels = with_runs(90, 500, 0.7, [slice(90, 120), slice(300, 330)], seed)
            fit = tc.MixtureSearch(3, covariance_type="tied_diag", mean_penalty=penalty, random_state=0).fit(x)
            found = fit.support_
            rows.append(
                [adjusted_rand_score(labels, fit.labels_), f1_score(real, found), found[real].sum(), found[~real].sum()]
            )
        yield {"penalty": name} | dict(zip(("ari", "support_f1", "real_kept", "noise_kept"), np.mean(rows, 0)))


def gradients(options: Namespace) -> Table:
    penalties = {"L1": P.L1, "Ridge": P.Ridge, "GroupLasso": lambda s: P.GroupLasso(s / 2, np.arange(30) // 5)}

    def score(kind: str, penalty: P.Penalty, x: Tensor, held_out: Tensor) -> Tensor:
        settings: dict[str, Any] = {"mean_penalty": penalty, "dtype": x.dtype}
        model = (
            tc.models.FactorMixture(2, 30, 2, **settings)
            if kind == "factor"
            else tc.models.DiagonalMixture(2, 30, **settings)
        )
        model.assign({"means": torch.stack([x[::2].mean(0), x[1::2].mean(0)])})
        return model.with_values(differentiable_fit(model, x)).log_prob(held_out).sum()

    for kind in ("diag", "factor"):
        for name, make in penalties.items():
            rows = []
            for seed in range(options.repeats):
                rng = np.random.default_rng(1000 + seed)
                data = (
                    with_runs(200, 30, 2.0, [slice(5, 15)], seed)[0]
                    + rng.normal(size=(200, 2)) @ rng.normal(size=(2, 30)) / 2
                )
                x, held_out = torch.from_numpy(data - data.mean(0)).chunk(2)
                leaves = [x.clone().requires_grad_(), x.new_tensor(5.0).requires_grad_()]
                start = time.perf_counter()
                found = torch.autograd.grad(score(kind, make(leaves[1]), leaves[0], held_out), leaves)
                seconds = time.perf_counter() - start
                move = 1e-5 * torch.from_numpy(rng.normal(size=x.shape))
                by_x = score(kind, make(5.0), x + move, held_out) - score(kind, make(5.0), x - move, held_out)
                by_strength = score(kind, make(5.0001), x, held_out) - score(kind, make(4.9999), x, held_out)
                rows.append(
                    [abs(2 * (found[0] * move).sum() / by_x - 1), abs(2e-4 * found[1] / by_strength - 1), seconds]
                )
            yield {"model": kind, "penalty": name} | dict(
                zip(("error_to_data", "error_to_strength", "seconds"), np.max(rows, 0))
            )


@shown(
    {
        "Model": "{case}",
        "Share of the time": "{share_of_separate:.2f}",
        "Strengths where it is better": "{better}",
        "Worse": "{worse}",
    }
)
def paths(options: Namespace) -> Table:
    three = [slice(0, 20), slice(20, 40)]
    cases = {
        "diag, 100 x 30": (with_runs(100, 30, 1.6, [slice(5, 12)], 0)[0], Gaussian()),
        "diag, 100 x 300": (tc.datasets.make_xie(2, random_state=0).data, Gaussian()),
        "tied_diag, K = 3, 150 x 500": (
            with_runs(150, 500, 1.2, three, 0)[0],
            Gaussian(3, covariance_type="tied_diag"),
        ),
        "tied, 100 x 15": (with_runs(100, 15, 2.5, [slice(5, 10)], 0)[0], Gaussian(covariance_type="tied")),
        "tied_diag, K = 3, Golub": (tc.datasets.load_golub().data, Gaussian(3, covariance_type="tied_diag")),
    }
    for name, (x, estimator) in cases.items():
        seconds, path = timed(partial(tc.regularization_path, estimator, x), 2)
        separate, objectives = 0.0, []
        for strength in path.strengths:
            took, fit = timed(partial(estimator.set_params(mean_penalty=strength).fit, x))
            separate, objectives = separate + took, [*objectives, fit.objective_]
        ahead = path.table["objective"] - objectives
        figures = {"seconds": seconds, "share_of_separate": seconds / separate}
        yield (
            {"case": name}
            | figures
            | {"better": (ahead > 0.01).sum(), "worse": (ahead < -0.01).sum(), "worst": ahead.min()}
        )


if __name__ == "__main__":
    run(__doc__, forward_only, maps, chain, runs, gradients, paths, repeats=3)
