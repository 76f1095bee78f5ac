"""Infers HED tags for a dataset from its own words, and applies them as an annotation file would.

The rules that read a single column are in `bidsdl.hed.inference`. This module chooses the columns, and weighs the
statements of each recording against each other and against the dataset's own HED.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from bidsdl.bids.dataset import Recording
from bidsdl.bids.events.recording_events import MARKER_COLUMNS, Events, Sidecar
from bidsdl.bids.tables.sidecars import describe_value
from bidsdl.core import cells
from bidsdl.hed.annotation_files import AnnotationFile, get_hed
from bidsdl.hed.inference import stimuli
from bidsdl.hed.inference.labels import EYES, MOVEMENT, REST, STIMULI, Label, Reading, contradicts, read_labels
from bidsdl.hed.inference.spans import Timing, find_timings
from bidsdl.hed.inference.words import REACTION, Context, has_any, split_words, word_set
from bidsdl.selection.markers import join_markers
from bidsdl.selection.metadata import DatasetMetadata
from bidsdl.selection.prose import Prose

ENTITIES = ("task", "acquisition", "session")
_NAMING_COLUMNS = word_set(
    "type event events value condition cond label marker trigger annotation description instruction task role class "
    "category stimulus state stage staging hypnogram sleep eye eyes target istarget block phase movement imagery "
    "comment note code action activity"
)
_OTHER_COLUMNS = REACTION | word_set("previous prev next last file path word sentence correct")
_TAGS_WITH_FREE_TEXT = word_set("label def def-expand definition description id condition-variable")
_MAX_EVIDENCE = 80

_Key = tuple[str, str | None]
"""A column, and the task within which its values have one meaning. An entity has the same meaning in all tasks."""
_Readings = dict[str, dict[Label, Reading]]
_SIDE_RELATIONS = {"Left": "To-left-of", "Right": "To-right-of"}
"""Datasets with HED of their own often give a side in this way. It is added, so that one query serves both kinds."""


@dataclass(frozen=True)
class InferredTag:
    """The tags that were inferred for one value of an entity or of an event column."""

    column: str
    """`task`, `acquisition`, `session`, or the key of an event column."""
    label: Label
    task: str | None
    """The task in which an event value has this meaning. None for an entity."""
    topic: str
    tags: tuple[str, ...]
    from_description: bool
    """Whether the tags were read from the value's entry in `Levels`, or from the `TaskName`."""
    recordings: dict[str, Timing | None] = field(default_factory=dict, compare=False)
    """The recordings that get the tags, by name, each with how long the value's events last there."""

    @property
    def value(self) -> str:
        return self.label.value

    @property
    def hed(self) -> str:
        side, *others = self.tags
        if side not in _SIDE_RELATIONS:
            return ", ".join(self.tags)
        limb = [others.pop(0)] if others[:1] in (["Hand"], ["Foot"]) else []
        group = ", ".join([side, *limb, f"({_SIDE_RELATIONS[side]}, Torso)"])
        return ", ".join([f"({group})", *others])

    @property
    def tag_names(self) -> set[str]:
        """The names of the tags that a query can find it by."""
        return {*self.tags, *(_SIDE_RELATIONS[tag] for tag in self.tags if tag in _SIDE_RELATIONS)}

    @property
    def evidence(self) -> str:
        """The words that the tags were read from."""
        return self.label.description if self.from_description else self.value

    def describe(self) -> str:
        """Return what was taken for what, on one line."""
        evidence = self.evidence if len(self.evidence) <= _MAX_EVIDENCE else f"{self.evidence[:_MAX_EVIDENCE]}…"
        described = f', described as "{evidence}"' if self.from_description else ""
        in_task = f" in the task {self.task}" if self.task else ""
        return f'{self.hed} for the {self.column} "{self.value}"{in_task}{described}'

    def as_dict(self) -> dict[str, Any]:
        """Return the form that a store's manifest saves."""
        return {
            "column": self.column,
            "value": self.value,
            "task": self.task,
            "description": self.label.description,
            "from_description": self.from_description,
            "topic": self.topic,
            "tags": list(self.tags),
            "hed": self.hed,
        }

    @classmethod
    def from_dict(cls, entry: Mapping[str, Any]) -> "InferredTag":
        label = Label(entry["value"], entry["description"])
        return cls(
            entry["column"], label, entry["task"], entry["topic"], tuple(entry["tags"]), entry["from_description"]
        )


def infer_tags(metadata: DatasetMetadata, kept: Sequence[InferredTag] = ()) -> list[InferredTag]:
    """Return the tags that a dataset's own words give, other than those that its HED already has.

    Args:
        metadata: The recordings and their events.
        kept: The tags that an existing store was made with. They take precedence over what the rules say now.
    """
    key = ("inferred tags", *kept)
    if key not in metadata.cache:
        metadata.cache[key] = _infer_tags(metadata, kept)
    return list(metadata.cache[key])


def _infer_tags(metadata: DatasetMetadata, kept: Sequence[InferredTag]) -> list[InferredTag]:
    prose = Prose(metadata)
    labels_by_recording = {each.name: _find_labels(each, metadata, prose) for each in metadata.recordings}
    labels: dict[_Key, set[Label]] = defaultdict(set)
    for by_key in labels_by_recording.values():
        for key, by_value in by_key.items():
            labels[key].update(by_value.values())
    readings = {key: read_labels(labels[key], _make_context(key, prose)) for key in labels}
    _drop_copied_task_names(readings.get(("task", None), {}), labels.get(("task", None), set()))
    for tag in kept:
        by_topic = readings.get((tag.column, tag.task), {})
        by_topic.get(tag.topic, {})[tag.label] = Reading(tag.tags, tag.from_description)

    found: dict[InferredTag, InferredTag] = {}
    for recording in metadata.recordings:
        events = metadata.events[recording.name]
        candidates = _find_candidates(labels_by_recording[recording.name], readings)
        tags = _resolve(candidates, events)
        timings = _time_states(tags, events, labels_by_recording[recording.name])
        for tag in _without_own_tags(tags, recording, events):
            found.setdefault(tag, tag).recordings[recording.name] = timings.get((tag.column, tag.value))
    return sorted(found, key=lambda tag: (tag.topic, tag.task or "", tag.column, cells.natural(tag.value)))


def with_inferred_tags(metadata: DatasetMetadata, tags: Sequence[InferredTag]) -> DatasetMetadata:
    """Return the metadata with these tags added to the HED of each recording."""
    tables = dict(metadata.events)
    for name, events in metadata.events.items():
        if sidecar := make_sidecar((tag, tag.recordings[name]) for tag in tags if name in tag.recordings):
            annotation = AnnotationFile(Path("inferred"), {"keep_existing": True}, sidecar)
            # The states of the dataset's annotation files have been joined already.
            joined = join_markers(replace(events, sidecar=sidecar)) if events.events else events
            tables[name] = replace(joined, sidecar=annotation.apply_to(events.sidecar))
    return replace(metadata, events=tables, inferred=tuple(tags))


def make_sidecar(timed_tags: Iterable[tuple[InferredTag, Timing | None]]) -> Sidecar:
    """Express inferred tags as the entries of an annotation file."""
    sidecar: Sidecar = {}
    for tag, timing in timed_tags:
        entry = sidecar.setdefault(tag.column, {"hed": {}})
        entry["hed"][tag.value] = ", ".join(filter(None, (entry["hed"].get(tag.value), tag.hed)))
        if timing is None:
            continue
        entry.setdefault("until", {})[tag.value] = list(timing.until)
        if timing.pause and not any(tag.value in join["Values"] for join in entry.get("join", ())):
            entry.setdefault("join", []).append({"Values": list(timing.values), "Pause": timing.pause})
    return sidecar


def _find_labels(recording: Recording, metadata: DatasetMetadata, prose: Prose) -> dict[_Key, dict[str, Label]]:
    """Return the labels of a recording's entities, and of its event columns that name events."""
    events, task = metadata.events[recording.name], recording.entities.get("task", "")
    labels: dict[_Key, dict[str, Label]] = {}
    for entity in ENTITIES:
        # HED for an entity would go to the event column of the same name.
        if (value := recording.entities.get(entity)) and entity not in events.columns:
            labels[entity, None] = {value: Label(value, prose.task_name(task) if entity == "task" else "")}
    for column in dict.fromkeys([*MARKER_COLUMNS, *events.columns]):
        levels = events.sidecar.get(column, {}).get("levels")
        if column in events.columns and _names_events(events.columns[column], has_levels=bool(levels)):
            values = dict.fromkeys(event.cells[column] for event in events.events if column in event.cells)
            labels[column, task] = {
                value: Label(value, _find_description(events.sidecar, column, value)) for value in values
            }
    return labels


def _names_events(column: str, has_levels: bool) -> bool:
    words = split_words(column)
    return (has_levels or has_any(words, _NAMING_COLUMNS)) and not has_any(words, _OTHER_COLUMNS)


def _find_description(sidecar: Sidecar, column: str, value: str) -> str:
    """Return a value's description. Some sidecars list a name under `trial_type` that the table has under `value`."""
    is_name = column in MARKER_COLUMNS and any(len(word) > 2 and word.isalpha() for word in split_words(value))
    columns = (column, *MARKER_COLUMNS) if is_name else (column,)
    return next(filter(None, (describe_value(sidecar.get(each, {}).get("levels"), value) for each in columns)), "")


def _make_context(key: _Key, prose: Prose) -> Context:
    column, task = key
    task_words = () if task is None else (*split_words(task), *split_words(prose.task_name(task)))
    return Context(split_words(column), task_words, prose.text(task), is_entity=task is None)


def _drop_copied_task_names(readings: _Readings, labels: set[Label]) -> None:
    """Do not trust a `TaskName` that several tasks share, unless the task's label also says something."""
    understood = {label for each in readings.values() for label in each if not each[label].from_description}
    for label in labels - understood:
        if any(other != label and other.description == label.description for other in labels):
            for by_label in readings.values():
                by_label.pop(label, None)


def _find_candidates(labels: dict[_Key, dict[str, Label]], readings: dict[_Key, _Readings]) -> list[InferredTag]:
    return [
        InferredTag(column, label, task, topic, *by_label[label])
        for (column, task), by_value in labels.items()
        for topic, by_label in readings[column, task].items()
        if by_label
        for label in by_value.values()
        if label in by_label
    ]


def _resolve(candidates: list[InferredTag], events: Events) -> list[InferredTag]:
    """Return the candidates of one recording that nothing else in it speaks against."""
    in_events = [tag for tag in candidates if tag.task is not None]
    tags = []
    for topic in dict.fromkeys(tag.topic for tag in in_events):
        # One column speaks for each topic. Another may be a second scorer's, or describe the same events less well.
        of_topic = sorted((tag for tag in in_events if tag.topic == topic), key=lambda tag: tag.from_description)
        for column in dict.fromkeys(tag.column for tag in of_topic):
            of_column = [tag for tag in of_topic if tag.column == column]
            if topic != STIMULI or not _also_labels_other_events(of_column, events):
                tags += of_column
                break

    # Markers are more exact than the name of a recording, and a recording with trials is not all rest.
    overruled = {tag.topic for tag in tags}
    if overruled & {STIMULI, MOVEMENT}:
        overruled.add(REST)
    elif REST in overruled and EYES in overruled:
        overruled.discard(REST)
    in_entities = [tag for tag in candidates if tag.task is None and tag.topic not in overruled]
    return tags + [tag for tag in in_entities if not any(contradicts(tag.tags, other.tags) for other in in_entities)]


def _also_labels_other_events(tags: list[InferredTag], events: Events) -> bool:
    """Return whether a column gives the kind of trial on all of its rows, and not only on that of the stimulus."""
    column, values = tags[0].column, {tag.value for tag in tags}
    others = [key for key, name in events.columns.items() if key != column and _names_events(name, has_levels=False)]
    names = {event.cells.get(key, "") for event in events.events if event.cells.get(column) in values for key in others}
    return any(stimuli.is_other_event(split_words(name)) for name in names)


def _time_states(
    tags: list[InferredTag], events: Events, labels: dict[_Key, dict[str, Label]]
) -> dict[tuple[str, str], Timing]:
    """Return the timing of each column and value that starts a state."""
    trials = {(tag.column, tag.value) for tag in tags if tag.topic in (STIMULI, MOVEMENT)}
    states: dict[tuple[_Key, str], dict[str, str]] = defaultdict(dict)
    for tag in tags:
        if tag.task is not None and tag.topic not in (STIMULI, MOVEMENT):
            states[(tag.column, tag.task), tag.topic][tag.value] = tag.tags[0]

    timings: dict[tuple[str, str], Timing] = {}
    for (key, topic), by_value in states.items():
        column = key[0]
        rows = [event for event in events.events if column in event.cells]
        # If each trial names the state, then merging the rows would lose the trials.
        if any(row.cells[column] in by_value and not trials.isdisjoint(row.cells.items()) for row in rows):
            continue
        for value, timing in find_timings(rows, column, labels[key], topic, by_value).items():
            timings.setdefault((column, value), timing)
    return timings


def _without_own_tags(tags: list[InferredTag], recording: Recording, events: Events) -> list[InferredTag]:
    """Leave out what the recording's own HED contradicts, or says already. Its authors chose where a tag belongs."""
    if not tags:
        return tags
    entries = {column: entry["hed"] for column, entry in events.sidecar.items() if entry.get("hed")}
    columns = [column for column in (*entries, "hed") if column in events.columns]
    present = {(column, event.cells[column]) for event in events.events for column in columns if column in event.cells}
    texts = {pair: get_hed(entries.get(pair[0]), pair[1]) for pair in (*present, *recording.entities.items())}
    definitions = [str(entry) for entry in entries.values() if "definition/" in str(entry).casefold()]
    in_cells = [cell for column, cell in present if column == "hed"]
    own = _tag_names(",".join([*texts.values(), *definitions, *in_cells]))
    in_entities = _tag_names(",".join(texts[pair] for pair in recording.entities.items()))

    def is_contradicted(tag: InferredTag) -> bool:
        others = own if tag.task is None else in_entities | _tag_names(texts.get((tag.column, tag.value), ""))
        return contradicts(tag.tags, others)

    return [tag for tag in tags if not {name.casefold() for name in tag.tags} <= own and not is_contradicted(tag)]


@lru_cache(maxsize=256)
def _tag_names(hed: str) -> frozenset[str]:
    """Return the names of the tags in an annotation, in lower case. This is much quicker than loading a schema."""
    names = set()
    for tag in re.split(r"[(),'\"]", hed.casefold()):
        for part in tag.split("/"):
            name = part.rpartition(":")[2].strip()
            if name in _TAGS_WITH_FREE_TEXT:
                break
            names.add(name)
    return frozenset(names)
