"""Gives a unique name to each column that describes an epoch: entities, event columns and participant columns.

A participant column comes from participants.tsv, sessions.tsv, scans.tsv or a table in phenotype/.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from bidsdl.bids.dataset import Recording
from bidsdl.bids.events.recording_events import Events
from bidsdl.bids.tables.demographics import STANDARD_COLUMNS
from bidsdl.bids.tables.recording_tables import PARTICIPANT, RecordingTable
from bidsdl.bids.tables.sidecars import Description, get_levels, lists_codes
from bidsdl.core.formatting import suggest_choices
from bidsdl.core.text import normalize_name
from bidsdl.errors import BidsdlError

ENTITIES = ("subject", "session", "task", "run")
RESERVED_NAMES = ("row", "recording", *ENTITIES, "label", "segment", "epoch", "onset", "split", "checksum")
_ALIASES = {
    "sub": "subject",
    "ses": "session",
    "acq": "acquisition",
    "participant_id": "subject",
    "session_id": "session",
}


@dataclass(frozen=True)
class Column:
    """A column that can be used to filter or label epochs."""

    name: str
    """The unique name, which a store's index uses."""
    source: str
    """`entity`, `event` or `participant`."""
    key: str
    """The key in the rows of the table that the column comes from."""
    description: Description = field(default_factory=dict, compare=False, repr=False)
    """What the table's sidecar says about the column."""
    table: RecordingTable | None = field(default=None, compare=False, repr=False)
    """The table that a participant column comes from."""

    @property
    def levels(self) -> dict[str, Any]:
        """The meaning of each value, as the sidecar's `Levels` give it."""
        return get_levels(self.description)

    @property
    def has_levels(self) -> bool:
        """Whether the sidecar lists the column's values, which makes it categorical."""
        return lists_codes(self.description)

    @property
    def is_optional(self) -> bool:
        """Whether the column is shown and stored only on request: it holds dates, or repeats a standard column."""
        return self.table is not None and self.table.columns[self.key].is_optional

    def cell(self, recording: Recording) -> str | None:
        """Return the value of an entity or a participant column for a recording, or None if it is missing."""
        if self.table is not None:
            return self.table.rows.get(recording.name, {}).get(self.key)
        return recording.name if self.key == "recording" else recording.entities.get(self.key)

    def problem(self, recording: Recording) -> str | None:
        """Return the fault in a table that leaves a participant column unknown for a recording, or None."""
        return self.table.problem(self.key, recording.name) if self.table else None


def entity_cells(recording: Recording) -> dict[str, str]:
    """Return the values of the entity columns for a recording."""
    return {**recording.entities, "recording": recording.name}


def entity_columns(recordings: Iterable[Recording]) -> list[Column]:
    """Return the standard entity columns, followed by any others that occur in the file names."""
    present = sorted({key for recording in recordings for key in recording.entities})
    return [Column(key, "entity", key) for key in dict.fromkeys(("recording", *ENTITIES, *present))]


def name_columns(entities: list[Column], tables: Iterable[Events], participants: RecordingTable) -> list[Column]:
    """Return the columns of the entities, the events and participants.tsv. A name that is taken gets a prefix."""
    spellings: dict[str, str] = {}
    descriptions: dict[str, Description] = {}
    for events in tables:
        for key, name in events.columns.items():
            spellings.setdefault(key, name)
            if key in events.sidecar and not descriptions.get(key, {}).get("levels"):
                descriptions[key] = events.sidecar[key]
    spellings.pop("hed", None)
    standard = {key for key in STANDARD_COLUMNS if key in participants.columns}
    taken = {*RESERVED_NAMES, *(column.name for column in entities), *standard}

    def claim(name: str, prefix: str) -> str:
        while name in taken:
            name = f"{prefix}_{name}"
        taken.add(name)
        return name

    columns = list(entities)
    columns += [
        Column(claim(name, "event"), "event", key, descriptions.get(key, {})) for key, name in spellings.items()
    ]
    for key, column in participants.columns.items():
        name = key if key in standard else claim(column.name, PARTICIPANT)
        columns.append(Column(name, "participant", key, column.description, participants))
    return columns


def name_further_columns(columns: list[Column], tables: list[RecordingTable]) -> list[Column]:
    """Return the columns of sessions.tsv, scans.tsv and phenotype/, which never take a name from `columns`.

    A name that is taken in any letter case, or that several of these tables have, gets its table's name as a prefix.
    """
    earlier = {*RESERVED_NAMES, *_ALIASES, *(normalize_name(column.name) for column in columns)}
    counts = Counter(
        name for table in tables for name in {normalize_name(each.name) for each in table.columns.values()}
    )
    further: dict[str, Column] = {}
    for table in tables:
        for key, column in table.columns.items():
            name = column.name if counts[normalize_name(column.name)] == 1 else f"{table.name}_{column.name}"
            while normalize_name(name) in earlier or name in further:
                name = f"{table.name}_{name}"
            further[name] = Column(name, "participant", key, column.description, table)
    return list(further.values())


def lookup_column(columns: list[Column], name: str) -> Column | None:
    """Look a column up by its exact name, in any case, by its name in its table, by an alias, or with a prefix."""
    normalized = normalize_name(name)
    predicates = (
        lambda column: column.name == name.strip(),
        lambda column: normalize_name(column.name) == normalized,
        lambda column: column.key == normalized and (column.table is None or column.table.name == PARTICIPANT),
        lambda column: column.name == _ALIASES.get(normalized),
        lambda column: column.table and normalize_name(f"{column.table.name}_{column.key}") == normalized,
    )
    return next((column for predicate in predicates for column in columns if predicate(column)), None)


def find_column(columns: list[Column], name: str, context: str, tables: Iterable[RecordingTable] = ()) -> Column:
    """Look a column up, and raise an error that starts with `context` (the option at fault) if there is none.

    If one of `tables` could not be read, the column may be in it, and the error says so.
    """
    column = lookup_column(columns, name)
    if column is not None:
        return column
    if problem := next((message for table in tables for message in table.unreadable.values()), None):
        raise BidsdlError(f'{context}: there is no column "{name}" in the tables that can be read. {problem}')
    prefixed = [column.name for column in columns if column.table and column.key == normalize_name(name)]
    if prefixed:
        raise BidsdlError(f'{context}: "{name}" is in more than one table. Write {" or ".join(prefixed)}.')
    names = [column.name for column in columns if not column.is_optional]
    raise BidsdlError(f'{context}: there is no column "{name}". {suggest_choices(name, names)}')
