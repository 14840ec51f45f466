import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import torchclust as tc
from tests.helpers import mixture, noisy, same
from torchclust.inference import Penalties, family_of
from torchclust.inference.data.rows import Rows
from torchclust.models import Chunk

RNG = np.random.default_rng(0)
LABELS = np.arange(18) % 2
X = RNG.normal(size=(18, 500)) * (1 + 0.5 * LABELS[:, None]) + 0.6 * LABELS[:, None] * RNG.normal(size=500)
START = np.where(np.arange(18) < 6, 1 - LABELS, LABELS)
WEAK = {"mean_penalty": 0.5, "covariance_penalty": 0.5}


@pytest.mark.parametrize("scheme", ["log", "linear"])
def test_moves_leave_a_start_that_em_cannot(scheme):
    stuck, moved = (mixture(init=START, exchange=on, variance_scheme=scheme, **WEAK).fit(X) for on in (False, True))
    assert same(stuck.labels_, START)
    assert same(moved.labels_, LABELS)
    assert moved.objective_ > stuck.objective_ + 100


@noisy
def test_no_single_move_improves_the_result_with_weights_and_missing_cells():
    x = np.where(np.random.default_rng(1).random(X.shape) < 0.03, np.nan, X)[:, :40]
    settings, weights = WEAK | {"standardize": False}, 1 + np.arange(18) % 3 / 4
    found = mixture(init=START, exchange=True, **settings).fit(x, sample_weight=weights)
    neighbours = [
        labels for labels in found.labels_ ^ np.eye(18, dtype=int) if np.bincount(labels, weights).min() > 2.5
    ]
    assert len(neighbours) > 10 and not same(found.labels_, START)
    assert max(mixture(init=each, **settings).fit(x, sample_weight=weights).objective_ for each in neighbours) < (
        found.objective_ + 0.5
    )


def test_known_labels_stay():
    model = tc.models.DiagonalMixture(2, 500, dtype=torch.float64, **WEAK)
    known = torch.from_numpy(np.where(np.arange(18) == 0, START, -1))
    rows = Rows(Chunk(torch.from_numpy(X), labels=known))
    labels = family_of(model)._exchanged(rows, torch.from_numpy(START), Penalties.of(model), 1e-3)
    assert labels.tolist() == [START[0], *LABELS[1:]]


@noisy
def test_a_search_exchanges_at_each_strength():
    grid = {"mean_strengths": [0.5, 1], "covariance_strengths": [0.5], "init": "random", "n_init": 2, "random_state": 0}
    plain, moved = (tc.MixtureSearch(2, exchange=on, **grid).fit(X).results_["objective"] for on in (False, True))
    assert (moved > plain + 100).all()


@pytest.mark.parametrize("settings", [{"kind": "tied_diag"}, {"kind": "factor"}, {"mean_penalty": tc.penalties.MCP()}])
def test_other_models_refuse(settings):
    with pytest.raises(ValueError, match="exchange=True is for"):
        mixture(exchange=True, **settings).fit(X)


def test_moves_find_the_subtypes_in_the_bundled_golub_data(golub):
    settings = {"k": 3, "mean_penalty": 2, "covariance_penalty": 2, "init": "random", "n_init": 3}
    x = tc.MostVariable(300).fit_transform(golub.data)
    stuck, moved = (mixture(exchange=on, **settings).fit(x) for on in (False, True))
    before, after = (adjusted_rand_score(golub.target, each.labels_) for each in (stuck, moved))
    assert after > before + 0.1 and moved.objective_ > stuck.objective_ + 100


def test_xies_clusters_of_golub(shared):
    raw = tc.read_matrix(shared / "golub_train.csv.gz", samples_in="rows")
    x = tc.Preparation(clip=(1, 16000), dudoit=True, top_features=2000).fit_transform(raw)
    with pytest.warns(UserWarning, match="rest on the floor"):  # Clipping leaves some genes constant in a cluster.
        fit = mixture(k=4, mean_penalty=2, covariance_penalty=2, exchange=True).fit(x)
    assert sorted(np.bincount(fit.labels_)) == [7, 8, 11, 12]  # The sizes in the paper's table 5.
    assert adjusted_rand_score(tc.datasets.load_golub().target, fit.labels_) > 0.6
