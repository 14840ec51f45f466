"""The command with no options, on files that nobody prepared."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from tests.helpers import counts, expression, same
from torchclust.cli import main

FRAME, LABELS = expression()
PROTEINS = 2 ** (FRAME + 14)
FILES = {
    "missing cells": (FRAME.mask(np.random.default_rng(0).random(FRAME.shape) < 0.05), "missing cells with"),
    "zeros": (PROTEINS.mask(PROTEINS < 2**20.7, 0), 'taken as "not seen"'),
    "one name twice": (FRAME.rename(columns={"g200": "g0"}), "logged"),
    "counts": (pd.DataFrame(counts(fold=4)[0], FRAME.index, FRAME.columns), "thinned"),
}


def analyze(path, out, *options):
    assert main(["analyze", str(path), "--out", str(out), "--n-sim", "199", "--resamples", "5", *options]) == 0
    return pd.read_csv(out / "clusters.csv")["cluster"], json.loads((out / "summary.json").read_text())


def predict(out, path, capsys):
    capsys.readouterr()
    assert main(["predict", str(out), str(path)]) == 0
    return pd.read_csv(io.StringIO(capsys.readouterr().out))["cluster"]


@pytest.mark.parametrize("name", FILES)
def test_it_says_what_it_did_finds_the_groups_and_predicts_them(name, tmp_path, capsys):
    frame, said = FILES[name]
    frame.rename_axis("sample").to_csv(tmp_path / "data.csv")
    labels, summary = analyze(tmp_path / "data.csv", out := tmp_path / "out")
    assert said in capsys.readouterr().out
    assert same(labels, LABELS)
    assert len(pd.read_csv(out / "features.csv")) == frame.shape[1]
    assert pd.read_csv(out / "signature.csv")["feature"].tolist() == summary["signature"]
    assert set(pd.read_csv(out / "markers.csv").query("in_signature")["feature"]) == set(summary["signature"])
    assert pd.read_csv(out / "by_k.csv").query("selected")["k"].tolist() == [2]
    report = (out / "report.html").read_text()
    places = [
        report.index(text) for text in (summary["headline"], "<h2>What was read", "<h2>Markers", "<h2>Runners-up")
    ]
    assert places == sorted(places)
    assert predict(out, tmp_path / "data.csv", capsys).equals(labels)


@pytest.mark.parametrize(
    ("options", "model", "automatic"),
    [
        ("--prepare none", "ConsensusClustering", False),
        ("--top-features 300", "ResampledSparseKMeans", False),
        ("--method sparse-kmeans", "ResampledSparseKMeans", False),
        ("--top-features 300 --prepare auto", "ConsensusClustering", True),
        ("--covariance tied_diag --prepare auto", "MixtureSearch", True),
    ],
)
@pytest.mark.usefixtures("no_pictures")
def test_an_option_of_your_own_turns_the_automatic_preparation_off(options, model, automatic, tmp_path):
    FILES["counts"][0].rename_axis("sample").to_csv(tmp_path / "data.csv")
    labels, summary = analyze(tmp_path / "data.csv", tmp_path / "out", *options.split())
    assert (summary["model"], same(labels, LABELS)) == (model, automatic)
    assert summary["methods"].startswith("We first kept the 300 most") == ("--top-features" in options)
    assert ("follow the sample totals" in (tmp_path / "out/report.html").read_text()) != automatic


def test_golubs_raw_intensities(shared, tmp_path, capsys):
    path = shared / "formats/data_set_ALL_AML_train.csv"
    labels = analyze(path, tmp_path)[0]
    assert adjusted_rand_score(pd.read_csv(shared / "golub_train_labels.csv")["label"], labels) > 0.8
    assert predict(tmp_path, path, capsys).equals(labels)
