"""The columns that describe an epoch: entities, the event's columns and the participant's, each with one name."""

from collections.abc import Iterable
from dataclasses import dataclass

from bidsdl.bids.dataset import Recording
from bidsdl.bids.events import Events
from bidsdl.bids.participants import COMMON_COLUMNS, Participants
from bidsdl.core.formatting import suggest_choices
from bidsdl.core.text import normalize_name
from bidsdl.errors import BidsdlError

ENTITIES = ("subject", "session", "task", "run")
OWN_COLUMNS = ("row", "recording", *ENTITIES, "label", "segment", "epoch", "onset", "split", "checksum")
_SHORT = {"sub": "subject", "ses": "session", "acq": "acquisition", "participant_id": "subject"}


@dataclass(frozen=True)
class Column:
    name: str
    """As in a store's index."""
    source: str
    """`entity`, `event` or `participant`."""
    key: str
    """In its source's cells."""
    has_levels: bool = False


def entity_cells(recording: Recording) -> dict[str, str]:
    return {**recording.entities, "recording": recording.name}


def entity_columns(recordings: Iterable[Recording]) -> list[Column]:
    present = sorted({key for recording in recordings for key in recording.entities})
    return [Column(key, "entity", key) for key in dict.fromkeys(("recording", *ENTITIES, *present))]


def name_columns(entities: list[Column], tables: Iterable[Events], participants: Participants) -> list[Column]:
    """Name every column. One whose name is taken gets its source as a prefix."""
    spellings: dict[str, str] = {}
    with_levels = set()
    for events in tables:
        spellings |= {key: name for key, name in events.columns.items() if key not in spellings and key != "hed"}
        with_levels |= {key for key in events.columns if events.sidecar.get(key, {}).get("levels")}
    common = {key for key in COMMON_COLUMNS if key in participants.columns}
    taken = {*OWN_COLUMNS, *(column.name for column in entities), *common}
    columns = list(entities)
    for source, names, categorical in (
        ("event", spellings, with_levels),
        ("participant", participants.columns, participants.categorical),
    ):
        for key, name in names.items():
            while name in taken and not (source == "participant" and key in common):
                name = f"{source}_{name}"
            taken.add(name)
            columns.append(Column(name, source, key, key in categorical))
    return columns


def lookup(columns: list[Column], name: str) -> Column | None:
    """Find a column by its name in the index, in any letter case, or else by its name in its own table."""
    folded = normalize_name(name)
    tests = (
        lambda column: column.name == name.strip(),
        lambda column: normalize_name(column.name) == folded,
        lambda column: column.key == folded,
        lambda column: column.name == _SHORT.get(folded),
    )
    return next((column for test in tests for column in columns if test(column)), None)


def find_column(columns: list[Column], name: str, flag: str) -> Column:
    column = lookup(columns, name)
    if column is None:
        raise BidsdlError(f'{flag}: there is no column "{name}". {suggest_choices(name, [c.name for c in columns])}')
    return column
