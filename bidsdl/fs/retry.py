"""Tries a storage request again where that may help, and otherwise says what failed."""

import errno
import random
import re
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

from bidsdl.errors import MissingObjectError, StorageError

T = TypeVar("T")

ATTEMPTS = 10
_FIRST_PAUSE = 0.05
_LONGEST_PAUSE = 4.0
_PASSING_STATUS = {408, 429, 500, 502, 503, 504}
_PASSING_ERRORS = re.compile(r"Timeout|Connect|Disconnected|Payload|Incomplete|Protocol|HTTPClient|ClientOS|Parser")
_BAD_TOKEN = ("ExpiredToken", "InvalidToken")
_SECRETS = re.compile(r"(?<=://)[^/\s]*@|\?[^\s'\"]*=[^\s'\"]*")
# Its own generator, so that a retry does not move the random state of a user's program.
_JITTER = random.SystemRandom()
_UNWANTED: ContextVar[threading.Event] = ContextVar("unwanted")


class PastEndError(StorageError):
    """A range starts after the end of its object."""


def without_secrets(text: str) -> str:
    """Remove the password and the query, which may be a signature, from any URL in a text."""
    return _SECRETS.sub("", text)


def stop_retrying_on(event: threading.Event) -> None:
    """Let this thread's requests fail once the event is set. Python cannot exit while a thread keeps trying."""
    _UNWANTED.set(event)


def retrying(request: Callable[[], T], doing: str, url: str) -> T:
    """Make a request, with growing pauses after time-outs, resets and overload. `doing` is a verb for the message."""
    attempt = 0
    while True:
        try:
            return request()
        except Exception as error:
            attempt += 1
            pause = min(_FIRST_PAUSE * 2**attempt, _LONGEST_PAUSE) * _JITTER.uniform(0.5, 1)
            if attempt == ATTEMPTS or not _is_transient(error) or _UNWANTED.get(threading.Event()).wait(pause):
                raise to_storage_error(error, f"Cannot {doing} {url}", attempt) from None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _status(error: Exception) -> int | None:
    for cause in _causes(error):
        response = getattr(cause, "response", None)
        if isinstance(response, dict):
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        if isinstance(status := getattr(cause, "status", None), int):
            return status
    return None


def _code(error: Exception) -> str | None:
    """Return S3's name for an error. It answers 400 for some that are not the request's fault."""
    responses = (getattr(cause, "response", None) for cause in _causes(error))
    return next((each.get("Error", {}).get("Code") for each in responses if isinstance(each, dict)), None)


def _is_transient(error: Exception) -> bool:
    if (status := _status(error)) and status >= 400:
        return status in _PASSING_STATUS or _code(error) == "RequestTimeout"
    kinds = [kind.__name__ for cause in _causes(error) for kind in type(cause).__mro__]
    if any("Certificate" in kind for kind in kinds):
        return False
    return any(map(_PASSING_ERRORS.search, kinds))


def to_storage_error(error: Exception, start: str, attempts: int = 1) -> StorageError:
    """Return the error to show a user, with a message that begins with `start`."""
    status, cause = _status(error), without_secrets(" ".join(str(error).split())).rstrip(".") or type(error).__name__
    if "NoSuchBucket" in " ".join(map(str, _causes(error))):
        return StorageError(f"{start}: the bucket does not exist. Create it, or check its name and AWS_ENDPOINT_URL.")
    if status == 404 or isinstance(error, FileNotFoundError | NotADirectoryError):
        return MissingObjectError(f"{start}: it does not exist.")
    if status == 416:
        return PastEndError(f"{start}: it is shorter than it should be. Copy it again.")
    if status in (401, 403) or _code(error) in _BAD_TOKEN or type(error).__name__.endswith("CredentialsError"):
        return StorageError(
            f"{start}: access is refused ({cause}). Check the keys (AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
            "AWS_PROFILE, or storage_options) and what they are allowed to do. "
            'To read a public bucket without them, give storage_options={"anon": True}.'
        )
    if attempts > 1:
        return StorageError(
            f"{start}: {attempts} tries failed ({cause}). Check the network and the server, and try again."
        )
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        return StorageError(f"{start}: the disk is full. Free some space, and run the same command again.")
    return StorageError(f"{start}: {cause}. Check the path and its permissions.")
