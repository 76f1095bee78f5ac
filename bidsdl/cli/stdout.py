"""Prints the result of a command, and keeps standard output free for it."""

import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

from bidsdl.cli.text.lines import join_lines

_STDOUT, _STDERR = 1, 2


def print_lines(*lines: str) -> None:
    print(join_lines(list(lines)))


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=2))


def print_result(result: Any, as_json: bool, to_text: Callable[[Any], str]) -> None:
    """Print a result as JSON for a program, or as text for a person."""
    if as_json:
        print_json(result)
    else:
        print(to_text(result))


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
