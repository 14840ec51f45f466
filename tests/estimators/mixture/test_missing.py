"""Missing cells in fits and predictions, and their conditional means."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp

import torchclust as tc
from tests.compatibility.own_families import Shifted
from tests.densities import DATA, LABELS, Gamma, Multinomial, NegativeBinomial, PoissonMixture, fitted
from tests.helpers import blobs, every_kind, general_steps, mixture, noisy, same
from torchclust.inference import SlowPathWarning

X, GROUPS = blobs(gap=2.5)
X = X * np.arange(1, 9) + 100


def with_gaps(x, share=0.2):
    gappy = np.where(np.random.default_rng(0).random(x.shape) < share, np.nan, x)
    gappy[0] = np.nan
    return gappy


def by_formula(fit, x):
    """Each row's log density and conditional mean, from the fit's dense covariances."""
    (size, width), covariances = fit.means_.shape, fit.covariances_
    if "diag" in fit.covariance_type:
        covariances = covariances[..., None] * np.eye(width)
    parts, filled, scores = list(zip(fit.means_, np.broadcast_to(covariances, (size, width, width)))), x.copy(), []
    for row in filled:
        gaps, seen = np.isnan(row), ~np.isnan(row)
        joint = [
            stats.multivariate_normal.logpdf(row[seen], m[seen], c[seen][:, seen]) if seen.any() else 0
            for m, c in parts
        ]
        scores.append(logsumexp(joint := joint + np.log(fit.weights_)))
        means = [m[gaps] + c[gaps][:, seen] @ np.linalg.solve(c[seen][:, seen], (row - m)[seen]) for m, c in parts]
        row[gaps] = np.exp(joint - scores[-1]) @ means
    return scores, filled


@every_kind
@noisy
def test_every_type_integrates_missing_cells_out_and_imputes_their_conditional_means(kind):
    fit, gappy = (
        mixture(kind, init=GROUPS, max_iter=5, **({"n_factors": 2} if kind == "factor" else {})).fit(X),
        with_gaps(X),
    )
    scores, filled = by_formula(fit, gappy)
    np.testing.assert_allclose(fit.score_samples(gappy), scores, atol=1e-9)
    np.testing.assert_allclose(fit.impute(gappy), filled, atol=1e-9, rtol=0)
    np.testing.assert_allclose(fit.predict_proba(gappy)[0], fit.weights_)
    assert np.isnan(gappy[0]).all()


@pytest.mark.usefixtures("few_starts")
def test_factor_em_with_missing_cells_reaches_the_optimum_of_the_observed_likelihood():
    gappy = with_gaps(X, 0.1)
    fit = mixture("factor", n_factors=1, standardize=False, tol=1e-11).fit(gappy)
    assert np.diff(fit.history_).min() > -1e-9
    assert fit.objective_ == pytest.approx(sum(by_formula(fit, gappy)[0]))
    gradients = torch.autograd.grad(fit.module_.loss(fit.to_module_scale(gappy)), list(fit.module_.parameters()))
    assert max(each.abs().max() for each in gradients) < 0.01


def test_sparse_precisions_refuse_to_be_fitted_to_missing_cells():
    gappy = with_gaps(X)
    calls = mixture("full").fit, tc.PenalizedMixture(tc.models.PrecisionMixture).fit
    for call in (
        *calls,
        lambda x: tc.inference.fit_mixture(tc.models.PrecisionMixture(2, 8).double(), torch.tensor(x)),
    ):
        with pytest.raises(ValueError, match="missing.*row 0, column 0"):
            call(gappy)


@pytest.mark.parametrize("kind", [PoissonMixture, Gamma, NegativeBinomial], ids=lambda kind: kind.__name__)
def test_any_density_that_factors_over_features_takes_missing_cells(kind):
    gappy = with_gaps(DATA[kind], 0.1)
    fit, other = (fitted(kind, gappy, solver=solver) for solver in ("em", "proximal"))
    assert fit.objective_ == pytest.approx(other.objective_, abs=0.01)
    assert same(fit.labels_[1:], LABELS[1:])
    cells = fit.module_.components().base_dist.log_prob(torch.from_numpy(DATA[kind])[:, None]).detach().numpy()
    joint = (cells * ~np.isnan(gappy)[:, None]).sum(2) + np.log(fit.weights_)
    assert fit.objective_ == pytest.approx(logsumexp(joint, 1).sum() - fit.module_.penalty().item())
    expected = np.where(np.isnan(gappy), fit.predict_proba(gappy) @ fit.means_, gappy)
    np.testing.assert_allclose(fit.impute(gappy), expected)


def test_a_missing_cell_outside_the_sample_of_tall_data_is_noticed():
    x = np.tile(DATA[PoissonMixture], (50, 1))
    x[0, 0] = np.nan
    fit = fitted(x=x)
    assert fit.objective_ == pytest.approx(-fit.module_.loss(torch.from_numpy(x)).item())


def test_a_users_closed_form_is_not_given_zeros_for_missing_cells():
    gappy = with_gaps(X, 0.1)
    with pytest.warns(SlowPathWarning, match="the data has missing cells"):
        fit = fitted(Shifted, gappy - 100, 2, strengths={"centers": 0}, init=GROUPS)
    assert fit.objective_ == pytest.approx(
        mixture("tied_diag", mean_penalty=0, standardize=False, init=GROUPS).fit(gappy).objective_, abs=1e-3
    )


def test_a_density_that_couples_features_refuses_them():
    with pytest.raises(ValueError, match="which Multinomial cannot integrate out"):
        fitted(Multinomial).impute(with_gaps(DATA[Multinomial]))


@noisy
@general_steps
def test_a_frame_comes_back_as_it_was_but_for_the_cells_that_have_a_mean():
    frame = pd.DataFrame(with_gaps(X)).add_prefix("g").rename(index="s{}".format).assign(same=3.0, never=np.nan)
    frame.iloc[1, -2] = np.nan
    fit, new = mixture().fit(frame), frame.iloc[:4, ::-1].assign(note="text")
    with pytest.warns(UserWarning, match="4 cells stay missing"):
        filled = fit.impute(new)
    assert filled.columns.equals(new.columns) and filled.index.equals(new.index)
    assert filled.isna().any()[lambda own: own].index.tolist() == ["never"]
    assert (filled["same"] == 3).all() and (filled["note"] == "text").all()
    pd.testing.assert_frame_equal(filled.mask(new.isna()), new)
    np.testing.assert_allclose(filled.loc["s0", "g0":"g0"].astype(float), fit.weights_ @ fit.means_[:, 0])
