"""Describes a recording's channels, by joining the names in the signal file with the rows of channels.tsv."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakValueDictionary

from bidsdl.bids.channels.caps import Cap, identify_cap
from bidsdl.bids.channels.channel_types import ChannelTypes, normalize_word
from bidsdl.bids.channels.montage_key import montage_key
from bidsdl.bids.dataset import Recording
from bidsdl.bids.signals.signal_file import read_header
from bidsdl.bids.tables.table import Row, read_table
from bidsdl.core.formatting import join_truncated
from bidsdl.core.text import get_entry
from bidsdl.errors import RecordingError
from bidsdl.montage import standard
from bidsdl.montage.channel import Channel
from bidsdl.montage.reference import RecordedReference, find_reference

_EDF_LABEL_LENGTH = 16


@dataclass(frozen=True)
class Montage:
    """The channels of a recording, and their reference."""

    channels: tuple[Channel, ...]
    reference: RecordedReference
    name: str
    """A short name for the cap, with the number of its EEG channels, such as `10-20 (19)` or `EGI 128 (129)`."""
    notes: tuple[str, ...]
    """What was set aside, guessed, or read otherwise than the dataset states."""

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """Recordings are grouped by montage, and hashing every channel for each of them would take most of the time."""
        return hash((self.channels, self.reference))


_MONTAGES: WeakValueDictionary[bytes, Montage] = WeakValueDictionary()
"""The montages that some recording still holds, by their `montage_key`."""


def read_montage(
    recording: Recording, names: list[str] | None = None, file_types: Mapping[str, str] | None = None
) -> Montage:
    """Return the type, position and status of each channel, and the reference of the EEG. No samples are read.

    Args:
        recording: The recording whose sidecars describe the channels.
        names: The distinct names of the channels, in the order wanted. They default to those in channels.tsv or,
            without that table, to those in the signal file.
        file_types: The types that the signal file stores, by name. They count where channels.tsv gives none.
    """
    if names or file_types:
        return _make_montage(recording, _read_rows(recording), names, file_types)
    if "montage" not in recording.cache:
        key = montage_key(recording)
        montage = _MONTAGES.get(key) if key else None
        if montage is None:
            table = _read_rows(recording)
            montage = _make_montage(recording, table, None, None)
            if key and table:  # Without a table, the names come from the signal file.
                _MONTAGES[key] = montage
        recording.cache["montage"] = montage
    return recording.cache["montage"]


def _make_montage(
    recording: Recording, table: list[Row], names: list[str] | None, file_types: Mapping[str, str] | None
) -> Montage:
    if not names and not table:
        header = read_header(recording)
        names, file_types = header.names, header.types
    names = names or [row["name"] for row in table]
    rows = {_full_name(name, row): row for name, row in zip(names, _match_rows(recording, names, table), strict=True)}

    types = ChannelTypes(rows, file_types or {})
    cap = identify_cap(recording, types.eeg(), list(rows))
    types.set_aside_unknown(cap.sites.keys() | cap.positions.keys() | cap.approximate_positions.keys())
    clean_names = {name: _clean_name(name, cap) for name in rows}
    counts = Counter(clean_names.values())
    channels = {
        name: Channel(
            name=clean_names[name] if counts[clean_names[name]] == 1 else name,
            type=types.types[name],
            site=cap.sites.get(name),
            position=cap.positions.get(name),
            oriented=cap.oriented,
            marked_bad=normalize_word(row.get("status", "")) == "bad",
            approximate_position=cap.approximate_positions.get(name),
        )
        for name, row in rows.items()
    }

    eeg = {name: channels[name] for name in types.eeg()}
    column = {name: rows[name]["reference"] for name in eeg if "reference" in rows[name]}
    reference, disagreement = find_reference(eeg, column, str(get_entry(recording.metadata(), "EEGReference") or ""))
    layout = "bipolar" if reference.kind == "bipolar" else cap.layout
    notes = [*types.notes(), *cap.notes, *filter(None, [disagreement])]
    return Montage(tuple(channels.values()), reference, f"{layout} ({len(eeg)})", tuple(notes))


def channel_rows(recording: Recording, names: list[str]) -> list[Row]:
    """Return the row of channels.tsv for each name in the signal file, or an empty row if it has none."""
    return _match_rows(recording, names, _read_rows(recording))


def _read_rows(recording: Recording) -> list[Row]:
    """Return the rows of channels.tsv. Of several with the same name, only the first counts."""
    path = recording.nearest("channels.tsv")
    all_rows = read_table(path, ["name"]).rows if path else []
    by_name: dict[str, Row] = {}
    for row in all_rows:
        if "name" in row:
            by_name.setdefault(row["name"], row)
    if all_rows and not by_name:
        raise RecordingError(f"{path} has no channel names. Fill in its name column.")
    return list(by_name.values())


def _match_rows(recording: Recording, names: list[str], rows: list[Row]) -> list[Row]:
    """Return the row of each name, or an empty row.

    The exact name is tried first, then the name without case and decoration, and then the site (T3 is T7). Last comes
    the start of a long name, which is all that EDF keeps.
    """
    keys: list[Callable[[str], str]] = [str.strip, standard.name_key, lambda name: standard.standard_site(name) or name]
    lookups = [(key, {key(row["name"]): row for row in reversed(rows)}) for key in keys]

    def find_row(name: str) -> Row:
        for key, rows_by_key in lookups:
            if key(name) in rows_by_key:
                return rows_by_key[key(name)]
        longer = [row for row in rows if _is_cut_short(name, row)]
        return longer[0] if len(longer) == 1 else {}

    matched = [find_row(name) for name in names]
    if sum(map(bool, matched)) < min(len(names), len(rows)) / 2:
        raise RecordingError(
            f"{recording.nearest('channels.tsv')} lists different channels "
            f"({join_truncated((row['name'] for row in rows), 4)}) than the signal file ({join_truncated(names, 4)}). "
            "Channels are never paired by position, so make the names agree."
        )
    return matched


def _is_cut_short(name: str, row: Row) -> bool:
    return len(row.get("name", "")) > _EDF_LABEL_LENGTH and row["name"][:_EDF_LABEL_LENGTH].strip() == name.strip()


def _full_name(name: str, row: Row) -> str:
    return row["name"] if _is_cut_short(name, row) else name


def _clean_name(name: str, cap: Cap) -> str:
    """Return a name without decoration, and in its standard spelling if it is a standard site on this cap."""
    is_standard = name in cap.sites and cap.sites[name] == standard.standard_site(name)
    return (is_standard and standard.standard_spelling(name)) or standard.strip_decoration(name)
