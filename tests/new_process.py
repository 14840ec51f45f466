"""Processes for the tests that change a global setting for good, or that need several.

Importing torch takes seconds, so the processes are forked from a server that has imported it and done nothing else.
"""

import io
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout

import torch

ALREADY_IMPORTED = ["torch._dynamo", "torchclust.estimators"]


def new_process():
    """Return an executor that runs every call in one new process."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare)
    multiprocessing.set_forkserver_preload(ALREADY_IMPORTED)
    return ProcessPoolExecutor(1, multiprocessing.get_context("forkserver"), _prepare)


def output_of(code):
    """Run source code in a new process. Return what it prints, or raise what it raises."""
    with new_process() as process:
        return process.submit(_printed_by, code).result()


def _prepare():
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")


def _printed_by(code):
    with redirect_stdout(io.StringIO()) as output:
        exec(code, {})
    return output.getvalue()
