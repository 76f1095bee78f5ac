"""The participants table, with sex, age and handedness in one spelling."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bidsdl.bids.dataset import Dataset
from bidsdl.bids.tables import Row, read_table
from bidsdl.core import cells
from bidsdl.core.formatting import join_truncated
from bidsdl.core.text import get_entry, normalize_name, read_json
from bidsdl.errors import BidsdlError, warn

_SOURCES = {
    "sex": ("sex", "gender"),
    "age": ("age", "age_years"),
    "handedness": ("handedness", "hand", "ehq_total"),
}
_WORDS: dict[str, dict[str, tuple[str, ...]]] = {
    "sex": {"F": ("f", "female", "woman", "girl"), "M": ("m", "male", "man", "boy")},
    "handedness": {
        "L": ("l", "left", "lh"),
        "R": ("r", "right", "rh"),
        "A": ("a", "ambidextrous", "ambi", "both", "mixed"),
    },
}
_EDINBURGH_LIMIT = 40
COMMON_COLUMNS = tuple(_SOURCES)


@dataclass(frozen=True)
class Participants:
    columns: dict[str, str]
    """Each column's spelling, by its key in the rows."""
    rows: dict[str, Row]
    """Each subject's cells."""
    categorical: frozenset[str]
    """The columns that have `Levels`."""


def read_participants(dataset: Dataset) -> Participants:
    path = dataset.root / "participants.tsv"
    if not (path.exists() or path.is_symlink()):
        return Participants({}, {}, frozenset())
    notes: list[str] = []
    table = read_table(path, ["participant_id"], notes)
    for note in notes:
        warn(f"{note}.")
    sidecar = read_json(path.with_suffix(".json")) if path.with_suffix(".json").exists() else {}
    levels = {key: get_entry(get_entry(sidecar, key), "Levels") for key in table.columns}
    subjects = {recording.entities["subject"] for recording in dataset.recordings}
    rows = rows_by_subject(path, table.rows, "participant_id", subjects)
    if missing := sorted(subjects - set(rows)):
        warn(f"{path} does not list {join_truncated(f'sub-{name}' for name in missing)}. Their columns stay empty.")

    columns = {key: name for key, name in table.columns.items() if key != "participant_id"}
    categorical = {key for key in columns if levels[key]}
    for name, sources in _SOURCES.items():
        source = next((key for key in sources if any(key in row for row in rows.values())), None)
        if source is None:
            continue
        values = {subject: _respell(name, source, row.get(source), levels[source]) for subject, row in rows.items()}
        if name != "age" and not any(values.values()):
            continue  # Codes without a key are kept as they are, not guessed at.
        odd = {row[source] for subject, row in rows.items() if not (values[subject] or cells.is_blank(row.get(source)))}
        if odd:
            warn(
                f"{path}: {join_truncated(sorted(odd), 4)} in {columns[source]} cannot be read as {name}, which is n/a there."
            )
        respelt = any(values[subject] != row.get(source) for subject, row in rows.items())
        if source == name and (respelt or columns[name] != name):
            # The dataset's own column stays beside ours, under its own spelling where that is free.
            kept = f"participant_{name}"
            columns[kept] = kept if columns[name] == name else columns[name]
            categorical |= {kept} if name in categorical else set()
            for row in rows.values():
                row.update({kept: row[name]} if name in row else {})
        columns[name] = name
        categorical.discard(name)
        for subject, value in values.items():
            rows[subject].pop(name, None)
            rows[subject].update({name: value} if value else {})
    return Participants(columns, rows, frozenset(categorical))


def rows_by_subject(path: Path, rows: list[Row], column: str, subjects: set[str]) -> dict[str, Row]:
    """Key a table's rows by the subjects that they name, with or without `sub-`, in any case, padded or not."""
    loose: dict[str, list[str]] = {}
    for subject in subjects:
        loose.setdefault(normalize_name(subject).lstrip("0"), []).append(subject)
    found: dict[str, Row] = {}
    for row in rows:
        written = row.get(column, "")
        subject = written[4:] if normalize_name(written).startswith("sub-") else written
        alike = loose.get(normalize_name(subject).lstrip("0"), [])
        subject = alike[0] if subject not in subjects and len(alike) == 1 else subject
        content = {key: cell for key, cell in row.items() if key != column}
        if subject in found:
            differing = [key for key in content | found[subject] if content.get(key) != found[subject].get(key)]
            if differing:
                raise BidsdlError(
                    f"{path} lists {written} twice, with different {join_truncated(differing)}. Keep one row for each subject."
                )
        if written:
            found[subject] = content
    return found


def _respell(name: str, source: str, cell: str | None, levels: Any) -> str | None:
    if cell is None:
        return None
    value = cells.number(cell)
    if name == "age":
        return None if value is None else cell
    if source == "ehq_total" and value is not None:
        return "L" if value < -_EDINBURGH_LIMIT else "R" if value > _EDINBURGH_LIMIT else "A"
    meaning = cells.level(levels, cell) if isinstance(levels, dict) else None
    for text in (get_entry(meaning, "Description") or meaning, cell):
        word = normalize_name(str(text)).replace("-", " ").removesuffix(" handed")
        for letter, words in _WORDS[name].items():
            if word in words:
                return letter
    return None
