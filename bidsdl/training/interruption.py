"""Holds back SIGTERM and Ctrl-C until a checkpoint can be written."""

import signal
import threading
from typing import Any, NoReturn, Self


class Interruption:
    """A second Ctrl-C is not held back. A second SIGTERM is: a scheduler and `torchrun` may each send one."""

    def __init__(self) -> None:
        self.signal: int | None = None
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGINT):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._handlers[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())

    def _note(self, number: int, _: object) -> None:
        if number == self.signal == signal.SIGINT:
            raise KeyboardInterrupt
        self.signal = number

    def reraise_signal(self) -> NoReturn:
        """Let the signal do what it would have done. It may be another rank that got it."""
        self.__exit__()
        if self.signal:
            signal.raise_signal(self.signal)
        raise SystemExit(128 + (self.signal or signal.SIGTERM))
