"""Decides which parts of recordings a run is applied to: those that the user selects, or else those like its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from bidsdl.core.conditions import Condition
from bidsdl.core.hints import option, options
from bidsdl.errors import BidsdlError, StorageError, notify, suppress_messages
from bidsdl.planning.plan import Plan, RecordingPlan, plan_from_metadata
from bidsdl.planning.request import Request
from bidsdl.planning.sleep_stages import with_stage_durations
from bidsdl.prediction.recordings.sources import Source
from bidsdl.preprocess.pipeline import Pipeline
from bidsdl.preprocess.pipeline_file import load_pipeline
from bidsdl.runs.metadata import Conversion
from bidsdl.selection.columns import Column, find_column, lookup_column
from bidsdl.selection.criteria import Selection
from bidsdl.selection.inference import InferredTag
from bidsdl.selection.metadata import DatasetMetadata, read_metadata
from bidsdl.selection.no_match import NoMatchError

_ABOUT_SUBJECTS = ("subject", "session", "recording")
"""A run's conditions on these entities, and on participant columns, say whom it learnt from, and are not applied."""


@dataclass(frozen=True)
class Selected:
    """The planned epochs of a source."""

    recordings: list[RecordingPlan]
    failures: dict[str, str]
    label_columns: dict[str, Column]
    """For the recordings whose label is an entity or a participant column, that column. Its value may be missing."""


class Selector:
    """Plans the epochs of one source.

    Args:
        source: The recordings.
        metadata: Their sidecars, as read with the user's selection.
        given: The user's selection.
        pipeline: The pipeline that cuts the epochs.
        trained: How the run's stores of this dataset were made or, if it has none, how all of its stores were.
        is_known: Whether the run was trained on this dataset.
    """

    def __init__(
        self,
        source: Source,
        metadata: DatasetMetadata,
        given: Selection,
        pipeline: Pipeline,
        trained: Sequence[Conversion],
        is_known: bool,
    ) -> None:
        self._source, self._metadata, self._given, self._pipeline = source, metadata, given, pipeline
        self._trained = _common_selection([each.selection for each in trained])
        self._tags = [InferredTag.from_dict(tag) for each in trained for tag in each.inferred_hed if is_known]
        self._is_locked = pipeline.epochs.window is not None

    def select(self, whole: bool) -> Selected:
        """Plan the user's selection, or else the run's, or else whole recordings."""
        given = self._given
        if whole and self._is_locked:
            raise BidsdlError(f"The run's epochs are locked to events, so {option('whole', True)} cannot be used.")
        if whole or selects_time(given):
            return self._plan((self._source.is_named and self._without_unmatched(given)) or given)
        usual = None if self._source.is_bare and not self._is_locked else self._like_training()
        selected = self._try_plan(usual) if usual else None
        if usual and selected:
            hint = "" if self._is_locked else f" For whole recordings, use {option('whole', True)}."
            if usual.uses_hed or usual.where != given.where or not selected.label_columns:
                notify(f"Selecting as for the run's training data: {_spell(usual)}.{hint}")
            return self._with_the_rest(selected) if self._source.is_named and not self._is_locked else selected
        if self._is_locked and not self._metadata.event_filters:
            trained = f" It was trained on {_spell(self._trained)}, which finds none." if self._trained else ""
            raise BidsdlError(
                f"The run's epochs are locked to events, and no events are selected in {self._metadata.dataset.root}."
                f"{trained} Select them with {option('hed')}, {option('where', 'trial_type=NAME')} or "
                f"{option('label', 'trial_type')}."
            )
        if self._trained and (self._trained.uses_hed or usual):
            notify(f"The run's own selection, {_spell(self._trained)}, finds nothing here, so it is not applied.")
        return self._plan(given)

    def _with_the_rest(self, selected: Selected) -> Selected:
        """Add the recordings in which nothing is selected, whole."""
        done = {planned.recording.name for planned in selected.recordings} | selected.failures.keys()
        rest = [recording for recording in self._metadata.recordings if recording.name not in done]
        whole = self._try_plan(self._given) if rest else None
        if not whole:
            return selected
        added = [planned for planned in whole.recordings if planned.recording.name not in done]
        labels = {name: column for name, column in whole.label_columns.items() if name not in done}
        return Selected(
            selected.recordings + added, whole.failures | selected.failures, selected.label_columns | labels
        )

    def _like_training(self) -> Selection | None:
        """Return the part of the run's selection that these recordings can meet, narrowed by the user's conditions."""
        trained, given = self._trained, self._given
        if trained is None:
            return None
        with suppress_messages():
            columns = self._metadata.with_columns(filter(None, [trained.label])).columns
        overridden = [lookup_column(columns, condition.column) for condition in given.where]
        where = tuple(
            condition
            for condition in trained.where
            if (column := lookup_column(columns, condition.column))
            if column.source == "event" or (column.source == "entity" and column.key not in _ABOUT_SUBJECTS)
            if column not in overridden
        )
        label = lookup_column(columns, trained.label) if trained.label else None
        return (
            self._without_unmatched(
                replace(
                    given,
                    hed=trained.hed,
                    during=trained.during,
                    where=(*given.where, *where),
                    label=label.name if label else None,
                    extent=given.extent or trained.extent,
                )
            )
            if trained.uses_hed or where or label
            else None
        )

    def _without_unmatched(self, selection: Selection) -> Selection | None:
        """Leave out the classes that the recordings lack, as a single file usually does. None if that leaves none."""
        if not selection.uses_hed:
            return selection
        # Importing hedtools is slow, so selections without a query skip it.
        from bidsdl.selection.fallback import match_with_inference

        with suppress_messages():
            while True:
                try:
                    metadata, unlabelled, _ = self._read(selection)
                    match_with_inference(metadata, unlabelled, self._is_locked, self._tags)
                    return selection
                except NoMatchError as error:
                    remaining = tuple(pair for pair in selection.hed if pair[1] not in error.queries)
                    if not remaining or remaining == selection.hed:
                        return None
                    selection = replace(selection, hed=remaining)
                except StorageError:
                    raise
                except BidsdlError:
                    return None

    def _try_plan(self, selection: Selection) -> Selected | None:
        try:
            return self._plan(selection)
        except StorageError:
            raise
        except BidsdlError:
            return None

    def _plan(self, selection: Selection) -> Selected:
        metadata, unlabelled, column = self._read(selection)
        plan: Plan = plan_from_metadata(metadata, Request(unlabelled, self._pipeline), self._tags)
        labels = {planned.recording.name: column for planned in plan.recordings} if column else {}
        return Selected(plan.recordings, plan.failures, labels)

    def _read(self, selection: Selection) -> tuple[DatasetMetadata, Selection, Column | None]:
        """Read the sidecars for a selection. Also return it without a label that is constant in a recording, and that.

        Conversion leaves out a recording whose label is unknown, but such a recording is what prediction is for.
        """
        metadata, column = self._metadata, None
        if selection.label or not selection.hed:
            metadata = metadata.with_columns([selection.label or "task"])
            column = find_column(metadata.columns, selection.label or "task", option("label"), metadata.tables)
            if column.source == "event":
                column = None
            else:
                selection = replace(selection, label="recording")
        if selection.where != self._given.where:
            with suppress_messages():
                metadata = read_metadata(self._source.dataset, selection)
        if self._pipeline.epochs == load_pipeline("sleep").epochs:
            metadata = with_stage_durations(metadata, selection)
        return metadata, selection, column


def selects_time(selection: Selection) -> bool:
    """Return whether the user's selection replaces the run's. Conditions alone only narrow it."""
    return bool(selection.uses_hed or selection.label)


def _common_selection(stored: list[dict[str, Any]]) -> Selection | None:
    """Return the selection of some stores, with the queries of all. None if they differ otherwise, or have none."""
    rest = [{name: value for name, value in each.items() if name != "hed"} for each in stored]
    if not stored or not stored[0] or any(each != rest[0] for each in rest):
        return None
    if len({bool(each.get("hed")) for each in stored}) > 1:
        return None
    labels = {entry["query"]: entry["label"] for each in stored for entry in each.get("hed", ())}
    return Selection(
        hed=tuple((label, query) for query, label in labels.items()),
        during=rest[0].get("during"),
        where=tuple(map(Condition.parse, rest[0].get("where", ()))),
        label=rest[0].get("label"),
        extent=rest[0].get("extent"),
    )


def _spell(selection: Selection) -> str:
    """Spell a selection as the options that would give it."""
    values = {
        "hed": [query if label == query else f"{label}={query}" for label, query in selection.hed],
        "during": selection.during,
        "where": list(map(str, selection.where)),
        "label": selection.label,
        "extent": selection.extent,
    }
    return options(**{name: value for name, value in values.items() if value}) or "whole recordings"
