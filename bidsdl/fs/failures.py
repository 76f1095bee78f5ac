"""Tells what kind of failure a storage library's error stands for, and turns it into a clear message."""

import errno
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from email.utils import parsedate_to_datetime

from bidsdl.core.formatting import pluralize
from bidsdl.core.hints import option
from bidsdl.errors import MissingObjectError, StorageError

_TRANSIENT_STATUSES = {408, 429, 500, 502, 503, 504}
_TRANSIENT_ERRORS = re.compile(r"Timeout|Connect|Disconnected|Payload|Incomplete|Protocol|HTTPClient|ClientOS|Parser")
"""Matches the class names of network errors, so that the libraries that raise them need not be imported."""
_BAD_TOKEN_CODES = ("InvalidToken", "InvalidIdentityToken")
_URL_SECRETS = re.compile(r"(?<=://)[^/\s]*@|\?[^\s'\"]*=[^\s'\"]*")
_THROTTLING = re.compile(r"Slow ?Down|Throttl|ServerBusy|ServiceUnavailable|RequestLimitExceeded", re.IGNORECASE)
_EXPIRED_CODES = ("ExpiredToken", "ExpiredTokenException", "TokenRefreshRequired")
_FILE_IN_USE = (5, 32, 33)
"""The errors of Windows for replacing or deleting a file that another process has open."""


class PastEndError(StorageError):
    """A requested range starts after the end of the object."""


def without_secrets(text: str) -> str:
    """Remove the password and the query string, which may hold a signature, from every URL in a text."""
    return _URL_SECRETS.sub("", text)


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


def _is_head_request(error: Exception) -> bool:
    """Return whether S3 has answered a HEAD request, which leaves no body for an error code."""
    return any(getattr(cause, "operation_name", None) == "HeadObject" for cause in _causes(error))


def _is_file_in_use(error: Exception) -> bool:
    return getattr(error, "winerror", None) in _FILE_IN_USE


def retry_after(error: Exception) -> float | None:
    """Return the seconds that the response's Retry-After header asks for, as a number or as a date."""
    for cause in _causes(error):
        response, headers = getattr(cause, "response", None), getattr(cause, "headers", None)
        if isinstance(response, dict):
            headers = response.get("ResponseMetadata", {}).get("HTTPHeaders")
        if text := headers and headers.get("retry-after"):
            with suppress(ValueError):
                return float(text) if text.isdecimal() else parsedate_to_datetime(text).timestamp() - time.time()
    return None


def is_throttling(error: Exception) -> bool:
    """Return whether the server asks for patience. A bare 503 is what a proxy says about a server that is dead."""
    status = _http_status(error)
    if status == 429 or _THROTTLING.search(_s3_error_code(error) or ""):
        return True
    if status != 503:
        return False
    is_explained = any(_THROTTLING.search(str(cause)) for cause in _causes(error))
    return is_explained or retry_after(error) is not None or _is_head_request(error)


def is_transient(error: Exception) -> bool:
    """Return whether the same request may succeed a moment later."""
    if _is_file_in_use(error):
        return True
    if (status := _http_status(error)) and status >= 400:
        return status in _TRANSIENT_STATUSES or _s3_error_code(error) == "RequestTimeout"
    class_names = [base.__name__ for cause in _causes(error) for base in type(cause).__mro__]
    if any("Certificate" in name for name in class_names):
        return False
    return any(_TRANSIENT_ERRORS.search(name) for name in class_names)


def has_expired(error: Exception) -> bool:
    """Return whether temporary credentials have expired, or could not be renewed."""
    return (
        _s3_error_code(error) in _EXPIRED_CODES
        or (_http_status(error) == 400 and _is_head_request(error))
        or type(error).__name__ == "CredentialRetrievalError"
        or "credentials are still expired" in str(error)
    )


def is_access_denied(error: Exception) -> bool:
    return (
        _http_status(error) in (401, 403)
        or _s3_error_code(error) in _BAD_TOKEN_CODES
        or has_expired(error)
        or type(error).__name__.endswith("CredentialsError")
    )


def describe(error: Exception) -> str:
    """Return an error's own message on one line, without secrets."""
    return without_secrets(" ".join(str(error).split())).rstrip(".") or type(error).__name__


def to_storage_error(error: Exception, prefix: str, attempts: int = 1) -> StorageError:
    """Convert a library's error into one for the user, whose message starts with `prefix` and ends with the fix."""
    status = _http_status(error)
    cause = describe(error)
    if "NoSuchBucket" in " ".join(map(str, _causes(error))):
        return StorageError(f"{prefix}: the bucket does not exist. Create it, or check its name and AWS_ENDPOINT_URL.")
    if status == 404 or isinstance(error, FileNotFoundError | NotADirectoryError):
        return MissingObjectError(f"{prefix}: it does not exist.")
    if status == 416:
        return PastEndError(f"{prefix}: it is shorter than it should be. Copy it again.")
    if _is_file_in_use(error):
        return StorageError(f"{prefix}: {cause}. Close any program that has the file open, and check its permissions.")
    if is_access_denied(error):
        return StorageError(
            f"{prefix}: access is refused ({cause}). Check the credentials (AWS_ACCESS_KEY_ID and "
            f"AWS_SECRET_ACCESS_KEY, AWS_PROFILE, or {option('storage_options')}) and their permissions. "
            f"To read a public bucket without credentials, use {option('storage_options', {'anon': True})}."
        )
    if is_transient(error):
        return StorageError(
            f"{prefix}: {pluralize(attempts, 'attempt')} failed ({cause}). Check the network and the server, "
            "and that the address is right, and try again."
        )
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        return StorageError(f"{prefix}: the disk is full. Free some space, and run the same command again.")
    return StorageError(f"{prefix}: {cause}. Check the path and its permissions.")
