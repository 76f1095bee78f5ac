"""Assigns subjects, sessions or runs to the training, validation and test splits."""

import hashlib
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bidsdl.bids.dataset import Dataset, Recording
from bidsdl.bids.tables.participants import read_participants
from bidsdl.bids.tables.recording_tables import RecordingTable, group_rows
from bidsdl.bids.tables.table import read_table
from bidsdl.conversion.subject_groups import find_group_column, group_subjects
from bidsdl.core.formatting import join_truncated
from bidsdl.core.hints import option
from bidsdl.core.text import normalize_name
from bidsdl.core.urls import as_path_or_url, protocol_of
from bidsdl.errors import BidsdlError, suppress_messages
from bidsdl.fs.location import Location
from bidsdl.planning.plan import Plan
from bidsdl.store.manifest import SPLITS, Splits, read_manifest

SPLIT_UNITS = ("subject", "session", "run")
_SPLIT_ALIASES = {"training": "train", "valid": "val", "validation": "val", "dev": "val", "testing": "test"}
_STRATUM_WEIGHT = 0.9
"""Weight of the balance within a stratum, relative to the overall balance, when a new unit is assigned."""


def split_unit(recording: Recording, by: str) -> str:
    """Return the name of the subject, session or run that decides the split of a recording."""
    subject = recording.entities["subject"]
    units = {"subject": subject, "session": f"{subject}/{recording.entities.get('session', '')}", "run": recording.name}
    return units[by]


@dataclass(frozen=True)
class SplitRequest:
    """The options of a conversion that decide its splits."""

    dataset: Dataset
    """The whole dataset, even if only some subjects are being converted."""
    by: str
    """One of `SPLIT_UNITS`, or a participant column that joins subjects into groups."""
    seed: int
    given: str | Path | None
    """A table, which must list everything that is selected, or a store, whose splits are extended to new units."""
    storage_options: dict[str, Any] | None

    def assign(self, plan: Plan, previous: Splits | None) -> Splits:
        """Return the splits. A store that grows keeps its `previous` splits, unless others are requested."""
        participants = plan.metadata.participants
        if plan.metadata.dataset is not self.dataset:
            with suppress_messages():
                participants = read_participants(self.dataset)
        by, column = (self.by, None) if self.by in SPLIT_UNITS else ("subject", str(self.by))
        is_table = False
        if self.given is None:
            splits = Splits.model_validate({"by": by, "seed": self.seed, "assigned": {}})
            if previous and (previous.by, previous.seed) == (by, self.seed):
                splits = previous
        elif protocol_of(given := as_path_or_url(self.given)) != "file" or Path(given).expanduser().is_dir():
            splits = self._from_store(given, previous)
        else:
            splits, is_table = self._from_table(Path(given).expanduser(), plan), True

        # A store that keeps groups together goes on doing so, even if the column is not named again.
        if column := column or splits.column or (previous.column if previous and splits.by == "subject" else None):
            splits = self._with_groups(splits, participants, column)
        if is_table:
            return splits
        return (extend_splits if splits.assigned else draw_splits)(splits, self.dataset, participants)

    def _with_groups(self, splits: Splits, participants: RecordingTable, name: str) -> Splits:
        """Return the splits with the groups of a column. It is an error if they already divide a group."""
        if splits.by != "subject":
            raise BidsdlError(
                f"{option('split_by', name)} keeps subjects whole, but {self.given} splits by {splits.by}. "
                "Leave out one of the two."
            )
        column = find_group_column(self.dataset, participants, name)
        groups = group_subjects(self.dataset, column)
        firsts: dict[str, str] = {}
        for subject in (subject for subject in groups if subject in splits.assigned):
            other = firsts.setdefault(groups[subject], subject)
            if splits.assigned[other] != splits.assigned[subject]:
                hint = f"Correct {self.given}" if self.given else f"Draw new splits with {option('overwrite', True)}"
                raise BidsdlError(
                    f"By their {column.name}, sub-{other} and sub-{subject} belong together, but they are already in "
                    f"{splits.assigned[other]} and {splits.assigned[subject]}. {hint}."
                )
        return splits.model_copy(update={"column": column.name, "groups": groups})

    def _from_store(self, url: str | Path, previous: Splits | None) -> Splits:
        """Return the splits of another store, together with the `previous` ones of the units that it lacks."""
        other = read_manifest(Location(url, self.storage_options)).splits
        if not any(split_unit(recording, other.by) in other.assigned for recording in self.dataset.recordings):
            raise BidsdlError(
                f"{option('splits')}: {url} shares no {other.by} with {self.dataset.root}. Use another store."
            )
        kept = previous.assigned if previous and previous.by == other.by else {}
        return other.model_copy(update={"assigned": kept | other.assigned})

    def _from_table(self, path: Path, plan: Plan) -> Splits:
        splits = _read_splits(path, self.dataset)
        selected = {split_unit(planned.recording, splits.by) for planned in plan.recordings}
        if missing := sorted(selected - splits.assigned.keys()):
            raise BidsdlError(
                f"{path} gives no split for {join_truncated(missing)}. "
                f"Add them to the table, or exclude them with {option('where')}."
            )
        return splits


def _shuffled_strata(splits: Splits, dataset: Dataset, participants: RecordingTable) -> list[list[str]]:
    """Return the shuffled units of each stratum: the subjects of each sex, or the sessions or runs of each subject.

    A group of subjects is one unit, under the name of its first subject.
    """
    found: dict[str, set[str | None]] = defaultdict(set)
    for recording in dataset.recordings:
        unit = split_unit(recording, splits.by)
        sex = participants.rows.get(recording.name, {}).get("sex")
        found[splits.groups.get(unit, unit)].add(sex if splits.by == "subject" else recording.entities["subject"])
    strata: dict[str | None, list[str]] = defaultdict(list)
    for unit, values in found.items():
        # The sex O is too rare to be spread over the splits by itself.
        known = values - {None, "O"} if splits.by == "subject" else values
        strata[known.pop() if len(known) == 1 else None].append(unit)
    return [sorted(units, key=lambda unit: _shuffle_key(unit, splits.seed)) for units in strata.values()]


def _with_assigned(splits: Splits, by_unit: dict[str, str]) -> Splits:
    """Return the splits with these assignments, in which the first subject of a group stands for all of it."""
    assigned = by_unit | {subject: by_unit[first] for subject, first in splits.groups.items()}
    return splits.model_copy(update={"assigned": dict(sorted(assigned.items()))})


def draw_splits(splits: Splits, dataset: Dataset, participants: RecordingTable) -> Splits:
    """Fill empty splits with every unit of the dataset, regardless of what is selected."""
    strata = _shuffled_strata(splits, dataset, participants)
    if splits.by == "subject":
        # Interleave the sexes evenly in one list, so that every slice of the list has about the same proportions.
        positions = {unit: (i + 0.5) / len(units) for units in strata for i, unit in enumerate(units)}
        strata = [sorted(positions, key=lambda unit: (positions[unit], _shuffle_key(unit, splits.seed)))]
    assigned: dict[str, str] = {}
    for units in strata:
        assigned.update(zip(units, _split_names(len(units)), strict=True))
    return _with_assigned(splits, assigned)


def extend_splits(splits: Splits, dataset: Dataset, participants: RecordingTable) -> Splits:
    """Assign each new unit to the split that is furthest below its share. Existing assignments never change.

    The shares of subjects are counted over the whole dataset and, with a little less weight, within the subject's sex.
    The shares of sessions and runs are counted within their subject. A new member of a group joins the group's split.
    """
    assigned = dict(splits.assigned)
    assigned |= {first: assigned[subject] for subject, first in splits.groups.items() if subject in assigned}
    strata = _shuffled_strata(splits, dataset, participants)
    overall_counts = Counter(assigned[unit] for units in strata for unit in units if unit in assigned)
    for units in strata:
        stratum_counts = Counter(assigned[unit] for unit in units if unit in assigned)
        for unit in units:
            if unit in assigned:
                continue
            stratum_deficit = _deficits(stratum_counts)
            deficit = _deficits(overall_counts) if splits.by == "subject" else stratum_deficit
            split = max(SPLITS, key=lambda name: deficit[name] + _STRATUM_WEIGHT * stratum_deficit[name])
            assigned[unit] = split
            stratum_counts[split] += 1
            overall_counts[split] += 1
    return _with_assigned(splits, assigned)


def _deficits(counts: Counter[str]) -> dict[str, int]:
    """Return how many units each split lacks, compared with its share of a total that is larger by one."""
    target = Counter(_split_names(counts.total() + 1))
    return {name: target[name] - counts[name] for name in SPLITS}


def _shuffle_key(unit: str, seed: int) -> bytes:
    """Return a sort key that shuffles units. Unlike a random generator, a hash is the same in every library version."""
    return hashlib.sha256(f"{seed}/{unit}".encode()).digest()


def _split_names(count: int) -> list[str]:
    """Return the split of each of `count` units: 60 % train, 30 % val and 10 % test, with none empty if possible."""
    if count <= len(SPLITS):
        return list(SPLITS[:count])
    n_val = (3 * count + 5) // 10
    n_test = max((count + 5) // 10, 1)
    return ["train"] * (count - n_val - n_test) + ["val"] * n_val + ["test"] * n_test


def _read_splits(path: Path, dataset: Dataset) -> Splits:
    """Read a table that assigns subjects or recordings to splits. Rows without a split are ignored."""
    table = read_table(path, ["split"])
    column = next((name for name in ("recording", "participant_id", "subject") if name in table.columns), None)
    if column is None:
        raise BidsdlError(
            f"{path} has no column that names subjects or recordings. Add a column participant_id or recording."
        )
    rows = []
    for line, row in zip(table.lines, table.rows, strict=True):
        spelling = normalize_name(row.get("split", ""))
        split = _SPLIT_ALIASES.get(spelling, spelling)
        if split and split not in SPLITS:
            raise BidsdlError(
                f'{path}, line {line}: the split "{row["split"]}" must be one of {join_truncated(SPLITS)}.'
            )
        if split and column in row:
            rows.append({column: row[column], "split": split})
    by = "run" if column == "recording" else "subject"
    # group_rows() strips "sub-", which is part of a recording's name and has to be put back.
    known = {split_unit(recording, by).removeprefix("sub-") for recording in dataset.recordings}
    prefix = "sub-" if by == "run" else ""
    assigned = {}
    for unit, (first, *others) in group_rows(rows, column, known, "sub-").items():
        if any(other["split"] != first["split"] for other in others):
            raise BidsdlError(f"{path} lists {first[column]} twice, with different splits. Keep one of those rows.")
        assigned[prefix + unit] = first["split"]
    return Splits.model_validate({"by": by, "seed": 0, "assigned": assigned})
