"""Opens a BIDS dataset, given as a path, a URL, an accession number, or an object of pybids or MNE-BIDS."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union

from bidsdl.bids.layout import openneuro, path_objects
from bidsdl.bids.layout.file_names import SIGNAL_EXTENSIONS
from bidsdl.bids.layout.identity import build_recordings
from bidsdl.bids.layout.inheritance import find_recordings
from bidsdl.bids.layout.listing import list_local_files, list_remote_files
from bidsdl.bids.layout.mirror import DESCRIPTION, Mirror
from bidsdl.bids.recording import Recording as Recording
from bidsdl.core import cells, limits
from bidsdl.core.formatting import suggest_choices
from bidsdl.core.text import get_entry, read_json, read_text
from bidsdl.core.urls import as_path_or_url
from bidsdl.errors import BidsdlError, StorageError
from bidsdl.fs.location import Location

if TYPE_CHECKING:
    from bids.layout import BIDSLayout
    from mne_bids import BIDSPath

DatasetLike: TypeAlias = Union[str, Path, "BIDSLayout", "BIDSPath", Sequence["BIDSPath"]]
"""What the public functions take as a dataset."""

_VERSION = r"([0-9]{1,3}\.[0-9]{1,3}\.[0-9]{1,3})\b"
"""Matches 1.0.10, but not a date such as 30.10.2024."""


@dataclass(frozen=True)
class Dataset:
    """A BIDS dataset, on disk or at a URL, or a part of one."""

    root: Path
    description: dict[str, Any]
    """The content of dataset_description.json."""
    recordings: list[Recording]
    mirror: Mirror | None = None
    accession: str | None = None
    """The accession number, if the dataset was opened by it."""
    part_of: "Dataset | None" = None
    """The whole dataset, if this one has only some of its recordings."""

    @property
    def url(self) -> str:
        """The text that opens the whole dataset again."""
        if self.accession:
            return f"{openneuro.PREFIX}{self.accession}"
        return str(self.mirror.location if self.mirror else self.root)

    @property
    def whole(self) -> "Dataset":
        return self.part_of or self

    @property
    def version(self) -> str | None:
        """The latest version in the file CHANGES or, without one, that at the end of the DOI."""
        try:
            changes = self.file("CHANGES")
            text = read_text(changes, limits.SIDECAR_BYTES) if changes else ""
        except BidsdlError:
            text = ""
        doi = str(get_entry(self.description, "DatasetDOI"))
        versions = re.findall(rf"(?m)^v?{_VERSION}", text) or re.findall(rf"\.v{_VERSION}", doi)
        return max(versions, key=cells.natural, default=None)

    def file(self, name: str) -> Path | None:
        """Return a file by its name relative to the root, or None if it is absent. A remote file is downloaded."""
        path = self.root / name
        if not (path in self.mirror.files if self.mirror else path.is_file()):
            return None
        if self.mirror and (failures := self.mirror.fetch([path])):
            raise StorageError(failures[path])
        return path

    def subject_recordings(self, labels: Iterable[str]) -> set[str]:
        """Return the names of the recordings of some subjects. A subject without EEG is an error."""
        subjects = {str(label).removeprefix("sub-") for label in labels}
        known = dict.fromkeys(recording.entities["subject"] for recording in self.recordings)
        if missing := subjects - set(known):
            label = min(missing)
            raise BidsdlError(f'{self.root} has no EEG of the participant "{label}". {suggest_choices(label, known)}')
        return {recording.name for recording in self.recordings if recording.entities["subject"] in subjects}

    def only(self, names: set[str]) -> "Dataset":
        """Return the part of the whole dataset that has the recordings with these names."""
        recordings = [recording for recording in self.whole.recordings if recording.name in names]
        if len(recordings) == len(self.whole.recordings):
            return self.whole
        return replace(self, recordings=recordings, part_of=self.whole)

    def conditions(self) -> list[str]:
        """Return `where` conditions that pick this part from the whole dataset, if it is a part."""
        if self.part_of is None:
            return []
        conditions, kept = [], self.whole.recordings
        for key in ("task", "session", "acquisition", "run", "subject"):
            labels = dict.fromkeys(recording.entities.get(key, "n/a") for recording in self.recordings)
            narrowed = [recording for recording in kept if recording.entities.get(key, "n/a") in labels]
            if len(narrowed) < len(kept):
                conditions += [f"{key}={label}" for label in labels]
            kept = narrowed
        return (
            conditions if len(kept) == len(self.recordings) else [f"recording={each.name}" for each in self.recordings]
        )

    def fetch_sidecars(self, recordings: list[Recording]) -> dict[str, str]:
        """Download the sidecars of remote recordings. Return an error message for each that fails, by its name.

        The tables of sessions and scans are left to be fetched by what reads them.
        """
        if self.mirror is None:
            return {}
        needed = [
            (recording.name, path)
            for recording in recordings
            for ending, paths in recording.sidecars.items()
            if not ending.startswith(("sessions.", "scans."))
            for path in paths
        ]
        failures = self.mirror.fetch(path for _, path in needed)
        return {name: failures[path] for name, path in needed if path in failures}


def open_dataset(dataset: DatasetLike, storage_options: dict[str, Any] | None = None) -> Dataset:
    """List the recordings of a dataset. No table or signal is read, and the signal files may be absent.

    A `BIDSLayout` or `BIDSPath` objects give the part of the dataset that they stand for.
    """
    if path_objects.is_layout(dataset):
        whole = _open_url(getattr(dataset, "root"), None)  # noqa: B009
        return whole.only(path_objects.match_layout(dataset, whole.recordings, whole.root))
    if paths := path_objects.as_bids_paths(dataset):
        whole = _open_url(str(path_objects.common_root(paths)), None)
        return whole.only(path_objects.match_bids_paths(paths, whole.recordings, whole.root))
    return _open_url(os.fspath(dataset) if isinstance(dataset, os.PathLike) else str(dataset), storage_options)


def _open_url(url: str, storage_options: dict[str, Any] | None) -> Dataset:
    mirror: Mirror | None
    if accession := openneuro.parse_accession(as_path_or_url(url)):
        mirror = openneuro.open_mirror(accession, storage_options)
    else:
        location = Location(url, storage_options)
        mirror = None if location.is_local else Mirror(location)
    root = mirror.root if mirror else Path(str(location)).resolve()
    findings = find_recordings(list_remote_files(mirror) if mirror else list_local_files(root))
    if not findings.recordings:
        misplaced = f" {findings.misplaced_signals[0]} is not named or placed so." if findings.misplaced_signals else ""
        raise BidsdlError(
            f"{root} holds no EEG recording. Expected files such as sub-01/eeg/sub-01_task-rest_eeg.edf, "
            f"ending in {', '.join(SIGNAL_EXTENSIONS)}.{misplaced}"
        )
    recordings = build_recordings(root, mirror, findings)
    return Dataset(root, read_json(root / DESCRIPTION), recordings, mirror, accession)
