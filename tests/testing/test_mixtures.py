from functools import partial

import numpy as np
import pytest
import torch
from torch import distributions as D

import torchclust as tc
from tests.densities import COUNTS, DATA, LABELS, OFFSET, UNEVEN, Bernoulli, DepthMixture, PoissonMixture
from tests.helpers import blobs, standardized
from torchclust import models
from torchclust.inference import ClosedFormFamily, State, register_family

PENALTIES = {"mean_penalty": 2.0, "covariance_penalty": 1.0}
SHIPPED = {
    "tied_diag": partial(models.DiagonalMixture, shared=True, mean_penalty=2.0),
    "diag": partial(models.DiagonalMixture, **PENALTIES),
    "linear": partial(models.DiagonalMixture, variance_scheme="linear", **PENALTIES),
    "tied": partial(models.PrecisionMixture, shared=True, **PENALTIES),
    "full": partial(models.PrecisionMixture, **PENALTIES),
    "factor": partial(models.FactorMixture, n_factors=1, **PENALTIES),
    "student": models.StudentMixture,
    "own scales": partial(models.StudentMixture, shared=False),
}


@pytest.mark.parametrize("name", SHIPPED)
def test_every_shipped_model_keeps_the_contract(name):
    assert tc.testing.check_mixture(SHIPPED[name], standardized(blobs()[0])) is None


LACKING = np.where((np.arange(90)[:, None] < 9) & (np.arange(12) < 6), np.nan, UNEVEN)
OTHERS = {
    "counts": (models.NegativeBinomialMixture, UNEVEN, None),
    "binary": (models.BernoulliMixture, DATA[Bernoulli], None),
    "regression": (models.RegressionMixture, 5.0 * LABELS[:, None] + OFFSET[:, None], {"covariates": UNEVEN[:, 6:]}),
    "blocks": (
        models.blocks(first=(DepthMixture, range(6)), second=(models.NegativeBinomialMixture, range(6, 12))),
        LACKING,
        {"first.offset": np.where(np.arange(90) < 9, np.nan, OFFSET)},
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_so_do_those_for_other_kinds_of_data(name):
    factory, x, given = OTHERS[name]
    assert tc.testing.check_mixture(factory, x, n_components=3, given=given) is None


def test_those_lists_are_complete():
    public = {getattr(models, name) for name in models.__all__ if name.endswith("Mixture")}
    checked = {getattr(each, "func", each) for each in (*SHIPPED.values(), *(own[0] for own in OTHERS.values()))}
    assert public - checked == {models.BaseMixture, models.Mixture}


@pytest.mark.parametrize("kind", DATA, ids=lambda kind: kind.__name__)
def test_users_models_keep_it(kind):
    assert tc.testing.check_mixture(kind, DATA[kind], n_components=3) is None


class Closed(PoissonMixture):
    bias = 0.0

    def __init__(self, k, p):
        super().__init__(k, p)
        self.register_penalty("log_rates", None)


class Biased(Closed):
    bias = 0.1


@register_family(Closed)
class PoissonFamily(ClosedFormFamily):
    updated = ("log_rates",)

    def m_step(self, statistics, state, penalties, tolerance):
        rates = statistics.sums / statistics.counts[..., None]
        return State({"logits": self.logits(statistics), "log_rates": rates.log() + self.model.bias})


def test_a_users_closed_form_is_used_and_a_wrong_one_is_caught():
    tc.testing.check_mixture(Closed, COUNTS, n_components=3)
    with pytest.raises(AssertionError, match="m_step"):
        tc.testing.check_mixture(Biased, COUNTS, n_components=3)


class HalfDetached(PoissonMixture):
    def components(self):
        return D.Independent(D.Poisson((self.log_rates / 2 + self.log_rates.detach() / 2).exp()), 1)


class FixedDtype(PoissonMixture):
    def components(self):
        return D.Independent(D.Poisson(self.log_rates.exp() + torch.zeros(12, dtype=torch.float64)), 1)


class Undrawable(D.Poisson):
    sample = D.Distribution.sample


class WithoutDraws(PoissonMixture):
    def components(self):
        return D.Independent(Undrawable(self.log_rates.exp()), 1)


@pytest.mark.parametrize(
    ("kind", "message"),
    [(HalfDetached, "gradient of log_prob"), (FixedDtype, "dtype"), (WithoutDraws, r"has no sample\(\). Give")],
)
def test_faults_that_a_fit_would_not_show_are_caught(kind, message):
    with pytest.raises(AssertionError, match=message):
        tc.testing.check_mixture(kind, COUNTS, n_components=3)
