"""The joint graphical lasso: its solver beside peers, the cost of a fit, and classes that differ only in networks."""

import contextlib
import importlib.util
import io
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import adjusted_rand_score, average_precision_score

import torchclust as tc
from torchclust.inference import graphical_lasso, joint_graphical_lasso
from torchclust.penalties import L1, JointGraphical

from .common import TIMES, Table, absent, in_r, run, timed
from .figures import across, shown

NETWORK_SIZES = ((400, 30, 2, 0.5), (160, 40, 2, 0.0), (600, 30, 3, 0.5))
"""Rows, features, classes, and the share of the network that they have in common."""

PEER_TOLERANCES, PATIENCE = (1e-5, 1e-6, 1e-7, 1e-8, 1e-9), 30
"""A peer starts at its default tolerance, which falls until it is within 1e-5 p of us or takes this many seconds."""

_JGL = """
    classes <- lapply(split(as.data.frame(x[, -1]), x[, 1]), as.matrix)
    fit <- JGL(classes, '{kind}', {sparsity}, {similarity}, tol = {tol}, maxiter = 5000,
               return.whole.theta = TRUE)$theta
"""
_JGL_OBJECTIVE = """{{
    off <- lapply(fit, function(w) w - diag(diag(w)))
    loss <- sum(mapply(function(w, y) sum(cov(y) * w) * (1 - 1 / nrow(y)) - determinant(w)$modulus, fit, classes))
    fused <- sum(combn(fit, 2, function(pair) sum(abs(pair[[1]] - pair[[2]]))))
    group <- sum(sqrt(Reduce('+', lapply(off, function(w) w^2))))
    loss + {sparsity} * sum(abs(unlist(off))) + {similarity} * {kind}
}}"""


def scatters(x: np.ndarray, labels: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.stack([np.cov(x[labels == name].T, bias=True) for name in np.unique(labels)]))


def _jgl(labelled: np.ndarray, settings: dict[str, Any], tol: float) -> tuple[float, float]:
    return in_r("JGL", labelled, _JGL.format(tol=tol, **settings), _JGL_OBJECTIVE.format(**settings))


def _gglasso(S: torch.Tensor, sparsity: float, similarity: float, tol: float) -> tuple[float, float]:
    """GGLasso fuses only neighbouring classes, and not their diagonals, so it is a peer for the group penalty alone."""
    if not importlib.util.find_spec("gglasso"):
        absent("GGLasso is not installed")
        return np.nan, np.nan
    from gglasso.solver.admm_solver import ADMM_MGL

    def solve(matrices: np.ndarray) -> np.ndarray:
        start = np.tile(np.eye(matrices.shape[1]), (len(matrices), 1, 1))
        with contextlib.redirect_stdout(io.StringIO()):
            return ADMM_MGL(matrices, sparsity, similarity, "GGL", start, tol=tol, rtol=10 * tol, max_iter=10_000)[0][
                "Theta"
            ]

    solve(S[:, :5, :5].numpy().copy())  # Its first call compiles.
    seconds, found = timed(lambda: torch.from_numpy(solve(S.numpy())))
    return seconds, float(
        (S * found).sum() - found.logdet().sum() + JointGraphical(sparsity, similarity, "group")(found)
    )


@shown(
    {"Task": "{kind}, {data}", "Peer": "{peer}"}
    | TIMES
    | {"Our objective less its, over p": "{objective_excess_per_p:.0e}"},
    lambda table: table.drop_duplicates(["data", "kind", "peer"], keep="last"),
)
def solver(options: Namespace) -> Table:
    golub, chains = tc.datasets.load_golub(), tc.datasets.make_networks(450, 300, 3, random_state=0)[0]
    genes = tc.MostVariable(300).fit_transform(golub.data).to_numpy()
    sets = {
        "chains": (chains.data, chains.target, 0.1, 0.05),
        "Golub": ((genes - genes.mean(0)) / genes.std(0), pd.factorize(golub.target)[0], 0.3, 0.1),
    }
    for name, (x, labels, sparsity, similarity) in sets.items():
        S = scatters(x, labels)
        for kind in ("fused", "group"):
            ours, found = timed(partial(joint_graphical_lasso, S, sparsity, similarity, kind), 3)
            settings = {"kind": kind, "sparsity": sparsity, "similarity": similarity}
            peers = {"R JGL": partial(_jgl, np.column_stack([labels, x]), settings)}
            peers |= {"GGLasso": partial(_gglasso, S, sparsity, similarity)} if kind == "group" else {}
            for peer, solve in peers.items():
                for tol in PEER_TOLERANCES:
                    theirs, objective = solve(tol)
                    excess = (float(found.objective) - objective) / S.shape[-1]
                    times = {"ours_s": ours, "peer_s": theirs, "ratio": theirs / ours, "objective_excess_per_p": excess}
                    yield {"data": name, "kind": kind, "peer": peer, "peer_tol": tol} | times
                    if not excess < -1e-5 or theirs > PATIENCE:
                        break


def cost(options: Namespace) -> Table:
    """Whole fits at the default strength, starts included; and from the true classes, which leaves only EM."""
    golub = tc.datasets.load_golub()
    sets = {
        "Zhou, 80 x 100": tc.datasets.make_zhou(("identity", "identity"), random_state=0),
        "chains, 400 x 30": tc.datasets.make_networks(random_state=0)[0],
        "chains, 450 x 300": tc.datasets.make_networks(450, 300, 3, random_state=0)[0],
        "Golub, 38 x 300": tc.datasets.Dataset(tc.MostVariable(300).fit_transform(golub.data), golub.target),
    }
    for name, data in sets.items():
        for init in ("auto", data.target):
            model = partial(tc.PenalizedGaussianMixture, len(set(data.target)), covariance_type="full", init=init)
            fits = (model(covariance_penalty=penalty, random_state=0) for penalty in (None, "l1"))
            joint, plain = (timed(partial(fit.fit, data.data), 2)[0] for fit in fits)
            start = "default" if isinstance(init, str) else "classes"
            yield {"data": name, "starts": start, "joint_s": joint, "l1_s": plain, "ratio": joint / plain}


def _edge_score(fit: Any, labels: np.ndarray, precisions: np.ndarray) -> float:
    """The F1 score of the edges, with each class matched to the cluster that holds most of it."""
    upper = np.triu_indices(precisions.shape[-1], 1)
    own = np.broadcast_to(fit.precisions_, (fit.n_components, *precisions.shape[1:]))
    found = np.stack([own[np.bincount(fit.labels_[labels == k]).argmax()][upper] != 0 for k in range(len(precisions))])
    true = precisions[:, *upper] != 0
    return 2 * (found & true).sum() / (found.sum() + true.sum())


@shown(
    {
        "Data": "{data}",
        "`tied`": "{adjusted_rand_tied:.2f}",
        "`full` under L1": "{adjusted_rand_l1:.2f}",
        "`full`": "{adjusted_rand_full:.2f}",
        "Its edges' F1": "{edge_f1_full:.2f}",
    },
    across("data", "model"),
)
def mixtures(options: Namespace) -> Table:
    """Default searches over K. The test rows are a further half of the same simulation."""
    models = {"tied": ("tied", None), "l1": ("full", L1()), "full": ("full", None)}
    for n_samples, n_features, size, shared in NETWORK_SIZES:
        for name, (kind, penalty) in models.items():
            found = []
            for seed in range(options.repeats):
                data, truth = tc.datasets.make_networks(
                    2 * n_samples, n_features, size, shared=shared, random_state=seed
                )
                search = tc.MixtureSearch(range(1, size + 2), covariance_type=kind, covariance_penalty=penalty)
                search.set_params(random_state=seed).fit(data.data[::2])
                found.append(
                    {
                        "right_k": search.n_components_ == size,
                        "adjusted_rand": adjusted_rand_score(data.target[::2], search.labels_),
                        "test_log_likelihood": search.score(data.data[1::2]),
                        "edge_f1": _edge_score(search.best_estimator_, data.target[::2], truth),
                    }
                )
            yield {"data": f"{n_samples} x {n_features}, K = {size}", "model": name} | dict(pd.DataFrame(found).mean())


def edges(options: Namespace) -> Table:
    """Known classes of 30 rows. An edge's score is the share of a path of strengths at which it is present."""
    strengths, upper = np.geomspace(0.05, 0.9, 15), np.triu_indices(60, 1)
    solvers = {
        "separate": lambda S, strength: graphical_lasso(S, strength, penalize_diagonal=False),
        "fused": lambda S, strength: joint_graphical_lasso(S, strength, strength / 2),
        "group": lambda S, strength: joint_graphical_lasso(S, strength / 2, strength, "group"),
    }
    for shared in (0.0, 0.5, 0.8):
        scores: dict[str, list[float]] = {name: [] for name in solvers}
        for seed in range(options.repeats):
            data, truth = tc.datasets.make_networks(60, 60, shared=shared, partial_correlation=0.35, random_state=seed)
            for name, solve in solvers.items():
                path = [solve(scatters(data.data, data.target), float(each)).precision != 0 for each in strengths]
                present = torch.stack(path).double().mean(0).numpy()[:, *upper]
                scores[name].append(average_precision_score(truth[:, *upper].ravel() != 0, present.ravel()))
        yield {"shared": shared} | {name: np.mean(own) for name, own in scores.items()}


if __name__ == "__main__":
    run(__doc__, solver, cost, mixtures, edges, repeats=3)
