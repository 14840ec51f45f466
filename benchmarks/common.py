"""What the benchmarks share: arguments, timing, R peers and tables."""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import threadpool_info

from .figures import publish

RESULTS = Path("benchmark-results")

Table = Iterator[dict[str, Any]]


TIMES = {"Our seconds": "{ours_s}", "Its seconds": "{peer_s}", "Times faster": "{ratio}"}
"""The columns that show the times in a `row`."""

_absent: list[str] = []


def absent(what: str) -> None:
    """Say that a peer or a data set is lacking. The part's table is then incomplete, and stays out of the manual."""
    print(f"{what}, so it is left out.")
    _absent.append(what)


def run(
    description: str | None, *parts: Callable[[argparse.Namespace], Any], repeats: int = 1, has_quick: bool = False
) -> None:
    """Run the parts that the command line names, or all, and print and store each one's rows.

    A part that is `shown` also rewrites its table in the manual, if it ran in full.
    """
    module, by_name = Path(sys.argv[0]).stem, {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(by_name)}")
    parser.add_argument("--repeats", type=int, default=repeats, help="data sets, seeds or timings per row")
    parser.add_argument("--data", type=Path, help="the folder of public data that the benchmark describes")
    if has_quick:
        parser.add_argument("--quick", action="store_true", help="smaller problems, to which no target applies")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(by_name):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    is_full = options.repeats == repeats and not (has_quick and options.quick)
    warnings.simplefilter("ignore")
    RESULTS.mkdir(exist_ok=True)
    for name in options.parts or by_name:
        _absent.clear()
        start = time.perf_counter()
        found = by_name[name](options)
        table = found if isinstance(found, pd.DataFrame) else pd.DataFrame(map(_announced, found))
        print(f"\n{name} ({time.perf_counter() - start:.0f} s)")
        print(table.to_string(index=False, float_format="{:.4g}".format, na_rep="-"), flush=True)
        table.to_csv(RESULTS / f"{module}_{name}.csv", index=False)
        layout = getattr(by_name[name], "layout", None)
        if layout and is_full and not _absent:
            data = f" --data {options.data.name}" if options.data else ""
            publish(f"{module}_{name}", layout.markdown(table), f"benchmarks.{module} {name}{data}")
        elif layout:
            print("This was not a full run, so the manual keeps its table.")
            if len(table):
                print(layout.markdown(table))


def on_all_cores(function: Callable[[Any], Any], cases: Iterable[Any]) -> list[Any]:
    """Return `function` of each case, in order, from a process per core. It suits only work that is not timed."""
    return Parallel(n_jobs=-1)(map(delayed(function), cases))


def _announced(row: Mapping[str, Any]) -> Mapping[str, Any]:
    print(".", *(f"{value:.4g}" if isinstance(value, float) else value for value in row.values()), file=sys.stderr)
    return row


def row(task: str, peer: str, ours: float, theirs: float, target: str, **more: Any) -> dict[str, Any]:
    """Return one line of a table of speeds. A ratio above 1 means that we are faster."""
    times = {"ours_s": ours, "peer_s": theirs, "ratio": theirs / ours, "target": target}
    both = f"{_torch_blas()} and {_numpy_blas()}"
    other = _r_blas() if peer.startswith("R ") else _numpy_blas() if peer == "scikit-learn" else both
    return {"task": task, "peer": peer} | times | more | {"our_blas": both, "peer_blas": other}


def _torch_blas() -> str:
    found = re.search(r"BLAS_INFO=(\w+)", torch.__config__.show())
    return found[1] if found else "torch's own"


@cache
def _numpy_blas() -> str:
    libraries = [each for each in threadpool_info() if each["user_api"] == "blas"]
    return "/".join(sorted({f"{each['internal_api']} ({each.get('architecture')})" for each in libraries})) or "unknown"


@cache
def _r_blas() -> str:
    if not shutil.which("Rscript"):
        return "-"
    path = Path(subprocess.check_output(["Rscript", "-e", "cat(extSoftVersion()['BLAS'])"], text=True))
    return f"{path.parent.name}/{path.name}"


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Return the least of `repeats` wall times, and the last result."""
    best, result = np.inf, None
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - start)
    return best, result


def in_r(package: str, x: np.ndarray, code: str, value: str = "0") -> tuple[float, float]:
    """Time `code` on the matrix `x` in R, and return the seconds and `value`. Without the package both are NaN."""
    check = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        absent(f"R's {package} is not installed")
        return np.nan, np.nan
    with tempfile.TemporaryDirectory() as folder:
        np.asarray(x, float).T.tofile(Path(folder, "x"))
        script = (
            f"library({package}); x <- matrix(readBin('x', 'double', {x.size}), {len(x)}); set.seed(0);"
            f"took <- system.time({{ {code} }})[['elapsed']]; cat('\\n', took, sprintf('%.15g', {value}))"
        )
        output = subprocess.run(["Rscript", "-e", script], cwd=folder, capture_output=True, text=True, check=True)
    seconds, result = map(float, output.stdout.split()[-2:])
    return seconds, result


def public_data(folder: Path | None, name: str) -> tuple[pd.DataFrame, pd.Series] | None:
    """Return a public matrix and its study's labels, or say that they are absent."""
    if folder is None or not (folder / f"{name}.csv.gz").exists():
        absent(f"{name} needs its folder as --data")
        return None
    data = pd.read_csv(folder / f"{name}.csv.gz", index_col=0)
    labels = pd.read_csv(folder / f"{name}_labels.csv", index_col=0)["label"].loc[data.index]
    return data[labels != "Normal"], labels[labels != "Normal"]
