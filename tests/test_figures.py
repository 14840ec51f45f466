"""The manual's tables are those that the benchmarks write."""

import importlib
import re
import sys

import numpy as np
import pandas as pd
import pytest

from benchmarks import common, figures
from tests.helpers import ROOT

INCLUDED = re.compile(r'--8<-- "docs/figures/(\w+)\.md"')


def test_every_table_is_included_once_and_has_the_headings_of_its_benchmark():
    layouts = {}
    for path in ROOT.glob("benchmarks/*.py"):
        if "\n@shown(" in path.read_text():
            members = vars(importlib.import_module(f"benchmarks.{path.stem}")).items()
            marks = {(path.stem, name): getattr(part, "layout", None) for name, part in members}
            layouts |= {key: mark for key, mark in marks.items() if isinstance(mark, figures.Layout)}
    tables = {path.stem: path.read_text() for path in figures.FIGURES.iterdir()}
    assert sorted(name for page in ROOT.glob("docs/*.md") for name in INCLUDED.findall(page.read_text())) == sorted(
        tables
    )
    assert {"_".join(key) for key in layouts} == {name for name in tables if not name.startswith("gpu_check")}
    for (module, part), layout in layouts.items():
        head, *_, source = tables[f"{module}_{part}"].splitlines()
        assert head == f"| {' | '.join(layout.cells)} |"
        assert re.fullmatch(rf"`python -m benchmarks\.{module} {part}( --data \w+)?`, on .+, at \w+\.", source)


def test_cells_are_rounded_and_a_list_is_a_range():
    measured = pd.DataFrame({"task": list("aabc"), "seconds": [123.4, 0.01234, 9.99, np.nan], "share": 0.5})
    layout = figures.Layout({"Task": "{task}", "Seconds": "{seconds}", "Share": "{share:.0%}"}, figures.ranges("task"))
    assert layout.markdown(measured).splitlines()[2:] == [
        "| a | 0.012 to 123 | 50% |",
        "| b | 10 | 50% |",
        "| c | - | 50% |",
    ]


@pytest.mark.parametrize(
    ("flags", "has_peer", "is_written"),
    [([], True, True), (["--quick"], True, False), (["--repeats", "2"], True, False), ([], False, False)],
)
def test_only_a_full_run_rewrites_its_table(flags, has_peer, is_written, tmp_path, monkeypatch):
    @figures.shown({"Ratio": "{ratio}"})
    def race(options):
        if not has_peer:
            common.absent("The peer is not installed")
        yield {"ratio": 2.5}

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(figures, "FIGURES", tmp_path)
    monkeypatch.setattr(sys, "argv", ["speed.py", *flags])
    (table := tmp_path / "speed_race.md").write_text("as before")
    common.run("", race, has_quick=True)
    assert table.read_text().startswith("| Ratio |\n|---|\n| 2.5 |\n" if is_written else "as before")
    assert pd.read_csv("benchmark-results/speed_race.csv")["ratio"].tolist() == [2.5]
