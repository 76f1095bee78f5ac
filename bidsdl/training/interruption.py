"""Defers SIGTERM and Ctrl-C until a checkpoint has been written."""

import signal
import threading
from typing import Any, NoReturn, Self


class Interruption:
    """A context manager that records SIGTERM and Ctrl-C in `signal` instead of acting on them.

    A second Ctrl-C takes effect at once. A second SIGTERM does not, because a scheduler and `torchrun` may each send
    one.
    """

    def __init__(self) -> None:
        self.signal: int | None = None
        self._previous_handlers: dict[int, Any] = {}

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

    def reraise_signal(self) -> NoReturn:
        """Pass the recorded signal to its original handler. If only another rank got one, exit as on SIGTERM."""
        self.__exit__()
        if self.signal:
            signal.raise_signal(self.signal)
        raise SystemExit(128 + (self.signal or signal.SIGTERM))
