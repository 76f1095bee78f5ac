"""Retries storage requests after transient errors, and turns other errors into clear messages."""

import errno
import random
import re
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

from bidsdl.core.hints import option
from bidsdl.errors import MissingObjectError, StorageError

T = TypeVar("T")

ATTEMPTS = 10
_FIRST_PAUSE = 0.05
_MAX_PAUSE = 4.0
_TRANSIENT_STATUSES = {408, 429, 500, 502, 503, 504}
_TRANSIENT_ERRORS = re.compile(r"Timeout|Connect|Disconnected|Payload|Incomplete|Protocol|HTTPClient|ClientOS|Parser")
"""Matches the class names of network errors, so that the libraries that raise them need not be imported."""
_BAD_TOKEN_CODES = ("ExpiredToken", "InvalidToken")
_URL_SECRETS = re.compile(r"(?<=://)[^/\s]*@|\?[^\s'\"]*=[^\s'\"]*")
# A separate generator, so that a retry does not change the random state of the user's program.
_JITTER = random.SystemRandom()
_STOP_EVENT: ContextVar[threading.Event] = ContextVar("stop_event")


class PastEndError(StorageError):
    """A requested range starts after the end of the object."""


def without_secrets(text: str) -> str:
    """Remove the password and the query string, which may hold a signature, from every URL in a text."""
    return _URL_SECRETS.sub("", text)


def stop_retrying_on(event: threading.Event) -> None:
    """Make the current thread stop retrying once `event` is set. Python cannot exit while a thread keeps retrying."""
    _STOP_EVENT.set(event)


def call_with_retries(request: Callable[[], T], action: str, url: str) -> T:
    """Call `request`, and retry with exponential backoff after timeouts, connection resets and server overload.

    A failure raises a `StorageError` whose message starts with "Cannot {action} {url}".
    """
    attempts = 0
    while True:
        try:
            return request()
        except Exception as error:
            attempts += 1
            pause = min(_FIRST_PAUSE * 2**attempts, _MAX_PAUSE) * _JITTER.uniform(0.5, 1)
            can_retry = attempts != ATTEMPTS and _is_transient(error)
            stop_event = _STOP_EVENT.get(threading.Event())
            if not can_retry or stop_event.wait(pause):
                raise to_storage_error(error, f"Cannot {action} {url}", attempts) from None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error, then its cause, and so on."""
    while error is not None:
        yield error
        error = error.__cause__


def _http_status(error: Exception) -> int | None:
    for cause in _causes(error):
        response = getattr(cause, "response", None)
        if isinstance(response, dict):
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        if isinstance(status := getattr(cause, "status", None), int):
            return status
    return None


def _s3_error_code(error: Exception) -> str | None:
    """Return S3's error code. The status is not enough: S3 answers 400 for timeouts and expired tokens too."""
    for cause in _causes(error):
        if isinstance(response := getattr(cause, "response", None), dict):
            return response.get("Error", {}).get("Code")
    return None


def _is_transient(error: Exception) -> bool:
    if (status := _http_status(error)) and status >= 400:
        return status in _TRANSIENT_STATUSES or _s3_error_code(error) == "RequestTimeout"
    class_names = [base.__name__ for cause in _causes(error) for base in type(cause).__mro__]
    if any("Certificate" in name for name in class_names):
        return False
    return any(_TRANSIENT_ERRORS.search(name) for name in class_names)


def _is_access_denied(error: Exception) -> bool:
    return (
        _http_status(error) in (401, 403)
        or _s3_error_code(error) in _BAD_TOKEN_CODES
        or type(error).__name__.endswith("CredentialsError")
    )


def to_storage_error(error: Exception, prefix: str, attempts: int = 1) -> StorageError:
    """Convert a library's error into one for the user, whose message starts with `prefix` and ends with the fix."""
    status = _http_status(error)
    cause = without_secrets(" ".join(str(error).split())).rstrip(".") or type(error).__name__
    if "NoSuchBucket" in " ".join(map(str, _causes(error))):
        return StorageError(f"{prefix}: the bucket does not exist. Create it, or check its name and AWS_ENDPOINT_URL.")
    if status == 404 or isinstance(error, FileNotFoundError | NotADirectoryError):
        return MissingObjectError(f"{prefix}: it does not exist.")
    if status == 416:
        return PastEndError(f"{prefix}: it is shorter than it should be. Copy it again.")
    if _is_access_denied(error):
        return StorageError(
            f"{prefix}: access is refused ({cause}). Check the credentials (AWS_ACCESS_KEY_ID and "
            f"AWS_SECRET_ACCESS_KEY, AWS_PROFILE, or {option('storage_options')}) and their permissions. "
            f"To read a public bucket without credentials, use {option('storage_options', {'anon': True})}."
        )
    if attempts > 1:
        return StorageError(
            f"{prefix}: {attempts} attempts failed ({cause}). Check the network and the server, and try again."
        )
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        return StorageError(f"{prefix}: the disk is full. Free some space, and run the same command again.")
    return StorageError(f"{prefix}: {cause}. Check the path and its permissions.")
