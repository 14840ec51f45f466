"""Weka's ARFF, dense or sparse, through liac-arff: samples in rows."""

from __future__ import annotations

import re
from dataclasses import replace

import pandas as pd

from ..notes import report, unsound
from ..parts.frames import from_frame
from ..source import Options, check_matrix
from ..table import Table

_DATE = re.compile(r"^(\s*@attribute\s+(?:'[^']*'|\"[^\"]*\"|\S+)\s+)date\b.*", re.IGNORECASE)
_INTEGER = re.compile(r"^(\s*@attribute\s.*\s)integer\s*$", re.IGNORECASE)
_WEIGHT = re.compile(r",\s*\{\s*[\d.eE+-]+\s*\}\s*$")
_KEYWORD = re.compile(r"^\s*(@\w+)\s+")


def matches(lines: list[str]) -> bool:
    """Say whether the lines are of this format."""
    first = next((line for line in map(str.strip, lines) if line and not line.startswith("%")), "")
    return first.lower().startswith("@relation")


def read(lines: list[str], options: Options) -> Table:
    """Read the numeric attributes as data, and the others as annotations."""
    import arff

    n_attributes = sum(line.lstrip()[:10].lower() == "@attribute" for line in lines)
    check_matrix((len(lines) - n_attributes, n_attributes), options.max_bytes)
    if n_weighted := sum(
        bool(_WEIGHT.search(line[-40:])) for line in lines if not line.lstrip().startswith(("@", "%"))
    ):
        report(f"{n_weighted} rows have weights, which were left out: every row counts once.")
        lines = [line if line.lstrip().startswith("@") else _WEIGHT.sub("", line) for line in lines]
    with unsound("an ARFF file"):
        # The library knows no dates and no tabs after a keyword, and cuts off fractions that Weka keeps in an integer.
        mended = (
            _INTEGER.sub(r"\1numeric", _DATE.sub(r"\1string", _KEYWORD.sub(r"\1 ", line))) if "@" in line[:9] else line
            for line in lines
        )
        try:
            loaded = arff.load(mended)
        except arff.ArffException as error:  # Its own str() fails on a cell with a '%' in it.
            raise ValueError(error.message.replace("%d", str(error.line))) from None
    frame = pd.DataFrame(loaded["data"], columns=[name for name, _ in loaded["attributes"]], dtype=object)
    types = {
        name: pd.CategoricalDtype(list(dict.fromkeys(kind)))
        if isinstance(kind, list)
        else object
        if kind == "STRING"
        else float
        for name, kind in loaded["attributes"]
    }
    return replace(from_frame(frame.astype(types), options, "ARFF"), samples_in="rows")
