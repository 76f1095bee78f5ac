"""Chooses the reader of a signal file by its first bytes, and by its extension only where those do not tell."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bidsdl.bids.signals.formats.base import Reader, check_not_placeholder
from bidsdl.bids.signals.formats.brainvision import BrainVisionReader
from bidsdl.bids.signals.formats.edf import BDF_SIGNATURE, EDF_SIGNATURE, EdfReader
from bidsdl.bids.signals.formats.eeglab import EeglabReader
from bidsdl.bids.signals.formats.fif import FIF_SIGNATURE, FifReader
from bidsdl.errors import RecordingError

_BY_EXTENSION: dict[str, type[Reader]] = {
    ".edf": EdfReader,
    ".bdf": EdfReader,
    ".vhdr": BrainVisionReader,
    ".set": EeglabReader,
    ".fif": FifReader,
    ".gz": FifReader,
}
_BY_CONTENT: dict[bytes, tuple[str, type[Reader]]] = {
    re.escape(EDF_SIGNATURE): ("EDF", EdfReader),
    re.escape(BDF_SIGNATURE): ("BDF", EdfReader),
    rb".{0,3}Brain ?Vision": ("BrainVision", BrainVisionReader),
    rb"MATLAB": ("EEGLAB", EeglabReader),
    re.escape(FIF_SIGNATURE): ("FIF", FifReader),
}
_EXPORT_HINT = "Export it as EDF, BDF, BrainVision, EEGLAB or FIF."
_UNREADABLE = {
    b"GDF ": f"it holds GDF, which is not supported. {_EXPORT_HINT}",
    b"Version 3.0": f"it holds Neuroscan data, which is not supported. {_EXPORT_HINT}",
    b"XDF:": f"it holds XDF, which is not supported. {_EXPORT_HINT}",
    b"PK\3\4": "it is a zip archive. Unpack it.",
}


def detect_format(path: Path) -> tuple[type[Reader], str | None]:
    """Return the reader of a file, and a note if its extension is that of another format."""
    with path.open("rb") as file:
        head = file.read(64)
    check_not_placeholder(path)
    for signature, problem in _UNREADABLE.items():
        if head.startswith(signature):
            raise RecordingError(f"Cannot read {path}: {problem}")
    expected = _BY_EXTENSION[path.suffix.lower()]
    for signature, (name, reader) in _BY_CONTENT.items():
        if reader is not expected and re.match(signature, head):
            return reader, f"its {path.suffix} file holds {name}, and was read as that"
    return expected, None


def open_reader(path: Path) -> Reader:
    """Read the header of a signal file."""
    with reporting_read_errors(path):
        reader_class, note = detect_format(path)
        reader = reader_class(path)
    if note:
        reader.notes.append(note)
    return reader


@contextmanager
def reporting_read_errors(path: Path) -> Iterator[None]:
    """Turn any exception into a `RecordingError` that names the file. A corrupted file can cause any exception."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (RecordingError, MemoryError):
        raise
    except PermissionError as error:
        raise RecordingError(
            f"Cannot read {error.filename or path}: {error.strerror}. Check its permissions."
        ) from None
    except Exception as error:
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise RecordingError(
            f"Cannot read {path}: {cause}. It may be corrupted or truncated. Fetch or export it again."
        ) from error
