"""Finds the files that hold a recording's signal, and downloads those of a remote dataset."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain, takewhile
from pathlib import Path

from bidsdl.bids.layout.mirror import make_local_root, read_range, remove_local_root, writing_temporary_file
from bidsdl.bids.recording import Recording
from bidsdl.bids.signals.formats.companions import HEADER_EXTENSIONS, own_file
from bidsdl.bids.signals.formats.detection import detect_format, reporting_read_errors
from bidsdl.bids.signals.formats.fif import later_parts
from bidsdl.core.text import FETCH_HINT
from bidsdl.errors import RecordingError
from bidsdl.fs.location import Location, Stat

_COMPANION_EXTENSIONS = {".set": (".fdt", ".dat"), ".vhdr": (".eeg", ".dat", ".vmrk")}
_EDF_EXTENSIONS = (".edf", ".bdf")
_EDF_HEADER_BYTES = 2**18
"""Enough for 1,000 channels. The headers of other formats are downloaded whole."""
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
            f"{recording.folder / recording.name} has no signal file (.edf, .bdf, .set, .vhdr or .fif). {FETCH_HINT}"
        )
    get_stat = recording.mirror.files.get if recording.mirror else _stat
    if main.suffix.lower() in (".fif", ".gz"):
        companions: Iterable[Path] = takewhile(get_stat, later_parts(main))
    else:
        companions = map(main.with_suffix, _COMPANION_EXTENSIONS.get(main.suffix.lower(), ()))
    files: dict[Path, Stat] = {}
    for path in chain([main], companions):
        stat = get_stat(path)
        if stat is None and path == main:
            raise RecordingError(f"{path} is missing. On a cluster, every worker must see the dataset at that path.")
        if stat and not stat.size and path.suffix != ".vmrk":
            raise RecordingError(f"{path} is empty. {FETCH_HINT}")
        if stat:
            files[path] = stat
    return files


def unclaimed_files(recording: Recording) -> dict[Path, Stat]:
    """Return the data and marker files that a header may name in place of its own, if it lacks one of those.

    They are the files beside it that no other header has its name on. Headers are not read, since a .set can be large.
    """
    main, *companions = signal_files(recording)
    extensions = _COMPANION_EXTENSIONS.get(main.suffix.lower(), ())
    if len(companions) >= len(extensions) - 1:  # A .dat file takes the place of the .eeg or .fdt.
        return {}
    mirror = recording.mirror
    beside = mirror.files_by_folder[main.parent] if mirror else list(main.parent.iterdir())
    claimed = {path.stem for path in beside if path != main and path.suffix.lower() in HEADER_EXTENSIONS}
    return {
        path: stat
        for path in beside
        if path.suffix.lower() in extensions and path.stem not in claimed and path not in companions
        if (stat := mirror.files[path] if mirror else path.is_file() and _stat(path))
    }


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
        # The pauses of an EDF+D file are compared with events.tsv. No other file of events is read again.
        is_edf = recording.signal is not None and recording.signal.suffix.lower() in _EDF_EXTENSIONS
        unused = ("sessions.", "scans.", "events.json" if is_edf else "events.")
        needed = {ending: paths for ending, paths in recording.sidecars.items() if not ending.startswith(unused)}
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
            signals = {path.relative_to(self.root).as_posix(): stat.size for path, stat in self.signals.items()}
            _download_signal(self.location, signals, root, only_header)
            yield self.recording.with_root(self.root, root)
        finally:
            remove_local_root(root)


def _download_signal(location: Location, sizes: dict[str, int], root: Path, only_header: bool) -> None:
    """Download the files of a signal, given by name with the main file first, and any others that its header needs."""
    main, *companions = sizes
    path = root / main
    is_partial = only_header and path.suffix.lower() in _EDF_EXTENSIONS
    _download(location, main, root, sizes[main], _EDF_HEADER_BYTES if is_partial else sizes[main])
    with reporting_read_errors(path):
        reader, mismatch = detect_format(path)
        needs_samples = not only_header or reader.header_needs_samples(path)
    if is_partial and (mismatch or needs_samples):
        _download(location, main, root, sizes[main], sizes[main])
    for name in companions:
        _download(location, name, root, sizes[name], sizes[name] if needs_samples else 0)

    wanted = set()
    with reporting_read_errors(path):
        for extension, named in reader.named_files(path).items():
            own = own_file(path, extension, named)
            if named and (own is None or (Path(named).stem == path.stem and named != own.name)):
                wanted |= {named, path.with_suffix(extension).name}
    if not wanted:
        return
    # The other headers in the folder show whether a named file belongs to another recording.
    folder = main.rpartition("/")[0]
    in_folder = re.compile(rf"{re.escape(folder)}/[^/\\:]+")
    listed = {name: stat.size for name, stat in location.listing(folder).items() if in_folder.fullmatch(name)}
    if found := [name for name in listed if Path(name).name in wanted and name not in sizes]:
        for name in found:
            _download(location, name, root, listed[name], listed[name] if needs_samples else 0)
        for name in listed:
            if name != main and Path(name).name.startswith("sub-") and Path(name).suffix.lower() in HEADER_EXTENSIONS:
                _download(location, name, root, listed[name], listed[name])


def _download(location: Location, name: str, root: Path, size: int, max_bytes: int) -> None:
    """Download up to `max_bytes` of a file into `root`, and pad it with zeros to its full `size`."""
    end = min(size, max_bytes)

    def read_part(start: int) -> bytes:
        return read_range(location, name, start, min(start + _PART_BYTES, end))

    with writing_temporary_file(root / name), (root / name).open("wb") as file:
        file.writelines(location.concurrently(read_part, range(0, end, _PART_BYTES), _CONCURRENT_PARTS))
        file.truncate(size)
