"""What the tests of conversion share: a quick conversion, and ways to look at its result."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bidsdl
from bidsdl.fs.location import Location
from tests.support.datasets import FAST

EYES = {"open": "Eyes-open", "closed": "Eyes-closed"}
QUICK_FLAGS = ("--label", "value", "--skip", "bad_channels", "--skip", "asr")
LONG = {"set": ["resample.rate=4096"]}
"""Makes epochs so large that 32 fill a shard."""


def quick(dataset, output, **options):
    """Convert a `resting_dataset`: 9 epochs for each subject."""
    return bidsdl.convert(dataset, output, **(FAST | {"label": "value"} | options))


def assert_same(store, expected):
    pd.testing.assert_frame_equal(store.index, expected.index)
    np.testing.assert_array_equal(store.read(), expected.read())
    assert store.classes == expected.classes


def snapshot(url):
    """Return each object's size and version."""
    return Location(url).listing("")


def scratch(url):
    return [name for name in snapshot(url) if "scratch" in name or name.endswith(".partial")]


def start(*arguments, **options):
    """Start the command line as a terminal would, in a process group of its own, and able to hear Ctrl-C."""
    command = [sys.executable, "-m", "bidsdl", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    # A shell's background job ignores SIGINT, and so would its children. A handler is not inherited.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(command, text=True, start_new_session=True, **pipes, **options)
    finally:
        signal.signal(signal.SIGINT, before)


def wait_for(condition, seconds=120, every=0.005):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(every)
    return result


def with_hook(folder, source):
    """Return an environment in which each Python process first runs this source."""
    Path(folder).mkdir(exist_ok=True)
    (Path(folder) / "sitecustomize.py").write_text(source)
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), *filter(None, [os.environ.get("PYTHONPATH")])])}


def on_opening(pattern, action):
    """Return the source of a hook that acts when a file whose path has the pattern is opened to be converted.

    Planning opens the file too, in the main process, where the hook does nothing.
    """
    return (
        "import os, re, sys, time, traceback\n"
        "def hook(event, arguments):\n"
        f"    if event == 'open' and re.search({pattern!r}, str(arguments[0])):\n"
        "        if any(frame.f_code.co_name == 'compute_epochs' for frame, _ in traceback.walk_stack(None)):\n"
        f"            {action}\n"
        "sys.addaudithook(hook)\n"
    )
