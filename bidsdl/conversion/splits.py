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
from bidsdl.core.text import normalize_name
from bidsdl.errors import BidsdlError, suppress_messages
from bidsdl.fs.location import Location
from bidsdl.planning.plan import Plan
from bidsdl.store.manifest import SPLITS, Splits, read_manifest

UNITS = ("subject", "session", "run")
_SPLIT_ALIASES = {"training": "train", "valid": "val", "validation": "val", "dev": "val", "testing": "test"}


def split_unit(recording: Recording, by: str) -> str:
    subject = recording.entities["subject"]
    units = {"subject": subject, "session": f"{subject}/{recording.entities.get('session', '')}", "run": recording.name}
    return units[by]


@dataclass(frozen=True)
class SplitRequest:
    """How the splits are to be made."""

    dataset: Dataset
    """All of it, whatever part is being converted."""
    by: str
    seed: int
    given: str | Path | None
    """A table, which must cover what is selected, or a store, whose gaps are filled."""
    storage_options: dict[str, Any] | None

    def assign(self, plan: Plan, earlier: Splits | None) -> Splits:
        """Return the splits. Unless others are asked for, a store that grows keeps its `earlier` ones."""
        dataset, participants = self.dataset, plan.metadata.participants
        if plan.metadata.dataset is not dataset:
            with suppress_messages():
                participants = read_participants(dataset)
        if self.given is None:
            if earlier and (earlier.by, earlier.seed) == (self.by, self.seed):
                return extend_splits(earlier, dataset, participants)
            return draw_splits(dataset, participants, self.by, self.seed)
        path = Path(self.given).expanduser()
        if "://" in str(self.given) or path.is_dir():
            other = read_manifest(Location(self.given, self.storage_options)).splits
            if not any(split_unit(recording, other.by) in other.assigned for recording in dataset.recordings):
                raise BidsdlError(
                    f"--splits: {self.given} shares no {other.by} with {dataset.root}. Name another store."
                )
            kept = earlier.assigned if earlier and earlier.by == other.by else {}
            return extend_splits(other.model_copy(update={"assigned": kept | other.assigned}), dataset, participants)
        splits = _read_splits(path, dataset)
        if missing := sorted(
            {split_unit(each.recording, splits.by) for each in plan.recordings} - splits.assigned.keys()
        ):
            raise BidsdlError(
                f"{path} gives no split for {join_truncated(missing)}. Add them, or leave them out with --where."
            )
        return splits


def _shuffled_groups(dataset: Dataset, participants: Participants, by: str, seed: int) -> list[list[str]]:
    """Return, each shuffled, the groups that are to be split evenly: the sexes, or each subject's sessions or runs."""
    groups: dict[str | None, set[str]] = defaultdict(set)
    for recording in dataset.recordings:
        subject = recording.entities["subject"]
        group = participants.rows.get(subject, {}).get("sex") if by == "subject" else subject
        groups[group].add(split_unit(recording, by))
    return [sorted(units, key=lambda unit: _shuffle_key(unit, seed)) for units in groups.values()]


def draw_splits(dataset: Dataset, participants: Participants, by: str, seed: int) -> Splits:
    """Split all of a dataset, whatever is selected."""
    shuffled = _shuffled_groups(dataset, participants, by, seed)
    if by == "subject":
        # Each sex is spread evenly along the line, so that every part of the line has its share.
        places = {unit: (i + 0.5) / len(units) for units in shuffled for i, unit in enumerate(units)}
        shuffled = [sorted(places, key=lambda unit: (places[unit], _shuffle_key(unit, seed)))]
    assigned = {unit: split for units in shuffled for unit, split in zip(units, _split_names(len(units)), strict=True)}
    return Splits.model_validate({"by": by, "seed": seed, "assigned": dict(sorted(assigned.items()))})


def extend_splits(splits: Splits, dataset: Dataset, participants: Participants) -> Splits:
    """Put each newcomer into the split that lacks most: overall and, counting a little less, in its own group."""
    assigned = dict(splits.assigned)
    groups = _shuffled_groups(dataset, participants, splits.by, splits.seed)
    overall = Counter(assigned[unit] for units in groups for unit in units if unit in assigned)
    for units in groups:
        own = Counter(assigned[unit] for unit in units if unit in assigned)
        scope = overall if splits.by == "subject" else own
        for unit in [unit for unit in units if unit not in assigned]:
            due, fair = (Counter(_split_names(counts.total() + 1)) for counts in (scope, own))
            assigned[unit] = max(SPLITS, key=lambda name: due[name] - scope[name] + 0.9 * (fair[name] - own[name]))
            own[assigned[unit]] += 1
            overall[assigned[unit]] += 1
    return splits.model_copy(update={"assigned": dict(sorted(assigned.items()))})


def _shuffle_key(unit: str, seed: int) -> bytes:
    """A hash, not a generator, so that no library's version can change a split."""
    return hashlib.sha256(f"{seed}/{unit}".encode()).digest()


def _split_names(count: int) -> list[str]:
    if count <= len(SPLITS):
        return list(SPLITS[:count])
    val, test = (3 * count + 5) // 10, max((count + 5) // 10, 1)
    return ["train"] * (count - val - test) + ["val"] * val + ["test"] * test


def _read_splits(path: Path, dataset: Dataset) -> Splits:
    table = read_table(path, ["split"])
    column = next((name for name in ("recording", "participant_id", "subject") if name in table.columns), None)
    if column is None:
        raise BidsdlError(f"{path} must say who is in each split. Add a column participant_id, or recording.")
    rows = []
    for line, row in zip(table.lines, table.rows, strict=True):
        split = _SPLIT_ALIASES.get(normalize_name(row.get("split", "")), normalize_name(row.get("split", "")))
        if split and split not in SPLITS:
            raise BidsdlError(
                f'{path}, line {line}: the split "{row["split"]}" must be one of {join_truncated(SPLITS)}.'
            )
        if split and column in row:
            rows.append({column: row[column], "split": split})
    by = "run" if column == "recording" else "subject"
    known = {split_unit(recording, by).removeprefix("sub-") for recording in dataset.recordings}
    prefix = "sub-" if by == "run" else ""
    assigned = {prefix + unit: row["split"] for unit, row in rows_by_subject(path, rows, column, known).items()}
    return Splits.model_validate({"by": by, "seed": 0, "assigned": assigned})
