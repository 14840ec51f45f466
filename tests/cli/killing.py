"""Runs `torchclust analyze`, and kills a copy of it before each step that changes the disk. Prints what each left.

The copies are forked where the writing starts, so the analysis runs only once.
"""

import itertools
import json
import os
import shutil
import signal
import sys
from pathlib import Path

import torch

from torchclust.cli import main
from torchclust.io.results import earlier_analysis
from torchclust.report import folders, pages

STEPS = {"os.rename", "os.symlink", "os.link", "os.remove", "os.rmdir", "os.mkdir"}
replace_files = folders.replace_files
data, earlier, out = map(Path, sys.argv[1:])


def contents(folder):
    """The model's header is in no fixed order, so its sorted bytes stand for it."""
    files = [path for path in folder.glob("*") if path.is_file()]
    return {path.name: sorted(path.read_bytes()[:400]) + list(path.read_bytes()[-400:]) for path in files}


def die_at(step, number):
    left = itertools.count(step, -1)

    def hook(event, arguments):
        if (event in STEPS or (event == "open" and arguments[2] & os.O_CREAT)) and next(left) == 0:
            os.kill(os.getpid(), number)

    sys.addaudithook(hook)


def kill_at_each_step(folder, write, ours, overwrite):
    def start(is_new):
        shutil.rmtree(out.parent, ignore_errors=True)
        out.parent.mkdir() if is_new else shutil.copytree(earlier, out)
        return contents(out)

    records = []
    for is_new, number in itertools.product((False, True), (signal.SIGKILL, signal.SIGTERM)):
        old = start(is_new)
        replace_files(out, write, ours, True)
        new = contents(out)
        for step in itertools.count():
            start(is_new)
            if not (child := os.fork()):
                die_at(step, number)
                return replace_files(out, write, ours, True)
            status, found = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), contents(out)
            holds = "old" if found == old else "new" if found == new else "mixed"
            replace_files(out, write, earlier_analysis, overwrite=bool(found))
            tidy = not any(path.name[0] == "." or path.is_symlink() for path in out.parent.rglob("*"))
            records.append([is_new, number.name, status, holds, tidy and contents(out) == new])
            if status == 0:
                break
    print(json.dumps(records), flush=True)
    os._exit(0)


torch.set_num_threads(1)
os.fsync = lambda file: None  # It guards against a loss of power, and not against a signal.
folders.replace_files, pages._picture = kill_at_each_step, lambda draw, inches: ""
os._exit(main(["analyze", str(data), "--out", str(out), "--clusters", "1", "--n-sim", "99", "--quiet"]))
