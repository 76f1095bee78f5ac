"""Starts commands in real processes that have done their imports already, for a test that starts many."""

import contextlib
import gc
import importlib
import json
import os
import subprocess
import sys

import psutil

from bidsdl.cli import main

_IMPORTED = ("bidsdl.conversion.api", "mne.channels", "mne.filter", "scipy.signal", "zarr")


@contextlib.contextmanager
def launcher():
    """Yield a context manager that starts a command, gives `is_alive()`, and on leaving kills it with SIGKILL."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-m", __name__], text=True, **pipes) as own:

        @contextlib.contextmanager
        def running(*arguments):
            print(json.dumps(list(map(str, arguments))), file=own.stdin, flush=True)
            process = psutil.Process(int(own.stdout.readline()))
            try:
                yield lambda: process.status() != psutil.STATUS_ZOMBIE
            finally:
                process.kill()
                print(file=own.stdin, flush=True)
                own.stdout.readline()

        yield running


def serve():
    for name in _IMPORTED:
        importlib.import_module(name)
    gc.freeze()
    while line := sys.stdin.readline():
        if not (child := os.fork()):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.argv = ["bidsdl", *json.loads(line)]
            return main()
        print(child, flush=True)
        sys.stdin.readline()
        print(os.waitpid(child, 0)[1], flush=True)
    return None


if __name__ == "__main__":
    serve()
