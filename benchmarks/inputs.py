"""Models with inputs or blocks: beside plain EMs timed in the same run, and on data with known groups."""

import copy
import math
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import nbinom
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import ThreadpoolController

import torchclust as tc
from torchclust.models import BernoulliMixture, DiagonalMixture, NegativeBinomialMixture, RegressionMixture
from torchclust.penalties import L1, PairwiseFusion

from . import plain_fits
from .common import TIMES, Table, absent, row, run, timed
from .figures import shown

TOLERANCE = 1e-8
"""The gain per cell at which both EMs stop."""

MISLABELLED = 0.4
"""The share of rows that the common start gives a random cluster."""

N_VARIABLE = 2000

Pair = tuple[Callable[[], float], Callable[[], float]]


def make_counts(seed: int, n: int = 120, p: int = 100, k: int = 2) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return counts of shape 5, their N(0, 0.8) log depths and their clusters. Each but the first has ten genes at a
    log fold change of 1 either way."""
    return _counts_and_means(seed, n, p, k)[:3]


def _counts_and_means(seed: int, n: int, p: int, k: int) -> tuple[Any, Any, Any, Any]:
    rng = np.random.default_rng(seed)
    labels, offset = rng.integers(k, size=n), rng.normal(0, 0.8, n)
    effects = rng.choice([-1, 1], p) * (np.arange(p) // 10 == np.arange(k)[:, None] - 1)
    means = np.exp(rng.normal(2, 1, p) + effects + offset[:, None, None])
    return rng.negative_binomial(5, 5 / (5 + means[np.arange(n), labels])).astype(float), offset, labels, means


def make_regressions(seed: int, n: int = 200, q: int = 20) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (n, 1) responses, covariates and two clusters, whose first five coefficients are 3 and -1."""
    rng = np.random.default_rng(seed)
    labels, covariates = rng.integers(2, size=n), rng.normal(size=(n, q))
    return (np.where(labels, -1, 3) * covariates[:, :5].sum(1) + rng.normal(0, 0.5, n))[:, None], covariates, labels


def make_blocks(seed: int, n: int = 150, p: int = 40) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a Gaussian, a binary and a count block of p columns each, three clusters, and the features that differ.

    Each cluster has three features of each block. A fifth of the rows lack a block.
    """
    rng, labels = np.random.default_rng(seed), np.arange(n) % 3
    raised = np.arange(p) // 3 == labels[:, None]
    means = np.exp(rng.normal(2, 0.7, p) + raised + rng.normal(0, 0.5, (n, 1)))
    parts = rng.normal(size=(n, p)) + 1.2 * raised, rng.random((n, p)) < np.where(raised, 0.75, 0.25)
    x = np.hstack([*parts, rng.negative_binomial(5, 5 / (5 + means))])
    lacking = np.where(rng.permutation(n) < n // 5, rng.integers(3, size=n), -1)
    return np.where(np.arange(3 * p) // p == lacking[:, None], np.nan, x), labels, np.tile(raised.any(0), 3)


def three_blocks(p: int = 40) -> Callable[..., tc.models.BlockMixture]:
    gaussian = partial(DiagonalMixture, shared=True, mean_penalty=PairwiseFusion(5.0))
    return tc.models.blocks(
        real=(gaussian, range(p)),
        binary=(BernoulliMixture, range(p, 2 * p)),
        counts=(NegativeBinomialMixture, range(2 * p, 3 * p)),
    )


def _blurred(labels: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng(1)
    return np.where(rng.random(len(labels)) < MISLABELLED, rng.integers(labels.max() + 1, size=len(labels)), labels)


def negative_binomial_pair(n: int, p: int, k: int) -> Pair:
    """Return two functions that fit the same model from the same parameters, and return its objective."""
    x, offset, labels = (torch.from_numpy(each) for each in make_counts(0, n, p, k))
    strength = NegativeBinomialMixture.lasso_strength(n, p, k)
    model = NegativeBinomialMixture(k, p, effect_penalty=(PairwiseFusion if k == 2 else L1)(strength), dtype=x.dtype)
    model.calibrate(x, n, offset)
    members = torch.eye(k, dtype=x.dtype)[_blurred(labels.numpy())].T
    log_means = ((members @ x + 0.5) / (members @ offset.exp())[:, None]).log()
    model.assign({"effects": (log_means - model.center) / model.unit})

    start = copy.deepcopy(model.state_dict())
    ours = partial(_refitted, model, start, x, {"offset": offset})
    return ours, lambda: plain_fits.negative_binomial(x, offset, start, strength, k == 2, TOLERANCE)[0]


def regression_pair(n: int, q: int) -> Pair:
    """The same for regressions. The common start is one step from a partition."""
    y, z, labels = make_regressions(0, n, q)
    y, z = (y - y.mean()) / y.std(), (z - z.mean(0)) / z.std(0)
    strength, given, libraries = math.sqrt(n / 2) * math.log(q) / 5, {"covariates": z}, ThreadpoolController()
    first = tc.PenalizedMixture(partial(RegressionMixture, slope_penalty=strength), init=_blurred(labels), max_iter=1)
    with warnings.catch_warnings(action="ignore"):
        model = first.fit(y, given=given).module_
    start = (
        first.predict_proba(y, given=given),
        *(own[:, 0].numpy(force=True) for own in (model.coefficients, model.deviations)),
    )

    def plain() -> float:
        with libraries.limit(limits=1, user_api="blas"):  # NumPy's and SciPy's threads would spin against each other.
            return plain_fits.regression(y[:, 0], z, start, strength, TOLERANCE)[0]

    return partial(_refitted, model, copy.deepcopy(model.state_dict()), torch.from_numpy(y), given), plain


def _refitted(model: tc.models.BaseMixture, start: dict[str, Any], x: torch.Tensor, given: dict[str, Any]) -> float:
    model.assign(start)
    return float(tc.inference.fit_mixture(model, x, tol=TOLERANCE, given=given).history[-1])


@shown({"Model": "{task}"} | TIMES)
def beside_plain(options: Namespace) -> Table:
    """`gain` is our objective less the plain EM's."""
    pairs = {
        f"counts, {n} x {p}, K = {k}": partial(negative_binomial_pair, n, p, k)
        for n, p, k in ((120, 100, 2), (200, 2000, 3), (2000, 1000, 4))
    }
    pairs |= {f"regression, {n} x {q}": partial(regression_pair, n, q) for n, q in ((200, 20), (200, 200), (2000, 200))}
    for task, pair in pairs.items():
        (ours, found), (theirs, expected) = (timed(each, 10) for each in pair())
        yield row(task, "a plain EM", ours, theirs, "0.5", gain=found - expected)


class OwnCounts(tc.models.BaseMixture):
    """A negative binomial with an offset and one shape, as a user would write it."""

    def __init__(self, n_components: int, n_features: int) -> None:
        super().__init__(n_components, n_features)
        self.log_odds = torch.nn.Parameter(torch.zeros(n_components, n_features))
        self.log_shape = torch.nn.Parameter(torch.zeros(()))
        self.register_penalty("log_odds", PairwiseFusion(15.0))

    def components(self, offset: torch.Tensor) -> torch.distributions.Distribution:
        cells = torch.distributions.NegativeBinomial(self.log_shape.exp(), logits=self.log_odds + offset[:, None, None])
        return torch.distributions.Independent(cells, 1)


def depths(options: Namespace) -> Table:
    """Counts of unequal depth, from default starts. The true model's own rule shows what can be reached."""
    scores = []
    for seed in range(20):
        x, offset, labels, means = _counts_and_means(seed, 120, 100, 2)
        built_in, own = (tc.PenalizedMixture(each, random_state=seed) for each in (NegativeBinomialMixture, OwnCounts))
        found = {
            "built in, offset given": built_in.fit_predict(x, given={"offset": offset}),
            "built in, default offset": built_in.fit_predict(x),
            "a user's, offset given": own.fit_predict(x, given={"offset": offset}),
            "a user's, k-means starts": own.set_params(init="kmeans").fit_predict(x, given={"offset": offset}),
            "true model": nbinom.logpmf(x[:, None], 5, 5 / (5 + means)).sum(2).argmax(1),
        }
        scores.append({name: adjusted_rand_score(labels, each) for name, each in found.items()})
    for name, own in pd.DataFrame(scores).items():
        yield {"fit": name, "above 0.9": int((own > 0.9).sum()), "least": own.min(), "mean": own.mean()}


@shown(
    {
        "Rows x covariates": "{n} x {q}",
        "Right K": "{K = 2:.0%}",
        "ARI": "{ARI:.2f}",
        "True coefficients, of 10": "{true}",
        "False ones": "{false}",
    }
)
def regressions(options: Namespace) -> Table:
    """A default search over K from 1 to 3. Each of the two clusters has five covariates that matter."""
    for n, q in ((200, 20), (100, 50), (150, 200)):
        found = []
        for seed in range(options.repeats):
            y, z, labels = make_regressions(seed, n, q)
            search = tc.MixtureSearch((1, 2, 3), model=RegressionMixture, random_state=seed)
            seconds = timed(partial(search.fit, y, given={"covariates": z}))[0]
            kept = search.best_estimator_.module_.coefficients[:, 0].numpy(force=True) != 0
            found.append(
                [
                    search.n_components_ == 2,
                    adjusted_rand_score(labels, search.labels_),
                    kept[:, :5].sum(),
                    kept[:, 5:].sum(),
                    seconds,
                ]
            )
        yield {"n": n, "q": q, **dict(zip(("K = 2", "ARI", "true", "false", "seconds"), np.mean(found, 0)))}


def blocks(options: Namespace) -> Table:
    """A default search over K from 1 to 5. Of the 120 features, 27 differ."""
    for seed in range(options.repeats):
        x, labels, differs = make_blocks(seed)
        seconds, search = timed(partial(tc.MixtureSearch(model=three_blocks(), random_state=seed).fit, x))
        found = {"true": int(search.support_[differs].sum()), "false": int(search.support_[~differs].sum())}
        yield {
            "seed": seed,
            "K": search.n_components_,
            "ARI": adjusted_rand_score(labels, search.labels_),
            **found,
            "seconds": seconds,
        }


@shown(
    {"Mean ARI": "{ARI:.2f}", "Features kept": "{features}", "`analyze` at the true K": "{at true K:.2f}"},
    lambda table: pd.DataFrame([{**table.mean(numeric_only=True), "features": list(table["features"])}]),
)
def count_sets(options: Namespace) -> Table:
    """The corpus's counts at the true K, on the features whose logged, scaled counts vary most. The offsets are the log
    totals of all features. `analyze` has its defaults and the whole table, and then the true K."""
    if options.data is None:
        absent("The corpus needs its folder as --data")
        return
    index = pd.read_csv(options.data / "index.tsv", sep="\t")
    for name in index["name"][index["scale"].str.startswith("counts")]:
        with np.load(options.data / f"{name}.npz") as stored:
            x, labels = stored["x"].astype(float), stored["y"]
        totals, size = x.sum(1, keepdims=True), len(set(labels))
        kept = np.argsort(-np.log1p(x / totals * np.median(totals)).var(0), kind="stable")[:N_VARIABLE]
        estimator = tc.PenalizedMixture(NegativeBinomialMixture, size, random_state=0)
        seconds, fit = timed(partial(estimator.fit, x[:, kept], given={"offset": np.log(totals[:, 0])}))
        default, at_size = tc.analyze(x, random_state=0), tc.analyze(x, n_clusters=size, random_state=0)
        yield {
            "set": name,
            "K": size,
            "ARI": adjusted_rand_score(labels, fit.labels_),
            "features": int(fit.support_.sum()),
            "converged": fit.converged_,
            "seconds": seconds,
            "analyze K": default.n_clusters,
            "analyze ARI": adjusted_rand_score(labels, default.labels),
            "analyze features": int(default.features["selected"].sum()),
            "at true K": adjusted_rand_score(labels, at_size.labels),
        }


if __name__ == "__main__":
    run(__doc__, beside_plain, depths, regressions, blocks, count_sets, repeats=10)
