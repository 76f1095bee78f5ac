"""Decides from their names which files are recordings, and which sidecars apply to each of them."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

from bidsdl.bids.layout.file_names import SIGNAL_ENDINGS, FileName, Pair, Stem, loosen, parse_names
from bidsdl.bids.layout.listing import Folder, Listing

EVENTS = "events.tsv"
_TABLES = ("events", "channels", "electrodes", "scans", "sessions")
_SIDECAR_ENDINGS = {"eeg.json", "coordsystem.json", *(f"{name}.{kind}" for name in _TABLES for kind in ("tsv", "json"))}
_ENDINGS = frozenset([*_SIDECAR_ENDINGS, *SIGNAL_ENDINGS, "eeg.eeg", "eeg.fdt"])
_VIEW_KEYS = frozenset(["acq", "desc", "proc", "rec", "recording"])
"""The entities that can tell apart two views of the same time. Any other, such as `run`, means another time."""

Sidecars = dict[str, list[tuple[Folder, FileName]]]
"""Files by their ending, from the most general to the most specific."""


@dataclass
class RecordingFiles:
    """The files of one recording."""

    folder: Folder
    main: FileName
    """The signal file or, without one, a sidecar that is only this recording's."""
    other_formats: list[FileName] = field(default_factory=list)
    """Further signal files with the same stem."""
    sidecars: Sidecars = field(default_factory=dict)
    other_events: dict[str, Sidecars] = field(default_factory=dict)
    """Each events table that serves the recording although its name has other entities, by those entities."""
    notes: list[str] = field(default_factory=list)


@dataclass
class Findings:
    """The recordings of a dataset, and the files that could not be given to one."""

    recordings: list[RecordingFiles] = field(default_factory=list)
    shared_tables: list[tuple[str, Sidecars, list[RecordingFiles]]] = field(default_factory=list)
    """Events tables of another acquisition that fit several recordings equally well, each with its entities."""
    unused_tables: list[str] = field(default_factory=list)
    misplaced_signals: list[str] = field(default_factory=list)


def find_recordings(listing: Listing) -> Findings:
    """Group the files of a dataset into recordings."""
    return _Finder(listing).run()


class _Finder:
    def __init__(self, listing: Listing) -> None:
        self._files = {folder: parse_names(names, folder, _ENDINGS) for folder, names in sorted(listing.items())}
        self._findings = Findings()
        self._eeg_folders = [folder for folder in self._files if folder and folder[-1].lower() == "eeg"]
        files = [file for folder in self._eeg_folders for file in self._files[folder]]
        self._signal_pairs = {pair for file in files if file.is_signal for pair in file.stem.pairs if pair[0] != "run"}
        self._views: dict[str, set[str]] = defaultdict(set)
        """The labels that recordings have for each of the `_VIEW_KEYS`."""
        for key, label in {pair for file in files if not file.ending.startswith("events.") for pair in file.stem.pairs}:
            if key in _VIEW_KEYS and label:
                self._views[key].add(label.casefold())

    def run(self) -> Findings:
        for folder in self._eeg_folders:
            self._search_folder(folder)
        eeg_folders = set(self._eeg_folders)
        self._findings.misplaced_signals = [
            "/".join((*folder, file.name))
            for folder, files in self._files.items()
            for file in files
            if file.ending.startswith("eeg.") and file.is_signal
            if not (folder in eeg_folders and file.name.startswith("sub-"))
        ]
        return self._findings

    def _search_folder(self, folder: Folder) -> None:
        files = [file for file in self._files[folder] if file.name.startswith("sub-")]
        recordings = _group_signals(folder, files)
        has_signals = bool(recordings)
        other_tables, unused = [], []
        # An events table alone is weak evidence of a recording. Any other file of the same name makes it certain.
        described = {file.stem.loose_pairs for file in files if not file.ending.startswith("events.")}
        for file in _unclaimed_sidecars(files, recordings, described):
            if file.stem.loose_pairs in described and (file.ending != EVENTS or not _has_twin(file.stem, recordings)):
                recordings.append(RecordingFiles(folder, file))
            elif served := self._recordings_served_by(file.stem, recordings):
                other_tables.append((file, served))
            elif has_signals:
                unused.append(file)
                self._findings.unused_tables.append("/".join((*folder, file.name)))
            else:
                recordings.append(RecordingFiles(folder, file))

        levels = [folder[:depth] for depth in range(len(folder) + 1)]
        candidates = [
            (level, file)
            for level in levels
            for file in sorted(self._files.get(level, ()), key=lambda file: len(file.required_pairs))
            if file.ending in _SIDECAR_ENDINGS
        ]
        # A label that no recording has may be another spelling of one that a recording has.
        taken = {pair for file in (*(each.main for each in recordings), *unused) for pair in file.stem.pairs}
        spare = {pair for _, file in candidates for pair in file.stem.pairs} - taken - self._signal_pairs
        for recording in recordings:
            recording.sidecars = _inherit(recording.main.stem, candidates, spare)
            _withhold_foreign_events(recording, recordings)
        for table, served in other_tables:
            label = "_".join(f"{key}-{value}" for key, value in table.stem.labels.items() if key in _VIEW_KEYS)
            sidecars = {EVENTS: [(folder, table)]}
            if descriptions := _inherit(table.stem, candidates, spare).get("events.json"):
                sidecars["events.json"] = descriptions
            if len(served) == 1:
                served[0].other_events[label] = sidecars
            else:
                self._findings.shared_tables.append((label, sidecars, served))
        self._findings.recordings += recordings

    def _recordings_served_by(self, table: Stem, recordings: list[RecordingFiles]) -> list[RecordingFiles]:
        """Return the recordings that an events table, whose name is that of no recording, may describe.

        They agree with it in every entity but the `_VIEW_KEYS`. A label that starts or ends with a recording's label,
        as `acq-PSGScoring` does with `acq-PSG`, is meant for that recording only.
        """
        views = {key: label.casefold() for key, label in table.labels.items() if key in _VIEW_KEYS}
        # A recording that is known only from an events table with such a label is no better founded than this one.
        served = [
            each
            for each in recordings
            if views and each.main.stem.loose_pairs != table.loose_pairs
            if _time_pairs(each.main.stem) == _time_pairs(table)
            if each.main.ending != EVENTS or not _VIEW_KEYS & each.main.stem.labels.keys()
        ]
        for key, label in views.items():
            known = self._views[key]
            if label not in known and _without_digits(label) in map(_without_digits, known):
                return []  # `acq-night2` beside `acq-night1` is a recording that is absent.
            if owners := [each for each in known if label.startswith(each) or label.endswith(each)]:
                owner = max(sorted(owners), key=len)
                served = [each for each in served if each.main.stem.labels.get(key, "").casefold() == owner]
        return served


def _has_twin(stem: Stem, recordings: list[RecordingFiles]) -> bool:
    """Return whether a recording has the same name in another letter case or zero padding."""
    return any(each.main.stem.loose_pairs == stem.loose_pairs for each in recordings)


def _without_digits(label: str) -> str:
    return re.sub(r"[0-9]", "", label)


def _time_pairs(stem: Stem) -> set[Pair]:
    return {pair for pair in stem.loose_pairs if pair[0] not in _VIEW_KEYS}


def _group_signals(folder: Folder, files: list[FileName]) -> list[RecordingFiles]:
    """Return one recording for each stem that signal files have. The parts of a split FIF file are one recording."""
    by_stem: dict[str, RecordingFiles] = {}
    signals = [file for file in files if file.is_signal]
    for file in sorted(signals, key=lambda file: SIGNAL_ENDINGS.index(file.ending)):
        if ".fif" in file.ending and "split" in file.stem.labels:
            if _is_later_split(file.stem, (each.stem for each in signals)):
                continue
            whole_name = re.sub(r"_split-[^_]*", "", file.name, flags=re.IGNORECASE)
            file = replace(parse_names([whole_name], folder, _ENDINGS)[0], name=file.name)
        if file.stem.text in by_stem:
            by_stem[file.stem.text].other_formats.append(file)
        else:
            by_stem[file.stem.text] = RecordingFiles(folder, file)
    return list(by_stem.values())


def _is_later_split(stem: Stem, others: Iterable[Stem]) -> bool:
    """Return whether a file continues another one. Parts are numbered from 1, unless there is a part 0."""
    number = loosen(stem.labels.get("split", ""))
    if number == "1":
        first = {pair for pair in stem.loose_pairs if pair[0] != "split"} | {("split", "")}
        return any(other.loose_pairs == first for other in others)
    return number.isdecimal()


def _unclaimed_sidecars(
    files: list[FileName], recordings: list[RecordingFiles], described: set[frozenset[Pair]]
) -> Iterator[FileName]:
    """Yield each eeg.json and events.tsv that belongs to none of the `recordings`, which may grow meanwhile."""
    named = [file for file in files if file.is_signal or file.ending in ("eeg.json", EVENTS)]
    spellings = {(file.ending, file.stem.pairs) for file in named}
    claimed = {each.main.stem.pairs for each in recordings}
    sidecars = [file for file in named if not file.is_signal and file.stem.pairs not in claimed]
    for file in sorted(sidecars, key=lambda file: (file.ending, len(file.stem.pairs))):
        pairs = file.stem.loose_pairs
        # An events table of another acquisition is no sign of a recording that inherits this file.
        is_inherited = any(
            pairs < other.stem.loose_pairs
            and (other.stem.loose_pairs in described or _time_pairs(other.stem) != _time_pairs(file.stem))
            for other in named
        )
        # `run-1` is the sidecar of `run-01`, unless that has one in its own spelling.
        is_own = any(
            main.pairs == file.stem.pairs or (main.loose_pairs == pairs and (file.ending, main.pairs) not in spellings)
            for main in (each.main.stem for each in recordings)
        )
        is_of_a_part = "split" in file.stem.labels and any(
            other.is_signal and other.stem.pairs == file.stem.pairs for other in named
        )
        if not (is_inherited or is_own or is_of_a_part):
            yield file


def _inherit(stem: Stem, candidates: list[tuple[Folder, FileName]], spare: set[Pair]) -> Sidecars:
    """Apply the BIDS inheritance principle: a sidecar applies to a file that has all of the sidecar's entities.

    One of the `spare` entities, which no recording has, also matches in another letter case or zero padding.
    """
    respelled = {(key, label) for key, label in spare if key == "space" or (key, loosen(label)) in stem.loose_pairs}
    accepted = stem.pairs | respelled
    sidecars: Sidecars = {}
    for level, file in candidates:
        if file.required_pairs <= accepted:
            sidecars.setdefault(file.ending, []).append((level, file))
    return sidecars


def _withhold_foreign_events(recording: RecordingFiles, neighbours: list[RecordingFiles]) -> None:
    """Take away an inherited events table if its times are those of another signal file."""
    if EVENTS not in recording.sidecars:
        return
    (level, table), stem = recording.sidecars[EVENTS][-1], recording.main.stem
    if table.stem.loose_pairs == stem.loose_pairs:
        return
    others = [each.main.stem for each in neighbours if each.main.is_signal]
    if level == recording.folder and any(other.loose_pairs == table.stem.loose_pairs for other in others):
        reason = "has the very name of another signal file"
    elif "split" not in table.stem.labels and _is_later_split(stem, others):
        reason = "counts from the start of the first split"
    else:
        return
    del recording.sidecars[EVENTS]
    recording.notes.append(
        f"The nearest events table {reason}, so it was not used. If its times hold here too, copy it to the "
        "recording's own name"
    )
