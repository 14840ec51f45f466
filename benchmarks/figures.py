"""How a benchmark's rows become the table that the manual includes."""

import os
import platform
import re
import string
import subprocess
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch

ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "docs/figures"

Part = TypeVar("Part", bound=Callable[..., Any])
Summary = Callable[[pd.DataFrame], pd.DataFrame]


class _Cells(string.Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, list):
            ordered = sorted(each for each in value if not pd.isna(each)) or [np.nan]
            ends = [self.format_field(each, format_spec) for each in (ordered[0], ordered[-1])]
            return " to ".join(dict.fromkeys(ends))
        if pd.isna(value):
            return "-"
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if format_spec or not isinstance(value, float):
            return format(value, format_spec)
        return f"{value:.0f}" if abs(value) >= 9.95 else f"{value:#.2g}".replace(".e", "e")


@dataclass(frozen=True)
class Layout:
    """The columns of a table in the manual.

    Attributes:
        cells: Each heading, and a format string over a row's fields. With no format of its own, a float gets two
            significant digits, or all of its whole ones. A list is shown as its range.
        summary: Turns the measured rows into those that are shown.
    """

    cells: Mapping[str, str]
    summary: Summary = pd.DataFrame

    def markdown(self, measured: pd.DataFrame) -> str:
        rows = self.summary(measured).to_dict("records")
        lines = [self.cells, *([_Cells().vformat(cell, (), row) for cell in self.cells.values()] for row in rows)]
        head, *body = (f"| {' | '.join(line)} |" for line in lines)
        return "\n".join([head, "|---" * len(self.cells) + "|", *body])


def shown(cells: Mapping[str, str], summary: Summary = pd.DataFrame) -> Callable[[Part], Part]:
    """Give a part of a benchmark a table in the manual."""

    def mark(part: Part) -> Part:
        part.layout = Layout(cells, summary)
        return part

    return mark


def ranges(*keys: str) -> Summary:
    """Return a summary with a row for each value of the keys, whose other fields are ranges."""
    return lambda table: table.groupby(list(keys), sort=False, as_index=False).agg(list)


def across(index: str, columns: str) -> Summary:
    """Return a summary with a row for each value of `index`, and a field `<name>_<column>` for each of `columns`."""

    def summary(table: pd.DataFrame) -> pd.DataFrame:
        wide = table.pivot(index=index, columns=columns).loc[table[index].unique()]
        return wide.set_axis([f"{name}_{column}" for name, column in wide.columns], axis=1).reset_index()

    return summary


def processor() -> str:
    """Describe this machine's CPU."""
    details = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.+)", details.read_text()) if details.exists() else None
    vectors = torch.backends.cpu.get_cpu_capability()
    return f"{os.cpu_count()} {name[1] if name else platform.machine()} cores ({vectors})"


def _commit() -> str:
    try:
        return subprocess.check_output(["git", "rev-parse", "--short", "HEAD"], cwd=ROOT, text=True).strip()
    except (OSError, subprocess.CalledProcessError):
        return "an unknown commit"


def publish(name: str, table: str, command: str, hardware: str | None = None) -> None:
    """Write a table to the manual, above the command, hardware and commit that gave it."""
    FIGURES.mkdir(parents=True, exist_ok=True)
    source = f"`python -m {command}`, on {hardware or processor()}, at {_commit()}."
    (FIGURES / f"{name}.md").write_text(f"{table}\n\n{source}\n")
