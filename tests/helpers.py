import warnings
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import torchclust as tc
from torchclust.models import DiagonalMixture, FactorMixture, PrecisionMixture

ROOT = Path(__file__).parents[1]
KINDS = ("tied_diag", "diag", "tied", "full", "factor")
every_kind = pytest.mark.parametrize("kind", KINDS)
# For tests that feed noise to an estimator, which then rightly says that it found nothing.
noisy = pytest.mark.filterwarnings("ignore::UserWarning")
# For tests of models that are meant to do without closed forms.
general_steps = pytest.mark.filterwarnings("ignore::torchclust.inference.SlowPathWarning")


def blobs(n=60, p=8, k=2, gap=4.0, seed=0, shared=1.0):
    """Clusters that lie `gap` apart on each of the first three features, under one shared factor."""
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % k
    x = rng.normal(size=(n, p)) + shared * rng.normal(size=(n, 1)) * np.linspace(0.4, 0.9, p) * (-1) ** np.arange(p)
    x[:, :3] += gap * labels[:, None]
    return x, labels


class Foreign:
    """An array that, like CuPy's, can be shared through DLPack and refuses to become NumPy's."""

    def __init__(self, held):
        self.held = held

    def __dlpack__(self, **options):
        return self.held.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.held.__dlpack_device__()

    def __array__(self, *arguments, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")


def standardized(x):
    return torch.from_numpy((x - x.mean(0)) / x.std(0))


def same(first, second):
    return adjusted_rand_score(first, second) == 1


def mixture(kind="diag", k=2, **settings):
    defaults = {"random_state": 0} | ({"n_factors": 1} if kind == "factor" else {})
    return tc.PenalizedGaussianMixture(k, covariance_type=kind, **(defaults | settings))


def module(kind, k=2, p=4, seed=0, **options):
    """A module with random parameters."""
    options["dtype"] = torch.float64
    if kind == "factor":
        model = FactorMixture(k, p, 2, **options)
    else:
        model = (PrecisionMixture if kind in ("tied", "full") else DiagonalMixture)(
            k, p, shared="tied" in kind, **options
        )
    rng = np.random.default_rng(seed)
    for name, value in model.current().items():
        draw = torch.from_numpy(rng.normal(size=value.shape))
        model.assign(
            {name: draw @ draw.mT / p + value if name == "precisions" else draw * (1 if name == "means" else 0.3)}
        )
    return model


def dense_covariances(model):
    each = torch.diag_embed(model.variances) if isinstance(model, DiagonalMixture) else model.covariances
    return each.detach().expand(model.n_components, -1, -1).numpy()


def expression(seed=0, shift=2.0):
    """20 x 400 logged values, with the first 40 features raised in every second sample."""
    x = np.random.default_rng(seed).normal(8, 1, (20, 400))
    x[::2, :40] += shift
    return pd.DataFrame(x).add_prefix("g").add_prefix("s", axis=0), np.arange(20) % 2


def batched(shift=2.0):
    """`expression` with a stronger batch in its last ten samples, and a sheet of `batch`, `treated` and `age`."""
    (frame, labels), rng = expression(shift=shift), np.random.default_rng(1)
    frame.iloc[10:] += rng.normal(0, 2, 400)
    sheet = {"batch": np.repeat(["first", "second"], 10), "treated": labels == 0, "age": rng.uniform(20, 80, 20)}
    return frame, pd.DataFrame(sheet, frame.index)


def triplicates(n_groups=4, at_baseline=0):
    """Groups of three samples of 400 features, each but the first `at_baseline` raised by 20 on 40 of its own."""
    x, labels = np.random.default_rng(0).normal(8, 1, (3 * n_groups, 400)), np.arange(3 * n_groups) // 3
    x[:, : 40 * n_groups] += 20 * np.eye(n_groups).repeat(3, 0).repeat(40, 1) * (labels >= at_baseline)[:, None]
    return x, labels


def spiked(n=40, seed=0):
    """One Gaussian of 200 features, of which the first three have large variances."""
    return np.random.default_rng(seed).normal(size=(n, 200)) * np.sqrt([80, 60, 40] + [1] * 197)


def counts(seed=0, fold=1.0, depth=3.0):
    """20 x 400 counts: the last ten samples at `depth`, and 40 genes at `fold` in every second sample."""
    rng = np.random.default_rng(seed)
    rates = rng.lognormal(4, 1.5, 400) * rng.gamma(20, 1 / 20, (20, 400))
    rates[10:] *= depth
    rates[::2, :40] *= fold
    return rng.poisson(rates), np.arange(20) % 2


def write_h5ad(path, X, obs=None, var=None, raw=False, **parts):
    import anndata

    with warnings.catch_warnings(action="ignore"):
        data = anndata.AnnData(X, obs, var, **parts)
        data.raw = data.copy() if raw else None
        data.write_h5ad(path)
    return path


@contextmanager
def as_many_rows():
    """Let a hundred rows take the paths of many thousands."""
    limits = {
        "estimators.partition.consensus": {"MOST_ROWS": 60, "MOST_SUMMARIZED": 100},
        "estimators.analysis.methods": {"MOST_ROWS": 60},
        "estimators.analysis.evidence": {"MOST_ROWS": 100},
        "inference.partition.consensus": {"MOST_ROWS": 60},
        "inference.partition.levels": {"MOST_SUMMARIZED": 100},
        "inference.partition.neighbours": {"MOST_EXACT": 100, "CELL_ROWS": 30},
    }
    with ExitStack() as stack:
        for name, values in limits.items():
            stack.enter_context(mock.patch.multiple(f"torchclust.{name}", **values))
        yield


@contextmanager
def training_habits():
    """Autocast, reduced products and deterministic mode, which must all be as they were set when the block ends."""
    torch.set_float32_matmul_precision("medium")
    torch.use_deterministic_algorithms(True)
    try:
        with torch.autocast("cpu", torch.bfloat16):
            yield
            assert torch.is_autocast_enabled("cpu")
        assert torch.get_float32_matmul_precision() == "medium"
        assert torch.are_deterministic_algorithms_enabled()
    finally:
        torch.set_float32_matmul_precision("highest")
        torch.use_deterministic_algorithms(False)


def groups(labels, seed=0, p=120, shift=2.5):
    """Named rows in which each group has 15 raised features of its own, so that all groups are equally far apart."""
    labels = np.asarray(labels)
    x = np.random.default_rng(seed).normal(size=(len(labels), p)) + shift * (np.arange(p) // 15 == labels[:, None])
    return pd.DataFrame(x, [f"P-{i}" for i in range(len(x))], [f"ENSG{j:011d}" for j in range(p)])


def elsewhere(frame):
    """The same rows on a platform where each feature has its own shift and scale."""
    rng = np.random.default_rng(99)
    return frame * rng.lognormal(0.5, 0.3, frame.shape[1]) + rng.normal(5, 1.5, frame.shape[1])
