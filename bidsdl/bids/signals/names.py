"""Gives each channel of a signal file a name of its own, where the file has none, or has one twice."""

import re
from collections import Counter

from bidsdl.bids.recording import Recording
from bidsdl.bids.signals.formats.base import Reader
from bidsdl.bids.tables.table import read_table
from bidsdl.core.formatting import join_truncated
from bidsdl.errors import RecordingError
from bidsdl.montage.standard import name_key

_MNE_DEFAULT = "EEG {:03d}"


def name_channels(recording: Recording, reader: Reader) -> tuple[dict[str, int], list[str]]:
    """Return the row of each channel by its name, and notes for the user.

    A row of channels.tsv names the channel in the same place only if the file does not, the table has as many rows as
    the file has channels, and all other names agree in order. Otherwise, the first channel with a name keeps it.
    """
    names = reader.names
    counts = Counter(names)
    unclear = [row for row, name in enumerate(names) if not name or counts[name] > 1]
    if not unclear and not _are_serial_numbers(names):
        return {name: row for row, name in enumerate(names)}, []

    path = recording.nearest("channels.tsv")
    listed = [row["name"] for row in read_table(path, ["name"]).rows if "name" in row] if path else []
    if not unclear:
        if len(listed) != len(names) or set(map(name_key, listed)) & set(map(name_key, names)):
            return {name: row for row, name in enumerate(names)}, []
        unclear = list(range(len(names)))

    notes = []
    others_agree = all(row in unclear or name_key(a) == name_key(b) for row, (a, b) in enumerate(zip(names, listed)))  # noqa: B905
    if len(listed) == len(names) and others_agree:
        renamed = [row for row in unclear if not re.fullmatch(rf"{re.escape(names[row])}(-\d+)?", listed[row])]
        if renamed:
            which = "its channels" if len(renamed) == len(names) else join_truncated(listed[row] for row in renamed)
            notes.append(f"its signal file does not name {which}, so the order of channels.tsv was used")
        names = [listed[row] if row in unclear else name for row, name in enumerate(names)]
    elif listed and not any(names):
        raise RecordingError(
            f"{reader.path} has {len(names)} channels without names, but {path} lists {len(listed)}. "
            "List every channel there, in the order of the signal file."
        )

    rows: dict[str, int] = {}
    for row, name in enumerate(names):
        # MNE-BIDS lists the copies of a name as NAME-0 and NAME-1.
        numbered = f"{name}-{names[:row].count(name)}"
        is_numbered = counts[name] > 1 and numbered in listed and name not in listed
        rows.setdefault(numbered if is_numbered else name or _MNE_DEFAULT.format(row), row)
    if doubled := dict.fromkeys(name for row, name in enumerate(names) if rows.get(name, row) != row):
        notes.append(f"its signal file has {join_truncated(doubled)} more than once; the first was used")
    return rows, notes


def _are_serial_numbers(names: list[str]) -> bool:
    """Return whether the names are what EEGLAB or MNE makes up for channels without any."""
    rows = range(len(names))
    return names in ([str(row + 1) for row in rows], [_MNE_DEFAULT.format(row) for row in rows])
