"""Starts DataLoader workers that outlive a SIGTERM or a Ctrl-C to the whole process group.

A terminal, a scheduler and `torchrun` signal every process of a job. If a worker dies of that, PyTorch raises an error
in the main process, in the middle of a step. If it dies while it is being spawned, the main process waits for it
forever. So workers inherit both signals as blocked, and the main process ends them after it has written a checkpoint.
"""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Iterator
from multiprocessing import resource_tracker
from typing import Any

from bidsdl.stream.loader import Loader
from bidsdl.stream.mixed_loader import MixedLoader

_SIGNALS = {signal.SIGINT, signal.SIGTERM}
_GRACE_SECONDS = 20


def worker_options(num_workers: int) -> dict[str, Any]:
    """Return the arguments for a loader that `start_pass` is used on."""
    if not num_workers:
        return {}
    return {"num_workers": num_workers, "worker_init_fn": _initialize, "multiprocessing_context": _start_method()}


def _start_method() -> str:
    # The children of a fork server inherit its blocked signals, and not those of this process.
    return "fork" if multiprocessing.get_start_method() == "fork" else "spawn"


def start_pass(loader: Loader | MixedLoader) -> Iterator[Any]:
    """Return `iter(loader)`. A signal that this process gets while the workers start is delayed, and not lost."""
    if not (loader.num_workers and hasattr(signal, "pthread_sigmask")):
        return iter(loader)
    if _start_method() == "spawn":
        resource_tracker.ensure_running()  # Starting it later would unblock the signals.
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    try:
        return iter(loader)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)


def _initialize(_worker_id: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Windows cannot block signals.
    if hasattr(signal, "pthread_sigmask"):
        threading.Thread(target=_exit_when_terminated, args=(os.getppid(),), daemon=True).start()


def _exit_when_terminated(parent: int) -> None:
    """Exit on a SIGTERM from the main process, which is how PyTorch ends a worker that is stuck in a read."""
    if hasattr(signal, "sigwaitinfo"):
        while signal.sigwaitinfo({signal.SIGTERM}).si_pid != parent:
            pass
    else:  # macOS does not tell who sent a signal.
        signal.sigwait({signal.SIGTERM})
        time.sleep(_GRACE_SECONDS)
    os._exit(0)
