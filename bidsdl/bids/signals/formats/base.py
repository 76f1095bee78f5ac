"""What the readers of all signal formats have in common."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bidsdl.core.text import FETCH_HINT
from bidsdl.errors import RecordingError

VALUES_PER_BLOCK = 2**20
"""Long recordings are decoded in blocks, so that no second copy of the signal is held in memory."""
_PLACEHOLDER = re.compile(rb"version https://git-lfs|[./]*(git/)?annex/objects/")


class Annotation(NamedTuple):
    """An annotation in a signal file. Its times are in seconds of stored samples, so pauses do not count."""

    onset: float
    duration: float
    text: str


class Pause(NamedTuple):
    """A time for which a file has no samples."""

    at: float
    """The seconds of samples that are stored before it."""
    seconds: float


class Reader(ABC):
    """An open signal file. The constructor reads only the header."""

    names: list[str]
    """The name of each channel, as written. It may be empty, or occur twice."""
    units: list[str]
    """The unit of the values that `read` returns for each channel, as written. It is empty if the file has none."""
    rates: list[float]
    """The sampling rate of each channel, in Hz."""
    length: float
    """The duration of the stored samples, in seconds."""
    usual_unit = ""
    """The unit that the format implies where the file states none."""
    has_fixed_units = False
    """Whether the format converts all values to SI units, whatever unit they were recorded in."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.joins: list[float] = []
        """The times at which one trial ends and the next begins."""
        self.pauses: list[Pause] = []
        self.types: dict[str, str] = {}
        """The type of each channel by name, if the format stores types that can be trusted."""
        self.bad_channels: list[str] = []
        self.notes: list[str] = []
        """Remarks for the user on how the file was read."""

    @classmethod
    def named_files(cls, path: Path) -> dict[str, str]:
        """Return the other files that a header names, by their usual extension."""
        return {}

    @classmethod
    def header_needs_samples(cls, path: Path) -> bool:
        """Return whether the constructor reads more than the start of `path` and the size of its data file."""
        return True

    @abstractmethod
    def annotations(self) -> list[Annotation]:
        """Return the file's annotations. Those that cannot be parsed are left out."""

    @abstractmethod
    def read(self, rows: list[int], rate: float) -> np.ndarray:
        """Return channels as float32 [channel, time] in their `units`. Slower ones are upsampled to `rate`."""

    def error(self, problem: str) -> RecordingError:
        """Return the error for a file that is not corrupted, but cannot be used. `problem` ends with the fix."""
        return RecordingError(f"Cannot read {self.path}: {problem}")


def check_not_placeholder(path: Path) -> None:
    """Raise an error for the short text that Git LFS or git-annex leaves in place of a file's content."""
    with path.open("rb") as file:
        if _PLACEHOLDER.match(file.read(64)):
            raise RecordingError(f"{path} is a placeholder of Git LFS or git-annex. {FETCH_HINT}")


def to_float(value: Any, default: float = math.nan) -> float:
    """Return a header field as a finite number, or else `default`. A decimal comma is accepted."""
    try:
        number = float(value.replace(",", ".") if isinstance(value, str) else np.ravel(value)[0])
    except (ValueError, TypeError, IndexError):
        return default
    return number if math.isfinite(number) else default


def read_blocks(path: Path, dtype: str, offset: int, n_rows: int, width: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yield a binary table of [n_rows, width] in blocks of rows, each with the index of its first row."""
    step = max(4 * VALUES_PER_BLOCK // (width * np.dtype(dtype).itemsize), 1)
    with path.open("rb") as file:
        file.seek(offset)
        for start in range(0, n_rows, step):
            count = min(step, n_rows - start)
            yield start, np.fromfile(file, dtype, count * width).reshape(count, width)
