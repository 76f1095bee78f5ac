"""Turns a signal file that is given by itself into a recording, with the sidecars that apply to it."""

import os
import re
from dataclasses import replace
from pathlib import Path

from bidsdl.bids.dataset import Recording
from bidsdl.bids.layout.file_names import parse_names
from bidsdl.bids.layout.mirror import DESCRIPTION, writing_temporary_file
from bidsdl.bids.signals.signal_file import open_signal
from bidsdl.core.timeline import classify_marker
from bidsdl.core.tsv import printable
from bidsdl.errors import MissingObjectError, RecordingError
from bidsdl.fs.location import Location

_SIDECARS = ("eeg.json", "channels.tsv", "events.tsv", "events.json", "electrodes.tsv", "coordsystem.json")
_PART_BYTES = 2**25


def without_extension(name: str) -> str:
    return re.sub(r"\.\w+(\.gz)?$", "", name, flags=re.IGNORECASE)


def find_dataset_root(url: str, storage_options: dict | None = None) -> str | None:
    """Return the BIDS dataset in whose subject folders a file lies, or None. A local path must be absolute."""
    for subject_folder in reversed(list(re.finditer(r"[/\\]sub-[^/\\]+(?=[/\\])", url))):
        root = url[: subject_folder.start()]
        if root and Location(root, storage_options).size(DESCRIPTION) is not None:
            return root
    return None


def recording_from_file(path: Path) -> Recording:
    """Describe a local signal file outside any dataset. The sidecars beside it that have its name apply.

    If the name states no subject, the file's whole name stands for one, so that it matches no subject of a dataset.
    """
    name = without_extension(path.name)
    stem = name.removesuffix("_eeg").removesuffix("_raw")
    (parsed,) = parse_names([f"{stem}_eeg.json"], (), frozenset(["eeg.json"]))
    beside = {ending: path.with_name(f"{stem}_{ending}") for ending in _SIDECARS}
    return Recording(
        name=name,
        folder=path.parent,
        entities={"subject": path.name} | parsed.stem.entities(),
        signal=path,
        sidecars={ending: (file,) for ending, file in beside.items() if os.path.isfile(file)},
        stem=stem,
    )


def download_with_companions(location: Location, name: str, folder: Path) -> Path:
    """Download a remote signal file into a folder, with the data files, later parts and sidecars of its name."""
    whole = without_extension(name)
    stem = whole.removesuffix("_eeg").removesuffix("_raw")
    is_companion = re.compile(rf"{re.escape(whole)}(\.(eeg|vmrk|fdt|dat)|-[0-9]+\.fif)").fullmatch
    if location.size(name) is None:
        raise MissingObjectError(f"{location.url(name)} does not exist. Check the URL.")
    sidecars = [f"{stem}_{ending}" for ending in _SIDECARS]
    others = [] if location.protocol.startswith("http") else location.entries()
    for each in [name, *(other for other in others if is_companion(other) or other in sidecars)]:
        with writing_temporary_file(folder / each), (folder / each).open("wb") as file:
            for start in range(0, location.size(each) or 0, _PART_BYTES):
                file.write(location.read(each, start, start + _PART_BYTES))
    return folder / name


def with_markers_as_events(recording: Recording, table: Path) -> Recording:
    """Give a recording that has no events.tsv one, at the path `table`, that lists the markers of its signal file.

    The text of a marker is in the columns `trial_type` and `value`. Breaks and bad segments are no events.
    """
    if recording.nearest("events.tsv"):
        return recording
    try:
        file = open_signal(recording)
        markers = file.markers
    except RecordingError:
        return recording  # It fails with this error when its signal is read.
    lines = ["onset\tduration\tsample\ttrial_type\tvalue"]
    for text, onset, duration in markers:
        if not classify_marker(text) and (cell := printable(text).strip().replace('"', "'")):
            lines.append(f"{onset!r}\t{duration!r}\t{round(onset * file.rate)}\t{cell}\t{cell}")
    with writing_temporary_file(table):
        table.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return replace(recording, sidecars=recording.sidecars | {"events.tsv": (table,)})
