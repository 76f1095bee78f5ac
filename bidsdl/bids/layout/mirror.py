"""Presents a remote dataset as a temporary local folder, into which sidecars are downloaded on demand."""

import shutil
import weakref
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from bidsdl.core import limits, processes
from bidsdl.errors import URLS_BY_FOLDER, BidsdlError, RecordingError, StorageError
from bidsdl.fs.location import Location

DESCRIPTION = "dataset_description.json"
_LISTED_FOLDERS = ("sub-", "phenotype")
"""Others, such as derivatives, sourcedata and stimuli, can hold far more files than the dataset itself."""


class Mirror:
    """The local copy of a remote dataset.

    The dataset is listed once, by the constructor. Messages show the URL in place of the temporary folder.
    """

    def __init__(self, location: Location) -> None:
        self.location = location
        listing = location.partial_listing(_LISTED_FOLDERS)
        self.root = make_local_root(location)
        weakref.finalize(self, remove_local_root, self.root)
        self.files = {self.root / name: stat for name, stat in listing.items() if _is_safe_name(name)}
        self.headers: dict[str, Any] = {}
        """A cache of the signal file headers that were downloaded, by recording name."""

    @cached_property
    def files_by_folder(self) -> dict[Path, list[Path]]:
        grouped = defaultdict(list)
        for path in self.files:
            grouped[path.parent].append(path)
        return dict(grouped)

    def name_of(self, path: Path) -> str:
        """Return the name of a local path relative to the dataset's URL."""
        return path.relative_to(self.root).as_posix()

    def fetch(self, paths: Iterable[Path]) -> dict[Path, str]:
        """Download sidecars concurrently. Return an error message for each one that fails."""
        missing = [path for path in dict.fromkeys(paths) if not path.exists()]
        errors = self.location.concurrently(self._fetch_one, missing)
        return {path: error for path, error in zip(missing, errors, strict=True) if error}

    def _fetch_one(self, path: Path) -> str | None:
        # One byte past the limit is enough for `read_text` to report that the file is too large.
        size = min(self.files[path].size, limits.TABLE_BYTES + 1)
        try:
            content = read_range(self.location, self.name_of(path), 0, size) if size else b""
        except RecordingError as error:
            return str(error)
        with writing_temporary_file(path):
            path.write_bytes(content)
        return None


def _is_safe_name(name: str) -> bool:
    """Return whether a remote name is not hidden, and cannot point outside the local folder on any platform."""
    return "\\" not in name and ":" not in name and not any(part[:1] in ("", ".") for part in name.split("/"))


def make_local_root(location: Location) -> Path:
    """Create an empty temporary folder with the name of a remote dataset. `remove_local_root` deletes it."""
    name = str(location).rpartition("/")[2]
    root = processes.temporary_folder() / (name if name and _is_safe_name(name) else "dataset")
    with writing_temporary_file(root):
        root.mkdir()
    URLS_BY_FOLDER[str(root)] = str(location)
    return root


def remove_local_root(root: Path) -> None:
    shutil.rmtree(root.parent, ignore_errors=True)
    URLS_BY_FOLDER.pop(str(root), None)


@contextmanager
def writing_temporary_file(path: Path) -> Iterator[None]:
    """Create the parent folder of `path`, and turn an `OSError` in the block into a message about TMPDIR."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise processes.temporary_file_error(error) from None


def read_range(location: Location, name: str, start: int, stop: int) -> bytes:
    """Read the bytes from `start` to `stop` of a file in a remote dataset.

    Raises:
        RecordingError: If only this file cannot be read, so that other recordings may still succeed.
        StorageError: If dataset_description.json cannot be read either.
    """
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
