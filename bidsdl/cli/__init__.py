"""The command line, which parses arguments and prints results. Commands import large libraries only when they run."""

import atexit
import gc
import logging
import os
import signal
import sys
import warnings
from collections.abc import Callable
from typing import Any

from bidsdl.cli.app import EXIT_ERROR, app
from bidsdl.cli.argument_file import arguments_from_file
from bidsdl.cli.commands import conversion, demo, inference, outputs, stores, training  # noqa: F401
from bidsdl.core.hints import command_line
from bidsdl.errors import BidsdlError, BidsdlWarning

_FULL_GC_THRESHOLD = 100


def main() -> None:
    run(lambda: app(arguments_from_file(sys.argv[1:]), prog_name="bidsdl"))


def run(program: Callable[[], object]) -> None:
    """Run a command-line program. Errors and warnings are printed without tracebacks, and an error exits with 2."""
    logging.basicConfig(format="%(message)s", level=logging.ERROR)
    logging.getLogger("bidsdl").setLevel(logging.WARNING)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    default_showwarning = warnings.showwarning

    def showwarning(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if issubclass(category, BidsdlWarning):
            print(f"Warning: {message}", file=sys.stderr)
        else:
            default_showwarning(message, category, *args, **kwargs)

    warnings.showwarning = showwarning
    # Exit on SIGTERM as on Ctrl-C, by running every `finally` block. This stops the workers and releases the lease.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # Skip garbage collection at exit: it takes over 0.5 s once PyTorch is imported.
    atexit.register(gc.freeze)
    # Make full collections rare. Imports trigger many, which take a sixth of the import time and free nothing.
    gc.set_threshold(*gc.get_threshold()[:2], _FULL_GC_THRESHOLD)
    try:
        with command_line():
            program()
    except BidsdlError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(EXIT_ERROR)
    except BrokenPipeError:
        # The reader, such as `head`, has closed the pipe. Redirect stdout so that the flush at exit does not fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
