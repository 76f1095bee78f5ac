"""The `inspect` function, which lists the tags, tasks and columns that a dataset can be selected by."""

from pathlib import Path
from typing import Any

from bidsdl.bids.dataset import DatasetLike, open_dataset
from bidsdl.core.garbage import collecting_rarely
from bidsdl.core.hints import option
from bidsdl.core.urls import local_path
from bidsdl.planning.command_hint import suggest_conversion
from bidsdl.planning.overview import describe_dataset
from bidsdl.planning.request import Request
from bidsdl.planning.starter import write_starter
from bidsdl.selection.criteria import Files
from bidsdl.selection.metadata import read_metadata


@collecting_rarely()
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
        - `tags`, `definitions`, `inferred_tags`, `tasks`, `entities`, `event_values`, `participant_columns`, `rates`
          and `channel_sets` give the number of recordings and seconds that each of their entries covers. An event value
          has its `description` if the sidecar's `Levels` give one. An inferred tag lists what it was read `from`.
        - `unreadable` maps the name of each recording that could not be read to its error message, and `mistimed` does
          so for those whose event times do not fit their length.
        - `command` is a `bidsdl convert` shell command for the dataset. `problem` says what must be fixed before that
          command works, or is None. `adaptation` says how it adapts the default pipeline to the cap, and `excluded`
          has the error message of each recording that it leaves out.

    Raises:
        BidsdlError: If the dataset, an annotation file or a schema cannot be read, or if the starter file already
            exists or cannot be written.

    Examples:
        >>> report = bidsdl.inspect("ds")
        >>> report["subjects"], sorted(report["tags"])
        (3, ['Eyes-closed', 'Eyes-open'])
        >>> report["tags"]["Eyes-closed"]["seconds"]
        48.0
    """
    selection = Request.from_options({"annotate": annotate, "auto_annotate": auto_annotate, "schema": schema}).selection
    metadata = read_metadata(open_dataset(dataset, storage_options), selection).with_all_tables()
    if starter is not None:
        write_starter(local_path(starter, option("starter")), metadata, auto_annotate)
    report = describe_dataset(metadata, selection)
    suggestion = suggest_conversion(metadata, selection, report)
    return report | {
        "command": suggestion.command(metadata.dataset.url, metadata.dataset.conditions()),
        "problem": suggestion.problem,
        "adaptation": suggestion.adaptation,
        "excluded": suggestion.excluded,
    }
