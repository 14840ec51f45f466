import json
import os

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from sklearn.base import clone
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchclust as tc
from examples.new_penalty import LogSum
from tests.helpers import KINDS, ROOT, blobs, mixture, noisy
from torchclust import penalties as P
from torchclust.io.saving import files

FRAME = pd.DataFrame(blobs()[0], columns=list("abcdefgh")).assign(h=1.0)
ESTIMATORS = {kind: mixture(kind) for kind in KINDS} | {
    "penalties": mixture(
        mean_penalty=P.GroupLasso(2.0, {"g": ["a", "b"]}) + P.SCAD(1.0), covariance_penalty=P.L1(1.0, [2.0] * 8)
    ),
    "search": tc.MixtureSearch(
        range(1, 3), criterion="cv", cv=KFold(2), mean_strengths=np.array([1.0, 2.0]), random_state=0
    ),
    "sparse": tc.SparseKMeans(random_state=0),
    "pipeline": make_pipeline(
        tc.Preparation(impute="mean", standardize=True),
        tc.Clip(-3, 3),
        tc.Log(offset=4),
        tc.DudoitFilter(1, 0),
        tc.MostVariable(5),
        tc.ResampledSparseKMeans(2, 5, random_state=0),
    ),
}
# The first release did not have these.
LATER = {"auto": tc.AutoPreparation(), "consensus": tc.ConsensusClustering(max_clusters=3, random_state=0)}


def outputs(estimator):
    return (estimator.transform if hasattr(estimator, "transform") else estimator.score_samples)(FRAME)


@noisy
@pytest.mark.parametrize("name", ESTIMATORS | LATER)
@pytest.mark.usefixtures("few_starts")
def test_a_round_trip_keeps_everything(name, tmp_path):
    fitted = clone((ESTIMATORS | LATER)[name]).fit(FRAME)
    tc.save(fitted, tmp_path / "m")
    loaded = tc.load(tmp_path / "m")
    assert vars(loaded).keys() == vars(fitted).keys()
    np.testing.assert_array_equal(outputs(loaded), outputs(fitted))
    np.testing.assert_array_equal(outputs(clone(loaded).fit(FRAME)), outputs(fitted))
    if hasattr(fitted, "results_"):
        pd.testing.assert_frame_equal(loaded.results_, fitted.results_)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_files_of_format_1_still_open(name):
    """These files were written by the first release. Never write them again; add a folder for a new format."""
    folder = ROOT / "tests/data/format_1"
    expected = json.loads((folder / "expected.json").read_text())[name]
    np.testing.assert_allclose(outputs(tc.load(folder / f"{name}.safetensors"))[:3], expected)


def test_a_users_penalty_is_never_imported(tmp_path):
    fitted = mixture(mean_penalty=LogSum(3.0)).fit(FRAME)
    tc.save(fitted, tmp_path / "m")
    with pytest.warns(UserWarning, match="LogSum"):
        loaded = tc.load(tmp_path / "m")
    assert loaded.bic(FRAME) == fitted.bic(FRAME)
    with pytest.raises(ValueError, match="penalties="):
        clone(loaded).fit(FRAME)
    tc.save(loaded, tmp_path / "again")
    assert tc.load(tmp_path / "again", penalties=[LogSum]).fit(FRAME).objective_ == fitted.objective_


def test_damaged_newer_and_foreign_files(tmp_path, monkeypatch):
    fitted, path = mixture().fit(FRAME), tmp_path / "m"
    tc.save(fitted, path)
    content = path.read_bytes()
    tree = {"tree": torch.tensor(list(b'["object", "Popen", ["dict", [], []]]'), dtype=torch.uint8)}
    header = {"format": "torchclust", "format_version": "1", "sha256": files._digest(tree)}
    cases = [
        (content[:-9], "damaged"),
        (content[:-1] + b"?", "checksum"),
        (b"sample,a\n", "not a saved model"),
        (safetensors.torch.save(tree), "not a torchclust model"),
        (safetensors.torch.save(tree, header), "make no model"),
        (safetensors.torch.save(tree, header | {"format_version": "99"}), "Upgrade"),
    ]
    for bad, message in cases:
        path.write_bytes(bad)
        with pytest.raises(ValueError, match=message):
            tc.load(path)
    with pytest.raises(TypeError, match="StandardScaler cannot be saved"):
        tc.save(make_pipeline(StandardScaler(), mixture()).fit(FRAME), path)


def test_an_interrupted_write_leaves_the_old_files(tmp_path, monkeypatch):
    for name in "ab":
        (tmp_path / name).write_text("old")

    def fail(*paths):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", fail)
    with pytest.raises(KeyboardInterrupt):
        tc.save(mixture().fit(FRAME), tmp_path / "a")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old", "b": "old"}
