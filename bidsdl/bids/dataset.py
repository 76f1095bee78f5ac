"""Finds the recordings of a BIDS dataset, and the sidecars that each one inherits."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bidsdl.bids.mirror import DESCRIPTION, Mirror
from bidsdl.core import cells
from bidsdl.core.formatting import suggest_choices
from bidsdl.core.text import get_entry, normalize_name, read_json
from bidsdl.errors import BidsdlError, StorageError, warn
from bidsdl.fs.location import Location

SIGNAL_EXTENSIONS = (".edf", ".bdf", ".vhdr", ".set")
_NOT_ENTITIES = {"suffix", "extension", "datatype"}
_IGNORED_PATH = re.compile(r"^/(?!sub-)[^/]+/|/\.")
"""Matches hidden files, and everything in a top-level folder that is not a subject's, such as `derivatives`."""


@dataclass(frozen=True)
class Recording:
    """One continuous EEG recording: its BIDS entities, its signal file and its sidecars."""

    name: str
    """The name of the signal file without its extension, such as `sub-01_task-rest_eeg`."""
    folder: Path
    entities: dict[str, str]
    signal: Path | None
    """The signal file, or None if the dataset has only the sidecars."""
    sidecars: dict[str, tuple[Path, ...]]
    """The sidecars that apply, by ending (such as `events.json`), from the most general to the most specific."""
    mirror: Mirror | None = None
    """The local copy of a remote dataset. If it is set, all paths point into it."""

    def with_root(self, old_root: Path, new_root: Path) -> "Recording":
        """Return a copy whose paths lie under `new_root` instead of `old_root`."""

        def move(path: Path) -> Path:
            return new_root / path.relative_to(old_root)

        sidecars = {ending: tuple(map(move, paths)) for ending, paths in self.sidecars.items()}
        signal = move(self.signal) if self.signal else None
        return replace(self, folder=move(self.folder), signal=signal, sidecars=sidecars)

    def nearest(self, ending: str) -> Path | None:
        """Return the most specific sidecar with this ending, or None."""
        return self.sidecars[ending][-1] if ending in self.sidecars else None

    def metadata(self, ending: str = "eeg.json") -> dict[str, Any]:
        """Merge the JSON sidecars with this ending. Keys are in lower case, and the most specific file wins."""
        return {
            normalize_name(key): value
            for path in self.sidecars.get(ending, ())
            for key, value in read_json(path).items()
        }

    def stated(self, name: str) -> float | None:
        """Return a field of eeg.json, such as `SamplingFrequency`, or None if it is not a positive number."""
        value = cells.number(get_entry(self.metadata(), name))
        return value if value and value > 0 else None


@dataclass(frozen=True)
class Dataset:
    """A BIDS dataset, on disk or at a URL."""

    root: Path
    description: dict[str, Any]
    """The content of dataset_description.json."""
    recordings: list[Recording]
    mirror: Mirror | None = None

    @property
    def url(self) -> str:
        return str(self.mirror.location if self.mirror else self.root)

    def only(self, required: Iterable[str], optional: set[str]) -> "Dataset":
        """Return the part of the dataset with these subjects. A `required` subject without EEG is an error."""
        subjects = {str(label).removeprefix("sub-") for label in required}
        known = dict.fromkeys(recording.entities["subject"] for recording in self.recordings)
        if missing := subjects - set(known):
            label = min(missing)
            raise BidsdlError(f'{self.root} has no EEG of the participant "{label}". {suggest_choices(label, known)}')
        subjects |= optional
        recordings = [recording for recording in self.recordings if recording.entities["subject"] in subjects]
        return replace(self, recordings=recordings)

    def fetch_sidecars(self, recordings: list[Recording]) -> dict[str, str]:
        """Download the sidecars of remote recordings. Return an error message for each that fails, by its name."""
        if self.mirror is None:
            return {}
        needed = [
            (recording.name, path)
            for recording in recordings
            for paths in recording.sidecars.values()
            for path in paths
        ]
        failures = self.mirror.fetch(path for _, path in needed)
        return {name: failures[path] for name, path in needed if path in failures}


def open_dataset(url: str | Path, storage_options: dict[str, Any] | None = None) -> Dataset:
    """List the recordings of a dataset. No table or signal is read, and the signal files may be absent."""
    location = Location(url, storage_options)
    mirror = None if location.is_local else Mirror(location)
    root = mirror.root if mirror else Path(str(location)).resolve()
    paths = _list_remote_files(mirror) if mirror else _list_local_files(root)
    recordings = _find_recordings(root, paths, mirror)
    if not recordings:
        raise BidsdlError(
            f"{root} holds no EEG recording. Expected files such as sub-01/eeg/sub-01_task-rest_eeg.edf, "
            f"ending in {', '.join(SIGNAL_EXTENSIONS)}."
        )
    return Dataset(root, read_json(root / DESCRIPTION), recordings, mirror)


def _not_bids_error(root: Path, nearby_descriptions: list[Path]) -> BidsdlError:
    hint = f" Did you mean {nearby_descriptions[0].parent}?" if nearby_descriptions else ""
    return BidsdlError(f"{root} is not a BIDS dataset: it has no {DESCRIPTION}. Give the dataset's top folder.{hint}")


def _list_local_files(root: Path) -> list[Path]:
    if not root.is_dir():
        problem = "is a file" if root.exists() else "does not exist"
        raise BidsdlError(f"{root} {problem}. Give the dataset's top folder, which holds {DESCRIPTION}.")
    if not os.path.lexists(root / DESCRIPTION):
        nearby = [path / DESCRIPTION for path in root.parents] + sorted(root.glob(f"*/{DESCRIPTION}"))
        raise _not_bids_error(root, [path for path in nearby if os.path.exists(path)])

    def warn_unlisted(error: OSError) -> None:
        warn(f"Cannot list {error.filename}: {error.strerror}. Any EEG in it is left out. Check its permissions.")

    # A pybids `BIDSLayout` finds the same files, but takes twenty times as long, even without indexing metadata.
    paths = []
    for folder, subfolders, names in os.walk(root, onerror=warn_unlisted, followlinks=True):
        prefix = "".join(f"/{part}" for part in Path(folder).relative_to(root).parts)
        subfolders[:] = [name for name in subfolders if not _IGNORED_PATH.search(f"{prefix}/{name}/")]
        paths += [Path(folder, name) for name in names if not _IGNORED_PATH.search(f"{prefix}/{name}")]
    return paths


def _list_remote_files(mirror: Mirror) -> list[Path]:
    """List a remote dataset, and download the top-level files that are always read."""
    root = mirror.root
    if not mirror.files:
        raise BidsdlError(f"{root} does not exist. Give the dataset's top folder, which holds {DESCRIPTION}.")
    if root / DESCRIPTION not in mirror.files:
        raise _not_bids_error(root, [path for path in mirror.files if path.name == DESCRIPTION])
    top_level = [root / name for name in (DESCRIPTION, "participants.tsv", "participants.json")]
    if failures := mirror.fetch(path for path in top_level if path in mirror.files):
        raise StorageError(next(iter(failures.values())))
    return [path for path in mirror.files if not _IGNORED_PATH.search(f"/{mirror.name_of(path)}")]


@dataclass(frozen=True)
class _BidsFile:
    """A file name in parts: `sub-01_task-a_eeg.json` has the stem `sub-01_task-a` and the ending `eeg.json`."""

    path: Path
    stem: str
    ending: str
    entities: frozenset[tuple[str, str]]
    """The (key, value) pairs that decide which recordings the file applies to."""

    @classmethod
    def from_path(cls, path: Path) -> "_BidsFile":
        stem, _, ending = path.name.rpartition("_")
        entities = set()
        for part in stem.split("_"):
            key, _, value = part.partition("-")
            # `space` names the coordinate system of electrodes. It does not restrict the recordings.
            if part and key != "space":
                entities.add((key, value.lstrip("0") if key == "run" else value))
        return cls(path, stem, ending.lower(), frozenset(entities))


def _find_recordings(root: Path, paths: list[Path], mirror: Mirror | None) -> list[Recording]:
    from bids.layout import Config, parse_file_entities

    files_by_folder: dict[Path, list[_BidsFile]] = defaultdict(list)
    for path in sorted(paths, key=str):
        files_by_folder[path.parent].append(_BidsFile.from_path(path))

    recordings = []
    config = [Config.load("bids")]
    for folder in [folder for folder in files_by_folder if folder.name == "eeg" and folder != root]:
        ancestors = [root / parent for parent in reversed(folder.relative_to(root).parents)]
        candidates = []
        for level in [*ancestors, folder]:
            candidates += sorted(files_by_folder[level], key=lambda file: len(file.entities))
        for file in _main_files(files_by_folder[folder]):
            parsed = parse_file_entities(f"/{file.stem}_eeg.edf", config=config)
            entities = {key: str(value) for key, value in parsed.items() if key not in _NOT_ENTITIES}
            entities["subject"] = parse_subject(file.stem)
            signal = file.path if file.path.suffix.lower() in SIGNAL_EXTENSIONS else None
            sidecars = _inherited_sidecars(file, candidates)
            recordings.append(Recording(f"{file.stem}_eeg", folder, entities, signal, sidecars, mirror))
    return sorted(recordings, key=lambda recording: cells.natural(recording.name))


def _inherited_sidecars(file: _BidsFile, candidates: list[_BidsFile]) -> dict[str, tuple[Path, ...]]:
    """Apply the BIDS inheritance principle: a sidecar applies to a file that has all of the sidecar's entities."""
    sidecars: dict[str, tuple[Path, ...]] = {}
    for candidate in candidates:
        if candidate.entities <= file.entities and candidate.ending.endswith((".json", ".tsv")):
            sidecars[candidate.ending] = (*sidecars.get(candidate.ending, ()), candidate.path)
    return sidecars


def parse_subject(stem: str) -> str:
    """Return the subject label in a file name.

    pybids stops at the first character that BIDS forbids, so it would merge sub-P-1 and sub-P-2 into one subject.
    """
    return stem.split("_")[0].removeprefix("sub-")


def _main_files(files: Iterable[_BidsFile]) -> list[_BidsFile]:
    """Return one file per recording in a folder: its signal file or, without one, a sidecar that is only its own."""
    sidecar_endings = ["eeg.json", "events.tsv"]
    preferred_endings = [f"eeg{extension}" for extension in SIGNAL_EXTENSIONS] + sidecar_endings
    files = [file for file in files if file.ending in preferred_endings and file.stem.startswith("sub-")]
    chosen: dict[str, _BidsFile] = {}
    for file in sorted(files, key=lambda file: preferred_endings.index(file.ending)):
        if file.ending in sidecar_endings:
            is_inherited = any(file.entities < other.entities for other in files)
            if is_inherited or any(file.entities == other.entities for other in chosen.values()):
                continue
        chosen.setdefault(file.stem, file)
    return list(chosen.values())
