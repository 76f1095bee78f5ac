"""Gives a unique name to each column that describes an epoch: entities, event columns and participant columns."""

from collections.abc import Iterable
from dataclasses import dataclass

from bidsdl.bids.dataset import Recording
from bidsdl.bids.events import Events
from bidsdl.bids.participants import COMMON_COLUMNS, Participants
from bidsdl.core.formatting import suggest_choices
from bidsdl.core.text import normalize_name
from bidsdl.errors import BidsdlError

ENTITIES = ("subject", "session", "task", "run")
RESERVED_NAMES = ("row", "recording", *ENTITIES, "label", "segment", "epoch", "onset", "split", "checksum")
_ALIASES = {"sub": "subject", "ses": "session", "acq": "acquisition", "participant_id": "subject"}


@dataclass(frozen=True)
class Column:
    """A column that can be used to filter or label epochs."""

    name: str
    """The unique name, which a store's index uses."""
    source: str
    """`entity`, `event` or `participant`."""
    key: str
    """The normalized name in the table that the column comes from."""
    has_levels: bool = False
    """Whether a sidecar lists `Levels` for the column, which makes it categorical."""


def entity_cells(recording: Recording) -> dict[str, str]:
    """Return the values of the entity columns for a recording."""
    return {**recording.entities, "recording": recording.name}


def entity_columns(recordings: Iterable[Recording]) -> list[Column]:
    """Return the standard entity columns, followed by any others that occur in the file names."""
    present = sorted({key for recording in recordings for key in recording.entities})
    return [Column(key, "entity", key) for key in dict.fromkeys(("recording", *ENTITIES, *present))]


def name_columns(entities: list[Column], tables: Iterable[Events], participants: Participants) -> list[Column]:
    """Return all columns. If a name is already taken, the column's source is added as a prefix."""
    spellings: dict[str, str] = {}
    with_levels = set()
    for events in tables:
        spellings |= {key: name for key, name in events.columns.items() if key not in spellings and key != "hed"}
        with_levels |= {key for key in events.columns if events.sidecar.get(key, {}).get("levels")}
    common = {key for key in COMMON_COLUMNS if key in participants.columns}
    taken = {*RESERVED_NAMES, *(column.name for column in entities), *common}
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


def lookup_column(columns: list[Column], name: str) -> Column | None:
    """Look a column up by its exact name, then in any letter case, then by its name in its table, then by an alias."""
    normalized = normalize_name(name)
    predicates = (
        lambda column: column.name == name.strip(),
        lambda column: normalize_name(column.name) == normalized,
        lambda column: column.key == normalized,
        lambda column: column.name == _ALIASES.get(normalized),
    )
    return next((column for predicate in predicates for column in columns if predicate(column)), None)


def find_column(columns: list[Column], name: str, context: str) -> Column:
    """Look a column up, and raise an error that starts with `context` (the option at fault) if there is none."""
    column = lookup_column(columns, name)
    if column is None:
        names = [column.name for column in columns]
        raise BidsdlError(f'{context}: there is no column "{name}". {suggest_choices(name, names)}')
    return column
