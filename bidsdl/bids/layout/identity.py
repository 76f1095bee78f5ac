"""Gives each recording that was found its paths and a name that is unique in the dataset."""

import os
from collections import Counter
from pathlib import Path

from bidsdl.bids.layout.file_names import folder_labels, loosen
from bidsdl.bids.layout.inheritance import Findings, RecordingFiles, Sidecars
from bidsdl.bids.layout.listing import Folder
from bidsdl.bids.layout.mirror import Mirror
from bidsdl.bids.recording import Recording
from bidsdl.core import cells
from bidsdl.core.formatting import join_truncated, pluralize
from bidsdl.errors import BidsdlError, StorageError, notify, warn

_SAME_LENGTH_SECONDS = 1.0


def build_recordings(root: Path, mirror: Mirror | None, findings: Findings) -> list[Recording]:
    """Return the recordings in natural order, and tell the user about the files that none of them has."""
    builder = _RecordingBuilder(root, mirror, findings)
    builder.share_tables()
    recordings = sorted(map(builder.build, findings.recordings), key=lambda recording: cells.natural(recording.name))
    _check_names_are_unique(recordings)
    _report_unused_files(findings)
    return recordings


class _RecordingBuilder:
    def __init__(self, root: Path, mirror: Mirror | None, findings: Findings) -> None:
        self._root, self._mirror, self._findings = root, mirror, findings
        self._n_with_stem = Counter(files.main.stem.text for files in findings.recordings)
        self._folders: dict[Folder, Path] = {}

    def share_tables(self) -> None:
        """Give each table that fits several recordings to all of them if they are equally long, or else to none."""
        for label, sidecars, candidates in self._findings.shared_tables:
            lengths = [self._stated_length(self.build(files)) for files in candidates]
            if min(lengths) > 0 and max(lengths) - min(lengths) <= _SAME_LENGTH_SECONDS:
                for files in candidates:
                    files.other_events[label] = sidecars
            else:
                folder, table = sidecars["events.tsv"][0]
                self._findings.unused_tables.append("/".join((*folder, table.name)))

    def _stated_length(self, recording: Recording) -> float:
        if self._mirror and (failures := self._mirror.fetch(recording.sidecars.get("eeg.json", ()))):
            raise StorageError(next(iter(failures.values())))
        try:
            return recording.stated("RecordingDuration") or 0
        except BidsdlError:
            return 0  # The recording fails with this error when its events are read.

    def build(self, files: RecordingFiles) -> Recording:
        folder, stem = self._folder(files.folder), files.main.stem
        signals = [folder / file.name for file in (files.main, *files.other_formats) if file.is_signal]
        notes = list(files.notes)
        if len(signals) > 1:
            signals.sort(key=lambda path: not self._has_content(path))
            endings = [path.name.rpartition("_")[2] for path in signals]
            notes.append(
                f"Signal files that end in {' and '.join(endings)} have the same name, and only the first is read. "
                "If they are different recordings, give each a run of its own"
            )
        sidecars = self._paths(files.sidecars)
        for label, other in files.other_events.items():
            sidecars |= {f"{ending} of {label}": paths for ending, paths in self._paths(other).items()}
        return Recording(
            name=self._name(files),
            folder=folder,
            entities=stem.entities(),
            signal=signals[0] if signals else None,
            sidecars=sidecars,
            mirror=self._mirror,
            stem=stem.text,
            other_formats=tuple(signals[1:]),
            conflict=_find_conflict(files, folder),
            notes=tuple(notes),
        )

    def _name(self, files: RecordingFiles) -> str:
        text = files.main.stem.text
        if self._n_with_stem[text] == 1:
            return f"{text}_eeg"
        from_folder = [word for part in files.folder[:-1] for word in part.split("_")]
        return "_".join([*from_folder, *(word for word in text.split("_") if word not in from_folder), "eeg"])

    def _has_content(self, path: Path) -> bool:
        return bool(self._mirror.files[path].size if self._mirror else os.path.exists(path) and os.path.getsize(path))

    def _folder(self, folder: Folder) -> Path:
        if folder not in self._folders:
            self._folders[folder] = self._root.joinpath(*folder)
        return self._folders[folder]

    def _paths(self, sidecars: Sidecars) -> dict[str, tuple[Path, ...]]:
        return {
            ending: tuple([self._folder(level) / file.name for level, file in files])
            for ending, files in sidecars.items()
        }


def _find_conflict(files: RecordingFiles, folder: Path) -> str | None:
    """Return an error message if a file's name gives another subject or session than its folder does."""
    for key, stated in folder_labels(files.folder).items():
        label = files.main.stem.labels[key]
        if loosen(label) != loosen(stated):
            return (
                f"{folder / files.main.name} is named for {key}-{label}, but lies in the folder of {key}-{stated}. "
                "Rename or move its files, so that both agree."
            )
    return None


def _check_names_are_unique(recordings: list[Recording]) -> None:
    seen: dict[str, Recording] = {}
    for recording in recordings:
        if (other := seen.setdefault(recording.name, recording)) is not recording:
            raise BidsdlError(
                f"{other.folder / other.stem} and {recording.folder / recording.stem} would both be the recording "
                f"{recording.name}. Remove one, or give each a run of its own."
            )


def _report_unused_files(findings: Findings) -> None:
    if names := findings.misplaced_signals:
        warn(
            f"Leaving out {pluralize(len(names), 'signal file')}: {join_truncated(names, 3)}. A signal file must lie "
            "in a subject's eeg folder, and its name must start with sub-."
        )
    if names := findings.unused_tables:
        notify(
            f"Not using {pluralize(len(names), 'events table')} whose recording is absent or uncertain: "
            f"{join_truncated(names, 3)}. To use one, name it after its signal file."
        )
