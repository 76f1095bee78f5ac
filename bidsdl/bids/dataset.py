"""Finds a dataset's recordings, and the sidecars that each one inherits."""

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
_OUTSIDE_SUBJECTS = re.compile(r"^/(?!sub-)[^/]+/|/\.")


@dataclass(frozen=True)
class Recording:
    """One continuous EEG recording: where its files are, and what its sidecars say."""

    name: str
    """The signal file's BIDS stem."""
    folder: Path
    entities: dict[str, str]
    signal: Path | None
    sidecars: dict[str, tuple[Path, ...]]
    """The files that apply, by ending (`events.json`), the nearest last."""
    mirror: Mirror | None = None
    """For a dataset at a URL. The paths are then the mirror's."""

    def moved(self, old: Path, new: Path) -> "Recording":
        def move(path: Path) -> Path:
            return new / path.relative_to(old)

        sidecars = {ending: tuple(map(move, paths)) for ending, paths in self.sidecars.items()}
        return replace(self, folder=move(self.folder), signal=self.signal and move(self.signal), sidecars=sidecars)

    def nearest(self, ending: str) -> Path | None:
        return self.sidecars[ending][-1] if ending in self.sidecars else None

    def metadata(self, ending: str = "eeg.json") -> dict[str, Any]:
        """Merge the JSON sidecars of one kind, by folded key. A nearer file wins."""
        return {
            normalize_name(key): value
            for path in self.sidecars.get(ending, ())
            for key, value in read_json(path).items()
        }

    def stated(self, name: str) -> float | None:
        """Return a positive number from the EEG sidecar, or None."""
        value = cells.number(get_entry(self.metadata(), name))
        return value if value and value > 0 else None


@dataclass(frozen=True)
class Dataset:
    root: Path
    description: dict[str, Any]
    recordings: list[Recording]
    mirror: Mirror | None = None

    @property
    def url(self) -> str:
        return str(self.mirror.location if self.mirror else self.root)

    def only(self, asked: Iterable[str], also: set[str]) -> "Dataset":
        """Return the part with these subjects. Each that is `asked` for must be there."""
        wanted = {str(label).removeprefix("sub-") for label in asked}
        known = dict.fromkeys(recording.entities["subject"] for recording in self.recordings)
        for label in sorted(wanted - set(known)):
            raise BidsdlError(f'{self.root} has no EEG of the participant "{label}". {suggest_choices(label, known)}')
        wanted |= also
        return replace(self, recordings=[each for each in self.recordings if each.entities["subject"] in wanted])

    def fetch_sidecars(self, recordings: list[Recording]) -> dict[str, str]:
        """Make the sidecars of these recordings readable. Return why not, for each recording where that fails."""
        if self.mirror is None:
            return {}
        owners = [(each.name, path) for each in recordings for paths in each.sidecars.values() for path in paths]
        failures = self.mirror.fetch(path for _, path in owners)
        return {name: failures[path] for name, path in owners if path in failures}


def open_dataset(url: str | Path, storage_options: dict[str, Any] | None = None) -> Dataset:
    """List a dataset. No table or signal is read, and signal files need not be present."""
    location = Location(url, storage_options)
    mirror = None if location.is_local else Mirror(location)
    root = mirror.root if mirror else Path(str(location)).resolve()
    recordings = _find_recordings(root, _remote_files(mirror) if mirror else _local_files(root), mirror)
    if not recordings:
        raise BidsdlError(
            f"{root} holds no EEG recording. Expected files such as sub-01/eeg/sub-01_task-rest_eeg.edf, "
            f"ending in {', '.join(SIGNAL_EXTENSIONS)}."
        )
    return Dataset(root, read_json(root / DESCRIPTION), recordings, mirror)


def _not_bids(root: Path, descriptions: list[Path]) -> BidsdlError:
    guess = "".join(f" Did you mean {path.parent}?" for path in descriptions[:1])
    return BidsdlError(f"{root} is not a BIDS dataset: it has no {DESCRIPTION}. Give the dataset's top folder.{guess}")


def _local_files(root: Path) -> list[Path]:
    if not root.is_dir():
        problem = "is a file" if root.exists() else "does not exist"
        raise BidsdlError(f"{root} {problem}. Give the dataset's top folder, which holds {DESCRIPTION}.")
    if not os.path.lexists(root / DESCRIPTION):
        near = [path / DESCRIPTION for path in root.parents] + sorted(root.glob(f"*/{DESCRIPTION}"))
        raise _not_bids(root, [path for path in near if os.path.exists(path)])

    def cannot_list(error: OSError) -> None:
        warn(f"Cannot list {error.filename}: {error.strerror}. Any EEG in it is left out. Check its permissions.")

    # pybids' index gives the same files, and takes twenty times as long even without their metadata.
    paths = []
    for folder, folders, names in os.walk(root, onerror=cannot_list, followlinks=True):
        here = Path(folder)
        inside = "".join(f"/{part}" for part in here.relative_to(root).parts)
        folders[:] = [name for name in folders if not _OUTSIDE_SUBJECTS.search(f"{inside}/{name}/")]
        paths += [here / name for name in names if not _OUTSIDE_SUBJECTS.search(f"{inside}/{name}")]
    return paths


def _remote_files(mirror: Mirror) -> list[Path]:
    root = mirror.root
    if not mirror.files:
        raise BidsdlError(f"{root} does not exist. Give the dataset's top folder, which holds {DESCRIPTION}.")
    if root / DESCRIPTION not in mirror.files:
        raise _not_bids(root, [path for path in mirror.files if path.name == DESCRIPTION])
    general = [root / name for name in (DESCRIPTION, "participants.tsv", "participants.json")]
    for reason in mirror.fetch(path for path in general if path in mirror.files).values():
        raise StorageError(reason)
    return [path for path in mirror.files if not _OUTSIDE_SUBJECTS.search(f"/{mirror.name_of(path)}")]


@dataclass(frozen=True)
class _File:
    path: Path
    stem: str
    ending: str
    pairs: frozenset[tuple[str, str]]

    @classmethod
    def parse(cls, path: Path) -> "_File":
        stem, _, ending = path.name.rpartition("_")
        parts = (part.partition("-") for part in stem.split("_") if part)
        # `space` says where electrodes were measured, not which recordings they belong to.
        pairs = ((key, value.lstrip("0") if key == "run" else value) for key, _, value in parts if key != "space")
        return cls(path, stem, ending.lower(), frozenset(pairs))


def _find_recordings(root: Path, paths: list[Path], mirror: Mirror | None) -> list[Recording]:
    from bids.layout import Config, parse_file_entities

    folders: dict[Path, list[_File]] = defaultdict(list)
    for path in sorted(paths, key=str):
        folders[path.parent].append(_File.parse(path))

    recordings = []
    config = [Config.load("bids")]
    for folder in [folder for folder in folders if folder.name == "eeg" and folder != root]:
        above = [root / parent for parent in reversed(folder.relative_to(root).parents)]
        candidates = [file for place in [*above, folder] for file in sorted(folders[place], key=lambda f: len(f.pairs))]
        for file in _one_per_recording(folders[folder]):
            sidecars: dict[str, tuple[Path, ...]] = {}
            for other in candidates:
                if other.pairs <= file.pairs and other.ending.endswith((".json", ".tsv")):
                    sidecars[other.ending] = (*sidecars.get(other.ending, ()), other.path)
            parsed = parse_file_entities(f"/{file.stem}_eeg.edf", config=config)
            entities = {key: str(value) for key, value in parsed.items() if key not in _NOT_ENTITIES}
            entities["subject"] = parse_subject(file.stem)
            signal = file.path if file.path.suffix.lower() in SIGNAL_EXTENSIONS else None
            recordings.append(Recording(f"{file.stem}_eeg", folder, entities, signal, sidecars, mirror))
    return sorted(recordings, key=lambda recording: cells.natural(recording.name))


def parse_subject(stem: str) -> str:
    """pybids stops at the first character that BIDS forbids, which would make sub-P-1 and sub-P-2 one person."""
    return stem.split("_")[0].removeprefix("sub-")


def _one_per_recording(files: Iterable[_File]) -> list[_File]:
    """Pick the file that stands for each recording: its signal or, where that is absent, a sidecar of its own."""
    endings = [f"eeg{extension}" for extension in SIGNAL_EXTENSIONS] + ["eeg.json", "events.tsv"]
    files = [file for file in files if file.ending in endings and file.stem.startswith("sub-")]
    chosen: dict[str, _File] = {}
    for file in sorted(files, key=lambda file: endings.index(file.ending)):
        is_sidecar = file.ending in endings[-2:]
        described = any(file.pairs < other.pairs for other in files) or any(
            file.pairs == other.pairs for other in chosen.values()
        )
        if not (is_sidecar and described):
            chosen.setdefault(file.stem, file)
    return list(chosen.values())
