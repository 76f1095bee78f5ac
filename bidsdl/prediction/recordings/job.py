"""Applies a run to recordings: selects, preprocesses and cuts as for its training data, and collects the results."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import pandas as pd

from bidsdl.conversion.column_choice import choose_columns
from bidsdl.conversion.lease import Lease, hold_lease
from bidsdl.core.arguments import as_list
from bidsdl.core.formatting import GroupedWarnings, pluralize
from bidsdl.core.hints import option
from bidsdl.core.progress import progress_bar
from bidsdl.errors import BidsdlError, CorruptedRunError, StorageError, warn
from bidsdl.fs.location import Location
from bidsdl.models.registry import get_accepts
from bidsdl.planning.cap_groups import Montages, group_by_cap, list_recordings
from bidsdl.planning.kept_channels import find_misfits
from bidsdl.planning.output_spec import read_montages
from bidsdl.planning.plan import RecordingPlan
from bidsdl.planning.request import Request, parse_overrides
from bidsdl.prediction.recordings import pipelines
from bidsdl.prediction.recordings.selecting import Selected, Selector, selects_time
from bidsdl.prediction.recordings.sources import Scratch, Source, open_sources
from bidsdl.prediction.recordings.temporary_store import NO_LABEL, Converted, Converter
from bidsdl.prediction.tables import RecordingStatus, Tables
from bidsdl.preprocess.pipeline import Pipeline
from bidsdl.preprocess.steps.reference import Reference
from bidsdl.preprocess.steps.scale import Scale
from bidsdl.runs.any_cap import ANY_CAP_MODEL
from bidsdl.runs.reader import RunReader
from bidsdl.selection.metadata import DatasetMetadata, read_metadata
from bidsdl.store.manifest import RecordingOutcome
from bidsdl.stream.sources.opening import StoredEpochs
from bidsdl.stream.sources.subjects import Origin, distinct_names
from bidsdl.stream.sources.windows import Windows

_STORE_BYTES = 2**26
"""A temporary store is closed after the subject with whom it reaches this size."""
_MAX_WARNINGS = 10

Apply = Callable[[StoredEpochs], tuple[pd.DataFrame, pd.DataFrame]]
"""Returns the index of all rows of a store, and the run's results for them."""


def apply_to_recordings(
    run: RunReader,
    given: list[Any],
    apply: Apply,
    options: Mapping[str, Any],
    source_options: dict[str, Any] | None,
    openneuro_options: dict[str, Any] | None,
    progress: bool,
) -> Tables:
    """Make the epochs of some recordings as the run's own were made, and collect what `apply` returns for them.

    Raises:
        BidsdlError: If an option is invalid, a source cannot be opened, or no recording gives an epoch.
    """
    with Scratch() as scratch, hold_lease(Location(scratch.folder())) as lease:
        job = _Job(run, apply, options, scratch, lease, progress)
        sources = open_sources(given, scratch, source_options, openneuro_options)
        results = [job.run(source, is_alone=len(sources) == 1) for source in sources]
    for result, prefix in zip(results, _dataset_prefixes(sources), strict=True):
        result.add_prefix(prefix)
    statuses = [status for result in results for status in result.statuses.values()]
    parts = [part for result in results for part in result.parts]
    if not parts:
        first = next((each for each in statuses if each.status == "failed"), statuses[0])
        others = f" The other {pluralize(len(statuses) - 1, 'recording')} gave none either." if statuses[1:] else ""
        raise BidsdlError(f"No recording gives an epoch for {run.url}. {first.recording}: {first.reason}{others}")
    for result in results:
        result.warn()
    return Tables.from_parts(parts, statuses)


def _dataset_prefixes(sources: list[Source]) -> list[str]:
    """Return the text before each source's subjects and recordings. As in a pool, there is none for one dataset."""
    origins = [None if source.is_anonymous else Origin.from_source(source.provenance) for source in sources]
    datasets = list(dict.fromkeys(filter(None, origins)))
    names = dict(zip(datasets, distinct_names(datasets), strict=True))
    return [f"{names[origin]}/" if origin and len(datasets) > 1 else "" for origin in origins]


@dataclass
class _SourceResult:
    statuses: dict[str, RecordingStatus] = field(default_factory=dict)
    """The status of each recording by name, in the order of the dataset."""
    parts: list[tuple[pd.DataFrame, pd.DataFrame, list[RecordingStatus]]] = field(default_factory=list)
    notes: GroupedWarnings = field(default_factory=GroupedWarnings)

    def record(self, outcome: RecordingOutcome) -> None:
        self.statuses[outcome.name].update(outcome)
        for note in outcome.notes:
            self.notes.add(note[0].upper() + note[1:], outcome.name)

    def fail(self, reasons: Mapping[str, str]) -> None:
        for name, reason in reasons.items():
            self.record(RecordingOutcome(name=name, status="failed", reason=reason))

    def add_prefix(self, prefix: str) -> None:
        for status in self.statuses.values():
            status.recording = prefix + status.recording
            status.entities["subject"] = f"{prefix}{status.entities['subject']}"
        for index, _, _ in self.parts:
            index[["recording", "subject"]] = prefix + index[["recording", "subject"]]

    def warn(self) -> None:
        failures = [
            f"{each.recording} is left out: {each.reason}" for each in self.statuses.values() if each.status == "failed"
        ]
        for sentences, noun in ((self.notes.sentences(), "such note"), (failures, "failed recording")):
            for sentence in sentences[:_MAX_WARNINGS]:
                warn(sentence)
            if sentences[_MAX_WARNINGS:]:
                warn(f"Not shown: {pluralize(len(sentences) - _MAX_WARNINGS, f'more {noun}')}.")


def _warn_about_reference(source: Source, pipeline: Pipeline, caps: list[Montages]) -> None:
    """Warn if recordings of another dataset keep their own reference, which the network may never have seen."""
    # These are the usual reasons why a pipeline has no reference, so such recordings are like the run's own.
    kinds = {montage.reference.kind for cap in caps for montage in cap} - {"linked", "bipolar"}
    if kinds and not pipeline.find(Reference):
        warn(
            f"The run's pipeline keeps the reference of each recording, so its results for {source.dataset.root} are "
            f"wrong unless that is the reference of its training data. If it is another, give the right one with "
            f"{option('set', 'reference.to=A,B')}."
        )


class _Job:
    """The constructor checks the run and the options, before any recording is read."""

    def __init__(
        self, run: RunReader, apply: Apply, options: Mapping[str, Any], scratch: Scratch, lease: Lease, progress: bool
    ) -> None:
        self._run, self._apply, self._scratch, self._lease, self._progress = run, apply, scratch, lease, progress
        selecting: Any = {name: value for name, value in options.items() if name not in ("set", "skip", "whole")}
        self._given = Request.from_options(selecting).selection
        self._whole = bool(options.get("whole"))
        if self._whole and self._given.uses_hed:
            raise BidsdlError(f"{option('whole', True)} cannot be combined with {option('hed')} or {option('during')}.")
        changes, skip = parse_overrides(options.get("set")), as_list(options.get("skip"))
        self._pipelines = pipelines.trained_pipelines(run, changes, skip)
        run.model()  # This checks the weights, and that the model may be imported.
        settings = run.metadata.settings
        self._accepts = get_accepts(settings.model)
        self._takes_any_cap = self._accepts.any_channels and settings.recipe.normalize != "train"
        self._n_converted = 0

    def run(self, source: Source, is_alone: bool) -> _SourceResult:
        """Apply the run to one source. If there are others, an error in this one only makes its recordings fail."""
        result = _SourceResult(
            {each.name: RecordingStatus.from_entities(each.name, each.entities) for each in source.dataset.recordings}
        )
        try:
            trained, metadata, selected = self._plan(source)
        except BidsdlError as error:
            if is_alone or isinstance(error, StorageError):
                raise
            result.fail(dict.fromkeys(result.statuses, str(error)))
            return result
        wanted = {recording.name for recording in metadata.recordings} | metadata.failures.keys()
        result.statuses = {name: status for name, status in result.statuses.items() if name in wanted}
        result.fail(metadata.failures | selected.failures)
        columns = choose_columns(metadata, None, None).columns
        groups = self._group(trained, selected, result)
        if not (self._accepts.any_channels or self._pipelines_of(source)):
            _warn_about_reference(source, trained.pipeline, [cap for _, cap, _ in groups])
        # Caps that give the same channels share a store, so that a subject who wore both is aligned as one person.
        by_shape: dict[tuple[object, float], list[tuple[Converter, RecordingPlan]]] = defaultdict(list)
        for pipeline, cap, plans in groups:
            channels = pipelines.stored_channels(pipeline, cap)
            converter = Converter(
                source,
                metadata,
                columns,
                selected.label_columns,
                pipeline,
                channels,
                plans[0].rate,
                trained.conversion.dtype if trained.conversion else "float32",
                self._scratch,
                self._lease,
            )
            layout = channels if self._accepts.any_channels else tuple(channel.name for channel in channels)
            by_shape[layout, converter.rate] += [(converter, planned) for planned in plans]
        positions = {name: position for position, name in enumerate(result.statuses)}
        with progress_bar("Recordings", sum(map(len, by_shape.values())), self._progress) as advance:
            for tasks in by_shape.values():
                self._process(sorted(tasks, key=lambda task: positions[task[1].recording.name]), result, advance)
        return result

    def _pipelines_of(self, source: Source) -> list[pipelines.TrainedPipeline]:
        """Return the pipelines of the run's stores that may come from the source's dataset."""
        origin = Origin.from_source(source.provenance)
        return [
            each for each in self._pipelines if each.conversion and each.conversion.origin.is_same(origin) is not False
        ]

    def _plan(self, source: Source) -> tuple[pipelines.TrainedPipeline, DatasetMetadata, Selected]:
        same = self._pipelines_of(source)
        candidates = same or self._pipelines
        is_locked = any(each.pipeline.epochs.window for each in candidates)
        if is_locked or selects_time(self._given) or self._given.where:
            source = source.with_events(self._scratch)
        metadata = read_metadata(source.dataset, self._given)
        trained = pipelines.choose_pipeline(candidates, metadata.recordings)
        if (scale := trained.pipeline.find(Scale)) and (source.is_bare or not same):
            warn(
                f"The run's pipeline multiplies the recorded values by {scale.factor:g}, to correct the units of its "
                f"own dataset. If the units of {source.dataset.root} are right, use {option('skip', 'scale')}."
            )
        conversions = [each.conversion for each in candidates if each.conversion]
        selector = Selector(source, metadata, self._given, trained.pipeline, conversions, bool(same))
        return trained, metadata, selector.select(self._whole)

    def _group(
        self, trained: pipelines.TrainedPipeline, selected: Selected, result: _SourceResult
    ) -> list[tuple[Pipeline, Montages, list[RecordingPlan]]]:
        """Return the recordings that can give epochs, by cap and rate, and record the outcome of the others."""
        inputs, plans = self._run.metadata.inputs, {}
        for planned in selected.recordings:
            name, positions = planned.recording.name, planned.epoch_positions
            if not (positions.count or None in positions.starts):
                result.record(RecordingOutcome(name=name, status="empty", dropped=dict(positions.dropped)))
            elif planned.rate != inputs.sfreq and not self._accepts.any_sfreq:
                fix = option("set", f"resample.rate={inputs.sfreq:g}")
                result.fail({name: f"It has {planned.rate:g} Hz, but the run needs {inputs.sfreq:g} Hz. Use {fix}."})
            else:
                plans[name] = planned
        montages, failures = read_montages(planned.recording for planned in plans.values())
        caps = group_by_cap(montages)
        without_eeg = {each: montages[each] for each in montages if not any(each in cap for cap in caps)}
        result.fail(failures | find_misfits(trained.pipeline, without_eeg))

        groups: list[tuple[Pipeline, Montages, list[RecordingPlan]]] = []
        for cap in caps:
            try:
                pipeline = pipelines.fit_to_cap(trained, cap, inputs, self._takes_any_cap)
            except BidsdlError as error:
                result.fail({recording.name: str(error) for recording in list_recordings(cap)})
                continue
            misfits = find_misfits(pipeline, cap)
            result.fail({name: self._for_this_model(reason) for name, reason in misfits.items()})
            cap = {montage: each for montage, each in cap.items() if each[0].name not in misfits}
            names, by_rate = {recording.name for recording in list_recordings(cap)}, defaultdict(list)
            for planned in (planned for name, planned in plans.items() if name in names):
                by_rate[planned.rate].append(planned)
            groups += [(pipeline, cap, each) for each in by_rate.values()]
        return groups

    def _for_this_model(self, reason: str) -> str:
        """Qualify a step's advice to keep other channels, which is meant for a new store."""
        if self._takes_any_cap or "channels.names" not in reason:
            return reason
        return f"{reason} But this run takes no other channels than its own. A run of {ANY_CAP_MODEL} takes any cap."

    def _process(
        self, tasks: list[tuple[Converter, RecordingPlan]], result: _SourceResult, advance: Callable[[], None]
    ) -> None:
        """Convert recordings that give one shape, and apply the run to a few whole subjects at a time."""
        by_subject = defaultdict(list)
        for converter, planned in tasks:
            by_subject[planned.recording.entities["subject"]].append((converter, planned))
        pending: list[Converted] = []
        for number, own_tasks in enumerate(by_subject.values(), 1):
            for converter, planned in own_tasks:
                self._n_converted += 1
                converted = converter.convert(planned, str(self._n_converted))
                result.record(converted.outcome)
                if converted.outcome.epochs:
                    pending.append((planned.recording, converted))
                advance()
            n_bytes = sum(each.outcome.epochs for _, each in pending) * converter.epoch_bytes
            if pending and (n_bytes >= _STORE_BYTES or number == len(by_subject)):
                self._apply_to(converter, pending, result)
                converter.discard(pending)
                pending = []

    def _apply_to(self, converter: Converter, converted: list[Converted], result: _SourceResult) -> None:
        """Apply the run to converted recordings. After an error, each subject is tried alone."""
        window = self._run.metadata.settings.window
        try:
            with converter.store(converted) as store:
                index, values = self._apply(store if window is None else Windows(store, window))
        except (StorageError, CorruptedRunError):
            raise
        except BidsdlError as error:
            subjects = [list(each) for _, each in groupby(converted, lambda pair: pair[0].entities["subject"])]
            if len(subjects) == 1:
                result.fail({recording.name: str(error) for recording, _ in converted})
            for own in subjects if len(subjects) > 1 else ():
                self._apply_to(converter, own, result)
            return
        index = index.drop(columns="split").assign(label=index["label"].mask(index["label"] == NO_LABEL))
        result.parts.append((index, values, [result.statuses[recording.name] for recording, _ in converted]))
