"""The executor that runs tasks in worker processes on this machine."""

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
    """Runs up to `jobs` tasks at a time, each in its own worker process.

    Every worker is a separate one-process pool, because a shared pool fails all its tasks when one process dies.
    Unlike multiprocessing, loky does not import the user's script again, so no `if __name__ == "__main__"` is needed.
    """

    def __init__(self, jobs: int) -> None:
        self.jobs = jobs
        self._workers: list[loky.ProcessPoolExecutor] = []
        self._running: dict[Future[Any], loky.ProcessPoolExecutor] = {}

    def __enter__(self) -> "LocalExecutor":
        """Start a few workers early, so that they import their libraries while the caller reads the sidecars."""
        for _ in range(min(self.jobs, _PRESTARTED_WORKERS)):
            self._start_worker()
        return self

    def __exit__(self, *_: object) -> None:
        for worker in self._workers:
            worker.shutdown(kill_workers=True)
        processes.remove_abandoned_folders()

    def _start_worker(self) -> loky.ProcessPoolExecutor:
        worker = loky.ProcessPoolExecutor(
            1, initializer=_initialize_worker, initargs=(processes.process_name(),), env=_ONE_THREAD
        )
        self._workers.append(worker)
        with _block_sigint():
            worker.submit(int)  # loky starts the process only when it gets a task.
        return worker

    def capacity(self) -> int:
        return self.jobs

    def submit(self, task: Callable[[], Any]) -> Future[Any]:
        idle = [worker for worker in self._workers if worker not in self._running.values()]
        worker = idle[0] if idle else self._start_worker()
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
            if "SIGKILL" in str(error):
                return WorkerCrash("it was killed, most likely for lack of memory")
            return WorkerCrash("it crashed")


@contextlib.contextmanager
def _block_sigint() -> Iterator[None]:
    """Block SIGINT, so that a process started inside this block inherits the blocked signal.

    A terminal sends Ctrl-C to the whole process group, but only the parent should react to it.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)


def _initialize_worker(parent: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()
    # Imports create objects that are never freed, and garbage collection would take a sixth of the import time.
    gc.disable()
    import mne.channels
    import mne.filter  # noqa: F401
    import scipy.signal  # noqa: F401

    import bidsdl.conversion.task  # noqa: F401

    gc.freeze()
    gc.enable()


def _exit_with_parent(parent: str) -> None:
    while not processes.has_ended(parent):
        time.sleep(0.1)
    os._exit(1)
