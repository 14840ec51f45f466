import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from sklearn.exceptions import ConvergenceWarning

import torchclust as tc
from tests.densities import COUNTS, TRUE, PoissonMixture
from tests.helpers import blobs, mixture, noisy, same
from tests.own_penalties import run_of_features
from torchclust import penalties as P
from torchclust.inference.mixture import path as solver

FRAME = (10 + 3 * pd.DataFrame(run_of_features())).add_prefix("g").assign(g3=1.0)


@noisy
@pytest.mark.parametrize(
    ("kind", "parameter", "penalty"),
    [("diag", "mean_penalty", P.L1()), ("diag", "covariance_penalty", P.L1()), ("tied_diag", "means", P.GroupLasso())],
)
def test_each_point_is_the_separate_fit(kind, parameter, penalty):
    setting = "mean_penalty" if parameter == "means" else parameter
    path = tc.regularization_path(mixture(kind, **{setting: penalty}), FRAME, parameter, 24)
    assert path.means.shape == (24, 2, 30) and (np.diff(path.strengths) < 0).all() and not path.values[0].any()
    for place in (5, 14, 18, 22):
        fit = mixture(kind, **{setting: penalty.with_strength(path.strengths[place])}).fit(FRAME)
        row = path.table.iloc[place]
        assert (row["objective"], row["bic"]) == pytest.approx((fit.objective_, fit.bic(FRAME)), abs=0.05)
        np.testing.assert_allclose(np.sort(path.means[place], 0), np.sort(fit.means_, 0), atol=1e-2)
        np.testing.assert_array_equal(path.support[place], fit.support_)
        assert not fit.support_.any() or same(path.labels[place], fit.labels_)


def test_clusters_keep_their_numbers_however_the_fits_come_out(monkeypatch):
    def shuffled(*arguments):
        fits, rng = solver.fit_path(*arguments), np.random.default_rng(0)
        for member in range(len(fits.reasons)):
            order = torch.from_numpy(rng.permutation(3))
            for name in ("logits", "means"):
                fits.parameters[name][member] = fits.parameters[name][member][order]
        return fits

    monkeypatch.setattr("torchclust.estimators.mixture.path.fit_path", shuffled)
    x, labels = blobs(90, k=3, gap=6)
    path = tc.regularization_path(
        mixture("tied_diag", 3), x[labels + np.arange(90) % 4 < 5], strengths=[8, 1e4, 4, 2, 0]
    )
    assert path.strengths.tolist() == [8, 1e4, 4, 2, 0] and path.table["n_selected"][1] == 0
    assert all((each == path.labels[0]).all() for each in path.labels[2:])
    np.testing.assert_allclose(path.weights[4], np.bincount(path.labels[4]) / path.labels.shape[1], atol=1e-3)
    assert (np.ptp(path.means[[0, 2, 3, 4], :, 0], axis=0) < 1).all()


def test_starting_labels_known_classes_and_weights_are_followed():
    labels, known = np.arange(100) % 2, ["b", "a"] + [None] * 98
    estimator = mixture("tied_diag", init=np.where(labels, "a", "b"))
    path = tc.regularization_path(estimator, FRAME, strengths=4, known_labels=known, sample_weight=1 + labels)
    assert path.table["n_selected"][0] == 0 and (path.labels[-1] == np.where(labels, "a", "b")).mean() > 0.95
    np.testing.assert_allclose(path.weights[-1], [2 / 3, 1 / 3], atol=0.04)
    assert not hasattr(estimator, "module_") and estimator.mean_penalty is None


def test_any_registered_penalty_has_a_path():
    path = tc.regularization_path(
        tc.PenalizedMixture(PoissonMixture, 3, n_init=1, random_state=0), COUNTS, strengths=[30, 0]
    )
    assert path.parameter == "log_rates" and path.support.tolist() == [TRUE.tolist(), [True] * 12]
    np.testing.assert_allclose(path.means, np.exp(path.values))


def test_the_plot_draws_and_names_the_features_that_stay_longest():
    path = tc.regularization_path(mixture("tied_diag"), FRAME, strengths=[0, *np.geomspace(1, 40, 20)])
    ax = tc.plot.path(path, Figure().subplots(), top=7)
    lines = {line.get_label(): line for line in ax.lines if not line.get_label().startswith("_")}
    assert lines.keys() == {"Lowest BIC", *(f"g{j}" for j in range(5, 12))}
    np.testing.assert_array_equal(lines["g5"].get_ydata(), path.values[:, 0, 5])
    networks = tc.regularization_path(mixture("tied", n_init=1), FRAME.iloc[:, 4:8], "precisions", [1, 5])
    assert "g4, g5" in tc.plot.path(networks, Figure().subplots()).get_legend_handles_labels()[1]


@pytest.mark.parametrize(
    ("estimator", "arguments", "message"),
    [
        (tc.SparseKMeans(), {}, "needs a PenalizedGaussianMixture"),
        (mixture(), {"parameter": "rates"}, "no penalty on 'rates'"),
        (mixture(), {"strengths": [1, -1]}, "Each of strengths"),
        (mixture(), {"strengths": []}, "empty"),
        (mixture(adaptive=True), {}, "AdaptiveL1"),
        (mixture("full"), {"parameter": "covariance_penalty", "strengths": [1, 0]}, "singular"),
    ],
)
def test_what_has_no_path_is_refused(estimator, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tc.regularization_path(estimator, FRAME[:40], **arguments)


def test_fits_that_did_not_converge_are_counted():
    with pytest.warns(ConvergenceWarning, match="3 of the path's 3 fits"):
        assert not tc.regularization_path(mixture(max_iter=1), FRAME, strengths=3).table["converged"].any()
