"""Writing a folder of results: all of its files, or none."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from ..estimators import Analysis
from ..io import save
from ..io.results import earlier_analysis, earlier_replication
from ..io.staging import check_folder, replace_files
from ..io.writing import MODEL, write_atomically
from . import analysis, replication
from .record import Run


def write_report(result: Any, folder: str | Path, *, name: str | None = None, overwrite: bool = False) -> Path:
    """Write the files that the command writes: the report, the tables and the model. Returns the path of the report.

    Args:
        result: What `analyze` or `replicate` returned. The data is not needed.
        folder: It is made if it does not exist, and must otherwise be empty.
        name: What the title calls the data.
        overwrite: Whether to replace earlier results in a folder that is not empty. No other file is lost.

    Examples:
        >>> import tempfile
        >>> import torchclust as tc
        >>> result = tc.analyze(tc.datasets.make_bi(1.5, 200, random_state=0).data, n_sim=99, random_state=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tc.write_report(result, folder).name
        'report.html'
    """
    return write_results(result, Path(folder).expanduser(), Run(name), overwrite)


def write_results(result: Any, folder: Path, run: Run, overwrite: bool) -> Path:
    """The same, with what a command knows."""
    is_analysis = isinstance(result, Analysis)
    if not is_analysis and not (isinstance(result, pd.DataFrame) and "markers" in result.attrs):
        raise TypeError(f"write_report takes what analyze or replicate returned, got a {type(result).__name__}.")
    if is_analysis and (result.record is None or result.exhibit is None):
        raise ValueError("An earlier release made this analysis, and kept too little for a report. Run analyze again.")
    check_folder(folder, overwrite)
    texts = analysis.texts(result, run) if is_analysis else replication.texts(result, run)

    def write(scratch: Path) -> None:
        for name, text in texts.items():
            write_atomically(scratch / name, text.encode())
        if is_analysis:
            save(result.model if run.model is None else run.model, scratch / MODEL)

    replace_files(folder, write, earlier_analysis if is_analysis else earlier_replication, overwrite)
    return folder / next(name for name in texts if name.endswith(".html"))
