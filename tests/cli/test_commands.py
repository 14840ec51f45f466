import io
import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from tests.helpers import blobs, same, write_h5ad
from torchclust.cli import main

QUICK = ["--n-sim", "99", "--resamples", "10"]
X, LABELS = blobs(40, 30, gap=8, shared=0)
NAMES = ["<script>document.title='run'</script>", "=1+1", "$x^{$", *(f"g{i}" for i in range(27))]
FRAME = pd.DataFrame(np.exp(X / 3), pd.Index([*NAMES[:2], *(f"s{i}" for i in range(38))], name="sample"), NAMES)


def run(*arguments):
    return main([str(each) for each in arguments])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    FRAME.to_csv(folder / "data.csv")
    pd.Series(np.where(LABELS, "sick", "well"), FRAME.index, name="label")[::-1].to_csv(folder / "labels.csv")
    assert run("analyze", folder / "data.csv", "--out", folder / "out", "--log", "--top-features", 20, *QUICK) == 0
    return folder


def test_golub_with_no_options(golub, tmp_path, capsys):
    assert run("analyze", "golub", "--out", tmp_path / "out") == 0
    clusters, tests = (pd.read_csv(tmp_path / "out" / name) for name in ("clusters.csv", "tests.csv"))
    assert list(clusters) == ["sample", "cluster", "confidence", "outlier"]
    assert adjusted_rand_score(golub.target, clusters["cluster"]) >= 0.65
    assert tests["pvalue_scan"][0] < 0.05
    assert tests["pvalue_rotation"][0] < 0.05 < tests["pvalue_soft"][0]
    assert "scan test" in capsys.readouterr().out


def test_an_embedding_is_clustered_up_to_a_limit_and_its_levels_are_written(tmp_path, no_pictures):
    pytest.importorskip("anndata")
    path, out = write_h5ad(tmp_path / "cells.h5ad", np.ones((40, 3)), obsm={"X_pca": X}), tmp_path / "out"
    assert run("analyze", path, "--use-rep", "X_pca", "--max-clusters", 4, "--out", out, *QUICK) == 0
    levels = pd.read_csv(out / "levels.csv", index_col="sample")
    assert levels.nunique().to_dict() == {"k_2": 2, "k_3": 3, "k_4": 4}
    assert same(levels["k_2"], LABELS)
    assert run("predict", out, path, "--use-rep", "X_pca", "--out", tmp_path / "new.csv") == 0
    assert same(pd.read_csv(tmp_path / "new.csv")["cluster"], LABELS)


@pytest.mark.parametrize("command", ["analyze", "test"])
def test_a_level_out_of_reach_is_refused_at_once(command, tmp_path, capsys):
    assert run(command, "golub", "--alpha", "1e-9", "--out", tmp_path / "out") != 0
    assert "5,000,000,000 draws" in capsys.readouterr().err


def test_names_stay_text(folder):
    clusters, features = (pd.read_csv(folder / "out" / name) for name in ("clusters.csv", "features.csv"))
    assert same(clusters["cluster"], LABELS)
    assert clusters["sample"][1] == "'=1+1"
    assert set(features["feature"][:3]) == {NAMES[0], "'=1+1", NAMES[2]}
    report = (folder / "out/report.html").read_text()
    assert "<script" not in report
    assert "&lt;script&gt;" in report
    assert set(re.findall(r'(?:src|href)="(\w+)', report)) == {"data"}


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_report_opens_in_a_browser(folder, tmp_path):
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync"
    flags += " no-sandbox" * (os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}", "--dump-dom"]
    page = subprocess.run(
        [*command, (folder / "out/report.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert "<title>Clusters in data.csv</title>" in page
    assert page.count("<img") == 10
    assert "<script" not in page


def test_predict_matches_names_and_repeats_the_preparation(folder, tmp_path, capsys):
    FRAME.iloc[5:12, ::-1].T.to_csv(tmp_path / "new.tsv", sep="\t")
    assert run("predict", folder / "out/model.safetensors", tmp_path / "new.tsv") == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0)["cluster"]
    assert found.to_dict() == pd.read_csv(folder / "out/clusters.csv", index_col=0)["cluster"][5:12].to_dict()


@pytest.mark.parametrize("method", ["sparse-kmeans", "mixture"])
def test_noise_has_no_clusters_but_for_the_odd_false_alarm(tmp_path, capsys, method, request):
    alarms = 0
    for seed in range(4):
        np.save(tmp_path / "noise.npy", np.random.default_rng(seed).normal(size=(30, 200)))
        assert run("analyze", tmp_path / "noise.npy", "--out", tmp_path, "--overwrite", "--method", method, *QUICK) == 0
        summary = json.loads((tmp_path / "summary.json").read_text())
        nothing = (summary["n_clusters"], summary["n_selected"]) == (1, 0)
        assert ("no evidence of clusters" in capsys.readouterr().out) == nothing == (summary["pvalue_rotation"] > 0.05)
        alarms += not nothing
        request.getfixturevalue("no_pictures")  # The first report has drawn them.
    assert alarms <= 1


@pytest.mark.parametrize("kind", ["diag", "full", "factor"])
def test_mixtures_with_known_labels(folder, tmp_path, kind):
    (tmp_path / "known.csv").write_text("sample,label\ns1,sick\ns0,well\ns3,sick\n")
    options = ["--covariance", kind, "--known-labels", tmp_path / "known.csv", "--log"]
    assert run("analyze", folder / "data.csv", "--out", tmp_path / "out", *options, *QUICK) == 0
    assert pd.read_csv(tmp_path / "out/clusters.csv")["cluster"].tolist() == np.where(LABELS, "sick", "well").tolist()
    assert (tmp_path / "out/edges.csv").exists() == (kind == "full")


def test_the_test_command(folder, tmp_path, capsys):
    assert run("test", folder / "data.csv", "--log", "--n-sim", 100) == 0
    assert "the least that 100 draws can give" in capsys.readouterr().out
    assert (
        run("test", folder / "data.csv", "--log", "--labels", folder / "labels.csv", "--out", tmp_path / "t.csv") == 0
    )
    assert pd.read_csv(tmp_path / "t.csv")[["group_a", "n_a", "significant"]].values.tolist() == [["sick", 20, True]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("analyze absent.csv", "no file"),
        ("analyze holes.csv --prepare none", "--impute"),
        ("analyze golub --prepare log", "'auto', 'none'"),
        ("analyze golub --clusters 0", "--clusters"),
        ("analyze golub --clusters 99", "38 distinct rows"),
        ("analyze golub --method magic", "sparse-kmeans"),
        ("analyze golub --device gpu", "not available"),
        ("analyze golub --log", "--clip"),
        ("analyze golub --out holes.csv/x", "not a folder"),
        ("analyze golub --nonsense", "--nonsense"),
        ("test golub --labels holes.csv", "lacks 38"),
        ("predict holes.csv golub", "not a saved model"),
    ],
)
def test_bad_input_gets_one_line(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "holes.csv").write_text("sample,a,b\nx,1,\ny,2,3\nz,4,1\n")
    assert run(*arguments.split()) != 0
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("Error: ")
    assert message in last
    assert not (tmp_path / "results").exists()


def test_help_does_not_import_torch():
    code = "import sys; from torchclust.cli import main; main(['analyze', '--help']); sys.exit('torch' in sys.modules)"
    assert (
        "--samples-in"
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    )


@pytest.mark.parametrize(
    ("name", "n_samples"),
    [
        ("all_aml_train.gct", 38),
        ("data_set_ALL_AML_train.csv", 38),
        ("GSE51280_series_matrix.txt", 24),
        ("combined.counts", 12),
    ],
)
def test_real_files_go_through(shared, tmp_path, name, n_samples):
    assert run("analyze", shared / "formats" / name, "--out", tmp_path, "--impute", "median", *QUICK) == 0
    assert len(pd.read_csv(tmp_path / "clusters.csv")) == n_samples
