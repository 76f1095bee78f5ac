"""Reads the values of one column, together with their descriptions, under every topic."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from bidsdl.hed.inference import eyes, movement, rest, sleep, stimuli
from bidsdl.hed.inference.words import ANNOUNCEMENT, END, NEGATION, Context, Words, has_any, split_words

EYES, REST, SLEEP, STIMULI, MOVEMENT = "eyes", "rest", "sleep", "stimuli", "movement"
TOPICS: dict[str, Callable[[Collection[Words], Context], dict[Words, tuple[str, ...]]]] = {
    EYES: eyes.read,
    REST: rest.read,
    SLEEP: sleep.read,
    STIMULI: stimuli.read,
    MOVEMENT: movement.read,
}
_EXCLUSIVE = (
    {eyes.CLOSED, eyes.OPEN},
    set(sleep.STAGES),
    {sleep.AWAKE, "Asleep"},
    {stimuli.TARGET, stimuli.NON_TARGET},
    {stimuli.STANDARD, stimuli.DEVIANT},
    {"Left", "Right"},
    {movement.IMAGINED, movement.REAL},
)
_CLAUSE_END = re.compile(r"[:;,.](?:\s|$)| [-\u2013\u2014] |\b(?:when|while|during|at|for)\b", re.IGNORECASE)
_MAX_CONDITIONS = 40
"""A column with more distinct names than this lists stimuli, among which `rest` or `target` is just a word."""


class Label(NamedTuple):
    """A value of a column or an entity."""

    value: str
    description: str = ""
    """What the sidecar says of the value: its entry in `Levels`, or a task's `TaskName`."""


class Reading(NamedTuple):
    """What a label means under one topic."""

    tags: tuple[str, ...]
    from_description: bool


def contradicts(tags: Collection[str], others: Collection[str]) -> bool:
    """Return whether two sets of tags cannot both be true of one event."""
    return any(_exclude_each_other(a.casefold(), b.casefold()) for a in tags for b in others)


@lru_cache(maxsize=4096)
def _exclude_each_other(a: str, b: str) -> bool:
    return a != b and any({a, b} <= set(map(str.casefold, group)) for group in _EXCLUSIVE)


def first_clause(description: str) -> Words:
    """Return the words of a description up to its details: "Target: a high tone" is about a target."""
    return split_words(_CLAUSE_END.split(description, maxsplit=1)[0])


def read_labels(labels: Collection[Label], context: Context) -> dict[str, dict[Label, Reading]]:
    """Return, for each topic, the readings of the labels of one column."""
    values = {label: split_words(label.value) for label in labels}
    if len({tuple(word for word in words if not word.isdigit()) for words in values.values()}) > _MAX_CONDITIONS:
        values = {label: words for label, words in values.items() if len(words) > 1}
    # A TaskName is a name, like the label. An entry in `Levels` is a sentence.
    describe = split_words if context.is_entity else first_clause
    descriptions = {label: describe(label.description) for label in labels if label.description}

    readings: dict[str, dict[Label, Reading]] = {}
    for topic, read in TOPICS.items():
        by_value = read(set(values.values()), context)
        by_description = read(set(descriptions.values()), replace(context, is_description=not context.is_entity))
        readings[topic] = {}
        for label in labels:
            of_value, of_description = (
                by_value.get(values.get(label, ())),
                by_description.get(descriptions.get(label, ())),
            )
            if reading := _combine(label, topic, of_value or (), of_description or (), context):
                readings[topic][label] = reading
    return readings


def _combine(
    label: Label, topic: str, of_value: tuple[str, ...], of_description: tuple[str, ...], context: Context
) -> Reading | None:
    """Weigh what a value says against what its description says. If they disagree, nothing is inferred."""
    value, description = split_words(label.value), split_words(label.description)
    if contradicts(of_value, of_description):
        return None
    if of_value:
        if label.description and not of_description and _is_overruled(label, topic, context):
            return None
        return Reading(tuple(dict.fromkeys(of_value + of_description)), from_description=False)
    if not of_description or has_any(value, END | ANNOUNCEMENT):
        return None
    # The details that follow the first clause may take it back, as in "Eyes closed: end" or "Eyes closed, then open".
    if has_any(description, END | ANNOUNCEMENT):
        return None
    if topic == EYES and eyes.mentioned_states(value) | eyes.mentioned_states(description) != set(of_description):
        return None
    return Reading(of_description, from_description=True)


def _is_overruled(label: Label, topic: str, context: Context) -> bool:
    """Return whether a description gives a value another meaning than its name suggests."""
    value, clause = split_words(label.value), first_clause(label.description)
    if context.is_entity or clause == value:
        return False
    if topic == EYES:
        states = eyes.mentioned_states(split_words(label.description))
        if not eyes.named_states(value) and states != eyes.mentioned_states(value):
            return True
    return has_any(clause[:3], END | ANNOUNCEMENT | (NEGATION - {"non"})) and not has_any(value, NEGATION)
