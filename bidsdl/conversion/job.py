"""Runs one conversion: finds the recordings that still need converting, converts them, and writes the store."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import pyarrow as pa

from bidsdl.bids.signals.files import PortableRecording, signal_files
from bidsdl.conversion import earlier_reader, growth, provenance
from bidsdl.conversion.column_choice import choose_columns
from bidsdl.conversion.executors.base import Executor, WorkerCrash, run_all
from bidsdl.conversion.index import build_details, build_index, class_names
from bidsdl.conversion.keys import compute_keys
from bidsdl.conversion.lease import Lease
from bidsdl.conversion.output import OutputFolder
from bidsdl.conversion.packing import Packer
from bidsdl.conversion.results import Result, scratch_block
from bidsdl.conversion.splits import SplitRequest
from bidsdl.conversion.task import Task, strict_error
from bidsdl.core.hints import option
from bidsdl.core.progress import progress_bar
from bidsdl.errors import BidsdlError, notify
from bidsdl.planning.adaptation import Adaptation, adapt_as_stored
from bidsdl.planning.output_spec import OTHER_CAP, all_failed_error, resolve_output_spec
from bidsdl.planning.plan import Plan, RecordingPlan, reasons
from bidsdl.store.details import details_table
from bidsdl.store.manifest import RecordingOutcome, StoredChannel, StoreMetadata
from bidsdl.store.samples import DTYPES
from bidsdl.store.tables import DETAILS, INDEX, STATISTICS
from bidsdl.store.writer import Contents, RecordOverflowError, plan_contents


class ConversionJob:
    """A conversion job. The constructor validates the request without loading signal data or writing files."""

    def __init__(
        self,
        plan: Plan,
        participant_columns: str | Iterable[str] | None,
        split_request: SplitRequest,
        format: str,
        dtype: str,
        output: OutputFolder,
    ) -> None:
        self._plan, self._format, self._output = plan, format, output
        # A recording of unknown length has no signal file. Keep it, so that it fails with a hint to fetch the file.
        candidates = [
            planned
            for planned in plan.recordings
            if planned.epoch_positions.count or None in planned.epoch_positions.starts
        ]
        if not candidates:
            raise all_failed_error(plan.failures) if plan.failures else BidsdlError(plan.why_no_epochs())
        self._dtype = dtype
        self._existing = output.read_store()
        # The store that this job appends to. It is None if the job writes a new store.
        self._growing = None if output.overwrite else self._existing
        old = self._growing.manifest if self._growing else None
        kept = Adaptation(plan.request.pipeline)
        if old:
            kept = adapt_as_stored(kept.pipeline, old.pipeline.get("steps", {}), old.asked_channels)
            growth.check_request(output.location, old, replace(plan.request, pipeline=kept.pipeline), format, dtype)
        if kept.changes:
            notify(str(kept))
        self._choice = choose_columns(plan.metadata, participant_columns, self._growing)
        stored_channels = [channel.name for channel in old.channels] if old else None
        self._spec = resolve_output_spec(
            candidates, kept.pipeline, stored=stored_channels, narrowed_command=plan.narrowed_command
        )
        self.adaptation = str(kept) or self._spec.adaptation
        candidates = [planned for planned in candidates if planned.recording.name not in self._spec.left_out]
        self.failures = plan.failures | self._spec.failures
        self.planned = {each.recording.name: each for each in candidates if each.recording.name not in self.failures}
        self._keys = compute_keys(list(self.planned.values()), self._spec, dtype)
        self._splits = split_request.assign(plan, old.splits if old else None)
        # Results of an earlier reader stay in a store that grows, but `overwrite` never reuses them.
        earlier: dict[str, Result] = {}
        if self._growing:
            earlier = earlier_reader.find_unchanged(output.location, self._growing, self.planned, self._keys)
            accepted_keys = self._keys | {name: result.outcome.key or "" for name, result in earlier.items()}
            growth.check_recordings(output.location, self._growing, accepted_keys, self.failures, self._splits)
            earlier_reader.report(output.location, earlier, self.planned, self._keys)

        # An unchanged recording stays in place if the store grows, and is copied out of it if it is overwritten.
        in_store = self._existing.results if self._existing else {}
        self._reusable = {
            name: result
            for name, result in in_store.items()
            if result.outcome.key == self._keys.get(name) or name in earlier
        }
        self._kept = self._reusable if self._growing else {}
        saved = output.saved_results(key for name, key in self._keys.items() if name not in self._kept)
        self._results = self._kept | saved

    @property
    def epoch_bytes(self) -> int:
        n_values = len(self._spec.channels) * self._spec.pipeline.epochs.n_times(self._spec.rate)
        return DTYPES[self._dtype].itemsize * n_values

    def signal_sizes(self) -> dict[str, int]:
        """Return the size in bytes of the signal files of each recording that still has to be read."""
        done = self._results | self._reusable
        remaining = (planned.recording for name, planned in self.planned.items() if name not in done)
        return {recording.name: sum(stat.size for stat in signal_files(recording).values()) for recording in remaining}

    def epoch_counts(self) -> tuple[int, int]:
        """Return the maximum number of epochs in the finished store, and the number that it already has."""
        known = {name: result.outcome.epochs for name, result in (self._reusable | self._results).items()}
        total = sum(known.get(name, planned.epoch_positions.count) for name, planned in self.planned.items())
        return total, sum(result.outcome.epochs for result in self._kept.values())

    def run(self, lease: Lease, executor: Executor, strict: bool, progress: bool) -> None:
        """Convert the recordings that no earlier attempt has finished."""
        if strict and self.failures:
            name = next(iter(self.failures))
            raise strict_error(name, self.failures[name])
        self._output.start()
        remaining = [planned for name, planned in self.planned.items() if name not in self._results]
        with progress_bar("Converting", len(remaining), progress and bool(remaining)) as advance:
            for task, result in run_all(executor, self._tasks(remaining, lease, strict)):
                if isinstance(result, WorkerCrash):
                    reason = f"Its worker died, twice: {result.cause}. Check its signal file, or give jobs more memory."
                    result = Result.failure(task.name, reason)
                if strict and result.outcome.status == "failed":
                    raise strict_error(task.name, result.outcome.reason)
                self._results[task.name] = result
                advance()

    def _tasks(self, recordings: list[RecordingPlan], lease: Lease, strict: bool) -> Iterator[Task]:
        for planned in recordings:
            name, portable = planned.recording.name, PortableRecording.from_recording(planned.recording)
            task = Task(
                replace(planned, recording=portable.recording),
                portable,
                self._spec.pipeline,
                self._keys[name],
                lease,
                self._dtype,
                strict,
            )
            if self._existing and name in self._reusable:
                task = replace(task, earlier=(self._reusable[name], self._existing.blocks(name), self.epoch_bytes))
            yield task

    def pack(self, packer: Packer) -> None:
        """Write the store, or append to it. An existing store is not modified before this call."""
        # Rows that are already in the store come first, so that their numbers do not change.
        names = dict.fromkeys([*self._kept, *self.planned])
        results = [self._results[name] for name in names if self._results[name].outcome.epochs]
        outcomes = self._outcomes()
        dropped = sum((Counter(outcome.dropped) for outcome in outcomes), Counter(self._plan.dropped))
        if not results:
            self._output.finish()
            if failures := {outcome.name: outcome.reason or "" for outcome in outcomes if outcome.status == "failed"}:
                raise all_failed_error(failures)
            raise BidsdlError(
                f"No epoch is left, so no store is written. Dropped: {reasons(dropped)}. "
                "Relax the settings that drop them."
            )
        contents = self._contents(results, outcomes, dropped)
        added = [scratch_block(result, self.epoch_bytes) for result in results if result.outcome.name not in self._kept]
        if not self._growing:
            packer.replace(contents, added)
        elif not packer.grow(self._growing, contents, added):
            notify(f"{self._output.location} is up to date.")
        self._output.finish()

    def _outcomes(self) -> list[RecordingOutcome]:
        """Return the outcome of every selected recording, in the order of the dataset."""
        planned = {each.recording.name: each for each in self._plan.recordings}
        outcomes = []
        for name in (recording.name for recording in self._plan.metadata.dataset.recordings):
            if name in self._results:
                outcomes.append(self._results[name].outcome)
            elif name in self.failures:
                outcomes.append(RecordingOutcome(name=name, status="failed", reason=self.failures[name]))
            elif name in self._spec.left_out:
                outcomes.append(RecordingOutcome(name=name, status="empty", dropped={OTHER_CAP: 1}))
            elif name in planned:
                dropped = dict(planned[name].epoch_positions.dropped)
                outcomes.append(RecordingOutcome(name=name, status="empty", dropped=dropped))
        return outcomes

    def _contents(self, results: list[Result], outcomes: list[RecordingOutcome], dropped: Counter[str]) -> Contents:
        """Build the manifest and the tables of the finished store."""
        plan, spec = self._plan, self._spec
        old = self._growing.manifest if self._growing else None
        pairs = [(self.planned[result.outcome.name].recording, result) for result in results]
        index, coded = build_index(plan.metadata, self._choice.columns, pairs, self._splits, spec.rate)
        channels = tuple(
            StoredChannel(name=channel.name, type=channel.type, position=channel.position if channel.oriented else None)
            for channel in spec.channels
        )
        metadata = StoreMetadata.model_validate(
            {
                "format": self._format,
                "dtype": self._dtype,
                "channels": old.channels if old else channels,
                "asked_channels": spec.asked_channels,
                "sfreq": spec.rate,
                "n_times": spec.pipeline.epochs.n_times(spec.rate),
                "tmin": spec.pipeline.epochs.tmin,
                "classes": class_names(index, coded, plan.labels, self._growing),
                "participant_columns": self._choice.recorded,
                "selection": plan.request.selection.as_dict(),
                "pipeline": spec.pipeline.as_dict(),
                "source": provenance.describe_source(plan.metadata),
                "versions": provenance.versions(spec.pipeline),
                "splits": self._splits,
                "dropped": {reason: round(count, 3) for reason, count in dropped.items()},
                "recordings": [provenance.with_relative_paths(outcome, plan.metadata.dataset) for outcome in outcomes],
            }
        )
        statistics = pa.concat_tables(pa.table(result.statistics) for result in results).combine_chunks()
        details = details_table({result.outcome.name: build_details(plan.metadata, result) for result in results})
        try:
            return plan_contents(metadata, {INDEX: index, STATISTICS: statistics, DETAILS: details}, old)
        except RecordOverflowError:
            raise BidsdlError(
                f"The new index rows are too long for the fixed-size records of {self._output.location}. "
                f"Use {option('overwrite', True)} to pack the store again, which reuses the epochs of unchanged "
                "recordings."
            ) from None
