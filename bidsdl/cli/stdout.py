"""Keeps standard output free for a command's JSON."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

_STDOUT, _STDERR = 1, 2


@contextmanager
def reserve_stdout(enabled: bool) -> Iterator[None]:
    """Send to stderr whatever a plug-in or a library prints inside this block, also in worker processes."""
    if not enabled:
        yield
        return
    sys.stdout.flush()
    original = os.dup(_STDOUT)
    # Worker processes and compiled code write to the file descriptor, and not to `sys.stdout`.
    os.dup2(_STDERR, _STDOUT)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(original, _STDOUT)
        os.close(original)
