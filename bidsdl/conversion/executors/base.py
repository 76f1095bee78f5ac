"""The executor interface, and the loop that runs tasks so that a crashed worker fails only its own task."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from queue import SimpleQueue
from typing import Any, Protocol, TypeVar

from bidsdl.core.hints import command_line, is_command_line
from bidsdl.errors import BidsdlError

T = TypeVar("T", bound=Callable[[], Any])


@dataclass(frozen=True)
class WorkerCrash:
    """The outcome of a task whose worker died."""

    cause: str


class Executor(Protocol):
    """Runs tasks, which are picklable functions without arguments."""

    def capacity(self) -> int:
        """Return the maximum number of tasks to have submitted at one time."""

    def submit(self, task: Callable[[], Any]) -> Any:
        """Start a task, and return a future that has `add_done_callback`."""

    def outcome(self, future: Any) -> Any:
        """Return a finished task's result, or a `WorkerCrash`."""


class InProcess:
    """An executor that runs each task in the calling process, as soon as it is submitted."""

    def capacity(self) -> int:
        return 1

    def submit(self, task: Callable[[], Any]) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(task())
        return future

    def outcome(self, future: Future[Any]) -> Any:
        return future.result()


def run_all(executor: Executor, tasks: Iterable[T]) -> Iterator[tuple[T, Any]]:
    """Yield each task with its outcome, in order of completion. `tasks` is consumed lazily.

    A worker can die for a reason other than its task, for example because other workers use up the memory. Such a task
    is therefore retried once, on its own, after all other tasks have finished.
    """
    crashed = []
    for task, outcome in _run_once(executor, iter(tasks), executor.capacity):
        if isinstance(outcome, WorkerCrash):
            crashed.append(task)
        else:
            yield task, outcome
    yield from _run_once(executor, iter(crashed), lambda: 1)


def _run_once(executor: Executor, tasks: Iterator[T], capacity: Callable[[], int]) -> Iterator[tuple[T, Any]]:
    finished: SimpleQueue[Any] = SimpleQueue()
    running: dict[Any, T] = {}
    while True:
        while len(running) < capacity() and (task := next(tasks, None)):
            future = executor.submit(partial(_run_task, task, is_command_line()))
            running[future] = task
            future.add_done_callback(finished.put)
        if not running:
            return
        future = finished.get()
        outcome = executor.outcome(future)
        if isinstance(outcome, Exception):
            raise outcome
        yield running.pop(future), outcome


def _run_task(task: Callable[[], Any], for_command_line: bool) -> Any:
    """Run a task in a worker. A BidsdlError is returned, because Dask logs a raised error together with its task."""
    try:
        with command_line(for_command_line):
            return task()
    except BidsdlError as error:
        return error
