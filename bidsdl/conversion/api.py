"""`convert`: from a BIDS dataset to a store."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, Literal, Unpack, overload

from bidsdl.bids.dataset import open_dataset
from bidsdl.conversion.executors import resources
from bidsdl.conversion.executors.base import Executor, InProcess
from bidsdl.conversion.executors.dask import DaskExecutor
from bidsdl.conversion.executors.local import LocalExecutor
from bidsdl.conversion.index import select_columns
from bidsdl.conversion.job import ConversionJob
from bidsdl.conversion.output import OutputFolder, default_output
from bidsdl.conversion.packing import Packer
from bidsdl.conversion.splits import UNITS, SplitRequest
from bidsdl.core.arguments import as_list
from bidsdl.core.formatting import GroupedWarnings, join_truncated, pluralize, suggest_choices
from bidsdl.errors import BidsdlError, warn
from bidsdl.fs.location import Location
from bidsdl.planning.plan import make_plan
from bidsdl.planning.request import Request, SelectionOptions
from bidsdl.store.api import Store
from bidsdl.store.layouts import LAYOUTS
from bidsdl.store.manifest import Manifest
from bidsdl.store.reader import StoreReader

_MAX_NOTES = 10


@overload
def convert(
    dataset: str | Path, output: str | Path | None = ..., *, dry_run: Literal[True], **options: Any
) -> dict: ...
@overload
def convert(dataset: str | Path, output: str | Path | None = ..., **options: Any) -> Store: ...
def convert(  # type: ignore[misc]
    dataset: str | Path,
    output: str | Path | None = None,
    *,
    format: str = "zarr",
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
    """Select segments, clean their recordings, and write the epochs to a store.

    The same call carries on after a crash, and adds new recordings to a finished store. A recording that fails
    costs only itself: it is named in a warning, and `info` gives the reason.

    Args:
        dataset: The top folder of a BIDS dataset: a path or an fsspec URL.
        output: A path or an fsspec URL. By default `<dataset folder>.bidsdl`, in the current folder.
        format: `zarr` or `webdataset`.
        jobs: How many recordings to convert at once, each in a process of its own. By default, as many as the cores
            and the memory allow. 0 converts in this process, for a debugger or a profiler.
        scheduler: The address of a Dask scheduler, or a `Client`, whose workers are to do the work.
        split_by: What stays together in a split: a `subject`, a `session` or a `run`.
        splits: A table of splits, or another store whose splits to match.
        split_seed: Seeds the drawing of splits.
        participant_columns: The only participant columns to keep. By default all are kept.
        participant_label: Add only these subjects for now. Unlike with `where`, a later call may add others.
        overwrite: Replace a store that was made from something else.
        strict: Stop at the first recording that fails.
        dry_run: Write nothing, and return the counts of recordings, epochs and bytes instead of a store.
        storage_options: For the store's file system.
        source_options: For the dataset's. By default `storage_options`, unless the store is on another kind.
        progress: Show a progress bar on stderr.
        **selection: As for `select`.
    """
    for flag, value, known in (("--format", format, tuple(LAYOUTS)), ("--split-by", split_by, UNITS)):
        if value not in known:
            raise BidsdlError(f'{flag} cannot be "{value}". {suggest_choices(str(value), known)}')
    if jobs is not None and jobs < 0:
        raise BidsdlError(f"--jobs must be 1 or more, or 0 to work in this process; not {jobs}.")
    request = Request.from_options(selection)
    protocols = Location(dataset).protocol, "file" if output is None else Location(output).protocol
    if source_options is None and protocols[1] in ("file", protocols[0]):
        source_options = storage_options
    source = open_dataset(dataset, source_options)
    target = OutputFolder(
        Location(default_output(source.root) if output is None else output, storage_options), overwrite
    )

    # Other processes cannot reach into this one's memory.
    in_process = dry_run or jobs == 0 or "memory" in protocols
    with (
        nullcontext(InProcess()) if in_process else _executor(scheduler, jobs, len(source.recordings)) as executor,
        nullcontext() if dry_run else target.acquire() as lease,
    ):
        part = source.only(as_list(participant_label), target.stored_subjects()) if participant_label else source
        plan = make_plan(part, request)
        columns = select_columns(plan.metadata, None if participant_columns is None else as_list(participant_columns))
        splitting = SplitRequest(source, split_by, split_seed, splits, storage_options)
        conversion = ConversionJob(plan, columns, splitting, format, target)
        if lease is None:
            return _dry_run_estimate(conversion, target, jobs)
        if isinstance(executor, LocalExecutor):
            executor.jobs = jobs or _default_jobs(conversion)
        conversion.run(lease, executor, strict, progress)
        conversion.pack(Packer(target, lease, executor, progress))
        store = StoreReader(target.location)
    _emit_warnings(store.manifest, plan.labels)
    return Store(store)


def _executor(scheduler: Any, jobs: int | None, recordings: int) -> AbstractContextManager[Executor]:
    return (
        LocalExecutor(min(jobs or resources.default_jobs(0), recordings))
        if scheduler is None
        else DaskExecutor(scheduler, jobs)
    )


def _default_jobs(conversion: ConversionJob) -> int:
    return resources.default_jobs(max(conversion.signal_sizes().values(), default=0))


def _dry_run_estimate(conversion: ConversionJob, target: OutputFolder, jobs: int | None) -> dict[str, Any]:
    sizes, (epochs, stored) = conversion.signal_sizes(), conversion.epoch_counts()
    return {
        "url": str(target.location),
        "recordings": len(conversion.planned),
        "recordings_to_read": len(sizes),
        "failures": conversion.failures,
        "epochs": epochs,
        "epochs_to_write": epochs - stored,
        "bytes_to_read": sum(sizes.values()),
        "bytes_to_write": (epochs - stored) * conversion.epoch_bytes,
        "jobs": _default_jobs(conversion) if jobs is None else jobs,
    }


def _emit_warnings(manifest: Manifest, labels: list[str]) -> None:
    remarks = GroupedWarnings()
    for outcome in manifest.recordings:
        for note in outcome.notes:
            remarks.add(note[0].upper() + note[1:], outcome.name)
    sentences = remarks.sentences()
    for sentence in sentences[:_MAX_NOTES]:
        warn(sentence)
    if len(sentences) > _MAX_NOTES:
        warn(f"There are {len(sentences) - _MAX_NOTES} more such notes. `bidsdl info --json` has each recording's.")
    if empty := [label for label in labels if label not in manifest.classes["label"]]:
        warn(f"No epoch is left for {join_truncated(empty)}, so the store has no such class.")
    if failed := [outcome.name for outcome in manifest.recordings if outcome.status == "failed"]:
        warn(f"{pluralize(len(failed), 'recording')} failed: {join_truncated(failed, 3)}. `bidsdl info` says why.")
