"""Defers SIGTERM and Ctrl-C until a checkpoint has been written."""

import signal
import threading
from collections.abc import Iterator
from typing import Any, NoReturn, Self, TypeVar

T = TypeVar("T")


class _WaitEnded(BaseException):
    """Raised by the signal handler to end a wait for data. It is no `Exception`, so that no retry catches it."""


class Interruption:
    """A context manager that records SIGTERM and Ctrl-C in `signal` instead of acting on them.

    A second Ctrl-C takes effect at once. A second SIGTERM does not, because a scheduler and `torchrun` may each send
    one.
    """

    def __init__(self) -> None:
        self.signal: int | None = None
        self._previous_handlers: dict[int, Any] = {}
        self._is_waiting = False

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for signum in (signal.SIGTERM, signal.SIGINT):
                if signal.getsignal(signum) not in (signal.SIG_IGN, None):
                    self._previous_handlers[signum] = signal.signal(signum, self._record_signal)
        return self

    def __exit__(self, *_: object) -> None:
        while self._previous_handlers:
            signal.signal(*self._previous_handlers.popitem())

    def _record_signal(self, signum: int, _frame: object) -> None:
        if signum == self.signal == signal.SIGINT:
            raise KeyboardInterrupt
        self.signal = signum
        if self._is_waiting:
            self._is_waiting = False
            raise _WaitEnded

    def until_signal(self, items: Iterator[T]) -> Iterator[T]:
        """Yield items until a signal arrives, even if that happens during the wait for one.

        A server can hold up a batch for minutes, and a scheduler does not wait that long for a checkpoint.
        """
        while True:
            try:
                try:
                    self._is_waiting = True
                    if self.signal:
                        return
                    item = next(items)
                finally:
                    self._is_waiting = False
            except (StopIteration, _WaitEnded):
                return
            yield item

    def reraise_signal(self) -> NoReturn:
        """Pass the recorded signal to its original handler. If only another rank got one, exit as on SIGTERM."""
        self.__exit__()
        if self.signal:
            signal.raise_signal(self.signal)
        raise SystemExit(128 + (self.signal or signal.SIGTERM))
