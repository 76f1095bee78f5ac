"""Retries storage requests: for seconds if the server fails, and for minutes if it asks us to slow down."""

import math
import os
import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

from bidsdl.errors import BidsdlError, StorageError, notify
from bidsdl.fs import failures

T = TypeVar("T")

ATTEMPTS = 10
"""The default number of attempts after a failure other than throttling."""
SECONDS_VARIABLE = "BIDSDL_RETRY_SECONDS"

_THROTTLED_SECONDS = 600
_FIRST_PAUSE = 0.05
_MAX_PAUSE = 4.0
_MAX_THROTTLED_PAUSE = 10.0
_FIRST_NOTICE_SECONDS = 5
_NOTICE_INTERVAL_SECONDS = 60
# A separate generator, so that a retry does not change the random state of the user's program.
_JITTER = random.SystemRandom()
_STOP_EVENT: ContextVar[threading.Event] = ContextVar("stop_event")
_IS_BRIEF = ContextVar("is_brief", default=False)

_last_notice = -math.inf


@dataclass
class Server:
    """What decides how long the requests to one server are retried."""

    is_s3: bool = False
    profile: str | None = None
    """The AWS profile, if the user has named one."""
    has_answered: bool = False
    """Whether a request has succeeded. Until then, a failure more likely means a wrong address than an outage."""


@dataclass(frozen=True)
class _Limit:
    attempts: float = math.inf
    seconds: float = math.inf
    setting: str | None = None
    """The name of the user's setting that the limit comes from."""


def stop_retrying_on(event: threading.Event) -> None:
    """Make the current thread stop retrying once `event` is set. Python cannot exit while a thread keeps retrying."""
    _STOP_EVENT.set(event)


@contextmanager
def brief_retries(enabled: bool = True) -> Iterator[None]:
    """Give up after a second or so inside this block, which suits the cleanup after an error or Ctrl-C."""
    token = _IS_BRIEF.set(enabled)
    try:
        yield
    finally:
        _IS_BRIEF.reset(token)


def call_with_retries(request: Callable[[], T], action: str, url: str, server: Server) -> T:
    """Call `request`, and retry with exponential backoff after timeouts, connection resets and throttling.

    A failure raises a `StorageError` whose message starts with "Cannot {action} {url}".
    """
    backoff = None
    while True:
        try:
            result = request()
        except Exception as error:
            backoff = backoff or _Backoff(f"Cannot {action} {url}", server)
            backoff.wait_or_raise(error)
        else:
            server.has_answered = True
            return result


class _Backoff:
    """Counts the failed attempts of one request, and waits between them."""

    def __init__(self, prefix: str, server: Server) -> None:
        self._prefix, self._server = prefix, server
        self._attempts = self._throttled_attempts = 0
        self._start = _now()
        self._limit: _Limit | None = None

    def wait_or_raise(self, error: Exception) -> None:
        self._attempts += 1
        is_throttled = failures.is_throttling(error)
        self._throttled_attempts += is_throttled
        # Whatever renews the credentials may be a little late.
        awaits_credentials = self._server.has_answered and failures.has_expired(error)
        if not (is_throttled or awaits_credentials or failures.is_transient(error)):
            raise failures.to_storage_error(error, self._prefix) from None

        limit = self._limit = self._limit or _find_limit(self._server)
        waited = _now() - self._start
        has_ended = self._attempts >= limit.attempts or waited >= limit.seconds
        if not (limit.setting and self._server.has_answered):
            has_ended |= self._attempts - self._throttled_attempts >= ATTEMPTS
        if not has_ended:
            if waited >= _FIRST_NOTICE_SECONDS:
                self._notify(error, waited, limit)
            pause = min(self._pause(error, is_throttled), limit.seconds - waited)
            has_ended = _sleep(pause)
        if has_ended and is_throttled:
            raise StorageError(
                f"{self._prefix}: the server is still throttling requests after {waited:.0f} s and {self._attempts} "
                f"attempts ({failures.describe(error)}). Run fewer jobs against it at once, or wait longer by raising "
                f"{limit.setting or SECONDS_VARIABLE}, and run the same command again."
            ) from None
        if has_ended:
            raise failures.to_storage_error(error, self._prefix, self._attempts) from None

    def _pause(self, error: Exception, is_throttled: bool) -> float:
        longest = _MAX_THROTTLED_PAUSE if is_throttled else _MAX_PAUSE
        pause = min(_FIRST_PAUSE * 2 ** min(self._attempts, 30), longest) * _JITTER.uniform(0.5, 1)
        return max(pause, min(failures.retry_after(error) or 0, _THROTTLED_SECONDS))

    def _notify(self, error: Exception, waited: float, limit: _Limit) -> None:
        """Tell the user why nothing moves. All threads of a process share one notice."""
        global _last_notice
        if _now() - _last_notice < _NOTICE_INTERVAL_SECONDS:
            return
        _last_notice = _now()
        if failures.is_throttling(error) or (limit.setting and self._server.has_answered):
            extent = f"{limit.seconds:g} s" if limit.attempts == math.inf else f"{limit.attempts:g} attempts"
            extent = f", for up to {extent} ({limit.setting or SECONDS_VARIABLE} sets this)"
        else:
            extent = ""
        notify(f"{self._prefix} yet, after {waited:.0f} s ({failures.describe(error)}). Still trying{extent}.")


def _now() -> float:
    return time.monotonic()


def _sleep(seconds: float) -> bool:
    """Wait, and return whether the thread has been told to stop retrying."""
    return _STOP_EVENT.get(threading.Event()).wait(seconds)


def _find_limit(server: Server) -> _Limit:
    """Return the first limit that the user has set: ours, AWS's variable, or that of AWS's configuration file."""
    if _IS_BRIEF.get():
        return _Limit(seconds=1)
    if text := os.environ.get(SECONDS_VARIABLE):
        with suppress(ValueError):
            if float(text) >= 0:
                return _Limit(seconds=float(text), setting=SECONDS_VARIABLE)
        raise BidsdlError(f'{SECONDS_VARIABLE} must be a number of seconds, such as 1800, not "{text}".')
    if server.is_s3:
        setting, text = "AWS_MAX_ATTEMPTS", os.environ.get("AWS_MAX_ATTEMPTS")
        if not text:
            setting, text = "max_attempts in the AWS configuration file", _configured_attempts(server.profile)
        if text and text.strip().isdecimal() and int(text) >= 1:
            return _Limit(attempts=int(text), setting=setting)
        if text:
            raise BidsdlError(f'{setting} must be a whole number of 1 or more, not "{text}".')
    return _Limit(seconds=_THROTTLED_SECONDS)


def _configured_attempts(profile: str | None) -> str | None:
    from botocore.exceptions import BotoCoreError
    from botocore.session import Session

    with suppress(BotoCoreError):  # The file may be in the middle of a rewrite.
        return Session(include_builtin_handlers=False, profile=profile).get_scoped_config().get("max_attempts")
    return None
