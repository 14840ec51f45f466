"""The `torchclust` command. Nothing here imports torch until a command runs."""

from __future__ import annotations

import io
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import typer

from .commands import app

__all__ = ["main"]

_TRACEBACK = "TORCHCLUST_TRACEBACK"
_NO_MEMORY = "There is not enough memory. Keep fewer features with --top-features."


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status. Bad input gets one line, never a traceback."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(encoding="utf-8")  # Names are in any script, whatever the locale.
    try:
        with _tidy_termination():
            return app(arguments, prog_name="torchclust", standalone_mode=False) or 0
    except _Terminated:
        return _fail("Terminated. No result is half written.", 128 + signal.SIGTERM)
    except (KeyboardInterrupt, typer.Abort):
        return _fail("Interrupted. No result is half written.", 130)
    except MemoryError:
        return _fail(_NO_MEMORY, 1)
    except (ValueError, TypeError, OSError) as error:
        return _fail(str(error), 1)
    except Exception as error:
        # Usage errors come from click, which some releases of typer carry inside them under another name.
        if hasattr(error, "format_message"):
            return _fail(f"{error.format_message()} See --help.", 2)
        if os.environ.get(_TRACEBACK):
            raise
        if "allocate memory" in str(error) or "out of memory" in str(error):  # Torch raises no MemoryError.
            return _fail(_NO_MEMORY, 1)
        return _fail(
            f"This is a fault in torchclust ({error!r:.300}). Please report it; {_TRACEBACK}=1 shows where.", 1
        )


class _Terminated(BaseException):
    """The process was asked to end, as a cluster's scheduler does at a job's time limit."""


@contextmanager
def _tidy_termination() -> Iterator[None]:
    """Turn SIGTERM into an exception, so that temporary files are removed."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return

    def terminate(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # A second request ends the process at once.
        raise _Terminated

    signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _fail(message: str, status: int) -> int:
    print("Error:", " ".join(message.split()), file=sys.stderr)
    return status
