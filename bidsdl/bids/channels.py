"""Describes a recording's channels, by joining the names in the signal file with the rows of channels.tsv."""

import re
import unicodedata
from collections.abc import Callable

from bidsdl.bids.caps import Cap, identify_cap
from bidsdl.bids.dataset import Recording
from bidsdl.bids.signals import open_signal
from bidsdl.bids.tables import Row, read_table
from bidsdl.core.formatting import join_truncated
from bidsdl.core.text import normalize_name
from bidsdl.errors import RecordingError
from bidsdl.montage import standard
from bidsdl.montage.channel import Channel

_NAME_PATTERNS = {
    "eog": r"eog|^(veo|heo|loc|roc)[lrud]?$",
    "ecg": r"e[ck]g",
    "emg": r"emg",
    "trig": r"^(status|trig|sti[ m_]|marker|event)",
    "misc": r"^(exg|aux|gsr|erg|resp|plet|temp|acc|gyro|misc|photic|dc[0-9]|[xyz]$|[xyz]_dir)",
}
"""For each channel type other than EEG, the names that imply it."""
_TYPE_SYNONYMS = {"veog": "eog", "heog": "eog", "ekg": "ecg", "stim": "trig"}


def read_channels(recording: Recording, names: list[str] | None = None) -> tuple[Channel, ...]:
    """Return the type, position and status of each channel in `names`, in that order.

    The names default to those in channels.tsv or, without that table, to those in the signal file.
    """
    path = recording.nearest("channels.tsv")
    all_rows = read_table(path, ["name"]).rows if path else []
    rows = [row for row in all_rows if "name" in row]
    if all_rows and not rows:
        raise RecordingError(f"{path} has no channel names. Fill in its name column.")
    names = names or [row["name"] for row in rows] or open_signal(recording).names
    matched_rows = _match_rows(names, rows)
    n_matched = sum(1 for row in matched_rows if row)
    if n_matched < min(len(names), len(rows)) / 2:
        listed = join_truncated((row["name"] for row in rows), 4)
        raise RecordingError(
            f"{path} lists different channels ({listed}) than the signal file ({join_truncated(names, 4)}). "
            "Channels are never paired by position, so make the names agree."
        )

    table_has_eeg = any(_normalize_word(row.get("type", "")) == "eeg" for row in rows)
    types = [_channel_type(name, row, table_has_eeg) for name, row in zip(names, matched_rows, strict=True)]
    cap = identify_cap([name for name, kind in zip(names, types, strict=True) if kind == "eeg"], recording)
    clean_names = [_clean_name(name, cap) for name in names]
    return tuple(
        Channel(
            name=clean_name if clean_names.count(clean_name) == 1 else name,
            type=kind,
            site=cap.sites.get(name),
            position=cap.positions.get(name),
            oriented=cap.oriented,
            marked_bad=_normalize_word(row.get("status", "")) == "bad",
        )
        for name, clean_name, kind, row in zip(names, clean_names, types, matched_rows, strict=True)
    )


def _normalize_word(cell: str) -> str:
    """Return a cell in lower case, without spaces or punctuation."""
    return re.sub(r"\W", "", normalize_name(unicodedata.normalize("NFKC", cell)))


def _clean_name(name: str, cap: Cap) -> str:
    """Return a name without decoration, and in its standard spelling if it is a standard site on this cap."""
    spelling = standard.standard_spelling(name) if name in cap.sites else None
    return spelling or standard.strip_decoration(name)


def _match_rows(names: list[str], rows: list[Row]) -> list[Row]:
    """Return the row of each name, or an empty row.

    The exact name is tried first, then the name without case and decoration, and then the site (T3 is T7).
    """
    keys: list[Callable[[str], str]] = [str.strip, standard.name_key, lambda name: standard.standard_site(name) or name]
    lookups = [(key, {key(row["name"]): row for row in rows}) for key in keys]

    def find_row(name: str) -> Row:
        for key, rows_by_key in lookups:
            if key(name) in rows_by_key:
                return rows_by_key[key(name)]
        return {}

    return [find_row(name) for name in names]


def _channel_type(name: str, row: Row, table_has_eeg: bool) -> str:
    stated = _normalize_word(row.get("type", "")) or "eeg"
    may_be_eeg = stated in ("eeg", "ref") or (stated in ("misc", "other") and not table_has_eeg)
    if not may_be_eeg:
        return _TYPE_SYNONYMS.get(stated, stated)
    # Many exporters give every channel the type EEG, so a name such as VEOG overrides that type.
    for kind, pattern in _NAME_PATTERNS.items():
        if re.search(pattern, standard.name_key(name)):
            return kind
    return "eeg"
