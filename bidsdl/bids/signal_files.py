"""The files that hold a recording's signal, on disk or at a URL."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from bidsdl.bids.dataset import Recording
from bidsdl.bids.mirror import discard, local_writing, read_source, stand_in
from bidsdl.core.text import FETCH_HINT
from bidsdl.errors import RecordingError
from bidsdl.fs.location import Location, Stat

_COMPANIONS = {".set": (".fdt",), ".vhdr": (".eeg", ".dat", ".vmrk")}
_HEADER_BYTES = {".edf": 2**18, ".bdf": 2**18, ".fdt": 0, ".eeg": 0, ".dat": 0}
"""How much of a file holds its header. Of other kinds, all may."""
_PART_BYTES = 8 * 2**20
_PARTS_AT_ONCE = 4


def signal_files(recording: Recording) -> dict[Path, Stat]:
    """Return the files, the main one first, or say that they must be fetched. None of them is read."""
    main = recording.signal
    if main is None:
        raise RecordingError(
            f"{recording.folder / recording.name} has no signal file (.edf, .bdf, .set or .vhdr). {FETCH_HINT}"
        )
    files: dict[Path, Stat] = {}
    for path in (main, *map(main.with_suffix, _COMPANIONS.get(main.suffix.lower(), ()))):
        stat = recording.mirror.files.get(path) if recording.mirror else _stat(path)
        if stat is None and path == main:
            raise RecordingError(f"{path} is not there. On a cluster, every worker must see the dataset at that path.")
        if stat and not stat.size and path.suffix != ".vmrk":
            raise RecordingError(f"{path} is empty. {FETCH_HINT}")
        files |= {path: stat} if stat else {}
    return files


def _stat(path: Path) -> Stat | None:
    try:
        found = path.stat()
    except FileNotFoundError:
        if path.is_symlink():
            raise RecordingError(f"{path} is a link to a file that is not there. {FETCH_HINT}") from None
        return None
    except OSError as error:
        raise RecordingError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None
    return Stat(found.st_size, str(found.st_mtime_ns))


@dataclass(frozen=True)
class PortableRecording:
    """A recording as it is sent to a worker. One at a URL carries its small files, and names the large ones."""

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
        contents = {path: path.read_bytes() for paths in needed.values() for path in paths}
        bare = replace(recording, sidecars=needed, mirror=None)
        return cls(bare, mirror.location, mirror.root, contents, signal_files(recording))

    @contextmanager
    def opened(self, only_header: bool = False) -> Iterator[Recording]:
        """Yield the recording with its files on local disk. With `only_header`, its samples may be left as zeros."""
        if self.location is None:
            yield self.recording
            return
        root = stand_in(self.location)
        try:
            for path, content in self.sidecars.items():
                with local_writing(local := root / path.relative_to(self.root)):
                    local.write_bytes(content)
            for path, stat in self.signals.items():
                wanted = _HEADER_BYTES.get(path.suffix.lower(), stat.size) if only_header else stat.size
                _download(self.location, path.relative_to(self.root).as_posix(), root, stat.size, wanted)
            yield self.recording.moved(self.root, root)
        finally:
            discard(root)


def _download(location: Location, name: str, root: Path, size: int, wanted: int) -> None:
    end = min(size, wanted)

    def part(start: int) -> bytes:
        return read_source(location, name, start, min(start + _PART_BYTES, end))

    with local_writing(root / name), (root / name).open("wb") as file:
        file.writelines(location.concurrently(part, range(0, end, _PART_BYTES), _PARTS_AT_ONCE))
        file.truncate(size)
