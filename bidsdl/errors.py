"""The errors and warnings that bidsdl raises, and the functions that send its messages."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

URLS_BY_FOLDER: dict[str, str] = {}
"""The URL of each remote dataset, by the temporary folder that holds its local copy."""


def _restore_urls(message: str) -> str:
    """Replace temporary folders in a message with the URLs that the user gave."""
    for folder, url in list(URLS_BY_FOLDER.items()):
        message = message.replace(folder, url)
    return message


class BidsdlError(Exception):
    """A problem that the user can fix, such as an invalid argument, a malformed file or an unreachable server.

    This is the base class of all errors that bidsdl raises on purpose. The command line prints the message and exits
    with status 2.

    Args:
        message: Text that names the file or argument concerned, the cause and the fix.

    Examples:
        >>> try:
        ...     bidsdl.inspect("no-such-dataset")
        ... except bidsdl.BidsdlError as error:
        ...     print("does not exist" in str(error))
        True
    """

    def __init__(self, message: str) -> None:
        super().__init__(_restore_urls(message))


class RecordingError(BidsdlError):
    """A problem with one recording. The other recordings can still be processed."""


class StorageError(BidsdlError):
    """A file or object could not be read or written."""


class MissingObjectError(StorageError):
    """A file or object does not exist."""


class BusyError(BidsdlError):
    """Another conversion is writing to the store."""


class CorruptedStoreError(BidsdlError):
    """A store's files do not match its manifest or index."""


class CorruptedRunError(BidsdlError):
    """A run's files do not match its metadata."""


class BidsdlWarning(UserWarning):
    """The category of all bidsdl warnings: the work continues, but the result may not be what was intended.

    Pass it to the filters of the `warnings` module to silence these warnings, or to turn them into exceptions.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=bidsdl.BidsdlWarning):
        ...     bidsdl.select("ds", where="value!=asleep")  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        bidsdl.errors.BidsdlWarning: ...value is never "asleep"...
    """


_SUPPRESSED = ContextVar("suppressed", default=False)


@contextmanager
def suppress_messages() -> Iterator[None]:
    """Silence `warn` and `notify` inside this block, for example while testing whether a suggestion would work."""
    token = _SUPPRESSED.set(True)
    try:
        yield
    finally:
        _SUPPRESSED.reset(token)


def warn(message: str) -> None:
    """Issue a `BidsdlWarning`."""
    if not _SUPPRESSED.get():
        warnings.warn(_restore_urls(message), BidsdlWarning, stacklevel=3)


def notify(message: str) -> None:
    """Log a choice that was made on the user's behalf."""
    if not _SUPPRESSED.get():
        logging.getLogger("bidsdl").warning(_restore_urls(message))
