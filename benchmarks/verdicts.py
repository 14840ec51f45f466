"""The scan test's level and power, and how often `analyze` calls gradients, groups and real classes distinct.

The parts that need --data take the folder of the corpus.
"""

import itertools
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchclust as tc
from torchclust.estimators.analysis.evidence import Tester
from torchclust.estimators.analysis.samples import Samples
from torchclust.inference.significance.index import MOST_WHOLE_ROWS

from .common import run
from .corpus import read_index, read_set
from .figures import across, ranges, shown

ALPHA = 0.05

LEVEL_DRAWS, POWER_DRAWS = 39, 399
"""The draws of each test. A p-value of exactly `ALPHA` is attainable with both, and the level depends on neither."""

MOST_FEATURES, SMALLEST_CLASS = 2000, 12
"""Noise is added to a corpus covariance in at most this many dimensions. Smaller classes are not analyzed alone."""

FIVE_SPIKES, ONE_SPIKE = np.r_[np.linspace(80, 10, 5), np.ones(495)], np.r_[30, np.ones(999)]

SPECTRA = [FIVE_SPIKES, ONE_SPIKE, np.ones(2000), 100 / np.arange(1, 501), np.r_[10, 5, np.ones(28)], np.r_[9, 4, 1, 1]]


def gaussian(rng: np.random.Generator, n_samples: int, spectrum: np.ndarray) -> np.ndarray:
    return rng.standard_normal((n_samples, len(spectrum))) * np.sqrt(spectrum)


def one_population(rng: np.random.Generator, n: int, spectrum: np.ndarray) -> dict[str, tuple[np.ndarray, Any]]:
    """Return rows and covariates by name. Added noise is in units of an average feature's standard deviation."""
    x, noise = gaussian(rng, n, spectrum), gaussian(rng, n, np.full(len(spectrum), spectrum.mean()))
    three, batches = (np.arange(n) < 3)[:, None], rng.permutation(n) % 3
    return {
        "one Gaussian": (x, None),
        "t(5) rows": (x * np.sqrt(5 / rng.chisquare(5, (n, 1))), None),
        "three rows times 3": (x * (1 + 2 * three), None),
        "three rows plus noise of 3": (x + 3 * three * noise, None),
        "rows times 0.5 to 2": (x * rng.uniform(0.5, 2, (n, 1)), None),
        "rows plus noise of 0.3 to 1.5": (x + rng.uniform(0.3, 1.5, (n, 1)) * noise, None),
        "three batches, adjusted": (x + 2 * noise[batches], batches),
    }


def corpus_spectra(folder: Path) -> list[np.ndarray]:
    """Return the eigenvalues of each prepared set. The tests see a covariance through these alone."""
    spectra = []
    for name in read_index(folder).index:
        x = tc.AutoPreparation().fit_transform(read_set(folder, name)[0].astype(float))
        values = np.linalg.svd(x - x.mean(0), compute_uv=False)[:-1] ** 2
        spectra.append(np.pad(values, (0, min(x.shape[1], MOST_FEATURES) - len(values))))
    return spectra


def _level(spectra: list[np.ndarray], repeats: int) -> Iterator[dict[str, Any]]:
    for n in (12, 50, 200):
        rejected = defaultdict[str, list[bool]](list)
        for seed in range(repeats):
            tables = one_population(np.random.default_rng([n, seed]), n, spectra[seed % len(spectra)])
            for name, (x, batches) in tables.items():
                found = tc.sigclust(x, method="scan", n_sim=LEVEL_DRAWS, adjust_for=batches, random_state=seed)
                rejected[name].append(found.pvalue <= ALPHA)
        for name, each in rejected.items():
            worst = max(np.mean(each[first :: len(spectra)]) for first in range(min(len(spectra), repeats)))
            yield {"n": n, "rows": name, "rejected": np.mean(each), "on_worst_spectrum": worst}


def _by_size(table: pd.DataFrame) -> pd.DataFrame:
    return across("rows", "spectra")(ranges("rows", "spectra")(table))


@shown(
    {
        "One population": "{rows}",
        "Simulated spectra": "{rejected_simulated:.1%}",
        "Real spectra": "{rejected_real:.1%}",
    },
    _by_size,
)
def level(options: Namespace) -> Iterator[dict[str, Any]]:
    for name, spectra in (("simulated", SPECTRA), ("real", corpus_spectra(options.data))):
        yield from ({"spectra": name} | each for each in _level(spectra, options.repeats))


def _words(rng: np.random.Generator, n: int, noise: np.ndarray | float = 1.0) -> np.ndarray:
    rates = 1 / (np.arange(1500) + 10)
    return rng.poisson(rates / rates.sum() * rng.lognormal(3.8, 0.7, (n, 1)) * noise)


def _by_kind(table: pd.DataFrame) -> pd.DataFrame:
    kinds = {
        "words": "words in 300 texts",
        "cells": "t(3) cells",
        "counts": "6000 rows of counts",
        "6000": "6000 rows of the kinds above",
    }
    return ranges("kind")(
        table.assign(kind=[next(kinds[key] for key in kinds if key in name) for name in table["rows"]])
    )


@shown({"One population": "{kind}", "Rejected": "{rejected:.1%}"}, _by_kind)
def level_in_analyze(options: Namespace) -> Iterator[dict[str, Any]]:
    """The test as `analyze` runs it: on 6000 rows in three blocks, on words of one topic, and on heavy-tailed cells."""
    rejected = defaultdict[str, list[bool]](list)
    for seed in range(options.repeats * 2 // 25):
        rng, spectra = np.random.default_rng(seed), [each[:100] for each in SPECTRA]
        tables = {f"6000: {name}": each for name, each in one_population(rng, 6000, spectra[seed % 6]).items()}
        tables["6000: counts"] = rng.poisson(rng.lognormal(0, 1.5, 100) * rng.lognormal(0, 0.5, (6000, 1))), None
        tables["300: words"] = _words(rng, 300), None
        tables["300: words in bursts"] = _words(rng, 300, rng.gamma(0.1, 10, (300, 1500))), None
        factors = np.exp(0.4 * rng.normal(size=(300, 2)) @ rng.normal(size=(2, 1500)))
        tables["300: words with two factors"] = _words(rng, 300, factors), None
        for n, p in ((300, 25), (1500, 25), (6000, 25), (6000, 100)):
            cells, shared = rng.standard_t(3, (n, p)), rng.normal(size=(n, 2)) @ rng.normal(size=(2, p))
            tables[f"{n} x {p}: t(3) cells"] = cells, None
            tables[f"{n} x {p}: t(3) cells and two factors"] = cells + shared, None
        for name, (x, batches) in tables.items():
            sheet = None if batches is None else pd.DataFrame({"batch": batches.astype(str)})
            samples = Samples.of(
                pd.DataFrame(x, dtype=float), tc.AutoPreparation() if x.dtype.kind == "i" else None, sheet, "cpu"
            )
            tester = Tester(samples, ALPHA, 2, {"random_state": seed, "device": "cpu", "progress": False})
            rejected[name].append(tester.scan().significant)
    yield from ({"rows": name, "rejected": np.mean(each)} for name, each in rejected.items())


def _with_groups(rng: np.random.Generator, labels: np.ndarray, distance: float) -> np.ndarray:
    corners = np.linalg.qr(rng.standard_normal((len(FIVE_SPIKES), labels.max() + 1)))[0].T
    return gaussian(rng, len(labels), FIVE_SPIKES) + distance / np.sqrt(2) * corners[labels]


@shown({"Groups": "{groups}", "Scan": "{scan:.0%}", "Rotation": "{rotation:.0%}"})
def power(options: Namespace) -> Iterator[dict[str, Any]]:
    rows, count = np.arange(60), options.repeats * 3 // 5
    cases: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
        "two groups 10 apart": lambda rng: _with_groups(rng, rows % 2, 10),
        "four groups 12 apart": lambda rng: _with_groups(rng, rows % 4, 12),
        "six groups 15 apart": lambda rng: _with_groups(rng, rows % 6, 15),
        "five against 55, 20 apart": lambda rng: _with_groups(rng, (rows < 5).astype(int), 20),
        "halves 15 apart along a variance of 30": lambda rng: (
            gaussian(rng, 100, ONE_SPIKE) + 15 * np.outer(np.arange(100) % 2, np.arange(1000) == 0)
        ),
    }
    for name, make in cases.items():
        yield {"groups": name} | _rejected([make(np.random.default_rng(seed)) for seed in range(count)])
    yield _power_on_corpus(options.data)


def _rejected(tables: list[np.ndarray]) -> dict[str, float]:
    def share(method: str) -> float:
        tests = (tc.sigclust(x, method=method, n_sim=POWER_DRAWS, random_state=seed) for seed, x in enumerate(tables))
        return float(np.mean([each.pvalue <= ALPHA for each in tests]))

    return {"data_sets": len(tables), "scan": share("scan"), "rotation": share("rotation")}


def _power_on_corpus(folder: Path) -> dict[str, Any]:
    tables, rng = [], np.random.default_rng(0)
    for name in read_index(folder).index:
        x = tc.AutoPreparation().fit_transform(read_set(folder, name)[0].astype(float))
        tables += [x[rng.permutation(len(x))[:30]] for _ in range(3)]
    return {"groups": "30 random rows of each corpus set"} | _rejected(tables)


def _shares(verdicts: list[str | None]) -> dict[str, float]:
    shares = {name: verdicts.count(name) / len(verdicts) for name in ("distinct", "overlapping", "none")}
    return {"data_sets": len(verdicts)} | shares


_VERDICTS = {"Distinct": "{distinct:.0%}", "Overlapping": "{overlapping:.0%}", "None": "{none:.0%}"}


@shown({"Samples": "{rows}", "n": "{n}"} | _VERDICTS)
def gaps(options: Namespace) -> Iterator[dict[str, Any]]:
    def groups(apart: float) -> Callable[[np.random.Generator, int], np.ndarray]:
        return lambda rng, n: apart * (np.arange(n) % 2) + rng.standard_normal(n)

    # Each case is the rows, their places along one direction, that direction's unit, and the noise.
    cases = {
        "uniform gradient": (60, lambda rng, n: rng.uniform(0, 10, n), 5, FIVE_SPIKES),
        "uniform gradient, few rows": (20, lambda rng, n: rng.uniform(0, 10, n), 10, FIVE_SPIKES),
        "exponential gradient": (60, lambda rng, n: rng.exponential(3, n), 5, FIVE_SPIKES),
        "groups 3 apart": (60, groups(3), 5, FIVE_SPIKES),
        "groups 6 apart": (60, groups(6), 5, FIVE_SPIKES),
        "groups 6 apart, few rows": (20, groups(6), 10, FIVE_SPIKES),
        "groups 6 apart in even noise alone": (60, lambda rng, n: 6.0 * (np.arange(n) % 2), 1, np.ones(500)),
        "the same with more rows": (100, lambda rng, n: 6.0 * (np.arange(n) % 2), 1, np.ones(500)),
    }
    for name, (n, places, unit, spectrum) in cases.items():
        verdicts = []
        for seed in range(options.repeats // 5):
            rng = np.random.default_rng(seed)
            direction = rng.standard_normal(len(spectrum))
            x = gaussian(rng, n, spectrum) + unit * np.outer(places(rng, n), direction / np.linalg.norm(direction))
            verdicts.append(tc.analyze(x, prepare=None, n_sim=199, n_resamples=1, random_state=seed).verdict)
        yield {"rows": name, "n": n} | _shares(verdicts)
    yield from _curves(options)


def _curves(options: Namespace) -> Iterator[dict[str, Any]]:
    """Gradients that bend, with no gap along them. Each coordinate loads on all 500 features, in noise of 1."""
    shapes: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "a half circle": lambda times: np.c_[np.cos(np.pi * times), np.sin(np.pi * times)],
        "12 programs that rise and fall in turn": lambda times: np.exp(-12.5 * (times - np.linspace(0, 1, 12)) ** 2),
    }
    for name, shape in shapes.items():
        verdicts = []
        for seed in range(options.repeats // 5):
            rng = np.random.default_rng(seed)
            places = shape(rng.random((60, 1)))
            x = places @ rng.standard_normal((places.shape[1], 500)) + rng.standard_normal((60, 500))
            verdicts.append(tc.analyze(x, prepare=None, n_sim=199, n_resamples=1, random_state=seed).verdict)
        yield {"rows": name, "n": 60} | _shares(verdicts)


@shown({"Real classes": "{data_sets:.0f}"} | _VERDICTS, lambda table: table.tail(1))
def single_classes(options: Namespace) -> Iterator[dict[str, Any]]:
    verdicts = []
    for name in read_index(options.data).index:
        x, labels = read_set(options.data, name)
        sizes = pd.Series(labels).value_counts()
        for label in sizes.index[sizes >= SMALLEST_CLASS]:
            verdicts.append(tc.analyze(x[labels == label], n_sim=199, n_resamples=1, random_state=0).verdict)
            yield {"set": name, "class": label, "n": sizes[label], "verdict": verdicts[-1]}
    yield {"set": "all"} | _shares(verdicts)


def many_rows(options: Namespace) -> Iterator[dict[str, Any]]:
    """The tests of the cluster index on either side of the size at which they turn to the leading components."""
    flat, spiked = np.ones(500), np.r_[30, np.ones(499)]
    cases: dict[str, tuple[np.ndarray, float]] = {
        "one Gaussian, even": (flat, 0),
        "one Gaussian, five spikes": (FIVE_SPIKES, 0),
        "halves 2.8 apart in even noise": (flat, 2.8),
        "halves 9.5 apart along a variance of 30": (spiked, 9.5),
        "halves 13 apart along a variance of 30": (spiked, 13),
    }
    for (name, (spectrum, apart)), n in itertools.product(cases.items(), (MOST_WHOLE_ROWS, MOST_WHOLE_ROWS + 1)):
        pvalues = []
        for seed in range(options.repeats // (5 if apart or n == MOST_WHOLE_ROWS else 1)):
            x = gaussian(np.random.default_rng([n, seed]), n, spectrum)
            x[::2, 0] += apart
            nulls: list[dict[str, Any]] = [{"method": "rotation"}, {"method": "soft"}]
            nulls += [{"eigenvalues": spectrum}] * (not apart)
            pvalues.append([tc.sigclust(x, n_sim=19, random_state=seed, **null).pvalue for null in nulls])
        shares = np.less_equal(pvalues, ALPHA).mean(0)
        yield {"rows": name, "n": n, "data_sets": len(pvalues)} | dict(zip(("rotation", "soft", "true_null"), shares))


if __name__ == "__main__":
    run(__doc__, level, level_in_analyze, power, gaps, single_classes, many_rows, repeats=500)
