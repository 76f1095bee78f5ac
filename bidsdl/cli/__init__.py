"""The command line: parses arguments and prints. Each command imports what it needs when it runs."""

import atexit
import gc
import logging
import os
import signal
import sys
import warnings
from collections.abc import Callable
from typing import Any

from bidsdl.cli import commands, learning  # noqa: F401
from bidsdl.cli.app import app
from bidsdl.core.hints import command_line
from bidsdl.errors import BidsdlError, BidsdlWarning

_FULL_GC_THRESHOLD = 100


def main() -> None:
    run(lambda: app(prog_name="bidsdl"))


def run(program: Callable[[], object]) -> None:
    """Run a program so that errors, warnings and signals come out as the user expects."""
    logging.basicConfig(format="%(message)s", level=logging.ERROR)
    logging.getLogger("bidsdl").setLevel(logging.WARNING)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, BidsdlWarning):
            print(f"Warning: {message}", file=sys.stderr)
        else:
            show_other(message, category, *place, **more)

    warnings.showwarning = show
    # Leave as Ctrl-C does, through every `finally`, so that workers are ended and the store is let go.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # Python's last search for garbage takes over half a second once PyTorch is imported.
    atexit.register(gc.freeze)
    # The imports would set off one full search after another, which takes a sixth of their time and finds nothing.
    gc.set_threshold(*gc.get_threshold()[:2], _FULL_GC_THRESHOLD)
    try:
        with command_line():
            program()
    except BidsdlError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
