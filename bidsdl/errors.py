"""The errors and warnings that bidsdl raises, and the phrases that they share."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

SHOWN_AS: dict[str, str] = {}
"""The temporary folders that stand for URLs. Messages give the URL."""


def shown(text: str) -> str:
    for folder, url in list(SHOWN_AS.items()):
        text = text.replace(folder, url)
    return text


class BidsdlError(Exception):
    """Something that the user can fix. The message names the file, the cause and the way out."""

    def __init__(self, message: str) -> None:
        super().__init__(shown(message))


class RecordingError(BidsdlError):
    """A fault of one recording, which need not stop the others."""


class StorageError(BidsdlError):
    """An object could not be read or written."""


class MissingObjectError(StorageError):
    """An object does not exist."""


class BusyError(BidsdlError):
    """Another conversion is writing into the store."""


class CorruptedStoreError(BidsdlError):
    """A store's content is not what its manifest and index say."""


class CorruptedRunError(BidsdlError):
    """A run's content is not what its description says."""


class BidsdlWarning(UserWarning):
    """The work goes on, but the result may not be what was meant."""


_QUIET = ContextVar("quiet", default=False)


@contextmanager
def suppress_messages() -> Iterator[None]:
    """Silence `warn` and `notify`, while something is only being tried out."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: str) -> None:
    if not _QUIET.get():
        warnings.warn(shown(message), BidsdlWarning, stacklevel=3)


def notify(message: str) -> None:
    """Tell the user of a choice that was made for them."""
    if not _QUIET.get():
        logging.getLogger("bidsdl").warning(shown(message))
