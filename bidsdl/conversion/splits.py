"""Assigns subjects, sessions or runs to the training, validation and test splits."""

import hashlib
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bidsdl.bids.dataset import Dataset, Recording
from bidsdl.bids.participants import Participants, read_participants, rows_by_subject
from bidsdl.bids.tables import read_table
from bidsdl.core.formatting import join_truncated
from bidsdl.core.hints import option
from bidsdl.core.text import normalize_name
from bidsdl.errors import BidsdlError, suppress_messages
from bidsdl.fs.location import Location
from bidsdl.planning.plan import Plan
from bidsdl.store.manifest import SPLITS, Splits, read_manifest

SPLIT_UNITS = ("subject", "session", "run")
_SPLIT_ALIASES = {"training": "train", "valid": "val", "validation": "val", "dev": "val", "testing": "test"}
_GROUP_WEIGHT = 0.9
"""Weight of the balance within a group, relative to the overall balance, when a new unit is assigned."""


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
        if self.given is None:
            if previous and (previous.by, previous.seed) == (self.by, self.seed):
                return extend_splits(previous, self.dataset, participants)
            return draw_splits(self.dataset, participants, self.by, self.seed)
        path = Path(self.given).expanduser()
        if "://" in str(self.given) or path.is_dir():
            return extend_splits(self._from_store(self.given, previous), self.dataset, participants)
        return self._from_table(path, plan)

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


def _shuffled_groups(dataset: Dataset, participants: Participants, by: str, seed: int) -> list[list[str]]:
    """Return the shuffled units of each stratum: the subjects of each sex, or the sessions or runs of each subject."""
    groups: dict[str | None, set[str]] = defaultdict(set)
    for recording in dataset.recordings:
        subject = recording.entities["subject"]
        group = participants.rows.get(subject, {}).get("sex") if by == "subject" else subject
        groups[group].add(split_unit(recording, by))
    return [sorted(units, key=lambda unit: _shuffle_key(unit, seed)) for units in groups.values()]


def draw_splits(dataset: Dataset, participants: Participants, by: str, seed: int) -> Splits:
    """Assign every unit of the dataset to a split, regardless of what is selected."""
    groups = _shuffled_groups(dataset, participants, by, seed)
    if by == "subject":
        # Interleave the sexes evenly in one list, so that every slice of the list has about the same proportions.
        positions = {unit: (i + 0.5) / len(units) for units in groups for i, unit in enumerate(units)}
        groups = [sorted(positions, key=lambda unit: (positions[unit], _shuffle_key(unit, seed)))]
    assigned: dict[str, str] = {}
    for units in groups:
        assigned.update(zip(units, _split_names(len(units)), strict=True))
    return Splits.model_validate({"by": by, "seed": seed, "assigned": dict(sorted(assigned.items()))})


def extend_splits(splits: Splits, dataset: Dataset, participants: Participants) -> Splits:
    """Assign each new unit to the split that is furthest below its share. Existing assignments never change.

    The shares of subjects are counted over the whole dataset and, with a little less weight, within the subject's sex.
    The shares of sessions and runs are counted within their subject.
    """
    assigned = dict(splits.assigned)
    groups = _shuffled_groups(dataset, participants, splits.by, splits.seed)
    overall_counts = Counter(assigned[unit] for units in groups for unit in units if unit in assigned)
    for units in groups:
        group_counts = Counter(assigned[unit] for unit in units if unit in assigned)
        for unit in units:
            if unit in assigned:
                continue
            group_deficit = _deficits(group_counts)
            deficit = _deficits(overall_counts) if splits.by == "subject" else group_deficit
            split = max(SPLITS, key=lambda name: deficit[name] + _GROUP_WEIGHT * group_deficit[name])
            assigned[unit] = split
            group_counts[split] += 1
            overall_counts[split] += 1
    return splits.model_copy(update={"assigned": dict(sorted(assigned.items()))})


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
    # rows_by_subject() strips "sub-", which is part of a recording's name and has to be put back.
    known = {split_unit(recording, by).removeprefix("sub-") for recording in dataset.recordings}
    prefix = "sub-" if by == "run" else ""
    assigned = {prefix + unit: row["split"] for unit, row in rows_by_subject(path, rows, column, known).items()}
    return Splits.model_validate({"by": by, "seed": 0, "assigned": assigned})
