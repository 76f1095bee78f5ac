"""The executor for one machine: a process for each job."""

import contextlib
import gc
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from typing import Any

import loky

from bidsdl.conversion.executors.base import WorkerCrash
from bidsdl.core import processes

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_PRESTARTED_WORKERS = 2


class LocalExecutor:
    """Each process is a pool of its own, since a pool that loses one process fails the tasks of all.

    Unlike multiprocessing, loky does not run the user's script again, so scripts and notebooks need no guard.
    """

    def __init__(self, jobs: int) -> None:
        self.jobs = jobs
        self._workers: list[loky.ProcessPoolExecutor] = []
        self._running: dict[Future[Any], loky.ProcessPoolExecutor] = {}

    def __enter__(self) -> "LocalExecutor":
        """Start a few processes at once, so that they import their libraries while the caller plans."""
        for _ in range(min(self.jobs, _PRESTARTED_WORKERS)):
            self._start()
        return self

    def __exit__(self, *_: object) -> None:
        for worker in self._workers:
            worker.shutdown(kill_workers=True)
        processes.remove_abandoned_folders()

    def _start(self) -> loky.ProcessPoolExecutor:
        worker = loky.ProcessPoolExecutor(
            1, initializer=_initialize_worker, initargs=(processes.process_name(),), env=_ONE_THREAD
        )
        self._workers.append(worker)
        with _block_sigint():
            worker.submit(int)
        return worker

    def capacity(self) -> int:
        return self.jobs

    def submit(self, task: Callable[[], Any]) -> Future[Any]:
        worker = (
            next((worker for worker in self._workers if worker not in self._running.values()), None) or self._start()
        )
        try:
            future = worker.submit(task)
        except BrokenExecutor as error:
            future = Future()
            future.set_exception(error)
        self._running[future] = worker
        return future

    def outcome(self, future: Future[Any]) -> Any:
        worker = self._running.pop(future)
        try:
            return future.result()
        except BrokenExecutor as error:
            self._workers.remove(worker)
            worker.shutdown(kill_workers=True)
            return WorkerCrash(
                "it was killed, most likely for lack of memory" if "SIGKILL" in str(error) else "it crashed"
            )


@contextlib.contextmanager
def _block_sigint() -> Iterator[None]:
    """A process that is started meanwhile stays so. A terminal sends Ctrl-C to all, and only the parent is to act."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _initialize_worker(parent: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()
    # What the imports make lives for ever, and searching it for garbage takes a sixth of their time.
    gc.disable()
    import mne_bids  # noqa: F401
    import scipy.signal  # noqa: F401

    import bidsdl.conversion.task  # noqa: F401

    gc.freeze()
    gc.enable()


def _exit_with_parent(parent: str) -> None:
    while not processes.has_ended(parent):
        time.sleep(0.1)
    os._exit(1)
