"""Describes a recording's channels, by joining the signal file's names with channels.tsv."""

import re
import unicodedata
from collections.abc import Callable

from bidsdl.bids.caps import identify_cap
from bidsdl.bids.dataset import Recording
from bidsdl.bids.signals import open_signal
from bidsdl.bids.tables import Row, read_table
from bidsdl.core.formatting import join_truncated
from bidsdl.core.text import normalize_name
from bidsdl.errors import RecordingError
from bidsdl.montage import standard
from bidsdl.montage.channel import Channel

_TYPE_BY_NAME = {
    "eog": r"eog|^(veo|heo|loc|roc)[lrud]?$",
    "ecg": r"e[ck]g",
    "emg": r"emg",
    "trig": r"^(status|trig|sti[ m_]|marker|event)",
    "misc": r"^(exg|aux|gsr|erg|resp|plet|temp|acc|gyro|misc|photic|dc[0-9]|[xyz]$|[xyz]_dir)",
}
_TYPE_SYNONYMS = {"veog": "eog", "heog": "eog", "ekg": "ecg", "stim": "trig"}


def read_channels(recording: Recording, names: list[str] | None = None) -> tuple[Channel, ...]:
    """Describe the channels with these names, in their order; by default those of channels.tsv, or of the file."""
    path = recording.nearest("channels.tsv")
    table = read_table(path, ["name"]).rows if path else []
    rows = [row for row in table if "name" in row]
    if table and not rows:
        raise RecordingError(f"{path} gives no channel a name. Fill in its name column.")
    names = names or [row["name"] for row in rows] or open_signal(recording).names
    process_group = _join(names, rows)
    if rows and sum(map(bool, process_group)) < min(len(names), len(rows)) / 2:
        raise RecordingError(
            f"{path} names other channels ({join_truncated((row['name'] for row in rows), 4)}) than the signal file "
            f"({join_truncated(names, 4)}). They are never paired by position; make the names agree."
        )
    none_typed_eeg = not any(_word(row.get("type", "")) == "eeg" for row in rows)
    types = [_type(name, row, none_typed_eeg) for name, row in zip(names, process_group, strict=True)]
    cap = identify_cap([name for name, kind in zip(names, types, strict=True) if kind == "eeg"], recording)

    spellings = [
        (name in cap.sites and standard.standard_spelling(name)) or standard.strip_decoration(name) for name in names
    ]
    return tuple(
        Channel(
            name=spelling if spellings.count(spelling) == 1 else name,
            type=kind,
            site=cap.sites.get(name),
            position=cap.positions.get(name),
            oriented=cap.oriented,
            marked_bad=_word(row.get("status", "")) == "bad",
        )
        for name, spelling, kind, row in zip(names, spellings, types, process_group, strict=True)
    )


def _word(cell: str) -> str:
    return re.sub(r"\W", "", normalize_name(unicodedata.normalize("NFKC", cell)))


def _join(names: list[str], rows: list[Row]) -> list[Row]:
    """Find each name's row: by its spelling, else without case and decoration, else by its old or new name."""
    ways: list[Callable[[str], str]] = [str.strip, standard.name_key, lambda name: standard.standard_site(name) or name]
    indexes = [{way(row["name"]): row for row in rows} for way in ways]
    return [
        next((index[way(name)] for way, index in zip(ways, indexes, strict=True) if way(name) in index), {})
        for name in names
    ]


def _type(name: str, row: Row, none_typed_eeg: bool) -> str:
    stated = _word(row.get("type", "")) or "eeg"
    if stated == "ref" or (none_typed_eeg and stated in ("misc", "other")):
        stated = "eeg"
    if stated != "eeg":
        return _TYPE_SYNONYMS.get(stated, stated)
    # Exporters type every channel as EEG, so a name that says otherwise is believed.
    return next((kind for kind, pattern in _TYPE_BY_NAME.items() if re.search(pattern, standard.name_key(name))), "eeg")
