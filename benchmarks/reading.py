"""Reading a text file of 60,000 genes by 500 samples, beside pandas.read_csv. Each read has a process of its own."""

import csv
import json
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .common import run
from .figures import shown

GENES, SAMPLES = 60_000, 500
READ = """
import json, re, sys, time, warnings
import pandas as pd
from torchclust import read_matrix

def megabytes(field):
    return int(re.search(field + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) / 1024

warnings.simplefilter("ignore")
reader, path, separator = sys.argv[1:]
before, start = megabytes("VmRSS"), time.perf_counter()
read_matrix(path) if reader == "ours" else pd.read_csv(path, sep=separator, index_col=0)
print(json.dumps([time.perf_counter() - start, megabytes("VmHWM") - before]))
"""


def _files() -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    random = np.random.default_rng(0)
    genes, samples = [f"ENSG{index:011}" for index in range(GENES)], [f"sample_{index}" for index in range(SAMPLES)]
    counts = pd.DataFrame(random.poisson(random.lognormal(3, 2, (GENES, 1)), (GENES, SAMPLES)), genes, samples)
    logs = np.log2(counts + random.random(counts.shape))
    yield "counts", counts, {"sep": "\t"}
    yield "counts, names quoted as R does", counts, {"sep": ",", "quoting": csv.QUOTE_NONNUMERIC}
    holes = logs.round(4).mask(random.random(logs.shape) < 0.01)
    holes.insert(0, "Entrez_Gene_Id", range(GENES))
    yield "4 decimals, 1% NA, a column of identifiers", holes, {"sep": "\t", "na_rep": "NA"}
    yield "every digit", logs, {"sep": ","}
    yield "counts, samples in rows", counts.T, {"sep": ","}


def _read(reader: str, path: Path, separator: str) -> list[float]:
    done = subprocess.run([sys.executable, "-c", READ, reader, path, separator], capture_output=True, check=True)
    return list(json.loads(done.stdout))


@shown(
    {
        "File": "{file}",
        "MB": "{megabytes}",
        "Seconds": "{seconds}",
        "Time over pandas'": "{time / pandas:.1f}",
        "Memory over the matrix's": "{memory / matrix}",
    }
)
def text(options: Namespace) -> Iterator[dict[str, Any]]:
    matrix_megabytes = GENES * SAMPLES * 8 / 2**20
    with tempfile.TemporaryDirectory() as folder:
        for name, frame, style in _files():
            frame.to_csv(path := Path(folder) / "matrix.txt", **style)
            runs = [
                [_read(reader, path, style["sep"]) for reader in ("ours", "pandas")] for _ in range(options.repeats)
            ]
            (ours, our_memory), (theirs, their_memory) = np.min(runs, axis=0)
            yield {
                "file": name,
                "megabytes": path.stat().st_size / 2**20,
                "seconds": ours,
                "time / pandas": ours / theirs,
                "memory / matrix": our_memory / matrix_megabytes,
                "pandas' memory / matrix": their_memory / matrix_megabytes,
            }


if __name__ == "__main__":
    run(__doc__, text, repeats=3)
