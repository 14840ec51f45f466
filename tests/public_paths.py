"""A small call of every public path. The tests and `make gpu-check` run each on two devices, and compare."""

import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from sklearn.model_selection import KFold
from torch.utils.data import DataLoader

import torchclust as tc
from examples.new_penalty import LogSumWithoutProx
from tests.densities import DepthMixture, FarNormal, Gated
from tests.helpers import KINDS, as_many_rows, blobs, mixture, same
from tests.own_penalties import Jumps
from torchclust import inference
from torchclust import penalties as P
from torchclust.models import DiagonalMixture, FactorModel, PrecisionMixture
from torchclust.models.pyro.priors import dist  # Pyro has to be imported through us on torch 2.16.

X, LABELS = blobs(gap=7)
KNOWN = np.where(np.arange(60) < 6, LABELS, -1)
BATCHES = np.arange(60) // 20

TOLERANCE = 0.02
"""The distance that other random starts and other rounding may cause."""


@dataclass
class Outcome:
    """What a path found, on the host.

    Attributes:
        labels: The rows' clusters.
        values: Numbers that depend neither on the random stream nor on the order of the clusters.
        draws: Numbers that depend on the stream.
    """

    labels: np.ndarray
    values: np.ndarray
    draws: np.ndarray

    @classmethod
    def of(cls, labels, values, draws=()):
        return cls(flat([labels]), flat(values), flat(draws))

    def distance(self, other, same_stream):
        """The largest difference, relative for numbers above 1. It is infinite if the clusters differ."""
        mine, theirs = (np.append(each.values, each.draws if same_stream else []) for each in (self, other))
        if not same(self.labels, other.labels) or mine.shape != theirs.shape:
            return np.inf
        return np.nan_to_num(np.abs(mine - theirs) / np.maximum(np.abs(theirs), 1), nan=np.inf).max()


def flat(parts):
    on_host = [part.detach().cpu() if isinstance(part, torch.Tensor) else part for part in parts]
    return np.concatenate([[], *(np.ravel(np.asarray(part)).astype(float) for part in on_host)])


def seeded(x):
    return torch.Generator(x.device).manual_seed(0)


def standard(x):
    return (x - x.mean(0)) / x.std(0)


def started(kind, x, **options):
    model = kind(2, x.shape[1], **options, dtype=x.dtype, device=x.device)
    model.assign({"means": torch.stack([x[::2].mean(0), x[1::2].mean(0)])})
    return model


def of_mixture(estimator, x, rows=None, **arguments):
    estimator.fit(x if rows is None else rows, **arguments)
    estimator = getattr(estimator, "best_estimator_", estimator)
    getattr(estimator, "precisions_", None)
    values = [estimator.predict_proba(x).max(1), estimator.score(x), estimator.bic(x) / len(x), estimator.support_]
    return Outcome.of(estimator.predict(x), values, estimator.sample(3))


def from_truth(x, kind="diag", max_iter=2, **settings):
    return of_mixture(mixture(kind, init=LABELS, max_iter=max_iter, **settings), x)


def of_default_search(x):
    """Its grid of strengths comes from random starts."""
    search = tc.MixtureSearch((1, 2), random_state=0)
    found = of_mixture(search, x)
    return Outcome.of(found.labels, [search.best_estimator_.n_components], [found.values, found.draws])


class Cauchy(FarNormal):
    def cell(self, values, shape):
        return torch.distributions.Cauchy(values, shape)


def of_blocks(x):
    """Four kinds of model at once, with an input, a row that lacks a block, and a missing cell."""
    models = tc.models
    factory = models.blocks(
        counts=(models.NegativeBinomialMixture, range(3)),
        depths=(DepthMixture, range(3, 6)),
        binary=(models.BernoulliMixture, [6]),
        response=(models.RegressionMixture, [7]),
    )
    counts = (standard(x[:, :3]).exp() * 10).round()
    rows = torch.cat([counts, counts, (x[:, :1] > x[:, 0].mean()).to(x), x[:, 1:2]], 1)
    rows[0, :3], rows[1, 3] = torch.nan, torch.nan
    given = {"offset": x[:, 7] / 20, "covariates": x[:, 5:7]}
    fit = tc.PenalizedMixture(factory, n_init=2, random_state=0).fit(rows, given=given)
    values = [
        fit.objective_ / len(x),
        fit.bic(rows, given=given) / len(x),
        fit.impute(rows, given=given)[:2],
        fit.support_,
    ]
    return Outcome.of(fit.predict(rows, given=given), values)


def of_gate(x):
    fit = tc.PenalizedMixture(Gated, init=LABELS, max_iter=2, random_state=0).fit(x, given={"age": x[:, 7]})
    return Outcome.of(fit.labels_, [np.sort(fit.weights_), fit.support_[:3]])


def of_gaps(x, kind):
    gappy = x.clone()
    gappy[::7, 1], gappy[::5, 4] = torch.nan, torch.nan
    fit = mixture(kind, init=LABELS, max_iter=2).fit(gappy if kind == "factor" else x)
    return Outcome.of(fit.predict(gappy), [fit.score(gappy), fit.impute(gappy)])


def of_batch(x):
    model = DiagonalMixture(2, x.shape[1], mean_penalty=2.0, dtype=x.dtype, device=x.device)
    fits = inference.fit_batch(model, torch.stack([standard(x), standard(x).flip(1)]), generator=seeded(x))
    return Outcome.of(fits.labels[1].cpu().numpy(), [fits.objective / len(x), fits.support, fits.converged])


def of_partition(estimator, x):
    return Outcome.of(estimator.fit(x).predict(x), [estimator.support_[:3]], [estimator.feature_weights_])


def of_hierarchy(x, **settings):
    first = tc.SparseHierarchical(l1_bound=1.6, n_permutations=2, random_state=0, **settings).fit(x)
    second = first.complementary(x, l1_bound=[1.2, 2])
    return Outcome.of(first.labels_, [first.feature_weights_, second.results_["objective"]], [second.results_["gap"]])


def of_joint_lasso(x, kind):
    S = torch.stack([standard(part).double().T.cov().to(x) for part in x.split(20)])
    found = [inference.joint_graphical_lasso(S, each, 0.1, kind, weights=[1, 2, 1]) for each in (0.2, 0.9)]
    return Outcome.of(LABELS, [each.precision for each in found])


def of_test(x, **arguments):
    result = tc.sigclust(x, **({"n_sim": 20, "random_state": 0} | arguments))
    fixed = (
        len(result.null_distribution) if arguments.get("method") == "scan" else result.statistic
    )  # The scan's needs draws.
    return Outcome.of(result.labels, [fixed], [result.statistic, result.pvalue, result.null_distribution])


def of_tree(x, **arguments):
    result = tc.sigclust_tree(x, n_sim=20, min_size=40, random_state=0, **arguments)
    return Outcome.of(result.labels, [result.n_clusters], [result.table["pvalue"].dropna()])


def of_pairs(x):
    table = tc.sigclust_pairs(x, LABELS, n_sim=20, random_state=0)
    return Outcome.of(LABELS, [table["statistic"]], [table["pvalue"], table["z_score"]])


def of_many_rows(x):
    with as_many_rows():
        rows = torch.cat([x + 0.3 * x.roll(shift, 0).cos() for shift in (1, 3)])
        result = tc.analyze(rows, 2, max_clusters=3, n_sim=20, n_resamples=3, random_state=0)
    return Outcome.of(result.labels[: len(x)], [result.n_clusters], [result.pvalue])


def of_analysis(x, **arguments):
    result = tc.analyze(x, 2, n_sim=20, n_resamples=3, random_state=0, **arguments)
    return Outcome.of(result.labels, [result.n_clusters], [result.pvalue])


def of_new_rows(x):
    result = tc.analyze({"a": x[:, :4], "b": x[:, 2:]}, 2, n_sim=20, n_resamples=3, random_state=0)
    model, new = mixture().fit(x), x + 0.3 * x.roll(1, 0).cos()
    table, recurring = tc.assign(model, new), tc.replicate(model, new, n_sim=20, random_state=0)
    return Outcome.of(table["cluster"], [table["typicality"].mean(), recurring["pvalue"], result.blocks["explained"]])


def of_posterior(x, method, **options):
    fit = mixture(init=LABELS).fit(x)
    with mock.patch("torchclust.inference.bayes.sampling.TREE_DEPTH", 2):  # Deeper trees only repeat the same steps.
        membership = fit.posterior(x, method, n_steps=10, n_draws=10, n_warmup=10, n_chains=1, **options).membership
    return Outcome.of(membership.argmax(1), [membership.max(1)])


def of_module(model, x, *values):
    return Outcome.of(model.responsibilities(x).argmax(1), [model.loss(x) / len(x), *values])


def with_missing_cells(x):
    return of_mixture(mixture(), x.where(torch.arange(x.numel(), device=x.device).view_as(x) % 17 > 0, torch.nan))


def along_a_path(x):
    path = tc.regularization_path(mixture(), x, strengths=[20.0, 5.0])
    return Outcome.of(path.labels[-1], [path.strengths, np.sort(path.means, 1)])


def through_a_fit(x):
    x = standard(x).requires_grad_()
    model = started(DiagonalMixture, x.detach(), mean_penalty=P.GroupLasso(2.0))
    fitted = model.with_values(inference.differentiable_fit(model, x))
    fitted.means.square().sum().backward()
    return of_module(fitted, x, x.grad * len(x))


def saved_and_loaded(x):
    with tempfile.TemporaryDirectory() as folder:
        tc.save(mixture().fit(x), Path(folder, "model"))
        loaded = tc.load(Path(folder, "model"), device=x.device)
    assert loaded.module_.means.device == x.device
    return Outcome.of(loaded.predict(x), [loaded.score(x)])


def in_a_loop(x, kind, optimizer):
    x = standard(x)
    loss = inference.MinibatchLoss(started(kind, x, mean_penalty=2.0, covariance_penalty=2.0), len(x))
    optimizer = loss.make_optimizer(optimizer, lr=0.01)
    loss.anchor(x.cpu().split(20))
    for batch in x.cpu().split(20):
        optimizer.zero_grad()
        value = loss(batch)
        with torch.autocast("cpu", enabled=False):  # As torch asks of any network.
            value.backward()
        optimizer.step()
    return of_module(loss.model, x, loss.model.means)


def in_place(x):
    model = started(DiagonalMixture, standard(x), mean_penalty=2.0)
    inference.fit_mixture(model, standard(x))
    return of_module(model, standard(x), model.feature_importance(), model.support())


def of_functions(x):
    x, found = standard(x), inference.kmeans(x, 2, generator=seeded(x))
    between = inference.between_cluster_squares(x, found.labels, 2)
    sparse = inference.sparse_kmeans(x, 2, x.new_tensor([1.5]), generator=seeded(x))
    factors = FactorModel.from_data(x, 0.3, P.Trace(0.1) + P.Rank(0.1))
    inference.fit_factor_model(factors)
    values = [
        inference.graphical_lasso(x.double().T.cov().to(x), 0.2).precision,
        inference.cluster_index(x, found.labels == 0),
    ]
    return Outcome.of(found.labels, [*values, between, sparse.weights, factors.eigenvalues, factors.log_prob(x)])


PATHS = {f"{kind}, EM": lambda x, kind=kind: of_mixture(mixture(kind, n_init=2), x) for kind in KINDS}
PATHS |= {f"{kind}, proximal": partial(from_truth, kind=kind, solver="proximal") for kind in KINDS}
PATHS |= {
    f"sparse k-means, {name}": lambda x, name=name: of_partition(
        tc.SparseKMeans(2, [1.7, 2.2], name, n_permutations=3, random_state=0), x
    )
    for name in ("bic", "gap", "adjusted_bic", "prediction_strength")
}
PATHS |= {f"sigclust, {name}": partial(of_test, method=name) for name in ("soft", "hard", "sample", "rotation", "scan")}
PATHS |= {
    f"penalty {name}": lambda x, make=make: from_truth(x, mean_penalty=make(), max_iter=1)
    for name, make in {
        "CAP": lambda: P.CAP(1.0, [0] * 4 + [1] * 4, 3),
        "LInfinity + PairwiseFusion": lambda: P.LInfinity() + P.PairwiseFusion(),
        "SCAD + ElasticNet": lambda: P.SCAD() + P.ElasticNet(),
        "AdaptiveL1 + Ridge": lambda: P.AdaptiveL1(pilot=np.ones((2, 8))) + P.Ridge(),
        "TotalVariation + L1": lambda: P.TotalVariation() + P.L1(),
        "TotalVariation on a grid": lambda: P.TotalVariation.on_grid(0.5, (2, 4)),
        "GraphLaplacian + L1": lambda: P.GraphLaplacian() + P.L1(),
        "SortedL1": P.SortedL1,
        "without a prox": Jumps,
    }.items()
}
PATHS |= {
    "MCP on variances": lambda x: from_truth(x, covariance_penalty=P.MCP()),
    "own penalty on variances": lambda x: from_truth(x, covariance_penalty=LogSumWithoutProx(), max_iter=1),
    "path": along_a_path,
    "gradients through a fit": through_a_fit,
    "weights and known labels": lambda x: of_mixture(
        mixture(adaptive=True), x, sample_weight=1 + LABELS, known_labels=KNOWN
    ),
    "missing cells": with_missing_cells,
    "batch_size": lambda x: of_mixture(mixture(solver="proximal", batch_size=20, init=LABELS), x),
    "loader": lambda x: of_mixture(mixture(device=x.device), x, DataLoader(x.cpu(), 30, shuffle=True)),
    "search": of_default_search,
    "cross-validation": lambda x: of_mixture(
        tc.MixtureSearch(2, criterion="cv", cv=2, mean_strengths=[1, 30], covariance_strengths=[5], random_state=0), x
    ),
    "Student mixture": lambda x: of_mixture(tc.PenalizedMixture(tc.models.StudentMixture, n_init=2, random_state=0), x),
    "own model": lambda x: of_mixture(
        tc.MixtureSearch(2, model=FarNormal, strengths={"values": [1]}, solver="proximal", n_init=1, random_state=0), x
    ),
    "own model, EM": lambda x: of_mixture(
        tc.PenalizedMixture(FarNormal, n_init=2, strengths={"values": 1}, random_state=0), x
    ),
    "own density": lambda x: of_mixture(tc.PenalizedMixture(Cauchy, n_init=2, random_state=0), x),
    "fit_batch": of_batch,
    "save and load": saved_and_loaded,
    "fit_mixture": in_place,
    "ProximalAdam": partial(in_a_loop, kind=DiagonalMixture, optimizer=inference.ProximalAdam),
    "ProximalSGD": partial(in_a_loop, kind=PrecisionMixture, optimizer=inference.ProximalSGD),
    "fused graphical lasso": partial(of_joint_lasso, kind="fused"),
    "group graphical lasso": partial(of_joint_lasso, kind="group"),
    "full under L1": lambda x: from_truth(x, "full", covariance_penalty="l1"),
    "search with full": lambda x: of_mixture(
        tc.MixtureSearch(
            (1, 2), covariance_type="full", mean_penalty=1, covariance_penalty=3, rule="one_standard_error", n_init=1
        ).set_params(cv=KFold(2), random_state=0),
        x,
    ),
    "exchange": lambda x: from_truth(x, exchange=True),
    "blocks": of_blocks,
    "weights from inputs": of_gate,
    "factor, missing cells": partial(of_gaps, kind="factor"),
    "tied, missing cells": partial(of_gaps, kind="tied"),
    "hierarchy": of_hierarchy,
    "hierarchy, wide": lambda x: of_hierarchy(torch.cat([x, *(x.roll(lag, 0) / 9 for lag in range(1, 9))], 1)),
    "hierarchy, absolute": partial(of_hierarchy, dissimilarity="absolute"),
    "tensor functions": of_functions,
    "resampled sparse k-means": lambda x: of_partition(tc.ResampledSparseKMeans(2, 5, random_state=0), x),
    "consensus": lambda x: of_partition(tc.ConsensusClustering(max_clusters=3, n_resamples=3, random_state=0), x),
    "sigclust, wide": lambda x: of_test(x.repeat(1, 20), noise=1.0),
    "sigclust, own statistic": lambda x: of_test(x, method="scan", statistic=lambda batch: batch[..., 0].amax(1)),
    "sigclust, posterior": lambda x: of_test(
        x, eigenvalues=tc.posterior_eigenvalues(x, n_steps=10, n_draws=10, random_state=0)
    ),
    "pairs": of_pairs,
    "tree": of_tree,
    "tree, adjusted": lambda x: of_tree(x, method="scan", adjust_for=BATCHES),
    "analyze, counts": lambda x: of_analysis(
        (x / 4).exp().repeat(1, 4).mul(30).round(), adjust_for=BATCHES, annotations=LABELS
    ),
    "blocks and new rows": of_new_rows,
    "analyze, many rows": of_many_rows,
    "analyze, mixture": lambda x: of_analysis(x, method="mixture"),
    "analyze, sparse k-means": lambda x: of_analysis(x, method="sparse-kmeans"),
    "SVI": partial(of_posterior, method="svi"),
    "NUTS": partial(of_posterior, method="nuts"),
    "normal prior": partial(of_posterior, method="svi", priors={"means": dist.Normal(0.0, 1.0)}),
    "transformed prior": partial(of_posterior, method="svi", priors={"means": dist.Gumbel(0.0, 1.0)}),
    "horseshoe prior": partial(of_posterior, method="svi", priors={"means": tc.models.Horseshoe()}),
}
