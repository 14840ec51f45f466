import dataclasses
import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import sklearn
import torch
from sklearn.base import clone
from torch.nn.utils import parametrize

import torchclust as tc
from tests.densities import COUNTS, PoissonMixture, fitted
from tests.helpers import ROOT, groups, mixture, noisy
from tests.io.saving.test_files import ESTIMATORS, FRAME, LATER, outputs
from tests.models.test_contract import Coupling, LowRank, Tanh, X
from torchclust.io.saving.schemas import SCHEMAS


def again(estimator, folder, **classes):
    tc.save(estimator, folder / "m")
    return tc.load(folder / "m", **classes)


def test_every_estimator_has_a_schema():
    public = {name for name in tc.estimators.__all__ if hasattr(getattr(tc.estimators, name), "fit")}
    assert public | {"BlockPreparation"} == set(SCHEMAS)


@noisy
@pytest.mark.parametrize("name", ESTIMATORS | LATER)
def test_a_file_holds_nothing_undeclared_and_no_private_name(name, tmp_path):
    tc.save(clone((ESTIMATORS | LATER)[name]).fit(FRAME), tmp_path / "m")
    text = safetensors.torch.load_file(tmp_path / "m")["tree"].numpy().tobytes().decode()
    assert '"fitted"' in text
    assert '"extra"' not in text
    assert '"_' not in text


@pytest.mark.parametrize("version", [1, 2])
def test_renaming_a_private_attribute_breaks_no_file(version, monkeypatch):
    schema = SCHEMAS["PenalizedGaussianMixture"]
    renamed = dataclasses.replace(schema, fitted=schema.fitted | {"scaling": "_renamed"})
    monkeypatch.setitem(SCHEMAS, "PenalizedGaussianMixture", renamed)
    loaded = tc.load(ROOT / f"tests/data/format_{version}/diag.safetensors")
    assert not hasattr(loaded, "_scaling")
    np.testing.assert_allclose(loaded._renamed.center, FRAME.mean())


@pytest.mark.parametrize("name", ESTIMATORS | LATER)
def test_files_of_format_2_open(name):
    folder = ROOT / "tests/data/format_2"
    expected = json.loads((folder / "expected.json").read_text())[name]
    np.testing.assert_allclose(np.asarray(outputs(tc.load(folder / f"{name}.safetensors")))[:3], expected)


@pytest.mark.parametrize("name", ["sparse", "blocks"])
def test_files_of_format_3_open(name):
    folder, labels = ROOT / "tests/data/format_3", np.arange(18) % 3
    blocks = {"a": groups(labels, 1, 45, 4), "b": groups(labels, 10, 45, 4)[3:]}
    table = tc.assign(tc.load(folder / f"{name}.safetensors"), blocks if name == "blocks" else blocks["a"])
    assert table["cluster"].tolist() == json.loads((folder / "expected.json").read_text())[name]
    assert table["assigned"].mean() > 0.9


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_migrated_file_saves_again_whole(name, tmp_path):
    old = tc.load(ROOT / f"tests/data/format_1/{name}.safetensors")
    new = again(old, tmp_path)
    assert vars(new).keys() == vars(old).keys()
    assert repr(new) == repr(old)
    np.testing.assert_array_equal(outputs(new), outputs(old))


@noisy
def test_output_and_routing_settings_and_a_users_attribute_are_saved(tmp_path):
    sparse = tc.SparseKMeans(random_state=0).set_output(transform="pandas").fit(FRAME)
    sparse.note = "pilot study"
    pd.testing.assert_frame_equal(again(sparse, tmp_path).transform(FRAME), sparse.transform(FRAME))
    assert again(sparse, tmp_path).note == "pilot study"
    with sklearn.config_context(enable_metadata_routing=True):
        fit = mixture().set_fit_request(sample_weight=True, known_labels="truth").fit(FRAME)
    requests = again(fit, tmp_path).get_metadata_routing().fit.requests
    assert requests == {"sample_weight": True, "known_labels": "truth", "given": None}


def test_a_users_model_needs_its_class_and_is_never_imported(tmp_path):
    fit = fitted()
    with pytest.raises(ValueError, match=r"models=\[PoissonMixture\]"):
        again(fit, tmp_path)
    loaded = tc.load(tmp_path / "m", models=[PoissonMixture])
    assert loaded.bic(COUNTS) == fit.bic(COUNTS)
    assert clone(loaded).fit(COUNTS).objective_ == fit.objective_


def intricate(k, p):
    model = LowRank(k, p)
    model.decoder.bias.requires_grad_(False)
    model.register_penalty(("scores", "scores"), Coupling(1.0))
    model.register_penalty("decoder.weight", 2.0)
    return parametrize.register_parametrization(model, "scores", Tanh())


@noisy
def test_layers_parametrizations_and_frozen_parameters_are_saved(tmp_path):
    fit = fitted(intricate, X, 2, n_init=1, max_iter=3)
    loaded = again(fit, tmp_path, models=[LowRank, Tanh], penalties=[Coupling])
    assert loaded.module_.loss(X) == fit.module_.loss(X)
    assert loaded.module_._frozen_parameters() == ["decoder.bias"]
    with pytest.raises(ValueError, match="factory intricate"):
        clone(loaded).fit(X)
    loaded = again(loaded, tmp_path, models=[LowRank, Tanh, intricate], penalties=[Coupling])
    assert loaded.fit(X).objective_ == fit.objective_


def test_a_shipped_model_needs_no_class(tmp_path):
    fit = fitted(partial(tc.models.StudentMixture, df=7, dtype=torch.float64), X, 2, n_init=1)
    assert again(fit, tmp_path).fit(X).objective_ == fit.objective_
