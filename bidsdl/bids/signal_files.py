"""Finds the files that hold a recording's signal, and downloads those of a remote dataset."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from bidsdl.bids.dataset import Recording
from bidsdl.bids.mirror import make_local_root, read_range, remove_local_root, writing_temporary_file
from bidsdl.core.text import FETCH_HINT
from bidsdl.errors import RecordingError
from bidsdl.fs.location import Location, Stat

_COMPANION_EXTENSIONS = {".set": (".fdt",), ".vhdr": (".eeg", ".dat", ".vmrk")}
_HEADER_BYTES = {".edf": 2**18, ".bdf": 2**18, ".fdt": 0, ".eeg": 0, ".dat": 0}
"""The number of bytes to download for the header, by extension. Files with other extensions are downloaded whole."""
_PART_BYTES = 8 * 2**20
_CONCURRENT_PARTS = 4


def signal_files(recording: Recording) -> dict[Path, Stat]:
    """Return the size and version of each file of a recording's signal, the main file first, without reading them.

    Raises:
        RecordingError: If the main file is missing, or a file has no content, as before `datalad get`.
    """
    main = recording.signal
    if main is None:
        raise RecordingError(
            f"{recording.folder / recording.name} has no signal file (.edf, .bdf, .set or .vhdr). {FETCH_HINT}"
        )
    files: dict[Path, Stat] = {}
    for path in (main, *map(main.with_suffix, _COMPANION_EXTENSIONS.get(main.suffix.lower(), ()))):
        stat = recording.mirror.files.get(path) if recording.mirror else _stat(path)
        if stat is None and path == main:
            raise RecordingError(f"{path} is missing. On a cluster, every worker must see the dataset at that path.")
        if stat and not stat.size and path.suffix != ".vmrk":
            raise RecordingError(f"{path} is empty. {FETCH_HINT}")
        if stat:
            files[path] = stat
    return files


def _stat(path: Path) -> Stat | None:
    try:
        result = path.stat()
    except FileNotFoundError:
        if path.is_symlink():
            raise RecordingError(f"{path} is a link to a missing file. {FETCH_HINT}") from None
        return None
    except OSError as error:
        raise RecordingError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None
    return Stat(result.st_size, str(result.st_mtime_ns))


@dataclass(frozen=True)
class PortableRecording:
    """A recording in a form that can be sent to a worker process.

    For a remote recording, it contains the sidecars, and lists the signal files for the worker to download.
    """

    recording: Recording
    location: Location | None = None
    root: Path = Path()
    sidecars: dict[Path, bytes] = field(default_factory=dict)
    signals: dict[Path, Stat] = field(default_factory=dict)

    @classmethod
    def from_recording(cls, recording: Recording) -> "PortableRecording":
        if not (mirror := recording.mirror):
            return cls(recording)
        needed = {ending: paths for ending, paths in recording.sidecars.items() if not ending.startswith("events.")}
        needed = {ending: paths for ending, paths in needed.items() if not ending.startswith(("sessions.", "scans."))}
        contents = {path: path.read_bytes() for paths in needed.values() for path in paths}
        without_mirror = replace(recording, sidecars=needed, mirror=None)
        return cls(without_mirror, mirror.location, mirror.root, contents, signal_files(recording))

    @contextmanager
    def opened(self, only_header: bool = False) -> Iterator[Recording]:
        """Yield the recording with its files on local disk. With `only_header`, the samples may read as zeros."""
        if self.location is None:
            yield self.recording
            return
        root = make_local_root(self.location)
        try:
            for path, content in self.sidecars.items():
                local = root / path.relative_to(self.root)
                with writing_temporary_file(local):
                    local.write_bytes(content)
            for path, stat in self.signals.items():
                max_bytes = _HEADER_BYTES.get(path.suffix.lower(), stat.size) if only_header else stat.size
                _download(self.location, path.relative_to(self.root).as_posix(), root, stat.size, max_bytes)
            yield self.recording.with_root(self.root, root)
        finally:
            remove_local_root(root)


def _download(location: Location, name: str, root: Path, size: int, max_bytes: int) -> None:
    """Download up to `max_bytes` of a file into `root`, and pad it with zeros to its full `size`."""
    end = min(size, max_bytes)

    def read_part(start: int) -> bytes:
        return read_range(location, name, start, min(start + _PART_BYTES, end))

    with writing_temporary_file(root / name), (root / name).open("wb") as file:
        file.writelines(location.concurrently(read_part, range(0, end, _PART_BYTES), _CONCURRENT_PARTS))
        file.truncate(size)
