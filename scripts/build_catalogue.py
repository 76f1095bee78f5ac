"""Builds the catalogue from clones of the GitHub repositories OpenNeuroDatasets/dsNNNNNN. It fetches nothing.

    python scripts/build_catalogue.py CLONES [dsNNNNNN ...] [--rebuild] [--all-subjects]

CLONES has one folder for each dataset, named by its accession number. The signal files need not be there.
The table is saved after each dataset. Those that it has are skipped, unless they are named or --rebuild is given.
"""

import argparse
import re
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Container
from dataclasses import replace
from pathlib import Path
from typing import Any

from bidsdl.bids.dataset import Dataset, Recording, open_dataset
from bidsdl.catalogue import table
from bidsdl.catalogue.tag_query import SCHEMAS
from bidsdl.core import hints
from bidsdl.core.text import get_entry
from bidsdl.errors import BidsdlError, suppress_messages
from bidsdl.hed.schema import Vocabulary
from bidsdl.planning.command_hint import suggest_conversion
from bidsdl.planning.label_columns import Evidence, rank_event_columns
from bidsdl.planning.overview import describe_dataset
from bidsdl.selection.criteria import Selection
from bidsdl.selection.metadata import DatasetMetadata, read_metadata

NOT_SCALP_EEG = {
    "ds004598": "It holds local field potentials of rats.",
    "ds005688": "It was recorded in mice.",
    "ds005692": "It was recorded over the spinal cord.",
    "ds004784": "It was recorded from a phantom head.",
}
"""The datasets whose descriptions say so, although their files look like those of scalp EEG."""

SAMPLE_SUBJECTS = 8
SAMPLE_BYTES = 100_000
"""Subjects are added to the sample until it has this many of them, or events tables of this size."""
FULL_CHECK_BYTES = 3_000_000
"""If a recording of the sample would fail, all subjects are read, provided that their events tables are no larger."""
MAX_TARGET_CLASSES = 40
MIN_SHARE_WITH_LENGTH = 0.9

Report = dict[str, Any]


def build_entry(root: Path, all_subjects: bool = False) -> table.Entry:
    """Return the facts about a clone, or the reason why the catalogue leaves it out."""
    if root.name in NOT_SCALP_EEG:
        return {"id": root.name, "left_out": NOT_SCALP_EEG[root.name]}
    try:
        with suppress_messages(), hints.command_line():
            return _gather_facts(root.name, open_dataset(root), all_subjects)
    except BidsdlError as error:
        reason = str(error).splitlines()[0].replace(f"{root.resolve()}/", "").replace(str(root.resolve()), root.name)
        return {"id": root.name, "left_out": reason}


def _gather_facts(accession: str, dataset: Dataset, all_subjects: bool) -> table.Entry:
    # Events tables are most of the work, so only a sample's are read. Everything else is counted in all recordings.
    _, overall = _describe(replace(dataset, recordings=list(map(_without_events, dataset.recordings))), False)
    sample = dataset if all_subjects else _sample(dataset, overall["unreadable"])
    metadata, report = _describe(sample)
    # A small sample may have only one of the groups of subjects.
    with_groups = report | {"participant_columns": overall["participant_columns"]}
    suggestion = suggest_conversion(metadata, Selection(), with_groups, check_signals=False)
    has_failures = suggestion.excluded or suggestion.problem
    if has_failures and sample is not dataset and _events_bytes(dataset.recordings) <= FULL_CHECK_BYTES:
        metadata, report = _describe(dataset)
        suggestion = suggest_conversion(metadata, Selection(), report, check_signals=False)
    if suggestion.problem:
        raise BidsdlError(suggestion.problem)

    # A bundled annotation is ours, so its tags count as inferred.
    own = _describe(metadata.dataset, False)[1]["tags"] if metadata.annotations else report["tags"]
    own_tags = _schema_tags(own)
    added_tags = _schema_tags(report["tags"] | report["inferred_tags"])
    cap = next(iter(overall["channel_sets"]), None)
    rate = next((rate for rate in overall["rates"] if rate != "n/a"), None)
    n_with_length = overall["recordings"] - overall["recordings_of_unknown_length"]
    knows_length = n_with_length >= MIN_SHARE_WITH_LENGTH * overall["recordings"]
    # Where the events contradict RecordingDuration, only the signal files could tell which is right.
    knows_length &= 3 * len(report["mistimed"]) < report["recordings"]
    return {
        "id": accession,
        "title": _text(overall["name"]),
        "license": _text(get_entry(dataset.description, "License")),
        "doi": _doi(get_entry(dataset.description, "DatasetDOI")),
        "subjects": overall["subjects"],
        "recordings": overall["recordings"],
        "hours": round(overall["seconds"] / 3600, 1) if knows_length else None,
        "cap": cap["name"] if cap else None,
        "channels": Counter(cap["channels"].values())["eeg"] if cap else None,
        "rate": float(rate) if rate else None,
        "tasks": sorted(task for task in overall["tasks"] if task != "n/a"),
        "targets": _targets(metadata, report, overall),
        "tags": own_tags,
        "inferred_tags": [tag for tag in added_tags if tag not in own_tags],
        "command": suggestion.command(f"openneuro:{accession}"),
        "checked_subjects": report["subjects"],
    }


def _describe(dataset: Dataset, auto_annotate: bool = True) -> tuple[DatasetMetadata, Report]:
    selection = Selection(auto_annotate=auto_annotate)
    metadata = read_metadata(dataset, selection).with_all_tables()
    return metadata, describe_dataset(metadata, selection)


def _without_events(recording: Recording) -> Recording:
    sidecars = {ending: paths for ending, paths in recording.sidecars.items() if "events." not in ending}
    return replace(recording, sidecars=sidecars)


def _events_bytes(recordings: list[Recording]) -> int:
    views = (view for recording in recordings for view in (recording, *recording.other_events.values()))
    return sum(path.lstat().st_size for view in views if (path := view.nearest("events.tsv")))


def _sample(dataset: Dataset, unreadable: Container[str]) -> Dataset:
    """Return the part of a dataset with a few subjects from all over its list, who have every task and acquisition.

    It also has each subject with a recording that is known to fail, so that the command leaves that one out.
    """
    by_subject: dict[str, list[Recording]] = defaultdict(list)
    for recording in dataset.recordings:
        by_subject[recording.entities["subject"]].append(recording)
    # Steps of the golden ratio spread any number of picks evenly, so that each group of subjects has some.
    order = [subject for _, subject in sorted((i * 0.618 % 1, subject) for i, subject in enumerate(by_subject))]

    chosen: set[str] = set()
    kinds: set[tuple[str | None, ...]] = set()
    n_bytes = 0
    for subject in order:
        own = {(each.entities.get("task"), each.entities.get("acquisition")) for each in by_subject[subject]}
        fails = any(each.signal is None or each.name in unreadable for each in by_subject[subject])
        if (len(chosen) < SAMPLE_SUBJECTS and n_bytes < SAMPLE_BYTES) or not own <= kinds or fails:
            chosen.add(subject)
            kinds |= own
            n_bytes += _events_bytes(by_subject[subject])
    return dataset.only(dataset.subject_recordings(chosen))


def _targets(metadata: DatasetMetadata, sampled: Report, overall: Report) -> list[str]:
    """Return the event columns that hold conditions, and the other columns that vary and are not identifiers."""
    ranked = rank_event_columns(metadata, sampled["event_values"])
    targets = [column.name for column in ranked if column.evidence != Evidence.ITEMS]
    targets += ["task"] if len(overall["tasks"]) > 1 else []
    for name, entry in overall["participant_columns"].items():
        if "range" in entry:
            varies = entry["range"][0] < entry["range"][1]
        else:
            counts = entry["values"].values()
            varies = 2 <= len(counts) <= MAX_TARGET_CLASSES and max(counts) > 1
        if varies and not re.search(r"(?i)(^|[_ ])(id|notes?|comments?)$", name):
            targets.append(name)
    return targets


def _schema_tags(names: dict[str, Any]) -> list[str]:
    """Return the names of the tags without their values. Words that are in no schema are left out."""
    vocabulary = Vocabulary(SCHEMAS, [])
    return sorted({vocabulary.spelling(tag.name) for tag in map(vocabulary.resolve, names) if tag.path})


def _text(value: object) -> str | None:
    text = " ".join(str(value or "").split())
    return None if text.casefold() in ("", "n/a") else text


def _doi(value: object) -> str | None:
    match = re.search(r"10\.[0-9]+/\S+", str(value))
    return match[0] if match else None


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clones", type=Path, help="the folder that holds the clones")
    parser.add_argument("ids", nargs="*", metavar="dsNNNNNN", help="build only these datasets")
    parser.add_argument("--rebuild", action="store_true", help="also build the datasets that the table has")
    parser.add_argument("--all-subjects", action="store_true", help="read the events of all subjects, not a sample")
    parser.add_argument(
        "-o", "--output", type=Path, default=table.BUNDLED, help="the table; the bundled one by default"
    )
    options = parser.parse_args(arguments)

    cloned = sorted(path.name for path in options.clones.glob("ds" + "[0-9]" * 6))
    if missing := [name for name in options.ids if name not in cloned]:
        parser.error(f"{options.clones} has no clone of {', '.join(missing)}")
    if not cloned:
        parser.error(f"{options.clones} has no folder that is named like ds004504")
    entries = {entry["id"]: entry for entry in table.read_entries(options.output)} if options.output.exists() else {}
    for name in options.ids or [name for name in cloned if options.rebuild or name not in entries]:
        began = time.process_time()
        entry = entries[name] = build_entry(options.clones / name, options.all_subjects)
        table.write_entries(options.output, entries.values())
        outcome = entry.get("command") or f"Left out: {entry['left_out']}"
        print(f"{name}  {time.process_time() - began:4.1f} s  {outcome}", file=sys.stderr, flush=True)
    n_left_out = sum("left_out" in entry for entry in entries.values())
    print(f"{options.output} covers {len(entries) - n_left_out} datasets, and leaves out {n_left_out}.")


if __name__ == "__main__":
    main()
