import pickle
import sys

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy import stats

import torchclust as tc
from tests.helpers import blobs, every_kind, mixture, noisy, same, standardized
from torchclust.inference.bayes.summaries import undo_label_switching
from torchclust.models import Chunk, Horseshoe

QUICK = {"n_steps": 100, "n_draws": 50}


@noisy
@pytest.mark.parametrize("method", ["svi", "nuts"])
def test_a_conjugate_case_matches_the_closed_form(method):
    """With flat priors on a Gaussian's mean and log variance, they are Student and inverse gamma."""
    x = np.random.default_rng(0).normal(5, 3, (30, 1))
    found = mixture("tied_diag", 1, mean_penalty=0).fit(x).posterior(x, method, n_draws=600, n_warmup=100, n_chains=1)
    laws = {"means": stats.t(29, x.mean(), stats.sem(x)[0]), "variances": stats.invgamma(14.5, scale=15 * x.var())}
    for name, law in laws.items():
        interval = found.intervals(0.8, name).iloc[0]
        np.testing.assert_allclose(law.cdf([interval["lower"], interval["upper"]]), [0.1, 0.9], atol=0.06)
    if method == "nuts":
        assert (found.r_hat < 1.05, found.effective_sample_size > 100, found.n_divergences) == (True, True, 0)


@noisy
@every_kind
def test_separated_groups_stay_apart(kind):
    x, labels = blobs(gap=6)
    frame = pd.DataFrame(x + 20, columns=list("abcdefgh"))
    fit = mixture(kind).fit(frame)
    found = fit.posterior(frame, **QUICK)
    np.testing.assert_array_equal(found.membership.argmax(1), fit.labels_)
    np.testing.assert_allclose(found.predict_proba(frame.iloc[:, ::-1]), found.membership)
    assert same(fit.labels_, labels)
    assert found.relevance(margin=2)["probability"].round().tolist() == [1] * 3 + [0] * 5
    assert found.intervals().loc[("a", fit.labels_[0]), "upper"] < found.intervals().loc[("a", fit.labels_[1]), "lower"]
    rows, clusters = found.sample(1000, random_state=0)
    np.testing.assert_allclose(rows[clusters == 0].mean(0), fit.means_[0], atol=0.6)


@noisy
@pytest.mark.parametrize("kind", ["diag", "tied"])
def test_nuts_with_weights_labels_and_missing_cells(kind, monkeypatch):
    monkeypatch.setattr("torchclust.inference.bayes.sampling.TREE_DEPTH", 5)  # The warm-up's first trees are full.
    x, labels = blobs(40, 3, gap=6)
    x[0, 0] = np.nan if kind == "diag" else x[0, 0]
    extra = {"sample_weight": 1 + labels, "known_labels": np.where(np.arange(40) < 6, 1 - labels, -1)}
    found = mixture(kind).fit(x, **extra).posterior(x, "nuts", n_draws=30, n_warmup=60, n_chains=1, **extra)
    np.testing.assert_array_equal(found.membership.argmax(1), 1 - labels)
    assert found.r_hat < 1.6
    assert found.draws["weights"][:, 0].mean() == pytest.approx(2 / 3, abs=0.08)


def test_the_horseshoe_shrinks_real_differences_less_than_l1():
    data = tc.datasets.make_xie(2, random_state=0)
    fit, truth = mixture("tied_diag").fit(data.data), data.data[80:, :21].mean() - data.data[:80, :21].mean()
    means = [
        fit.posterior(data.data, priors=priors, n_steps=250, n_draws=50).draws["means"].mean(0)
        for priors in (None, {"means": Horseshoe()})
    ]
    lasso, horseshoe = (abs(np.ptp(each[:, :21], axis=0).mean() - truth) for each in means)
    assert horseshoe < lasso


def test_label_switching_is_undone():
    x = blobs(k=3, gap=6)[0]
    model = mixture("diag", 3).fit(x).module_
    orders = torch.tensor([[0, 1, 2], [2, 0, 1], [1, 0, 2]])
    mended = undo_label_switching(
        model, {k: v.detach()[orders] for k, v in model.current().items()}, Chunk(standardized(x))
    )
    torch.testing.assert_close(mended, {k: v.detach().expand(3, *v.shape) for k, v in model.current().items()})


def test_row_26_fits_leave_each_other_and_the_store_alone():
    x, other = blobs()[0], blobs(30, 5, seed=1)[0]
    with pyro.get_param_store().scope():
        pyro.param("mine", torch.ones(2))
        state, fit = torch.get_rng_state(), mixture().fit(x)
        first = fit.posterior(x, **QUICK)
        second = mixture().fit(other).posterior(other, subsample_size=10, **QUICK)
        np.testing.assert_array_equal(fit.posterior(x, **QUICK).draws["means"], first.draws["means"])
        assert list(pyro.get_param_store().keys()) == ["mine"]
    assert torch.equal(state, torch.get_rng_state())
    assert all(value.grad is None and value.requires_grad for value in fit.module_.parameters())
    for posterior in (first, second):
        pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(posterior)).intervals(), posterior.intervals())


def test_sigclust_takes_eigenvalues_from_the_posterior():
    x = tc.datasets.make_huang(100, n_samples=40, n_features=100, random_state=0).data
    draws = tc.posterior_eigenvalues(x, n_steps=300, n_draws=100, random_state=0)
    low, high = np.quantile(draws[:, 0], [0.05, 0.95])
    assert low < tc.sigclust(x, n_sim=20).null_eigenvalues[0] < high < 4 * low
    assert tc.sigclust(x, eigenvalues=draws, n_sim=99, random_state=0).pvalue > 0.05


@noisy
@pytest.mark.filterwarnings("ignore::FutureWarning")  # ArviZ announces its next version once a day.
def test_arviz_gets_the_chains_under_the_fits_names():
    import arviz

    frame = pd.DataFrame(blobs(40, 3)[0], columns=["a", "b", "a"])
    posterior = mixture("tied_diag").fit(frame).posterior(frame, "nuts", n_draws=12, n_warmup=10)
    data = posterior.to_arviz(frame)
    assert dict(data.posterior["means"].sizes) == {"chain": 2, "draw": 12, "cluster": 2, "feature": 3}
    np.testing.assert_array_equal(
        data.posterior["means"].sel(chain=1, feature="b"), posterior.draws["means"][12:, :, 1]
    )
    assert data.sample_stats["diverging"].sum() == posterior.n_divergences
    assert len(arviz.summary(data, var_names="means")) == 6
    weights, means, variances = (posterior.draws[name][13] for name in ("weights", "means", "variances"))
    densities = stats.norm.pdf(frame.to_numpy()[:, None], means, variances**0.5).prod(2) @ weights
    np.testing.assert_allclose(data.log_likelihood["obs"][1, 1], np.log(densities))


def test_without_arviz_the_error_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    x = blobs(40, 3)[0]
    with pytest.raises(ImportError, match="Install it with: pip install arviz$"):
        mixture("tied_diag").fit(x).posterior(x, n_steps=10, n_draws=10).to_arviz()
