import io
import warnings

import numpy as np
import pandas as pd
import pytest

import torchclust as tc
from tests.cli.test_commands import run
from tests.helpers import ROOT, elsewhere, groups, same
from tests.io.saving.test_files import FRAME

THREE, FOUR = np.arange(36) % 3, np.arange(40) % 4
QUICK = ["--n-sim", 39, "--resamples", 2]


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch, no_pictures):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def model():
    tc.save(tc.SparseKMeans(3, 6, random_state=0).fit(groups(THREE, shift=3)), "model")
    return "model"


def printed(capsys):
    out, errors = capsys.readouterr()
    return pd.read_csv(io.StringIO(out), index_col=0), errors


def test_predict_marks_a_fourth_group_and_compares_the_rest_with_a_sheet(model, capsys):
    (rows := groups(FOUR, 1, shift=3)).add_suffix(".2", axis=1).T.to_csv("new.csv")
    pd.DataFrame({"kind": np.array(list("abcd"))[FOUR], "t": np.arange(40), "e": 1}, rows.index)[::-1].to_csv("s.csv")
    assert run("predict", model, "new.csv", "--annotations", "s.csv", "--survival", "t", "e") == 0
    table, told = printed(capsys)
    assert list(table) == ["cluster", "distance", "confidence", "typicality", "assigned"]
    assert not table["assigned"][FOUR == 3].any() and same(table["cluster"][FOUR < 3], FOUR[FOUR < 3])
    np.testing.assert_allclose(table["distance"], tc.load(model).transform(rows).min(1))
    assert all(text in told for text in ("version numbers", "belong to no cluster", "Clusters by kind", "log-rank"))
    assert "False" not in told.partition("clusters follow")[2]  # A survival time has no strength to be judged by.


def test_predict_adapts_another_platform_unless_told_not_to(model, capsys):
    elsewhere(groups(THREE, 1, shift=3)).to_csv("new.csv")
    assert run("predict", model, "new.csv") == 0
    table, told = printed(capsys)
    assert same(table["cluster"], THREE) and "removed their own shift" in told
    assert run("predict", model, "new.csv", "--no-adapt") == 0
    assert not printed(capsys)[0]["assigned"].any()


@pytest.mark.parametrize("name", ["format_1/sparse", "format_2/diag"])
def test_predict_still_labels_by_a_released_model_and_says_what_it_lacks(name, capsys):
    FRAME.to_csv("new.csv")
    path = ROOT / f"tests/data/{name}.safetensors"
    assert run("predict", path, "new.csv") == 0
    table, told = printed(capsys)
    np.testing.assert_array_equal(table["cluster"], tc.load(path).predict(FRAME))
    assert "fit it again" in told


def test_replicate_writes_its_table_and_both_cohorts_markers(model, capsys):
    elsewhere(groups(THREE % 2, 1, shift=3)).to_csv("new.csv")
    assert run("replicate", model, "new.csv", "--out", "out", "--n-sim", 199) == 0
    assert capsys.readouterr().out.startswith("2 of the 3 clusters recur")
    table, markers = (pd.read_csv(f"out/{name}.csv") for name in ("replication", "replication_markers"))
    assert table["replicates"][tc.load(model).labels_[:3]].tolist() == [True, True, False]
    assert np.corrcoef(markers["fitted"], markers["new"])[0, 1] > 0.9
    with open("out/replication.html") as page:
        assert "<th>first cohort</th><th>new cohort</th>" in page.read()


def test_several_files_are_blocks_whichever_way_round(capsys):
    groups(THREE, shift=3).to_csv("rna.csv")
    groups(THREE, 1, 45, 3).set_axis([f"p{j}" for j in range(45)], axis=1)[3:].T.to_csv("second.csv")
    assert run("analyze", "rna.csv", "protein=second.csv", "--out", "out", *QUICK) == 0
    assert pd.read_csv("out/blocks.csv")[["block", "n_samples"]].to_numpy().tolist() == [["rna", 36], ["protein", 33]]
    labels = pd.read_csv("out/clusters.csv", index_col=0)["cluster"]
    capsys.readouterr()
    assert same(labels, THREE) and run("predict", "out", "second.csv") == 0
    assert printed(capsys)[0]["cluster"].equals(labels[3:])
    assert run("analyze", "rna.csv", "second.csv", "--log", "--out", "other") == 1
    assert "each block is prepared by itself" in capsys.readouterr().err


def test_a_mudata_file_is_blocks_with_its_annotations():
    with warnings.catch_warnings(action="ignore"):
        anndata, mudata = pytest.importorskip("anndata"), pytest.importorskip("mudata")
        blocks = {name: groups(THREE, seed, shift=3).add_prefix(name) for seed, name in enumerate(("rna", "atac"))}
        data = mudata.MuData({name: anndata.AnnData(own[3 * len(name) - 9 :]) for name, own in blocks.items()})
        data.obs["group"] = THREE
        data.write("cells.h5mu")
    assert run("analyze", "cells.h5mu", "--out", "out", *QUICK) == 0
    assert sorted(pd.read_csv("out/blocks.csv")["block"]) == ["atac", "rna"]
    assert pd.read_csv("out/associations.csv").query("follows")["annotation"].tolist() == ["group"]
    assert run("analyze", "cells.h5mu", "--layer", "rna/X", "--out", "one", *QUICK) == 0
    assert len(pd.read_csv("one/features.csv")) == 120
    with pytest.raises(ValueError, match="MuData with the modalities 'atac', 'rna'"):
        tc.read_matrix("cells.h5mu")
    with pytest.warns(UserWarning, match="'group'"):
        np.testing.assert_array_equal(tc.read_matrix("cells.h5mu", layer="rna"), blocks["rna"])


def test_our_own_table_of_clusters_names_the_same_samples(capsys):
    groups(THREE, shift=3).rename({"P-0": "=1+1", "P-1": "-x"}).to_csv("x.csv")
    assert run("analyze", "x.csv", "--out", "out", "--clusters", 3, *QUICK) == 0
    with pytest.warns(UserWarning, match="from the column 'cluster'"):
        assert tc.read_labels("out/clusters.csv").index[:2].tolist() == ["=1+1", "-x"]
    assert run("test", "x.csv", "--labels", "out/clusters.csv", "--n-sim", 99, "--out", "pairs.csv") == 0
    assert (pd.read_csv("pairs.csv")[["n_a", "n_b"]] == 12).all(axis=None)
