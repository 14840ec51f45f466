"""No command loses a file, whatever --out names and whenever it stops."""

import errno
import json
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from tests.helpers import ROOT, blobs
from torchclust.cli import main
from torchclust.io.staging import check_folder, replace_files

QUICK = ["--n-sim", "99", "--quiet"]
FRAME = pd.DataFrame(blobs(30, 24, gap=8, shared=0)[0]).add_prefix("gene").rename(index="s{}".format)
pytestmark = pytest.mark.usefixtures("no_pictures")


def run(*arguments):
    return main([str(each) for each in arguments])


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """The data, and the results of a mixture with a network, so that they have an edges.csv."""
    folder = tmp_path_factory.mktemp("first")
    FRAME.to_csv(folder / "data.csv")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchclust.report.pages._picture", lambda draw, inches: "")
        options = ["--covariance", "tied", "--clusters", 2, "--top-features", 4, "--resamples", 2]
        assert run("analyze", folder / "data.csv", "--out", folder / "o", *options, *QUICK) == 0
    return folder


@pytest.fixture
def here(first, tmp_path, monkeypatch):
    shutil.copytree(first, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "arguments",
    [
        "analyze o/features.csv --out o",
        "analyze soft.csv --out o",
        "analyze hard.csv --out linked",
        "analyze o/features.csv --out o/absent/..",
        "analyze data.csv rna=o/features.csv --out o",
        "analyze data.csv --annotations o/clusters.csv --out o",
        "analyze data.csv --adjust-for o/clusters.csv --out o",
        "analyze data.csv --known-labels o/clusters.csv --out o",
        "analyze tenx --out tenx",
        "test data.csv --out ./data.csv",
        "test data.csv --labels o/clusters.csv --out linked/clusters.csv",
        "predict o data.csv --out data.csv",
        "predict o data.csv --out o/model.safetensors",
        "predict o tenx --out tenx/genes.tsv",
        "predict o tenx/matrix.mtx --out tenx/barcodes.tsv",
        "replicate o o/replication.csv --out o",
    ],
)
def test_an_output_that_is_an_input_is_refused_before_anything_is_read(here, arguments, capsys, monkeypatch):
    os.symlink("o/features.csv", "soft.csv"), os.link("o/features.csv", "hard.csv"), os.symlink("o", "linked")
    shutil.copy("data.csv", "o/replication.csv"), os.mkdir("tenx")
    io.mmwrite("tenx/matrix.mtx", sparse.eye_array(2))
    for name in ("genes", "barcodes"):
        (here / f"tenx/{name}.tsv").write_text("a\nb\n")
    before = contents(here)
    monkeypatch.setattr("torchclust.io.readers.matrices.opened", pytest.fail)
    assert run(*arguments.split(), "--overwrite") == 1
    assert "is also the input" in capsys.readouterr().err
    assert contents(here) == before


@pytest.mark.parametrize("is_released", [False, True])
def test_stale_results_go_and_the_users_files_stay(here, is_released, capsys):
    if is_released:  # Their summary has no digests.
        summary = json.loads((here / "o/summary.json").read_text())
        del summary["tables"]
        (here / "o/summary.json").write_text(json.dumps(summary, indent=2))
    mine = {name: f"my own {name}".encode() for name in ("notes.txt", "survival.csv", "features.csv")}
    for name, content in mine.items():
        (here / "o" / name).write_bytes(content)
    assert (here / "o/edges.csv").exists()
    assert run("analyze", "data.csv", "--out", "o", *QUICK) == 1
    assert run("analyze", "data.csv", "--out", "o", "--overwrite", *QUICK) == 0
    found = contents(here / "o")
    mine["features.kept-1.csv"] = mine.pop("features.csv")
    assert {name: content for name, content in found.items() if content.startswith(b"my own")} == mine
    assert "edges.csv" not in found
    assert [name for name in found if "kept" in name] == ["features.kept-1.csv"]
    assert "kept as 'features.kept-1.csv'" in capsys.readouterr().err


def test_a_result_that_the_user_changed_is_theirs(here):
    with (here / "o/edges.csv").open("a") as file:
        file.write("0,a,b,0.5\n")
    assert run("analyze", "data.csv", "--out", "o", "--overwrite", *QUICK) == 0
    assert (here / "o/edges.csv").read_text().endswith("0,a,b,0.5\n")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="It forks the command.")
def test_a_command_killed_at_any_step_leaves_the_old_results_or_the_new(here):
    (here / "o/features.csv").write_text("my own")
    (here / "o/pairs.csv").unlink()
    command = [sys.executable, "-m", "tests.cli.killing", here / "data.csv", here / "o", here / "work/out"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    records = pd.DataFrame(
        json.loads(done.stdout.splitlines()[-1]), columns=["is_new", "by", "status", "holds", "rerun"]
    )
    assert records["rerun"].all()
    assert set(records["holds"]) == {"old", "new"}
    for (_, name), own in records.groupby(["is_new", "by"]):
        assert len(own) > 20
        assert set(own["status"][:-1]) == {-9 if name == "SIGKILL" else 143}
        assert list(own["holds"]) == sorted(own["holds"], reverse=True)
    assert "Error: Terminated. No result is half written." in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    "arguments", ["analyze data.csv --out o", "analyze data.csv --out new", "test data.csv --out t"]
)
def test_a_full_disk_changes_nothing(here, arguments, monkeypatch, capsys):
    def full(file):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = contents(here), sorted(here.rglob("*"))
    monkeypatch.setattr(os, "fsync", full)
    assert run(*arguments.split(), "--overwrite", *QUICK) == 1
    assert f"no room on the disk for {arguments.split()[-1]!r}" in capsys.readouterr().err
    assert (contents(here), sorted(here.rglob("*"))) == before


def writer(text, names="abc"):
    return lambda folder: [(folder / name).write_text(text) for name in names]


@pytest.mark.parametrize("overwrite", [False, True])
def test_writers_to_one_new_folder_take_turns(tmp_path, overwrite):
    together = threading.Barrier(4)

    def attempt(text):
        check_folder(tmp_path / "out", overwrite)
        together.wait()
        try:
            replace_files(tmp_path / "out", writer(text), lambda folder: "abc", overwrite)
        except ValueError as error:
            return str(error)

    with ThreadPoolExecutor(4) as pool:
        refusals = list(filter(None, pool.map(attempt, "1234")))
    assert np.array(["is not empty" in each for each in refusals]).sum() == len(refusals) == (0 if overwrite else 3)
    assert len(set(contents(tmp_path).values())) == 1
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a", "b", "c", "out"]


def test_without_links_a_failure_is_undone(tmp_path, monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(errno.EPERM, "Operation not permitted")

    def fail_at_c(source, target, replace=os.replace):
        refuse() if source.parts[-2:] == ("new", "c") else replace(source, target)

    writer("old", "ab")(tmp_path)
    monkeypatch.setattr(os, "symlink", refuse), monkeypatch.setattr(os, "link", refuse)
    with monkeypatch.context() as patch, pytest.raises(PermissionError):
        patch.setattr(os, "replace", fail_at_c)
        replace_files(tmp_path, writer("new", "ac"), lambda folder: "ab", True)
    assert contents(tmp_path) == {"a": b"old", "b": b"old"}
    replace_files(tmp_path, writer("new", "ac"), lambda folder: "ab", True)
    assert contents(tmp_path) == {"a": b"new", "c": b"new"}
