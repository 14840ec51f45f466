"""Assigning a second cohort, replication, blocks and survival.

--data takes the folder that holds corpus/ and sets/.
"""

import itertools
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import torchclust as tc
from torchclust.estimators.analysis.survival import compare_survival

from .common import Table, in_r, on_all_cores, run
from .corpus import read_index, read_set
from .figures import ranges, shown

ALPHA = 0.05

DESIGNS = [(60, 400, 30, 2.0, 0.0), (90, 2000, 30, 1.5, 0.0), (90, 1000, 30, 2.0, 0.5), (150, 20, 3, 3.0, 0.0)]
"""Samples, features, markers per group, their shift, and the spread of the loadings on three shared factors."""

FEWEST_SAMPLES, FITTED_SHARE = 60, 0.6
"""Corpus sets of this size are split into two cohorts, the first of which has this share."""


def analyzed(x: Any, size: int | None, seed: int, n_sim: int = 39) -> Any:
    return tc.analyze(x, size, n_sim=n_sim, n_resamples=2, random_state=seed, progress=False)


class Source:
    """Groups that each have raised markers of their own, so all are equally far apart. The fourth is not fitted."""

    def __init__(self, design: tuple[int, int, int, float, float], seed: int) -> None:
        (self.n_samples, self.width, self.markers, self.shift, spread), self.rng = design, np.random.default_rng(seed)
        self.loadings = self.rng.normal(0, spread, (3, self.width))
        self.model = analyzed(self.rows(np.arange(self.n_samples) % 3), 3, seed).model

    def rows(self, groups: np.ndarray) -> np.ndarray:
        noise = self.rng.normal(size=(len(groups), self.width)) + self.rng.normal(size=(len(groups), 3)) @ self.loadings
        return noise + self.shift * (np.arange(self.width) // self.markers == groups[:, None])

    def elsewhere(self, groups: np.ndarray) -> np.ndarray:
        """Rows of another platform, on which each feature has its own shift and scale."""
        return self.rows(groups) * self.rng.lognormal(0.5, 0.3, self.width) + self.rng.normal(5, 2, self.width)


@shown(
    {
        "Pair": "{pair}",
        "ARI, first": "{first_ari:.2f}",
        "ARI, second": "{second_ari:.2f}",
        "Adapted": "{adapted}",
        "Known classes assigned": "{known_assigned}",
        "Unseen left out": "{unseen_left_out}",
    },
    ranges("pair"),
)
def pairs(options: Namespace) -> Table:
    for path in sorted((options.data / "sets/pairs").glob("*.npz")):
        stored = np.load(path, allow_pickle=True)
        first, second = (pd.DataFrame(stored[f"x{end}"], columns=stored[f"features{end}"]) for end in ("", "_new"))
        truth, unseen = stored["y_new"], ~np.isin(stored["y_new"], stored["y"])
        for seed in range(options.repeats):
            result = analyzed(first, len(set(stored["y"])), seed)
            table = tc.assign(result, second)
            yield {
                "pair": path.stem,
                "seed": seed,
                "first_ari": adjusted_rand_score(stored["y"], result.labels),
                "second_ari": adjusted_rand_score(truth, table["cluster"]),
                "adapted": table.attrs["adapted"],
                "known_assigned": f"{table['assigned'][~unseen].sum()} of {(~unseen).sum()}",
                "unseen_left_out": f"{(~table['assigned'][unseen]).sum()} of {unseen.sum()}",
                "replicate": tc.replicate(result, second, random_state=seed)["replicates"].sum(),
            }


def _simulated(design: tuple[int, int, int, float, float], seed: int) -> dict[str, float]:
    source, groups, one = Source(design, seed), np.arange(120) % 4, np.full(30, seed % 3)
    found, known = {}, groups < 3
    for name, draw in (("same", source.rows), ("other", source.elsewhere)):
        assigned = tc.assign(source.model, draw(groups))["assigned"]
        found |= {f"{name}_known": assigned[known].mean(), f"{name}_unseen": assigned[~known].mean()}
        alone = tc.assign(source.model, draw(one), adapt=name == "other" or None)
        found[f"{name}_in_one"] = alone["cluster"].value_counts(normalize=True).max()
    recur = partial(tc.replicate, source.model, n_sim=199, random_state=seed)
    found["recur"] = recur(source.elsewhere(np.arange(60) % 3))["replicates"].mean()
    for name, present in (("absent", np.arange(60) % 2), ("replaced", np.array([0, 1, 3])[np.arange(60) % 3])):
        table, third = recur(source.elsewhere(present)), np.bincount(source.model.labels_[2::3]).argmax()
        found[f"{name}_claimed"] = table["replicates"][third]
    return found


@shown(
    {
        "Design": "{design}",
        "Assigned: known, unseen": "{same_known:.0%}, {same_unseen:.0%}",
        "On another platform": "{other_known:.0%}, {other_unseen:.0%}",
        "Replicated": "{recur:.0%}",
    }
)
def simulated(options: Namespace) -> Table:
    """The shares that are assigned, from the same source and another platform, and what `replicate` finds."""
    for design in DESIGNS:
        found = pd.DataFrame(on_all_cores(partial(_simulated, design), range(10 * options.repeats)))
        name = f"{design[0]} x {design[1]}" + ", three factors" * bool(design[-1])
        yield {"design": name, **found.astype(float).mean(), "least_same_known": found["same_known"].min()}


def _of_corpus_set(folder: Path, repeats: int, name: str) -> dict[str, float]:
    x, truth = read_set(folder, name)[:2]
    if len(x) < FEWEST_SAMPLES:
        return {}
    rng, size = np.random.default_rng(0), min(len(set(truth)), 10)
    fitted = rng.permutation(len(x)) < FITTED_SHARE * len(x)
    result = analyzed(x[fitted], size, 0)
    table = tc.assign(result, x[~fitted])
    found = {"assigned": table["assigned"].mean(), "adapted": table.attrs["adapted"]}
    found["recur"] = tc.replicate(result, x[~fitted], n_sim=199, random_state=0)["replicates"].mean()
    members = [x[~fitted][table["cluster"] == each] for each in range(size) if (table["cluster"] == each).sum() >= 10]
    largest = [tc.assign(result, each, True)["cluster"].value_counts(normalize=True).max() for each in members]
    found["adapted_in_one"] = np.mean(largest) if largest else np.nan
    prepared = np.asarray(result.model.prepare(x))  # Its covariance includes the differences between the clusters.
    mean, root = prepared.mean(0), (prepared - prepared.mean(0)) / len(x) ** 0.5
    for count, adapt in itertools.product((30, 150), (None, True)):
        cohorts = (mean + rng.normal(size=(count, len(x))) @ root for _ in range(5 * repeats))
        tables = (tc.replicate(result.model.clustering_, each, adapt, n_sim=199, random_state=rng) for each in cohorts)
        found[f"claims_{count}_{'adapted' if adapt else 'as_is'}"] = np.mean([t["replicates"].any() for t in tables])
    return found


@shown(
    {
        "Assigned": "{assigned:.0%}",
        "Clusters replicated": "{recur:.0%}",
        "False claims, 30 and 150 samples": "{claims_30_as_is:.1%}, {claims_150_as_is:.1%}",
        "With `adapt=True`": "{claims_30_adapted:.1%}, {claims_150_adapted:.1%}",
    },
    lambda table: table[table["over sets"] == "mean"],
)
def corpus(options: Namespace) -> pd.DataFrame:
    """Held-out rows of real sets, and cohorts that are one Gaussian with each set's covariance."""
    folder = options.data / "corpus"
    found = on_all_cores(partial(_of_corpus_set, folder, options.repeats), read_index(folder).index)
    table = pd.DataFrame([each for each in found if each]).astype(float)
    return table.agg(["count", "mean", "min", "max"]).rename_axis("over sets").reset_index()


def _block_sets(folder: Path) -> Iterator[tuple[str, dict[str, np.ndarray], np.ndarray]]:
    for path in sorted((folder / "sets/blocks").glob("*.npz")):
        stored = np.load(path, allow_pickle=True)
        yield path.stem, {key[2:]: stored[key] for key in stored if key.startswith("x_")}, stored["y"]


def _with_noise(case: tuple[str, dict[str, np.ndarray], np.ndarray, int]) -> dict[str, Any]:
    name, blocks, truth, seed = case
    rng, count, size = np.random.default_rng(seed), len(truth), len(set(truth))
    trends = rng.normal(size=(count, 3)) @ rng.normal(size=(3, 100)) + rng.normal(size=(count, 100))
    found = {"set": name, "ari": adjusted_rand_score(truth, analyzed(blocks, size, seed).labels)}
    for kind, noise in (("noise", rng.normal(size=(count, 500))), ("trends", trends)):
        result = analyzed(blocks | {kind: noise}, size, seed)
        found |= {
            kind: adjusted_rand_score(truth, result.labels),
            f"{kind}_named": not result.blocks["contributes"].iloc[-1],
        }
    lacks = rng.integers(3 * len(blocks), size=count)
    frames = {key: pd.DataFrame(own)[lacks != place] for place, (key, own) in enumerate(blocks.items())}
    labels = analyzed(frames, size, seed).clusters["cluster"].sort_index()
    return found | {"a_third_lack_one": adjusted_rand_score(truth, labels)}


@shown(
    {
        "Set": "{set}",
        "ARI": "{ari:.2f}",
        "With a block of noise": "{noise:.2f}",
        "If a third lack a block": "{a_third_lack_one:.2f}",
    }
)
def blocks(options: Namespace) -> pd.DataFrame:
    """The adjusted Rand index at the true K, and with a further block of noise, or of unrelated trends."""
    cases = [(*each, seed) for each in _block_sets(options.data) for seed in range(options.repeats)]
    table = pd.DataFrame(on_all_cores(_with_noise, cases)).groupby("set").mean()
    table.loc["mean"] = table.mean()
    return table.reset_index()


def _rejects(kind: str, count: int, seed: int) -> bool:
    rng = np.random.default_rng([count, seed])
    shared = rng.normal(size=(count, 3))
    parts = {
        name: shared @ rng.normal(0, 0.5, (3, p)) + rng.normal(size=(count, p)) for name, p in (("a", 300), ("b", 25))
    }
    if kind == "counts and intensities":
        depths = rng.lognormal(0, 0.4, (count, 1))
        parts = {
            "a": rng.poisson(depths * np.exp(rng.normal(3, 1.5, 300) + parts["a"] / 3)),
            "b": np.exp(8 + parts["b"]),
        }
    frames = {name: pd.DataFrame(own) for name, own in parts.items()}
    if kind == "a quarter lack one":
        frames["a"] = frames["a"][np.arange(count) % 4 > 0]
    if kind == "with noise":
        frames["c"] = pd.DataFrame(rng.normal(size=(count, 50)))
    return analyzed(frames, None, seed).significant


def block_level(options: Namespace) -> Table:
    """How often the test rejects correlated blocks of one population."""
    for kind in ("Gaussian", "counts and intensities", "a quarter lack one", "with noise"):
        seeds = range(100 * options.repeats)
        yield {"blocks": kind} | {f"n={n}": np.mean(on_all_cores(partial(_rejects, kind, n), seeds)) for n in (30, 100)}


def survival(options: Namespace) -> Table:
    """The log-rank statistic, and the sums of the curves and their lower limits, beside those of R's survival."""
    fit = "f <- Surv(x[, 1], x[, 2]) ~ x[, 3]; s <- survfit(f, conf.type = 'log-log')"
    for size, count in ((2, 20), (3, 100), (8, 500)):
        rng, labels = np.random.default_rng(size), np.arange(count) % size
        x = np.c_[rng.exponential(5 + labels).round(), rng.random(count) < 0.6, labels]
        found = compare_survival(pd.DataFrame(x[:, :2], columns=["time", "event"]), labels)
        for value, ours in (
            ("survdiff(f)$chisq", found.statistic),
            ("sum(s$surv)", found.curves["survival"].sum()),
            ("sum(s$lower, na.rm = TRUE)", found.curves["lower"].sum()),
            ("sum(summary(s)$table[, 'median'], na.rm = TRUE)", found.clusters["median"].sum()),
        ):
            theirs = in_r("survival", x, fit, value)[1]
            yield {"clusters": size, "value": value, "ours": ours, "R": theirs, "difference": ours - theirs}


if __name__ == "__main__":
    run(__doc__, pairs, simulated, corpus, blocks, block_level, survival, repeats=3)
