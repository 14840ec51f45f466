"""The speed of each method, as a ratio to a peer that is timed in the same run."""

import importlib.util
import logging
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.mixture import GaussianMixture

import torchclust as tc
from torchclust.inference import fit_mixture, graphical_lasso
from torchclust.inference.data.rows import Rows
from torchclust.models import Chunk, DiagonalMixture, PrecisionMixture

from .common import TIMES, Table, absent, in_r, row, run, timed
from .corpus import read_index, read_set
from .figures import ranges, shown

QUICK_STEP = 6
"""The quick mode takes one set of the corpus in so many."""


def _over_sets(table: pd.DataFrame) -> pd.DataFrame:
    totals = table[["ours_s", "peer_s"]].sum()
    by_set = {"sets": len(table), "wins": (table["ratio"] > 1).sum(), "median": table["ratio"].median()}
    return pd.DataFrame([{**totals, "ratio": totals["peer_s"] / totals["ours_s"], **by_set}])


@shown(TIMES | {"On the median set": "{median}", "Sets where we are faster": "{wins} of {sets}"}, _over_sets)
def analyze(options: Namespace) -> Table:
    if options.data is None:
        absent("The corpus needs its folder as --data")
        return
    for name in read_index(options.data).index[:: QUICK_STEP if options.quick else 1]:
        raw = read_set(options.data, name)[0]
        ours, largest = timed(partial(tc.analyze, raw, random_state=0))[0], min(16, len(raw) // 3)
        code = f"ConsensusClusterPlus(t(x), {largest}, reps = 100, clusterAlg = 'pam', distance = 'pearson', seed = 1)"
        theirs = in_r("ConsensusClusterPlus", tc.AutoPreparation().fit_transform(raw), f"pdf(NULL); {code}")[0]
        yield row(name, "R ConsensusClusterPlus", ours, theirs, "")


@shown({"Task": "{task}"} | TIMES)
def sigclust(options: Namespace) -> Table:
    cases = {(100, 1000): {"soft": "70", "rotation": "", "scan": ""}}
    if not options.quick:
        cases |= {(235, 4000): {"soft": ""}, (1500, 1500): {"rotation": "20", "soft": "5"}}
    for (n, p), targets in cases.items():
        x = tc.datasets.make_huang(n_samples=n, n_features=p, random_state=0).data
        theirs = in_r("sigclust", x, "sigclust(x, nsim = 1000, icovest = 1)")[0]
        for method, target in targets.items():
            ours = timed(partial(tc.sigclust, x, method=method, random_state=0), options.repeats)[0]
            yield row(f"{method}, {n} x {p}", "R sigclust", ours, theirs, target)


def _search(options: Namespace) -> Table:
    x = tc.datasets.make_xie(4, random_state=0).data
    seconds, fitted = timed(lambda: tc.MixtureSearch(random_state=0).fit(x), options.repeats)
    plain = [GaussianMixture(k, covariance_type="diag", random_state=s) for k in range(1, 6) for s in range(20)]
    theirs = timed(lambda: [model.fit(x) for model in plain], options.repeats)[0] / len(plain)
    yield row(
        "one fit of a search, 100 x 300", "scikit-learn", seconds / fitted.n_fits_, theirs, "5", fits=fitted.n_fits_
    )


@shown({"Task": "{task}"} | TIMES)
def sparse_kmeans(options: Namespace) -> Table:
    x = tc.datasets.make_bi(0.7, 1000, random_state=0).data
    ours = timed(lambda: tc.SparseKMeans(3, criterion="gap", random_state=0).fit(x), options.repeats)[0]
    theirs = in_r("sparcl", x, "KMeansSparseCluster.permute(x, 3, nperms = 25, nvals = 10, silent = TRUE)")[0]
    yield row("gap tuning, 60 x 1000", "R sparcl", ours, theirs, "40")
    if options.quick:
        return
    image = np.random.default_rng(0).standard_normal((64, 343_147))
    image[:8, :30_000] += 1.5
    ours, fitted = timed(lambda: tc.SparseKMeans(2, 150, random_state=0).fit(image), options.repeats)
    code = "fit <- KMeansSparseCluster(x, 2, wbounds = 150, silent = TRUE)[[1]]"
    theirs, objective = in_r("sparcl", image, code, "sum(fit$ws * fit$wcss$bcss.perfeature)")
    yield row("one fit, 64 x 343,147", "R sparcl", ours, theirs, "100", objective_ratio=fitted.objective_ / objective)


@shown({"Task": "{task}"} | TIMES, ranges("task"))
def glasso(options: Namespace) -> Table:
    golub = tc.datasets.load_golub().data
    objective = "-determinant(w)$modulus + sum(x * w) + {} * sum(abs(w))"
    for width in (300,) if options.quick else (300, 1000):
        correlations = np.corrcoef(tc.MostVariable(width).fit_transform(golub).T)
        for alpha in (0.05, 0.2, 0.5):
            ours, result = timed(partial(graphical_lasso, torch.from_numpy(correlations), alpha), 2)
            code = f"w <- glasso(x, {alpha})$wi; w <- (w + t(w)) / 2"
            theirs, value = in_r("glasso", correlations, code, objective.format(alpha))
            excess = (float(result.objective) - value) / width
            yield row(f"p = {width}", "R glasso", ours, theirs, "10", alpha=alpha, objective_excess_per_p=excess)


def _per_step(fit: Callable[[int], Any], repeats: int) -> float:
    """The difference between a long and a short fit cancels each library's set-up."""
    return (timed(lambda: fit(12), repeats)[0] - timed(lambda: fit(2), repeats)[0]) / 10


def _peer_steps(x: np.ndarray, means: np.ndarray, kind: str) -> dict[str, Callable[[int], Any]]:
    count, tensor = len(means), torch.from_numpy(x)

    def scikit_learn(steps: int) -> None:
        GaussianMixture(count, covariance_type=kind, max_iter=steps, tol=0, init_params="random", means_init=means).fit(
            x
        )

    def pomegranate(steps: int) -> None:
        from pomegranate.distributions import Normal
        from pomegranate.gmm import GeneralMixtureModel

        spread = torch.ones(x.shape[1], dtype=tensor.dtype)
        parts = [Normal(torch.tensor(mean), spread if kind == "diag" else spread.diag(), kind) for mean in means]
        GeneralMixtureModel(parts, max_iter=steps, tol=1e-300).to(tensor.dtype).fit(tensor)

    def torchgmm(steps: int) -> None:
        from torchgmm.bayes import GaussianMixture as Peer

        logging.disable(logging.WARNING)
        trainer = {"max_epochs": steps, "enable_progress_bar": False, "precision": 8 * x.itemsize}
        start = torch.tensor(means)
        Peer(count, covariance_type=kind, init_means=start, convergence_tolerance=0, trainer_params=trainer).fit(tensor)

    steps: dict[str, Callable[[int], Any]] = {"scikit-learn": scikit_learn}
    for peer in (pomegranate, torchgmm):
        if importlib.util.find_spec(peer.__name__):
            steps[peer.__name__] = peer
        else:
            print(f"{peer.__name__} is not installed, so it is not compared.")
    return steps


def _our_steps(rows: Rows, means: np.ndarray, kind: str, steps: int) -> None:
    model = (DiagonalMixture if kind == "diag" else PrecisionMixture)(*means.shape, dtype=torch.from_numpy(means).dtype)
    model.assign({"means": torch.from_numpy(means)})
    if fit_mixture(model, rows, tol=-1, max_iter=steps).n_iter != steps:
        raise RuntimeError("EM stopped early, so its time per step is unknown.")


EM_CASES = (
    ("diag", 100, 5000, 3, np.float64, ""),
    ("diag", 200, 20_000, 4, np.float32, ""),
    ("diag", 100_000, 100, 10, np.float64, "6"),
    ("diag", 100_000, 100, 10, np.float32, "4"),
    ("full", 20_000, 100, 5, np.float64, "3"),
    ("full", 20_000, 100, 5, np.float32, "3"),
)
"""The covariance type, rows, features, clusters, dtype and target of each step that is timed."""


@shown({"Task": "{task}"} | TIMES, lambda table: table[table["peer"] == "scikit-learn"])
def em(options: Namespace) -> Table:
    for kind, n_samples, width, count, dtype, target in EM_CASES:
        # Overlapping clusters keep every library's EM moving for all the steps.
        rng = np.random.default_rng(0)
        centers = 0.15 * rng.standard_normal((count, width))
        x = (centers[rng.integers(count, size=n_samples)] + rng.standard_normal((n_samples, width))).astype(dtype)
        means = (0.1 * rng.standard_normal(centers.shape)).astype(dtype)
        ours = _per_step(partial(_our_steps, Rows(Chunk(torch.from_numpy(x))), means, kind), options.repeats)
        for peer, fit in _peer_steps(x, means, kind).items():
            task = f"`{kind}`, {n_samples:,} x {width:,}, K = {count}, {dtype.__name__}"
            if peer == "scikit-learn":
                yield row(task, peer, ours, _per_step(fit, 1 if options.quick else options.repeats), target)
            elif not options.quick:
                yield row(task, peer, ours, _per_step(fit, 1), "1")
    yield from _search(options)


def proximal(options: Namespace) -> Table:
    xie, zhou = tc.datasets.make_xie(4, random_state=0), tc.datasets.make_zhou(random_state=0)
    hidden = tc.datasets.make_hidden_clusters(n_clusters=2, random_state=0)
    for kind, data in (("tied_diag", xie), ("diag", xie), ("tied", zhou), ("full", zhou), ("factor", hidden)):
        models = [
            tc.PenalizedGaussianMixture(covariance_type=kind, solver=s, init=data.target, tol=1e-8)
            for s in ("proximal", "em")
        ]
        ours, theirs = (timed(partial(model.fit, data.data), options.repeats)[0] for model in models)
        gap = (models[1].objective_ - models[0].objective_) / abs(models[1].objective_)
        yield row(f"proximal solver, {kind}", "our EM", ours, theirs, "0.1", objective_shortfall=gap)


if __name__ == "__main__":
    run(__doc__, analyze, sigclust, sparse_kmeans, glasso, em, proximal, repeats=5, has_quick=True)
