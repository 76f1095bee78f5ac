"""`Recording`: the files and entities of one recording."""

import operator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

from bidsdl.bids.layout.mirror import Mirror
from bidsdl.core import cells
from bidsdl.core.text import normalize_name, peek, read_json

_MAX_REMEMBERED_FILES = 256
_FIELDS_BY_CONTENT: dict[bytes, dict[str, Any]] = {}


@dataclass(frozen=True)
class Recording:
    """One continuous EEG recording: its BIDS entities, its signal file and its sidecars."""

    name: str
    """The name of the signal file without its extension, such as `sub-01_task-rest_eeg`.

    It is unique in the dataset. If two folders hold the same name, what only the folders say is put in front.
    """
    folder: Path
    entities: dict[str, str]
    signal: Path | None
    """The signal file, or None if the dataset has only the sidecars."""
    sidecars: dict[str, tuple[Path, ...]]
    """The sidecars that apply, by ending (such as `events.json`), from the most general to the most specific.

    Those of an events table of another acquisition have endings such as `events.tsv of acq-scoring`.
    """
    mirror: Mirror | None = None
    """The local copy of a remote dataset. If it is set, all paths point into it."""
    stem: str = ""
    """The name of the recording's files without their ending, such as `sub-01_task-rest`."""
    other_formats: tuple[Path, ...] = ()
    """Further signal files of the same stem, which are not converted."""
    conflict: str | None = None
    """An error message, if the folder and the name disagree."""
    notes: tuple[str, ...] = ()
    """Messages for the user about the files that were, or were not, given to the recording."""

    def with_root(self, old_root: Path, new_root: Path) -> "Recording":
        """Return a copy whose paths lie under `new_root` instead of `old_root`."""

        def move(path: Path) -> Path:
            return new_root / path.relative_to(old_root)

        sidecars = {ending: tuple(map(move, paths)) for ending, paths in self.sidecars.items()}
        signal = move(self.signal) if self.signal else None
        return replace(self, folder=move(self.folder), signal=signal, sidecars=sidecars, other_formats=())

    def nearest(self, ending: str) -> Path | None:
        """Return the most specific sidecar with this ending, or None."""
        return self.sidecars[ending][-1] if ending in self.sidecars else None

    def metadata(self, ending: str = "eeg.json") -> dict[str, Any]:
        """Merge the JSON sidecars with this ending. Keys are in lower case, and the most specific file wins.

        Recordings may share the result, so it must not be changed.
        """
        if ending not in self.cache:
            files = [_read_fields(path) for path in self.sidecars.get(ending, ())]
            self.cache[ending] = files[0] if len(files) == 1 else reduce(operator.or_, files, {})
        return self.cache[ending]

    @cached_property
    def cache(self) -> dict[str, Any]:
        """What has been read from the recording's files so far. A copy of the recording starts without it."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "cache"}

    def stated(self, name: str) -> float | None:
        """Return a field of eeg.json, such as `SamplingFrequency`, or None if it is not a positive number."""
        value = cells.number(self.metadata().get(normalize_name(name)))
        return value if value and value > 0 else None

    @property
    def other_events(self) -> dict[str, "Recording"]:
        """For each events table of another acquisition, a copy of the recording that has it in place of its own."""
        copies = {}
        for ending, paths in self.sidecars.items():
            if label := ending.partition("events.tsv of ")[2]:
                events = {"events.tsv": paths, "events.json": self.sidecars.get(f"events.json of {label}", ())}
                copies[label] = replace(self, sidecars=self.sidecars | events)
        return copies


def _read_fields(path: Path) -> dict[str, Any]:
    """Return a JSON file's entries by their names in lower case. The many equal files of a dataset are parsed once."""
    content = peek(path)
    fields = _FIELDS_BY_CONTENT.get(content) if content else None
    if fields is None:
        fields = {normalize_name(key): value for key, value in read_json(path).items()}
        if len(_FIELDS_BY_CONTENT) >= _MAX_REMEMBERED_FILES:
            _FIELDS_BY_CONTENT.clear()
        if content:
            _FIELDS_BY_CONTENT[content] = fields
    return fields
