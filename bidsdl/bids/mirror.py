"""A dataset at a URL, as a local folder that holds those of its sidecars that are asked for."""

import shutil
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bidsdl.core import limits, processes
from bidsdl.errors import SHOWN_AS, BidsdlError, RecordingError, StorageError
from bidsdl.fs.location import Location

DESCRIPTION = "dataset_description.json"


class Mirror:
    """Lists the dataset once. Messages give the URL where they would give the folder."""

    def __init__(self, location: Location) -> None:
        self.location = location
        listed = location.listing("")
        self.root = stand_in(location)
        weakref.finalize(self, discard, self.root)
        self.files = {self.root / name: stat for name, stat in listed.items() if _stays_inside(name)}
        self.headers: dict[str, Any] = {}
        """What is known of the signal files whose headers had to be fetched."""

    def name_of(self, path: Path) -> str:
        return path.relative_to(self.root).as_posix()

    def fetch(self, paths: Iterable[Path]) -> dict[Path, str]:
        """Fetch sidecars, many at a time. Return why any could not be."""
        wanted = [path for path in dict.fromkeys(paths) if not path.exists()]
        reasons = self.location.concurrently(self._fetch, wanted)
        return {path: reason for path, reason in zip(wanted, reasons, strict=True) if reason}

    def _fetch(self, path: Path) -> str | None:
        # One byte past the limit is enough for the reader to refuse the file.
        size = min(self.files[path].size, limits.TABLE_BYTES + 1)
        try:
            content = read_source(self.location, self.name_of(path), 0, size) if size else b""
        except RecordingError as error:
            return str(error)
        with local_writing(path):
            path.write_bytes(content)
        return None


def _stays_inside(name: str) -> bool:
    return "\\" not in name and ":" not in name and not any(part[:1] in ("", ".") for part in name.split("/"))


def stand_in(location: Location) -> Path:
    """Make an empty local folder that stands for a dataset, under the dataset's name."""
    name = str(location).rpartition("/")[2]
    root = processes.temporary_folder() / (name if name and _stays_inside(name) else "dataset")
    with local_writing(root):
        root.mkdir()
    SHOWN_AS[str(root)] = str(location)
    return root


def discard(root: Path) -> None:
    shutil.rmtree(root.parent, ignore_errors=True)
    SHOWN_AS.pop(str(root), None)


@contextmanager
def local_writing(path: Path) -> Iterator[None]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise processes.temporary_file_error(error) from None


def read_source(location: Location, name: str, start: int, stop: int) -> bytes:
    """Read a whole range. A failure is its recording's alone if the server still gives the dataset's other files."""
    try:
        content = location.read(name, start, stop)
    except BidsdlError as error:
        try:
            location.read(DESCRIPTION, 0, 1)
        except BidsdlError:
            raise StorageError(str(error)) from None
        raise RecordingError(str(error)) from None
    if len(content) != stop - start:
        raise RecordingError(f"{location.url(name)} changed while it was being read. Run the same command again.")
    return content
