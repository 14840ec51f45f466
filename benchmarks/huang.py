"""Huang et al. (2015): the level in table 1's 31 settings, and the two power studies."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import kstest

import torchclust as tc

from .common import RESULTS, run
from .figures import shown

METHODS = ("true", "sample", "hard", "soft", "rotation")
N_SIM = 99  # With 99 draws, p <= 0.05 has a chance of exactly 5% under an exact test.
# By the number of spikes, and then their variance: the paper's rejections by `hard` in 100 data sets.
PAPER = {
    1: {1000: 100, 200: 100, 100: 100, 50: 99, 40: 91, 30: 54, 20: 0, 10: 0, 5: 0, 3: 0, 1: 0},
    2: {50: 100, 40: 98, 30: 66, 20: 3, 10: 0},
    5: {200: 94, 50: 99, 40: 94, 30: 64, 20: 3, 10: 0},
    10: {100: 39, 50: 48, 40: 53, 30: 22, 20: 2, 10: 0},
    25: {40: 0},
    50: {20: 0},
    100: {10: 0},
}


def pvalues(seeds: range, methods: tuple[str, ...], spike: float, n_spikes: int, *shift: Any) -> dict[str, np.ndarray]:
    """Test one data set per seed by each method. `hard` has the paper's noise estimate, and `soft` our default."""
    truth = np.where(np.arange(1000) < n_spikes, spike, 1.0)
    extra: dict[str, dict[str, Any]] = {"true": {"eigenvalues": truth}, "hard": {"method": "hard", "noise": "mad"}}
    found: dict[str, list[float]] = {method: [] for method in methods}
    for seed in seeds:
        x = tc.datasets.make_huang(spike, n_spikes, *shift, random_state=seed).data
        for method in methods:
            found[method].append(
                tc.sigclust(x, n_sim=N_SIM, random_state=seed, **extra.get(method, {"method": method})).pvalue
            )
    return {method: np.array(values) for method, values in found.items()}


def _curves(ax: Any, found: dict[str, np.ndarray], title: str) -> None:
    for method, values in found.items():
        ax.ecdf(values, label=method)
    ax.plot([0, 1], [0, 1], color="grey", linestyle=":")
    ax.set(title=title, xlabel="p-value", ylabel="Share at or below")
    ax.legend()


@shown(
    {"True eigenvalues": "{true}%"} | {f"`{name}`": f"{{{name}}}%" for name in METHODS[1:]},
    lambda table: table[table["variance"] == "pooled, %"],
)
def level(options: Namespace) -> Iterator[dict[str, Any]]:
    settings, every = [(spike, count) for count in PAPER for spike in PAPER[count]], []
    for index, (spike, count) in enumerate(settings):
        every.append(pvalues(range(index * options.repeats, (index + 1) * options.repeats), METHODS, spike, count))
        rejections = {method: (values <= 0.05).sum() for method, values in every[-1].items()}
        yield {"variance": spike, "spikes": count, "paper_hard": PAPER[count][spike]} | rejections
    pooled = {method: np.concatenate([each[method] for each in every]) for method in METHODS}
    yield {"variance": "pooled, %"} | {method: 100 * (values <= 0.05).mean() for method, values in pooled.items()}
    # Spreading each p-value over its step of 1 / (draws + 1) makes a uniform one continuous.
    jitter = np.random.default_rng(0).uniform(size=len(pooled["true"])) / (N_SIM + 1)
    yield {"variance": "uniformity, p"} | {m: kstest(values - jitter, "uniform").pvalue for m, values in pooled.items()}
    figure = Figure(layout="constrained")
    _curves(figure.subplots(), pooled, "One Gaussian, all 31 settings")
    figure.savefig(RESULTS / "huang_level.png")


def power(options: Namespace) -> Iterator[dict[str, Any]]:
    figure = Figure(figsize=(16, 7), layout="constrained")
    studies = {"first": (0, 15, 30, 40), "all": (0, 0.2, 0.3, 0.5)}
    for axes, (direction, shifts) in zip(figure.subplots(2, 4), studies.items()):
        for ax, shift in zip(axes, shifts):
            found = pvalues(range(10_000, 10_000 + options.repeats), METHODS[1:], 30, 1, shift, direction)
            _curves(ax, found, f"Shift of {shift} in {direction} coordinates")
            yield {"direction": direction, "shift": shift} | {m: (values <= 0.05).sum() for m, values in found.items()}
    figure.savefig(RESULTS / "huang_power.png")


if __name__ == "__main__":
    run(__doc__, level, power, repeats=100)
