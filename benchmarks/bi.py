"""Bi (2012), tables 2 to 4: sparse k-means under the gap statistic, with our default beside it."""

import itertools
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from sklearn.metrics import rand_score

import torchclust as tc

from .common import Table, on_all_cores, run
from .figures import shown

SHIFTS, WIDTHS = (0.6, 0.7, 0.8, 0.9, 1.0), (50, 200, 500, 1000)
CELLS = list(itertools.product(SHIFTS, WIDTHS))
HARD = [(shift, width) for shift in SHIFTS[:2] for width in WIDTHS[2:]]
PAPER = {
    "cer": "133 137 197 252 67 56 87 136 40 17 25 45 15 9 6 8 8 1 1 2",  # In thousandths.
    "kept": "20.1 57.9 79.2 54.8 20.4 53.2 80.3 66.8 21 51.8 67.7 58.5 21.3 50.8 64.5 73.9 20.6 50 60.8 83.4",
    "tight_cer": "32 16 8 4 9 6 3 15 3 0 1 2 1 3 2 2 0 0 0 0",
    "left_out": "21 36 47 50 13 13 33 40 7 4 9 20 4 2 0 4 3 1 1 0",
    "resampled_kept": "20.8 51 63.9 102 21.2 52.4 59 62.7 20.8 51.5 55.5 56.8 21 50.6 55.8 55.6 20.9 50 54.8 51.8",
}


def _paper(cell: int, *names: str) -> dict[str, float]:
    return {f"paper_{name}": float(PAPER[name].split()[cell]) / (1000 if "cer" in name else 1) for name in names}


def _pool(width: int) -> np.ndarray:
    return np.geomspace(3.5, 0.7 * width**0.5, 15)


def _single_scores(cell: int, seed: int) -> dict[str, float]:
    shift, width = CELLS[cell]
    data = tc.datasets.make_bi(shift, width, random_state=1000 * cell + seed)
    gap = tc.SparseKMeans(3, _pool(width), "gap", random_state=seed).fit(data.data)
    default = tc.SparseKMeans(3, random_state=seed).fit(data.data)
    return {
        "gap_cer": 1 - rand_score(data.target, gap.labels_),
        "default_cer": 1 - rand_score(data.target, default.labels_),
        "gap_kept": (gap.feature_weights_ / gap.l1_bound_ > 1 / width).sum(),
        "default_nonzero": default.support_.sum(),
    }


def _resampled_scores(cell: int, seed: int) -> dict[str, float]:
    shift, width = CELLS[cell]
    data, row = tc.datasets.make_bi(shift, width, random_state=1000 * cell + seed), {}
    gap = {"l1_bound": _pool(width)[::2], "criterion": "gap", "n_permutations": 5}
    for name, settings in (("gap", gap), ("default", {})):
        model = tc.ResampledSparseKMeans(3, 50, random_state=seed, **settings).fit(data.data)
        tight = model.tight_labels(0.9) >= 0
        row[f"{name}_tight_cer"] = 1 - rand_score(data.target[tight], model.labels_[tight])
        row[f"{name}_left_out"] = (~tight).sum()
        row[f"{name}_kept"] = (model.feature_weights_ > 1 / width).sum()
    return row


def _rows(scores: Callable[[int, int], dict[str, float]], repeats: int, *from_paper: str) -> Table:
    """Yield each cell's mean scores beside the paper's."""
    for cell, (shift, width) in enumerate(CELLS):
        means = pd.DataFrame(on_all_cores(partial(scores, cell), range(repeats))).mean()
        yield {"shift": shift, "p": width} | _paper(cell, *from_paper) | dict(means)


def _hard_and_others(table: pd.DataFrame) -> pd.DataFrame:
    is_hard = [cell in HARD for cell in zip(table["shift"], table["p"])]
    return table.groupby(np.where(is_hard, "4 hard", "16 others")).mean().reset_index(names="settings")


@shown(
    {
        "Settings": "{settings}",
        "Paper": "{paper_cer:.3f}",
        "`gap`": "{gap_cer:.3f}",
        "Default": "{default_cer:.3f}",
        "Features that it keeps": "{default_nonzero}",
    },
    _hard_and_others,
)
def single(options: Namespace) -> Table:
    """One fit per data set. The paper counts a feature when its weight over the bound exceeds 1 / p."""
    return _rows(_single_scores, options.repeats, "cer", "kept")


def resampled(options: Namespace) -> Table:
    """Tight clusters at 90%. Tuning each resample by the gap is slow, so this takes a fifth of the data sets."""
    return _rows(_resampled_scores, max(options.repeats // 5, 1), "tight_cer", "left_out", "resampled_kept")


if __name__ == "__main__":
    run(__doc__, single, resampled, repeats=25)
