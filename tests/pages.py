"""Runs the manual's code as a reader would. Run this module to write the tutorials' pictures and output again."""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType

import matplotlib
from matplotlib import pyplot

from tests.helpers import ROOT
from torchclust.cli import main

BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PICTURE = re.compile(r"^!\[.*\]\((.+)\)", re.MULTILINE)
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))


@dataclass
class Followed:
    """What following a page left.

    Attributes:
        names: Its variables.
        outputs: For each `text` block, what the block before it printed.
        has_printed: Whether any block printed.
    """

    names: dict
    outputs: list = field(default_factory=list)
    has_printed: bool = False


def follow(page, folder):
    """Run a page's `python` blocks in `folder`, and in a tutorial its commands too."""
    matplotlib.use("agg")
    script = sys.modules["page"] = ModuleType("page")  # Its classes can be pickled, as those of a script can.
    found, printed = Followed(vars(script)), io.StringIO()
    for language, code in BLOCK.findall(page.read_text()):
        if language == "text":
            found.outputs.append(printed.getvalue())
        printed = io.StringIO()
        with contextlib.chdir(folder), contextlib.redirect_stdout(printed):
            if language == "python":
                exec(compile(code, str(page), "exec"), found.names)
            elif language == "sh" and page in TUTORIALS:
                for line in code.splitlines():
                    assert main(shlex.split(line)[1:]) == 0, line
        found.has_printed |= bool(printed.getvalue())
    pyplot.close("all")
    return found


def has_output(page):
    """Whether a page's `text` blocks are printed output. Elsewhere they are formulas."""
    return page in TUTORIALS or page.name == "cohorts.md"


def shown_outputs(page):
    return [code for language, code in BLOCK.findall(page.read_text()) if language == "text"]


def refresh(page):
    with tempfile.TemporaryDirectory() as folder, matplotlib.rc_context({"savefig.dpi": 130}):
        outputs = iter(follow(page, folder).outputs)
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, page.parent)
    page.write_text(
        BLOCK.sub(lambda old: f"```text\n{next(outputs)}```" if old[1] == "text" else old[0], page.read_text())
    )


if __name__ == "__main__":
    for each in filter(has_output, sorted(ROOT.glob("docs/**/*.md"))):
        refresh(each)
