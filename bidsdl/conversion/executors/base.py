"""Runs tasks wherever an executor puts them, so that one which kills its worker costs only itself."""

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
    def capacity(self) -> int:
        """Return how many tasks to have under way."""

    def submit(self, task: Callable[[], Any]) -> Any:
        """Start a task, and return a future with `add_done_callback`."""

    def outcome(self, future: Any) -> Any:
        """Return a finished task's result, or a `WorkerCrash`."""


class InProcess:
    def capacity(self) -> int:
        return 1

    def submit(self, task: Callable[[], Any]) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(task())
        return future

    def outcome(self, future: Future[Any]) -> Any:
        return future.result()


def run_all(executor: Executor, tasks: Iterable[T]) -> Iterator[tuple[T, Any]]:
    """Yield each task with its outcome, in any order. Tasks are taken only as there is room for them.

    A worker may die of something else than its task, such as the memory that its neighbours take. So a task gets
    a second chance, alone, when the others are done.
    """
    crashed = []
    for task, outcome in _run(executor, iter(tasks), executor.capacity):
        if isinstance(outcome, WorkerCrash):
            crashed.append(task)
        else:
            yield task, outcome
    yield from _run(executor, iter(crashed), lambda: 1)


def _run(executor: Executor, tasks: Iterator[T], capacity: Callable[[], int]) -> Iterator[tuple[T, Any]]:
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
    """Hand an expected error back as a value. One that is raised goes into a cluster's logs, with its task."""
    try:
        with command_line(for_command_line):
            return task()
    except BidsdlError as error:
        return error
