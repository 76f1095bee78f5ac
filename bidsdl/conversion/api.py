"""The public `convert` function, which turns a BIDS dataset into a store."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, Literal, Unpack, overload

from bidsdl.bids.dataset import Dataset, DatasetLike, open_dataset
from bidsdl.conversion.executors import resources
from bidsdl.conversion.executors.base import Executor, InProcess
from bidsdl.conversion.executors.dask import DaskExecutor
from bidsdl.conversion.executors.local import LocalExecutor
from bidsdl.conversion.job import ConversionJob
from bidsdl.conversion.output import OutputFolder, default_output
from bidsdl.conversion.packing import Packer
from bidsdl.conversion.splits import SplitRequest
from bidsdl.core.arguments import as_list
from bidsdl.core.formatting import GroupedWarnings, join_truncated, pluralize
from bidsdl.core.hints import command, is_command_line, option
from bidsdl.core.urls import as_path_or_url, protocol_of
from bidsdl.errors import BidsdlError, warn
from bidsdl.fs.location import Location
from bidsdl.planning.plan import make_plan
from bidsdl.planning.request import Request, SelectionOptions
from bidsdl.store.api import Store
from bidsdl.store.layouts import get_layout
from bidsdl.store.reader import StoreReader
from bidsdl.store.samples import check_dtype

_MAX_NOTES = 10


@overload
def convert(
    dataset: DatasetLike, output: str | Path | None = ..., *, dry_run: Literal[True], **options: Any
) -> dict: ...
@overload
def convert(dataset: DatasetLike, output: str | Path | None = ..., **options: Any) -> Store: ...
def convert(  # type: ignore[misc]
    dataset: DatasetLike,
    output: str | Path | None = None,
    *,
    format: str = "zarr",
    dtype: str = "float32",
    jobs: int | None = None,
    scheduler: Any = None,
    split_by: str = "subject",
    splits: str | Path | None = None,
    split_seed: int = 0,
    participant_columns: str | Iterable[str] | None = None,
    participant_label: str | Iterable[str] | None = None,
    overwrite: bool = False,
    strict: bool = False,
    dry_run: bool = False,
    storage_options: dict[str, Any] | None = None,
    source_options: dict[str, Any] | None = None,
    progress: bool = True,
    **selection: Unpack[SelectionOptions],
) -> Store | dict:
    """Select segments of a BIDS EEG dataset, preprocess the recordings, and write the epochs to a store.

    Repeating the call resumes an interrupted conversion, or adds new recordings to a finished store. A recording that
    fails does not stop the others: a warning names it, and `bidsdl.info` gives the reason.

    Args:
        dataset: Path or fsspec URL of the root folder of a BIDS dataset, or an accession number such as
            `"openneuro:ds004504"`. A pybids `BIDSLayout`, an MNE-BIDS `BIDSPath` or a list of `BIDSPath` objects
            stands for just the recordings that it matches. A later call can add others to the same store.
        output: Path or fsspec URL of the store. Defaults to `<dataset folder>.bidsdl` in the current folder, or next
            to the dataset if the current folder is inside it.
        format: Layout of the store, `"zarr"` or `"webdataset"`.
        dtype: Type of the stored samples. `"float16"` takes half the bytes of `"float32"`, keeps three significant
            digits, and is read as float32. A recording with a value beyond ±65,504 µV then fails.
        jobs: Number of recordings to convert in parallel, each in its own process. Defaults to as many as the cores
            and the memory allow. 0 converts in the calling process, which suits a debugger or a profiler.
        scheduler: Address of a Dask scheduler, or a `distributed.Client`, to convert on a cluster.
        split_by: Unit that is never divided between the training, validation and test splits: `"subject"`,
            `"session"` or `"run"`. The name of a participant column keeps together the subjects that share a value in
            it, such as one person with several labels, or a site.
        splits: Path of a table that assigns the splits, or path or URL of another store whose splits are reused.
            The table has the columns `split` and `participant_id` (or `subject`, or `recording`).
        split_seed: Seed of the random assignment to splits.
        participant_columns: Columns of `participants.tsv`, `sessions.tsv`, `scans.tsv` and `phenotype/` to keep in
            the store's index, or `"none"`, or `"all"`, which leaves out dates unless they are named too. Defaults to
            `"all"` for a new store. A store that grows keeps its choice.
        participant_label: Subjects to add in this call. Unlike with `where`, a later call can add other subjects to
            the same store. Defaults to all subjects.
        overwrite: Whether to replace an existing store that was made from other data or with other settings.
        strict: Whether to raise an error at the first recording that fails.
        dry_run: Whether to only estimate the size of the conversion, and write nothing.
        storage_options: Options passed to the fsspec file system of the store.
        source_options: Options passed to the fsspec file system of the dataset. Defaults to `storage_options`, unless
            the store is at a URL with another protocol. For an accession number only `endpoint_url` is used, and
            never that of a remote store.
        progress: Whether to show progress bars on stderr.
        **selection: Options that select and preprocess the epochs, which `bidsdl.select` describes: `hed`, `during`,
            `where`, `label`, `extent`, `annotate`, `auto_annotate`, `schema`, `tmin`, `tmax`, `baseline`, `pipeline`,
            `set` and `skip`.

    Returns:
        The open store. With `dry_run=True`, a dict with the keys `url`, `recordings`, `recordings_to_read`, `failures`
        (the reason for each recording that is known to fail), `adaptation` (how the default pipeline was adapted
        to the cap, or ""), `epochs` (an upper bound), `epochs_to_write`, `bytes_to_read`, `bytes_to_write` and `jobs`.

    Raises:
        BidsdlError: If an option is invalid, the dataset cannot be read, or no epoch is left. Also if `output` contains
            other files, contains a different store while `overwrite` is false, or is in use by another conversion.

    Examples:
        >>> store = bidsdl.convert("ds", "closed.bidsdl", hed="Eyes-closed", jobs=0, progress=False)
        >>> store.classes
        ['Eyes-closed']
        >>> store.read().shape  # Epochs, channels and samples
        (15, 24, 256)
    """
    _check_options(format, jobs)
    dtype = check_dtype(dtype)
    request = Request.from_options(selection)
    # An accession number has the protocol "file" here, so the options of a remote store never reach OpenNeuro.
    source_protocol = protocol_of(as_path_or_url(dataset)) if isinstance(dataset, str | Path) else "file"
    output_protocol = "file" if output is None else Location(output).protocol
    if source_options is None and output_protocol in ("file", source_protocol):
        source_options = storage_options
    given = open_dataset(dataset, source_options)
    source = given.whole
    location = Location(default_output(source.root) if output is None else output, storage_options)
    folder = OutputFolder(location, overwrite)

    # Worker processes cannot see a memory:// file system of this process.
    in_process = dry_run or jobs == 0 or "memory" in (source_protocol, output_protocol)
    with (
        nullcontext(InProcess()) if in_process else _executor(scheduler, jobs, len(source.recordings)) as executor,
        nullcontext() if dry_run else folder.acquire() as lease,
    ):
        subset = _recordings_to_store(given, as_list(participant_label), folder)
        plan = make_plan(subset, request, folder.stored_inferred_tags())
        split_request = SplitRequest(source, split_by, split_seed, splits, storage_options)
        job = ConversionJob(plan, participant_columns, split_request, format, dtype, folder)
        if lease is None:
            return _dry_run_estimate(job, location, jobs)
        if isinstance(executor, LocalExecutor):
            executor.jobs = jobs or _default_jobs(job)
        job.run(lease, executor, strict, progress)
        job.pack(Packer(folder, lease, executor, progress))
        store = StoreReader(location)
    _emit_warnings(store, plan.labels)
    return Store(store)


def _recordings_to_store(given: Dataset, participant_labels: list[str], folder: OutputFolder) -> Dataset:
    """Return the recordings that were asked for, together with those that earlier calls have added to the store."""
    if not (given.part_of or participant_labels):
        return given
    stored = folder.stored_recordings()
    if given.part_of:
        names = {name for name, status in stored.items() if status != "failed"}
    else:
        subjects = {each.entities["subject"] for each in given.recordings if each.name in stored}
        names = given.subject_recordings(subjects)
    added = (
        given.subject_recordings(participant_labels) if participant_labels else {each.name for each in given.recordings}
    )
    return given.only(names | added)


def _check_options(format: str, jobs: int | None) -> None:
    get_layout(format)  # This raises an error for an unknown format.
    if jobs is not None and jobs < 0:
        raise BidsdlError(f"{option('jobs')} cannot be {jobs}. Use 1 or more, or 0 to convert in this process.")


def _executor(scheduler: Any, jobs: int | None, n_recordings: int) -> AbstractContextManager[Executor]:
    if scheduler is not None:
        return DaskExecutor(scheduler, jobs)
    return LocalExecutor(min(jobs or resources.default_jobs(0), n_recordings))


def _default_jobs(job: ConversionJob) -> int:
    return resources.default_jobs(max(job.signal_sizes().values(), default=0))


def _dry_run_estimate(job: ConversionJob, location: Location, jobs: int | None) -> dict[str, Any]:
    sizes = job.signal_sizes()
    max_epochs, stored_epochs = job.epoch_counts()
    return {
        "url": str(location),
        "recordings": len(job.planned),
        "recordings_to_read": len(sizes),
        "failures": job.failures,
        "adaptation": job.adaptation,
        "epochs": max_epochs,
        "epochs_to_write": max_epochs - stored_epochs,
        "bytes_to_read": sum(sizes.values()),
        "bytes_to_write": (max_epochs - stored_epochs) * job.epoch_bytes,
        "jobs": _default_jobs(job) if jobs is None else jobs,
    }


def _emit_warnings(store: StoreReader, labels: list[str]) -> None:
    """Warn about the notes on the recordings, labels that have no epochs, and failed recordings."""
    manifest, url = store.manifest, str(store.location)
    notes = GroupedWarnings()
    for outcome in manifest.recordings:
        for note in outcome.notes:
            notes.add(note[0].upper() + note[1:], outcome.name)
    sentences = notes.sentences()
    for sentence in sentences[:_MAX_NOTES]:
        warn(sentence)
    if len(sentences) > _MAX_NOTES:
        info = command("info", url, json=True) if is_command_line() else command("info", url)
        warn(f"There are {len(sentences) - _MAX_NOTES} more such notes. `{info}` lists them for each recording.")
    if empty := [label for label in labels if label not in manifest.classes["label"]]:
        warn(f"No epoch is left for {join_truncated(empty)}, so the store has no such class.")
    if failed := [outcome.name for outcome in manifest.recordings if outcome.status == "failed"]:
        count = pluralize(len(failed), "recording")
        warn(f"{count} failed: {join_truncated(failed, 3)}. `{command('info', url)}` gives the reasons.")
