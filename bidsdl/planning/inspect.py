"""The `inspect` function, which lists the tags, tasks and columns that a dataset can be selected by."""

from collections import Counter
from os.path import expanduser
from pathlib import Path
from typing import Any

from bidsdl.bids.dataset import DatasetLike, open_dataset
from bidsdl.core import cells
from bidsdl.core.text import get_entry
from bidsdl.planning.command_hint import suggest_command
from bidsdl.planning.coverage import CoverageCounter
from bidsdl.planning.request import Request
from bidsdl.planning.starter import write_starter
from bidsdl.selection.criteria import Files
from bidsdl.selection.dataset_hed import DatasetHed
from bidsdl.selection.metadata import DatasetMetadata, read_metadata


def inspect(
    dataset: DatasetLike,
    *,
    annotate: Files = None,
    auto_annotate: bool = True,
    schema: Files = None,
    starter: str | Path | None = None,
    storage_options: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """List the HED tags, tasks, event values and participant columns of a dataset, without loading signal data.

    Args:
        dataset: Path or fsspec URL of the root folder of a BIDS dataset, or an accession number such as
            `"openneuro:ds004504"`. A pybids `BIDSLayout`, an MNE-BIDS `BIDSPath` or a list of `BIDSPath` objects
            stands for just the recordings that it matches.
        annotate: Annotation files that add HED to the dataset, as paths or as names of bundled files.
        auto_annotate: Whether to apply the bundled annotation file if the dataset is a known one.
        schema: Paths of HED schema files, for schema versions that are not bundled.
        starter: Path of a new annotation file to write. It lists the dataset's tasks and event values, with empty HED
            for you to fill in.
        storage_options: Options passed to the fsspec file system if `dataset` is a URL.

    Returns:
        A JSON-serializable dictionary with these keys:

        - `name`, `subjects`, `recordings`, `seconds` and `recordings_of_unknown_length` describe the whole dataset.
        - `tags`, `definitions`, `tasks`, `event_values`, `participant_columns`, `rates` and `channel_sets` give the
          number of recordings and seconds that each of their entries covers.
        - `unreadable` maps the name of each recording that could not be read to its error message.
        - `command` is a `bidsdl convert` shell command for the dataset. `problem` says what must be fixed before that
          command works, or is None.

    Raises:
        BidsdlError: If the dataset, an annotation file or a schema cannot be read, or if the starter file already
            exists or cannot be written.

    Example:
        >>> report = bidsdl.inspect("ds")
        >>> report["subjects"], sorted(report["tags"])
        (3, ['Eyes-closed', 'Eyes-open'])
        >>> report["tags"]["Eyes-closed"]["seconds"]
        48.0
    """
    selection = Request.from_options({"annotate": annotate, "auto_annotate": auto_annotate, "schema": schema}).selection
    metadata = read_metadata(open_dataset(dataset, storage_options), selection).with_all_tables()
    coverage = CoverageCounter(metadata, DatasetHed(metadata, selection))
    if starter is not None:
        write_starter(Path(expanduser(starter)), metadata, auto_annotate)
    for recording in metadata.recordings:
        coverage.add(recording)

    tags = coverage.ranked("tags")
    event_values = {column.name: coverage.ranked(column) for column in metadata.columns if column.source == "event"}
    report: dict[str, Any] = {
        "name": get_entry(metadata.dataset.description, "Name"),
        "subjects": len({recording.entities["subject"] for recording in metadata.dataset.recordings}),
        "recordings": len(metadata.dataset.recordings),
        "seconds": round(sum(coverage.lengths), 3),
        "recordings_of_unknown_length": len(metadata.recordings) - len(coverage.lengths),
        "tags": {name: counts for name, counts in tags.items() if not name.startswith("Def/")},
        "definitions": {name: counts for name, counts in tags.items() if name.startswith("Def/")},
        "tasks": coverage.ranked("tasks"),
        "event_values": {name: values for name, values in event_values.items() if values},
        "participant_columns": {
            name: counts | _summarize_participant_column(metadata, name)
            for name, counts in coverage.ranked("participants").items()
        },
        "rates": coverage.ranked("rates"),
        "channel_sets": [{"channels": dict(cap)} | counts for cap, counts in coverage.ranked("caps").items()],
        "unreadable": metadata.failures | coverage.failures,
    }
    return report | suggest_command(metadata, selection, report)


def _summarize_participant_column(metadata: DatasetMetadata, name: str) -> dict[str, Any]:
    """Return the range of a numeric column, or the number of subjects with each value of a categorical one."""
    column = next(column for column in metadata.columns if column.name == name)
    by_subject = {
        recording.entities["subject"]: metadata.cell(column, recording, {}) for recording in metadata.recordings
    }
    values = [value for value in by_subject.values() if value is not None]
    numbers = [number for value in values if (number := cells.number(value)) is not None]
    if numbers and not column.has_levels and cells.are_numbers(values):
        return {"range": [min(numbers), max(numbers)]}
    return {"values": dict(Counter(values).most_common())}
