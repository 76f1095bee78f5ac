"""Reads participants.tsv and the other tables that describe recordings: sessions.tsv, scans.tsv and phenotype/."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from bidsdl.bids.dataset import Dataset, Recording
from bidsdl.bids.tables.recording_tables import (
    PARTICIPANT,
    DescribedTable,
    RecordingTable,
    add_rows,
    group_rows,
    prepare_columns,
    read_described,
    warn_about_problems,
)
from bidsdl.bids.tables.table import Row, Table
from bidsdl.core.formatting import join_truncated
from bidsdl.core.text import normalize_name
from bidsdl.errors import BidsdlError, notify, warn

_SUBJECT_COLUMNS = ("participant_id", "participant", "subject_id", "subject")
_SESSION_COLUMNS = ("session_id", "session", "ses")
"""The names of the column that identifies a session, in order of preference."""


def read_participants(dataset: Dataset) -> RecordingTable:
    """Read participants.tsv. The result is empty if there is no such file, or if it cannot be read."""
    path = dataset.root / "participants.tsv"
    if not os.path.lexists(path):
        return RecordingTable(PARTICIPANT)
    table = _read_subject_table(PARTICIPANT, path, dataset.whole.recordings)
    listed = table.rows.keys() | table.unreadable.keys()
    if missing := sorted({each.entities["subject"] for each in dataset.recordings if each.name not in listed}):
        warn(f"{path} does not list {join_truncated(f'sub-{name}' for name in missing)}. Their columns stay empty.")
    return table


def read_further_tables(dataset: Dataset, recordings: list[Recording]) -> list[RecordingTable]:
    """Read the sessions.tsv and scans.tsv of some recordings, and the tables in phenotype/."""
    tables = [
        _read_inherited_table("session", _SESSION_COLUMNS, dataset, recordings),
        _read_inherited_table("scan", ("filename",), dataset, recordings),
    ]
    folder, mirror = dataset.root / "phenotype", dataset.mirror
    listed = [path for path in mirror.files if path.parent == folder] if mirror else folder.glob("[!.]*")
    paths = sorted(path for path in listed if path.suffix.lower() in (".tsv", ".json"))
    for error in mirror.fetch(paths).values() if mirror else ():
        warn(error)
    phenotype = [path for path in paths if path.suffix.lower() == ".tsv"]
    return tables + [_read_subject_table(path.stem, path, dataset.whole.recordings) for path in phenotype]


def _first_column(table: Table, names: Sequence[str]) -> str:
    return next((name for name in names if name in table.columns), "")


def _by_subject(recordings: Iterable[Recording]) -> dict[str, list[Recording]]:
    grouped = defaultdict(list)
    for recording in recordings:
        grouped[recording.entities["subject"]].append(recording)
    return grouped


def _sessions(recordings: Iterable[Recording]) -> set[str]:
    return {recording.entities["session"] for recording in recordings if "session" in recording.entities}


def _read_subject_table(name: str, path: Path, recordings: list[Recording]) -> RecordingTable:
    """Read a table that has a row for each subject, or for each session of each subject."""
    notes: list[str] = []
    sidecar = path.with_suffix(".json")
    try:
        file = read_described(path, [sidecar] if os.path.lexists(sidecar) else [], _SUBJECT_COLUMNS, notes)
    except BidsdlError as error:
        table = RecordingTable(name, unreadable=dict.fromkeys((each.name for each in recordings), str(error)))
    else:
        table = _join_by_subject(name, file, recordings)
    warn_about_problems(table, notes)
    return table


def _join_by_subject(name: str, file: DescribedTable, recordings: list[Recording]) -> RecordingTable:
    subjects, path = _by_subject(recordings), file.table.path
    identifier, session = _first_column(file.table, _SUBJECT_COLUMNS), _first_column(file.table, _SESSION_COLUMNS)
    groups = group_rows(file.table.rows, identifier, subjects, "sub-")
    if subjects.keys().isdisjoint(groups) and (labels := _match_by_number(subjects, groups)):
        subject, label = min(labels.items())
        notify(f"{path} names no subject as its folder does. They were matched by number, as {label} to sub-{subject}.")
        groups = {subject: groups[label] for subject, label in labels.items()}
    has_several_sessions = any(len({row.get(session) for row in rows}) > 1 for rows in groups.values())
    # One row for each subject describes all sessions, unless it is a measurement that names the session it is from.
    known = _sessions(recordings)
    is_measured_once = name != PARTICIPANT and not known.isdisjoint(group_rows(file.table.rows, session, known, "ses-"))
    by_session = has_several_sessions or is_measured_once
    table = RecordingTable(name, prepare_columns(name, [file], [identifier, session if by_session else ""]))
    varying = {key for key in table.columns for rows in groups.values() if len({row.get(key) for row in rows}) > 1}

    for subject in subjects.keys() & groups.keys():
        rows = groups[subject]
        by_label = group_rows(rows, session, _sessions(subjects[subject]), "ses-") if by_session else {}
        for recording in subjects[subject]:
            own = rows
            if by_label and "session" in recording.entities:
                own = by_label.get(recording.entities["session"], []) + [row for row in rows if session not in row]
                if not own and name == PARTICIPANT:
                    own = [{key: cell for key, cell in rows[0].items() if key not in varying}]
            add_rows(table, recording.name, own, f"{path} lists sub-{subject}")
    return table


def _match_by_number(subjects: Iterable[str], labels: Iterable[str]) -> dict[str, str]:
    """Return the label of every subject, if both are numbers, and only one side has a prefix, always the same."""

    def parse(texts: Iterable[str]) -> tuple[set[str], dict[str, str]]:
        parts = {text: re.fullmatch(r"([^0-9]*)0*([0-9]+)", text) for text in texts}
        by_number = {match[2]: text for text, match in parts.items() if match}
        return {match[1] for match in parts.values() if match}, by_number if len(by_number) == len(parts) else {}

    (own_prefixes, own), (prefixes, listed) = parse(subjects), parse(labels)
    if len(own_prefixes) == len(prefixes) == 1 and "" in own_prefixes | prefixes and own.keys() <= listed.keys():
        return {subject: listed[number] for number, subject in own.items()}
    return {}


def _read_inherited_table(
    name: str, identifiers: Sequence[str], dataset: Dataset, recordings: list[Recording]
) -> RecordingTable:
    """Read the sessions.tsv or scans.tsv files that recordings inherit, each of them once."""
    users: dict[Path, list[Recording]] = defaultdict(list)
    for recording in recordings:
        if path := recording.nearest(f"{name}s.tsv"):
            users[path].append(recording)
    sidecars = {path: each[0].sidecars.get(f"{name}s.json", ()) for path, each in users.items()}
    needed = [*users, *(path for paths in sidecars.values() for path in paths)]
    errors = dataset.mirror.fetch(needed) if dataset.mirror else {}

    notes: list[str] = []
    files = []
    for path in [path for path in users if path not in errors]:
        try:
            files.append(read_described(path, sidecars[path], identifiers, notes))
        except BidsdlError as error:
            errors[path] = str(error)
    unreadable = {recording.name: errors[path] for path in users if path in errors for recording in users[path]}
    used = {_first_column(file.table, identifiers) for file in files}
    table = RecordingTable(name, prepare_columns(name, files, [*used, "participant_id"]), unreadable=unreadable)
    join = _join_scans if name == "scan" else _join_sessions
    for file in files:
        join(table, file.table, users[file.table.path])
    warn_about_problems(table, notes)
    return table


def _join_sessions(table: RecordingTable, file: Table, recordings: list[Recording]) -> None:
    subjects = _by_subject(recordings)
    # A sessions.tsv at the top of the dataset covers several subjects.
    groups = group_rows(file.rows, "participant_id", subjects, "sub-")
    for subject, own in subjects.items():
        rows = groups.get(subject, []) if groups else file.rows
        by_label = group_rows(rows, _first_column(file, _SESSION_COLUMNS), _sessions(own), "ses-")
        for recording in own:
            label = recording.entities.get("session")
            add_rows(table, recording.name, by_label.get(label, []) if label else rows, f"{file.path} lists a session")


def _join_scans(table: RecordingTable, file: Table, recordings: list[Recording]) -> None:
    """Match rows by the name of the file, whatever its extension. Their folder decides between equal names."""
    by_stem: dict[str, list[tuple[str, Row]]] = defaultdict(list)
    for row in file.rows:
        folder, _, name = normalize_name(row.get("filename", "")).replace("\\", "/").rpartition("/")
        by_stem[name.rpartition("_eeg")[0] if "_eeg" in name else name].append((folder.removeprefix("./"), row))
    for recording in recordings:
        candidates = by_stem.get(normalize_name(recording.stem), [])
        own_folder = normalize_name(recording.folder.as_posix())
        # A row with a session folder in its path is only about that session.
        rows = [row for folder, row in candidates if "/" not in folder or own_folder.endswith(f"/{folder}")]
        add_rows(table, recording.name, rows, f"{file.path} lists {recording.name}")
