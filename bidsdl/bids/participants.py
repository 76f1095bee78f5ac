"""Reads participants.tsv, and standardizes the names and values of its sex, age and handedness columns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bidsdl.bids.dataset import Dataset
from bidsdl.bids.tables import Row, read_table
from bidsdl.core import cells
from bidsdl.core.formatting import join_truncated
from bidsdl.core.text import get_entry, normalize_name, read_json
from bidsdl.errors import BidsdlError, warn

_SOURCE_COLUMNS = {
    "sex": ("sex", "gender"),
    "age": ("age", "age_years"),
    "handedness": ("handedness", "hand", "ehq_total"),
}
"""For each standard column, the columns that it can be read from, in order of preference."""
_SPELLINGS: dict[str, dict[str, tuple[str, ...]]] = {
    "sex": {"F": ("f", "female", "woman", "girl"), "M": ("m", "male", "man", "boy")},
    "handedness": {
        "L": ("l", "left", "lh"),
        "R": ("r", "right", "rh"),
        "A": ("a", "ambidextrous", "ambi", "both", "mixed"),
    },
}
_MAX_AMBIDEXTROUS_SCORE = 40
"""Edinburgh handedness scores from -40 to 40 count as ambidextrous."""
COMMON_COLUMNS = tuple(_SOURCE_COLUMNS)


@dataclass(frozen=True)
class Participants:
    """The content of participants.tsv."""

    columns: dict[str, str]
    """The name under which each column is shown, by its key in the rows."""
    rows: dict[str, Row]
    """The row of each subject, by the label without `sub-`."""
    categorical: frozenset[str]
    """The columns that have `Levels` in participants.json."""


def read_participants(dataset: Dataset) -> Participants:
    """Read a dataset's participants.tsv. The result is empty if there is no such file."""
    path = dataset.root / "participants.tsv"
    if not (path.exists() or path.is_symlink()):
        return Participants({}, {}, frozenset())
    notes: list[str] = []
    table = read_table(path, ["participant_id"], notes)
    for note in notes:
        warn(f"{note}.")
    sidecar_path = path.with_suffix(".json")
    sidecar = read_json(sidecar_path) if sidecar_path.exists() else {}
    levels = {key: get_entry(get_entry(sidecar, key), "Levels") for key in table.columns}
    subjects = {recording.entities["subject"] for recording in dataset.recordings}
    rows = rows_by_subject(path, table.rows, "participant_id", subjects)
    if missing := sorted(subjects - set(rows)):
        warn(f"{path} does not list {join_truncated(f'sub-{name}' for name in missing)}. Their columns stay empty.")

    columns = {key: name for key, name in table.columns.items() if key != "participant_id"}
    categorical = {key for key in columns if levels[key]}
    for name, sources in _SOURCE_COLUMNS.items():
        source = next((key for key in sources if any(key in row for row in rows.values())), None)
        if source is None:
            continue
        originals = {subject: row.get(source) for subject, row in rows.items()}
        values = {subject: _standardize(name, source, cell, levels[source]) for subject, cell in originals.items()}
        if name != "age" and not any(values.values()):
            continue  # Codes that the sidecar does not explain are left unchanged.
        unreadable = {cell for subject, cell in originals.items() if not (values[subject] or cells.is_blank(cell))}
        if unreadable:
            examples = join_truncated(sorted(map(str, unreadable)), 4)
            warn(f"{path}: {examples} in {columns[source]} cannot be read as {name}, so {name} is n/a in those rows.")
        if source == name and (values != originals or columns[name] != name):
            # Keep the original column too. It is shown under its own name, unless the standard column takes that.
            original_key = f"participant_{name}"
            columns[original_key] = original_key if columns[name] == name else columns[name]
            if name in categorical:
                categorical.add(original_key)
            for row in rows.values():
                if name in row:
                    row[original_key] = row[name]
        columns[name] = name
        categorical.discard(name)
        for subject, value in values.items():
            rows[subject].pop(name, None)
            if value:
                rows[subject][name] = value
    return Participants(columns, rows, frozenset(categorical))


def rows_by_subject(path: Path, rows: list[Row], column: str, subjects: set[str]) -> dict[str, Row]:
    """Index rows by the subject label in `column`.

    A label matches one of `subjects` with or without `sub-`. Letter case and leading zeros are ignored too, unless
    that makes the match ambiguous.
    """
    subjects_by_key: dict[str, list[str]] = {}
    for subject in subjects:
        subjects_by_key.setdefault(_subject_key(subject), []).append(subject)
    indexed: dict[str, Row] = {}
    for row in rows:
        label = row.get(column, "")
        subject = label[len("sub-") :] if normalize_name(label).startswith("sub-") else label
        similar = subjects_by_key.get(_subject_key(subject), [])
        if subject not in subjects and len(similar) == 1:
            subject = similar[0]
        content = {key: cell for key, cell in row.items() if key != column}
        earlier = indexed.get(subject, content)
        if differing := [key for key in content | earlier if content.get(key) != earlier.get(key)]:
            raise BidsdlError(
                f"{path} lists {label} twice, with different {join_truncated(differing)}. "
                "Keep one row for each subject."
            )
        if label:
            indexed[subject] = content
    return indexed


def _subject_key(subject: str) -> str:
    return normalize_name(subject).lstrip("0")


def _standardize(name: str, source: str, cell: str | None, levels: Any) -> str | None:
    """Convert a cell of the column `source` to a value of the standard column `name`, or to None if that fails."""
    if cell is None:
        return None
    number = cells.number(cell)
    if name == "age":
        return None if number is None else cell
    if source == "ehq_total" and number is not None:
        if abs(number) <= _MAX_AMBIDEXTROUS_SCORE:
            return "A"
        return "L" if number < 0 else "R"
    level = cells.level(levels, cell) if isinstance(levels, dict) else None
    description = get_entry(level, "Description") or level
    for text in (description, cell):
        word = normalize_name(str(text)).replace("-", " ").removesuffix(" handed")
        for letter, spellings in _SPELLINGS[name].items():
            if word in spellings:
                return letter
    return None
