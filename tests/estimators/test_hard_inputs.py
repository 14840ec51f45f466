"""Inputs that break other libraries. Rows that are not here are with the method that they concern."""

import random
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import torchclust as tc
from tests.helpers import KINDS, blobs, every_kind, mixture, noisy, same
from tests.probes import LargestTensor

ESTIMATORS = {kind: mixture(kind, n_init=10 if "diag" in kind else 2) for kind in KINDS} | {
    "search": tc.MixtureSearch(2, random_state=0),
    "sparse": tc.SparseKMeans(2, random_state=0),
    "resampled": tc.ResampledSparseKMeans(2, 10, random_state=0),
}
X, LABELS = blobs(gap=6)


@pytest.fixture(params=ESTIMATORS)
def estimator(request):
    return clone(ESTIMATORS[request.param])


def rng():
    return np.random.default_rng(0)


@every_kind
def test_row_1_float32_far_from_the_origin(kind):
    x = (10_000 + rng().normal(size=(200, 2)) + 10 * (np.arange(200) % 2)[:, None]).astype(np.float32)
    settings = {"n_factors": 0} if kind == "factor" else {}
    single, double = (mixture(kind, **settings).fit(values) for values in (x, x.astype(float)))
    assert single.module_.means.dtype == torch.float32
    np.testing.assert_allclose(
        np.sort(single.covariances_, None), np.sort(double.covariances_, None), rtol=0.01, atol=1e-3
    )


@noisy
def test_row_2_sparse_float32():
    x = (rng().exponential(size=(60, 100)) * (np.random.default_rng(1).uniform(size=(60, 100)) < 0.1)).astype(
        np.float32
    )
    x[:, 7] = 0
    assert np.linalg.eigvalsh(mixture("full", 3).fit(x).precisions_).min() > 0
    with pytest.raises(ValueError, match="n=60.*p=100.*covariance_penalty"):
        mixture("full", 3, covariance_penalty=0).fit(x)


@every_kind
@pytest.mark.parametrize("k", [30, 3])
def test_row_3_collapse(kind, k):
    x = rng().normal(size=(40, 6))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = mixture(kind, k, init="auto" if k == 30 else np.arange(40) % 2, max_iter=50).fit(x)
    assert all(np.isfinite(part).all() for part in (fit.means_, fit.covariances_, fit.predict_proba(x), fit.objective_))
    assert caught or len(set(fit.labels_)) == k


@noisy
@every_kind
def test_row_4_everything_belongs_to_the_winning_start(kind):
    x = rng().uniform(size=(300, 4))
    fit = mixture(kind, 4, n_init=8, init="random", mean_penalty=0.5, max_iter=30).fit(x)
    np.testing.assert_array_equal(fit.labels_, fit.predict(x))
    assert (
        fit.objective_
        == fit.history_[-1]
        == pytest.approx(-fit.module_.loss(torch.tensor((x - x.mean(0)) / x.std(0))).item())
    )
    assert len(fit.history_) == fit.n_iter_ + 1
    assert fit.converged_ or fit.n_iter_ == 30


def test_row_5_slow_convergence():
    x = (rng().normal(size=4000) + 1.5 * (np.arange(4000) < 1000))[:, None]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        usual = mixture().fit(x)
    tight = mixture(tol=1e-10, max_iter=20_000, n_init=1).fit(x)
    warned = any(each.category is ConvergenceWarning for each in caught)
    assert warned or np.allclose(np.sort(usual.weights_), np.sort(tight.weights_), atol=0.02)


@noisy
@pytest.mark.usefixtures("few_starts")
def test_row_6_scale_and_shift(estimator):
    x = blobs(gap=2.5)[0]
    plain = clone(estimator).fit(x)
    for moved in (x * 1e-10, x * 1e10, x + 1000 * np.arange(8)):
        np.testing.assert_array_equal(estimator.fit(moved).labels_, plain.labels_)
        np.testing.assert_array_equal(estimator.support_, plain.support_)


@noisy
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("few_starts")
def test_order_of_rows_and_columns(estimator, seed):
    x, own = blobs(gap=5, seed=seed)[0], np.random.default_rng(seed)
    rows, columns, plain = own.permutation(60), own.permutation(8), clone(estimator).fit(x)
    assert same(estimator.fit(x[rows][:, columns] + own.normal(size=8)).labels_, plain.labels_[rows])
    if not isinstance(estimator, tc.ResampledSparseKMeans):  # Its subsamples are drawn by position.
        np.testing.assert_array_equal(estimator.support_, plain.support_[columns])


@every_kind
def test_row_7_weights(kind):
    plain = tc.PenalizedGaussianMixture(1, mean_penalty=0, covariance_penalty=0)
    assert plain.fit([[0.0], [1], [10]], sample_weight=[1, 1, 8]).means_.item() == pytest.approx(8.1)
    weights = rng().integers(0, 4, 60)
    weighted, repeated = mixture(kind).fit(X, sample_weight=weights), mixture(kind).fit(X.repeat(weights, 0))
    assert weighted.objective_ == pytest.approx(repeated.objective_, rel=1e-9)
    np.testing.assert_allclose(weighted.means_, repeated.means_, atol=1e-6)
    for bad in (-weights, weights[1:], weights * np.nan, 0 * weights):
        with pytest.raises(ValueError, match="sample_weight"):
            mixture(kind).fit(X, sample_weight=bad)


@noisy
def test_row_8_missing_and_infinite(estimator):
    x = np.where(rng().uniform(size=X.shape) < 0.1, np.nan, X)
    x[0], x[:, 7] = np.nan, np.nan
    if getattr(estimator, "covariance_type", None) in ("diag", "tied_diag", "factor"):
        assert same(estimator.fit(x).labels_[1:], LABELS[1:])
        assert not estimator.support_[7]
        np.testing.assert_allclose(
            estimator.predict_proba(x[:1])[0], getattr(estimator, "best_estimator_", estimator).weights_
        )
    else:
        with pytest.raises(ValueError, match=f"{np.isnan(x).sum()} missing.*row 0, column 0"):
            estimator.fit(x)
    x = X.copy()
    x[3, 2] = np.inf
    for call in (estimator.fit, tc.sigclust):
        with pytest.raises(ValueError, match="1 infinite.*row 3, column 2"):
            call(x)


@every_kind
def test_row_9_streams_equal_memory(kind, tmp_path):
    x, labels = blobs(700, gap=2)
    x = x[labels.argsort()]
    np.save(tmp_path / "x.npy", x)
    whole, tensor = mixture(kind, n_init=3).fit(x), torch.utils.data.TensorDataset(torch.tensor(x))
    loaders = [torch.utils.data.DataLoader(tensor, 128, shuffle=flag, drop_last=flag) for flag in (False, True)]
    for stream in (*loaders, np.load(tmp_path / "x.npy", mmap_mode="r")):
        fit = mixture(kind, n_init=3).fit(stream)
        np.testing.assert_allclose(fit.means_, whole.means_, atol=1e-8)
        np.testing.assert_array_equal(fit.predict(stream), whole.labels_)


@noisy
def test_row_10_chunks(monkeypatch):
    x, labels = blobs(20_000, 200, 10)
    fits = [mixture("full", 10, covariance_penalty=0, mean_penalty=0, init=labels, max_iter=1) for _ in range(2)]
    with LargestTensor() as probe:
        fits[0].fit(x)
    assert probe.elements <= 2 * x.size
    monkeypatch.setattr("torchclust.inference.mixture.em.chunk_size", lambda *_: 3001)
    np.testing.assert_allclose(fits[1].fit(x).precisions_, fits[0].precisions_, atol=1e-8)


@noisy
@pytest.mark.usefixtures("few_starts")
def test_row_11_and_14_kinds_of_array(estimator):
    whole = np.round(10 * X)
    frozen, tensor = whole.copy(), torch.tensor(whole, requires_grad=True)
    frozen.flags.writeable = False
    expected = clone(estimator).fit(whole.copy()).labels_
    for given in (whole.astype(int), frozen, whole[::-1].copy()[::-1], tensor, sparse.csr_array(whole), whole.tolist()):
        np.testing.assert_array_equal(estimator.fit(given).labels_, expected)
    np.testing.assert_array_equal(frozen, whole)
    np.testing.assert_array_equal(tensor.detach(), whole)
    assert tensor.grad is None
    with pytest.raises(ValueError, match="GB"):
        estimator.fit(sparse.eye_array(10**5, format="csr"))


@noisy
@pytest.mark.usefixtures("few_starts")
def test_row_12_random_state(estimator):
    x, results = rng().normal(size=(40, 8)), []
    for seed in (1, 2):
        torch.manual_seed(seed), np.random.seed(seed), random.seed(seed)
        before = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
        results.append((estimator.fit(x).labels_.tolist(), tc.sigclust(x, n_sim=20, random_state=0).z_score))
        assert before == (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate())
    assert results[0] == results[1]


@noisy
def test_row_13_degenerate_shapes(estimator):
    x = np.c_[X, np.full(60, 0.1), X[:, 0]]
    assert not estimator.fit(x).support_[8]
    assert estimator.predict(x[:1]).shape == (1,)
    assert same(estimator.labels_, LABELS)
    if getattr(estimator, "n_factors", None):
        estimator.set_params(n_factors=None)
    assert estimator.fit(X[:, :1]).support_.shape == (1,)
    assert len(set(estimator.labels_)) == 2
    size = "n_clusters" if hasattr(estimator, "n_clusters") else "n_components"
    assert not estimator.set_params(**{size: 1}).fit(x).labels_.any()


def test_row_23_too_few_distinct_rows(estimator):
    size = "n_clusters" if hasattr(estimator, "n_clusters") else "n_components"
    with pytest.raises(ValueError, match="only 3 distinct rows"):
        estimator.set_params(**{size: 5}).fit(X[:3].repeat(10, 0))


@noisy
def test_row_24_names_decide(estimator):
    frame = pd.DataFrame(X, [f"s{i}" for i in range(60)], list("abcdefgh"))
    np.testing.assert_array_equal(estimator.fit(frame).predict(frame.iloc[:, ::-1]), estimator.predict(frame))
    with pytest.warns(UserWarning, match="lacks 1 of the 8 fitted features, such as 'h'. It has 1 others, such as 'z'"):
        assert same(estimator.predict(frame.rename(columns={"h": "z"})), estimator.labels_)
    with pytest.raises(ValueError, match="lacks 5 of the 8"):
        estimator.predict(frame.iloc[:, :3])
    shuffled = pd.Series(LABELS, frame.index).sample(frac=1, random_state=0)
    assert same(tc.sigclust(frame, shuffled, n_sim=20).labels, LABELS)
    with pytest.raises(ValueError, match="lacks 60"):
        tc.sigclust(frame, shuffled.reset_index(drop=True))
