"""Inputs of the rows, from the estimators to the solvers, Pyro and files."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp
from sklearn.metrics import adjusted_rand_score
from torch import distributions as D
from torch import nn
from torch.utils.data import DataLoader

import torchclust as tc
from benchmarks.inputs import make_counts
from tests.densities import LABELS, OFFSET, TRUE, UNEVEN, DepthMixture, Gated
from tests.helpers import blobs, mixture, noisy, same
from torchclust import penalties as P
from torchclust.inference import MinibatchLoss, differentiable_fit, fit_batch, fit_mixture

GIVEN = {"offset": OFFSET}
X, INPUT = torch.from_numpy(UNEVEN), torch.from_numpy(OFFSET)
both_solvers = pytest.mark.parametrize("solver", ["em", "proximal"])


def estimator(factory=DepthMixture, n_components=3, **settings):
    return tc.PenalizedMixture(factory, n_components, **({"n_init": 3, "random_state": 0} | settings))


@pytest.fixture(scope="module")
def fit():
    return estimator().fit(UNEVEN, given=GIVEN)


def found_groups(labels):
    return adjusted_rand_score(LABELS, labels) > 0.9


@both_solvers
def test_a_model_with_an_offset_finds_the_groups_and_their_features(solver, fit):
    own = estimator(solver=solver).fit(UNEVEN, given=GIVEN)
    assert found_groups(own.labels_) and own.converged_
    assert own.support_.tolist() == TRUE.tolist()
    assert own.objective_ == pytest.approx(fit.objective_, abs=1e-3)
    assert own.objective_ == pytest.approx(-own.module_.loss(X, GIVEN).item(), abs=1e-8)


def test_new_rows_get_the_density_that_scipy_gives(fit):
    offset, rows = OFFSET[:7] + 1, UNEVEN[7:14]
    rates = np.exp(fit.module_.log_rates.detach().numpy() + offset[:, None, None])
    joint = stats.poisson.logpmf(rows[:, None], rates).sum(2) + np.log(fit.weights_)
    np.testing.assert_allclose(fit.score_samples(rows, given={"offset": offset}), logsumexp(joint, 1))
    with pytest.warns(UserWarning, match="belong to no cluster"):  # These are not their own offsets.
        np.testing.assert_array_equal(fit.predict(rows, given={"offset": offset}), joint.argmax(1))
    stacked = fit.module_.log_prob(torch.from_numpy(rows).expand(2, -1, -1), {"offset": offset})
    np.testing.assert_allclose(stacked[1].detach(), logsumexp(joint, 1))
    assert fit.module_(X[7], {"offset": INPUT[0] + 1}).item() == pytest.approx(logsumexp(joint[0]))


def test_draws_follow_their_inputs(fit):
    shallow, deep = (fit.sample(given={"offset": np.full(400, level)})[0].mean() for level in (0.0, np.log(5)))
    assert deep / shallow == pytest.approx(5, rel=0.05)
    with pytest.raises(ValueError, match="needs the input 'offset'"):
        fit.sample(3)


@pytest.mark.parametrize("options", [{}, {"criterion": "cv", "strengths": {"log_rates": [5]}}], ids=["bic", "folds"])
def test_the_search_finds_k(options):
    search = tc.MixtureSearch((2, 3, 4), model=DepthMixture, n_init=3, random_state=0, rule="first_optimum", **options)
    assert search.fit(UNEVEN, given=GIVEN).n_components_ == 3
    assert search.support_.tolist() == TRUE.tolist()
    assert found_groups(search.predict(UNEVEN, given=GIVEN))


@noisy
def test_a_tuning_set_brings_its_own_inputs():
    search = tc.MixtureSearch(3, model=DepthMixture, strengths={"log_rates": [5]}, n_init=2, tol=1e-9, random_state=0)
    held_out = UNEVEN[60:], {"offset": OFFSET[60:]}
    search.fit(UNEVEN[:60], given={"offset": OFFSET[:60]}, tuning_set=held_out)
    assert search.results_["held_out"].item() == pytest.approx(search.score(held_out[0], given=held_out[1]), abs=1e-3)
    with pytest.raises(ValueError, match="needs the input 'offset'"):
        search.fit(UNEVEN, given=GIVEN, tuning_set=UNEVEN)


def test_a_path_passes_through_the_fit(fit):
    path = tc.regularization_path(fit, UNEVEN, strengths=[20, 5], given=GIVEN)
    assert path.table["objective"][1] == pytest.approx(fit.objective_, abs=1e-3)


def test_files_and_pickles_keep_what_the_summaries_need(fit, tmp_path):
    tc.save(fit, tmp_path / "model")
    for other in (tc.load(tmp_path / "model", models=[DepthMixture]), pickle.loads(pickle.dumps(fit))):
        assert other.bic(UNEVEN, given=GIVEN) == fit.bic(UNEVEN, given=GIVEN)
        np.testing.assert_array_equal(other.means_, fit.means_)
        assert (other.module_.feature_importance() > 0).tolist() == TRUE.tolist()


def test_a_posterior_reads_the_inputs(fit):
    posterior = fit.posterior(UNEVEN, given=GIVEN, n_steps=30, n_draws=30)
    assert (posterior.relevance()["probability"][:6] > 0.9).all()
    np.testing.assert_allclose(posterior.predict_proba(UNEVEN, given=GIVEN), posterior.membership)
    totals = posterior.sample(given=GIVEN, random_state=0)[0].sum(1)
    assert stats.spearmanr(totals, OFFSET)[0] > 0.9


@both_solvers
def test_streams_and_loaders_equal_memory(solver, fit, tmp_path):
    np.save(tmp_path / "x.npy", UNEVEN)
    loader = DataLoader([(row, 7, {"offset": own}) for row, own in zip(X, INPUT)], 40, shuffle=True)
    for rows, given in ((loader, None), (np.load(tmp_path / "x.npy", mmap_mode="r"), GIVEN)):
        own = estimator(solver=solver).fit(rows, given=given)
        assert own.objective_ == pytest.approx(fit.objective_, abs=1e-3)
        assert same(own.predict(rows, given=given), fit.labels_)


def test_nothing_in_a_loaders_dictionary_is_dropped_in_silence():
    def loader(**more):
        return DataLoader([(row, {"offset": own} | more) for row, own in zip(X, INPUT)], 40)

    with pytest.raises(ValueError, match="takes no input 'site'"):
        estimator().fit(loader(site="Oslo"))
    with pytest.raises(ValueError, match="'offset' is both in given and yielded"):
        estimator().fit(loader(), given=GIVEN)
    with pytest.raises(TypeError, match="dictionary of 'x', 'offset'"):
        estimator().fit(DataLoader([{"x": row, "offset": own} for row, own in zip(X, INPUT)], 40))
    with pytest.warns(UserWarning, match="yields 'offset', 'site', but the model takes no inputs"):
        mixture("tied_diag", mean_penalty=0).fit(loader(site="Oslo"))
    with pytest.warns(UserWarning, match="yields 'offset', but"):
        MinibatchLoss(tc.models.DiagonalMixture(2, 12), 90)(next(iter(loader())))


class Regression(tc.models.BaseMixture):
    """Counts with coefficients by cluster, an integer input that indexes, and an optional one."""

    def __init__(self, n_components, n_features):
        super().__init__(n_components, n_features)
        self.levels = nn.Parameter(torch.zeros(n_components, n_features))
        self.slopes, self.runs = nn.Parameter(torch.zeros(2, n_features)), nn.Parameter(torch.zeros(2))

    def components(self, design, run, scale=None):
        log_rates = self.levels + (design @ self.slopes + self.runs[run, None])[:, None]
        return D.Independent(D.Poisson(log_rates.exp() * (1 if scale is None else scale[:, None, None])), 1)


def test_pandas_inputs_are_matched_by_their_rows_and_columns_names(tmp_path):
    frame = pd.DataFrame(UNEVEN[:, :6]).rename(index="s{}".format)
    design = pd.DataFrame({"depth": OFFSET, "noise": np.sin(np.arange(90))}, frame.index)
    run = pd.Series(np.arange(90) % 2, frame.index)
    plain = estimator(Regression, init=LABELS).fit(
        UNEVEN[:, :6], given={"design": design.to_numpy(), "run": run.to_numpy()}
    )
    named = estimator(Regression, init=LABELS).fit(frame, given={"design": design[::-1], "run": run.sort_values()})
    assert named.objective_ == plain.objective_
    assert named.module_.slopes[0].tolist() == pytest.approx([1] * 6, abs=0.2)
    tc.save(named, tmp_path / "model")
    named, expected = (
        tc.load(tmp_path / "model", models=[Regression]),
        plain.score_samples(UNEVEN[:9, :6], given={"design": design[:9], "run": run[:9]}),
    )
    np.testing.assert_allclose(
        named.score_samples(frame[:9], given={"design": design[["noise", "depth"]], "run": run}), expected
    )
    with pytest.raises(ValueError, match="input 'run' lacks 1 of the 90 samples, such as 's0'"):
        named.predict(frame, given={"design": design, "run": run[1:]})
    with pytest.raises(ValueError, match="input 'design' does not have the columns.*'noise'"):
        named.predict(frame, given={"design": design.rename(columns={"noise": "other"}), "run": run})


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "needs the input 'offset'"),
        ({"ofset": OFFSET}, "takes no input 'ofset'. Its inputs are 'offset'"),
        ({"offset": OFFSET[1:]}, "'offset' must have an entry for each of the 90 rows"),
        ({"offset": OFFSET[:, None]}, r"'offset'.*\((90, )?1,?\)"),
        ({"offset": np.c_[OFFSET, OFFSET]}, r"'offset'.*\((90, )?2,?\)"),
        ({"offset": np.where(LABELS == 2, -np.inf, OFFSET)}, "'offset' is missing or infinite in row 2"),
        ({"offset": OFFSET.astype(str)}, "'offset' is no array of numbers"),
        (OFFSET, "given must be a dict"),
    ],
)
def test_a_bad_input_is_named(given, message, fit):
    for call in (
        estimator().fit,
        fit.predict,
        lambda x, given: fit_mixture(DepthMixture(3, 12).double(), X, given=given),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            call(UNEVEN, given=given)


def test_models_without_inputs_refuse_them():
    x = blobs()[0]
    for call in (mixture().fit, mixture().fit(x).predict, mixture().fit(x).module_.log_prob):
        with pytest.raises(ValueError, match="no input 'age'"):
            call(torch.from_numpy(x), given={"age": x[:, 0]})


def test_a_subclass_with_new_inputs_cannot_keep_shortcuts_that_would_ignore_them():
    with pytest.raises(TypeError, match="takes the input 'age', which its parent's shortcuts would ignore"):
        type("Kept", (tc.models.DiagonalMixture,), {"log_weights": Gated.log_weights}, keeps_shortcuts=True)
    plain = type("Plain", (tc.models.DiagonalMixture,), {"log_weights": lambda self, age: self.logits * age[:, None]})
    with pytest.warns(tc.inference.SlowPathWarning, match="Plain takes further inputs"):
        estimator(plain, 2, init=blobs()[1]).fit(blobs()[0], given={"age": np.ones(60)})


def test_a_density_that_depends_on_the_other_rows_is_refused():
    class Centering(DepthMixture):
        def components(self, offset):
            return super().components(offset - offset.mean())

    with pytest.raises(ValueError, match="depends on the other rows' inputs"):
        estimator(Centering).fit(UNEVEN, given=GIVEN)


def test_an_offset_keeps_the_exponential_familys_steps_unless_a_late_row_shows_it_to_be_more(fit):
    class Late(DepthMixture):
        def components(self, offset, power):
            return D.Independent(D.Poisson((power[:, None, None] * self.log_rates + offset[:, None, None]).exp()), 1)

    assert "with exposures" in fit.plan_
    given, models = GIVEN | {"power": np.where(np.arange(90) < 80, 1.0, 0.5)}, [Late(3, 12).double() for _ in range(2)]
    for model, solver in zip(models, ("em", "proximal")):
        model.assign(fit.module_.current())
        assert fit_mixture(model, X, solver=solver, given=given).history[-1] == pytest.approx(
            -model.loss(X, given).item()
        )
    assert models[0].loss(X, given).item() == pytest.approx(models[1].loss(X, given).item(), abs=0.01)


def test_a_batch_of_data_sets_has_inputs_for_each(fit):
    x, offset = torch.stack([X, X.flip(0)]), torch.stack([INPUT, INPUT.flip(0) + 2])
    options = {"generator": torch.Generator().manual_seed(0), "n_init": 3}
    fits = fit_batch(DepthMixture(3, 12).double(), x, given={"offset": offset}, **options)
    assert fits.objective.tolist() == pytest.approx([fit.objective_] * 2, abs=1e-2)
    assert same(fits.labels[1].flip(0).numpy(), fit.labels_) and fits.support.tolist() == [TRUE.tolist()] * 2
    with pytest.raises(ValueError, match=r"'offset' must have a shape that starts with \(D, n\)"):
        fit_batch(DepthMixture(3, 12).double(), x, given={"offset": INPUT}, **options)


def test_gradients_through_a_fit_reach_the_inputs(fit):
    def value(offset):
        return differentiable_fit(fit.module_, X, given={"offset": offset})["log_rates"][:, 0].square().sum()

    offset, direction = INPUT.clone().requires_grad_(), torch.arange(90).double().cos()
    expected = (value(INPUT + 1e-4 * direction) - value(INPUT - 1e-4 * direction)).item() / 2e-4
    assert (torch.autograd.grad(value(offset), offset)[0] @ direction).item() == pytest.approx(expected, rel=1e-3)


def test_a_training_loop_takes_a_loaders_inputs(fit):
    loss = MinibatchLoss(copy.deepcopy(fit.module_), 90)
    batches = [(X[own], {"offset": INPUT[own]}) for own in (slice(45), slice(45, None))]
    assert 90 * loss.anchor(batches).item() == pytest.approx(-fit.objective_)
    assert 45 * (loss(batches[0]) + loss(*batches[1])).item() == pytest.approx(-fit.objective_)


class OwnCounts(DepthMixture):
    def __init__(self, n_components, n_features):
        super().__init__(n_components, n_features)
        self.register_penalty("log_rates", P.PairwiseFusion(15.0))

    def components(self, offset):
        return D.Independent(D.NegativeBinomial(5.0, logits=self.log_rates + offset[:, None, None]), 1)


def test_starts_look_past_the_depths_that_mislead_k_means():
    x, offset, labels = make_counts(1)
    assert (
        adjusted_rand_score(labels, tc.inference.kmeans(torch.from_numpy(x), 2, generator=torch.Generator()).labels)
        < 0.1
    )
    assert adjusted_rand_score(labels, estimator(OwnCounts, 2, n_init=1).fit_predict(x, given={"offset": offset})) > 0.9


def aged():
    rng = np.random.default_rng(0)
    age = rng.normal(size=150) + 8
    labels = rng.random(150) < 1 / (1 + np.exp(-2 * (age - 8.5)))
    return rng.normal(size=(150, 5)) + 4 * labels[:, None] * (np.arange(5) < 2), age, labels


@both_solvers
def test_weights_that_depend_on_an_input_are_a_logistic_regression(solver):
    from sklearn.linear_model import LogisticRegression

    x, age, labels = aged()
    fit = estimator(Gated, 2, solver=solver, init=labels).fit(x, given={"age": age})
    assert fit.converged_ and fit.weights_[1] == pytest.approx(labels.mean(), abs=0.01)
    expected = LogisticRegression(C=1e9).fit(age[:, None], labels).coef_.item()
    assert fit.module_.gate.weight.diff(dim=0).item() == pytest.approx(expected, rel=0.03)
    n_means = 5 + fit.support_.sum()
    assert fit.bic(x, given={"age": age}) + 300 * fit.score(x, given={"age": age}) == pytest.approx(
        (n_means + 5 + 2) * np.log(150)
    )
    assert np.corrcoef(fit.sample(given={"age": age})[1], age)[0, 1] > 0.4


@both_solvers
def test_weights_that_a_model_reads_from_its_rows_are_their_mean_and_no_collapse(solver):
    class Packed(tc.models.BaseMixture):
        def __init__(self, n_components, n_features):
            super().__init__(n_components, n_features)
            self.means, self.slopes = (
                nn.Parameter(torch.zeros(n_components, 5)),
                nn.Parameter(torch.zeros(n_components)),
            )

        def log_weights(self, last):
            return (self.logits + self.slopes * last).log_softmax(-1)

        def joint_log_prob(self, x, parameters=None):
            gate = self.log_weights(x[..., -1:])
            return D.Normal(self.means, 1.0).log_prob(x[..., None, :-1]).sum(-1) + gate

    x, age, labels = aged()
    fit = estimator(Packed, 2, solver=solver, init=labels).fit(np.c_[x, age])
    assert fit.converged_ and fit.weights_[1] == pytest.approx(labels.mean(), abs=0.01)
