from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import adjusted_rand_score
from torch.utils.data import DataLoader

import torchclust as tc
from benchmarks.inputs import make_blocks, three_blocks
from tests.densities import DepthMixture, Gated
from tests.helpers import noisy
from torchclust import penalties as P
from torchclust.models import BernoulliMixture, DiagonalMixture, NegativeBinomialMixture, PrecisionMixture, blocks

X, LABELS, DIFFERS = make_blocks(1, p=15)
FRAME = pd.DataFrame(X).add_prefix("f")


def estimator(factory=None, **settings):
    return tc.PenalizedMixture(factory or three_blocks(15), 3, **({"n_init": 3, "random_state": 0} | settings))


@pytest.fixture(scope="module")
def fit():
    return estimator().fit(X)


def test_the_density_is_the_product_of_the_blocks_that_a_row_has(fit):
    model, x = fit.module_, torch.from_numpy(X)
    joint = model.weights.log().repeat(len(x), 1)
    for block, own in zip((model.real, model.binary, model.counts), x.split(15, 1)):
        has = ~own.isnan().any(1)
        joint[has] += block.joint_log_prob(own[has]) - model.weights.log()
    penalties = model.real.penalty() + model.binary.penalty() + model.counts.penalty()
    assert fit.objective_ == pytest.approx((joint.logsumexp(1).sum() - penalties).item())
    assert np.diff(fit.history_).min() > -1e-9 and adjusted_rand_score(LABELS, fit.labels_) > 0.9
    np.testing.assert_allclose(fit.predict_proba(np.full((1, 45), np.nan))[0], fit.weights_)


def test_each_block_keeps_its_fast_steps_and_they_reach_the_optimum_of_autograd(fit):
    assert "for real, closed form" in fit.plan_ and "for counts, one proximal Newton step" in fit.plan_
    assert estimator(solver="proximal").fit(X).objective_ == pytest.approx(fit.objective_, abs=1e-3)
    assert estimator().fit(DataLoader(torch.from_numpy(X), 64)).objective_ == pytest.approx(fit.objective_, abs=1e-6)


def test_one_block_is_its_own_model():
    x = X[~np.isnan(X).any(1), 30:]
    alone, wrapped = (
        estimator(each).fit(x)
        for each in (NegativeBinomialMixture, blocks(only=(NegativeBinomialMixture, slice(None))))
    )
    assert wrapped.bic(x) == pytest.approx(alone.bic(x), abs=0.05)


@noisy
def test_the_search_finds_k_and_the_features_of_every_block():
    search = tc.MixtureSearch((2, 3, 4), model=three_blocks(15), n_init=3, random_state=0).fit(X)
    assert search.n_components_ == 3
    assert search.support_[DIFFERS].mean() > 0.9 and search.support_[~DIFFERS].sum() <= 4


class Doubled(DepthMixture):
    def penalty(self):
        return 2 * super().penalty() + 0.1 * self.log_rates.square().sum()


def test_blocks_take_names_inputs_of_their_own_and_overridden_penalties(tmp_path):
    groups = P.GroupLasso(2.0, groups={f"g{place}": FRAME.columns[place:15:5].tolist() for place in range(5)})
    factory = blocks(
        counts=(Doubled, FRAME.columns[30:]),
        real=(partial(PrecisionMixture, shared=True, mean_penalty=groups, covariance_penalty=10.0), slice("f0", "f14")),
        binary=(BernoulliMixture, np.arange(45) // 15 == 1),
    )
    given = {"counts.offset": np.log(FRAME.iloc[:, 30:].sum(axis=1, skipna=False))}
    fit = estimator(factory, init=LABELS, strengths={"binary.effects": 1.0}).fit(FRAME, given=given)
    assert fit.objective_ == pytest.approx(-fit.module_.loss(torch.from_numpy(X), given).item())
    assert fit.module_.binary.penalties()["effects"].strength == 1
    tc.save(fit, tmp_path / "model")
    loaded = tc.load(tmp_path / "model", models=[Doubled])
    assert loaded.bic(FRAME.iloc[:, ::-1], given=given) == fit.bic(FRAME, given=given)
    assert loaded.fit(FRAME, given=given).objective_ == pytest.approx(fit.objective_)
    with pytest.raises(ValueError, match="PrecisionMixture cannot integrate out.*column 'f3'.*whole block"):
        fit.fit(FRAME.assign(f3=FRAME["f3"].mask(LABELS == 0)), given=given)
    with pytest.raises(ValueError, match="'offset' is missing or infinite in row"):
        fit.predict(FRAME.fillna(0), given=given)


def test_a_block_that_a_row_lacks_is_imputed_from_the_others(fit):
    filled, lacking = fit.impute(X), np.isnan(X[:, 0])
    np.testing.assert_allclose(filled[lacking, :15], fit.predict_proba(X[lacking]) @ fit.means_[:, :15])
    assert np.isfinite(filled).all()


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"a": (DiagonalMixture, range(44))}, "1 of the 45 columns are in no block, such as 'f44'"),
        ({"a": (DiagonalMixture, range(45)), "b": (DiagonalMixture, ["f2"])}, "'f2' is listed twice, in 'a' and 'b'"),
        ({"a": (DiagonalMixture, range(46))}, "lists column 45"),
        ({"a": (DiagonalMixture, ["f1", "g1"])}, "'g1', which the data lacks"),
        ({"weights": (DiagonalMixture, range(45))}, "cannot be called 'weights'"),
        ({"a": (Gated, range(45))}, "one set of weights"),
        ({"a": DiagonalMixture}, r"pair \(factory, columns\)"),
        (
            {"a": (BernoulliMixture, range(15, 45)), "b": (DiagonalMixture, range(15))},
            "support of Bernoulli.*column 'f3",
        ),
    ],
)
def test_bad_blocks_are_named(parts, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimator(blocks(**parts)).fit(FRAME)
