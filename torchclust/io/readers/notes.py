"""How the readers speak to the user: notes, lists of names, choices and missing packages."""

from __future__ import annotations

import importlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..._warnings import warn

_LONGEST_NAME = 40


class ReadWarning(UserWarning):
    """Something that a reader dropped or assumed."""


class Unreadable(ValueError):
    """A refusal of ours, which already names its cause and remedy."""


def report(message: str) -> None:
    """Tell the user what was dropped or assumed."""
    warn(message, ReadWarning, stacklevel=2)


def listed(names: Iterable[object], most: int = 3) -> str:
    """Quote a few distinct names, for a message."""
    texts = list(dict.fromkeys(map(str, names)))
    return ", ".join(repr(_shortened(text)) for text in texts[:most]) + ", ..." * (len(texts) > most)


def counted(number: int, noun: str) -> str:
    """Return '1 line' or '2 lines'."""
    return f"{number} {noun}" + ("" if number == 1 else "s")


def _shortened(text: str) -> str:
    """Long names, such as paths, tend to differ at their ends."""
    half = _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME + 3 else f"{text[:half]}...{text[-half:]}"


def choose(layer: str | None, names: Sequence[str], default: str | None, what: str) -> str:
    """Return the user's choice among a file's matrices, or the default. With neither, ask."""
    choices = listed(names, 12)
    if layer is not None:
        matches = [name for name in names if name == layer] or [name for name in names if name.lower() == layer.lower()]
        if not matches:
            raise Unreadable(f"It has no {what} {layer!r}. Give --layer one of {choices}.")
        return matches[0]
    if default is None:
        raise Unreadable(f"More than one {what} could be the data. Give --layer (layer=) one of {choices}.")
    if len(names) > 1:
        others = listed((name for name in names if name != default), 8)
        report(f"Read the {what} {default!r}, and not {others}. Choose another with --layer.")
    return default


def library(module: str, what: str) -> Any:
    """Import a format's optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise Unreadable(f"{what} needs the {package} package. Install it with: pip install {package}") from None


@contextmanager
def unsound(what: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into a refusal."""
    try:
        yield
    except (Unreadable, MemoryError, Warning):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise Unreadable(f"It is not {what} that can be read ({cause}). Copy it again, or save it as CSV.") from None


@contextmanager
def naming(path: str | Path, folders: bool = False) -> Iterator[Path]:
    """Check that a file exists, and put its name before any complaint about it."""
    file = Path(path).expanduser()
    if (file.is_dir() and not folders) or not file.exists():
        raise FileNotFoundError(f"There is no file {str(path)!r}. Check the path.")
    try:
        yield file
    except ValueError as error:
        raise ValueError(f"Cannot read {file.name or file}. {error}") from None
