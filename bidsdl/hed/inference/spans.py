"""Works out how long the marked states of one recording last, as the `Until` and `Join` of an annotation file."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from bidsdl.bids.events.recording_events import Event
from bidsdl.hed.inference import eyes, rest, sleep
from bidsdl.hed.inference.labels import EYES, REST, SLEEP, Label, first_clause
from bidsdl.hed.inference.words import END, NEGATION, SPAN, START, Words, has_any, split_words, word_set

_MARKER_SECONDS = 1.0
"""The longest duration of a mere marker. EEGLAB gives each marker one sample, which is often exported as 1."""
_INTERRUPTIONS = word_set("break pause reset cal calibration")
_OF_ANY_SPAN = SPAN | START | rest.WORDS | word_set("the of and instruction fixation mode")
_MANY_REPEATS = 10


class Timing(NamedTuple):
    """How long the events of a value last, if not for their duration or until the next event."""

    values: tuple[str, ...]
    """The values that mark the state."""
    until: tuple[str, ...]
    """The values that end the state."""
    pause: float | None = None
    """If the markers repeat while the state lasts, the longest time between two of them, in seconds."""


def find_timings(
    events: Sequence[Event], column: str, labels: Mapping[str, Label], topic: str, states: Mapping[str, str]
) -> dict[str, Timing]:
    """Return the timing of each value that marks the start of a state.

    Args:
        events: The events of a recording that have a value in the column.
        column: The column's key.
        labels: The label of each value.
        topic: The topic of the states.
        states: The state that each value starts, as its first tag.
    """
    timings: dict[str, Timing] = {}
    for state in dict.fromkeys(states.values()):
        values = sorted(value for value in states if states[value] == state)
        markers = [event for event in events if event.cells[column] in values]
        if any(event.members or (event.duration or 0) > _MARKER_SECONDS for event in markers):
            continue
        others = {value: label for value, label in labels.items() if value not in values}
        if topic == REST:
            ends = [value for value, label in others.items() if any(map(rest.is_end, _names(label)))]
            # Any cue ends a rest between trials, so only one that has its own end markers outlasts other events.
            if sum(event.cells[column] in ends for event in events) >= len(markers):
                timings |= dict.fromkeys(values, Timing(tuple(values), tuple(ends)))
            continue
        if topic == EYES:
            ends = [value for value, label in others.items() if value in states or _ends_eye_state(label, state)]
        elif topic == SLEEP:
            ends = [value for value, label in others.items() if value in states or _ends_stage(label, column)]
        else:
            continue
        if all(has_any(split_words(" ".join(labels[value])), START) for value in values):
            ends += _find_partner_codes(events, column, values, others)
        pause = _find_pause([event for event in events if event.cells[column] in (*values, *ends)], column, values)
        timings |= dict.fromkeys(values, Timing(tuple(values), tuple(sorted(set(ends))), pause))
    return timings


def _names(label: Label) -> list[Words]:
    return [words for words in (split_words(label.value), first_clause(label.description)) if words]


def _ends_any_span(words: Words) -> bool:
    """Return whether a name is `end`, `block end` or the like, as opposed to the end of a tone or a flash."""
    endings = (END - {"off"}) | _INTERRUPTIONS
    return has_any(words, endings) and all(word.isdigit() or word in endings | _OF_ANY_SPAN for word in words)


def _ends_eye_state(label: Label, state: str) -> bool:
    for words in _names(label):
        mentioned = eyes.mentioned_states(words)
        if has_any(words, END | NEGATION) and mentioned:
            if state in mentioned:
                return True
        elif eyes.OPPOSITE[state] in mentioned or _ends_any_span(words):
            return True
    return False


def _ends_stage(label: Label, column: str) -> bool:
    if sleep.is_stage_column(split_words(column)) or not split_words(label.value):
        return True
    is_code = label.value.lstrip("-").isdigit() or len(label.value) == 1
    return is_code or any(
        sleep.is_unscored(words) or _ends_any_span(words) or words == ("lights", "on") for words in _names(label)
    )


def _find_partner_codes(
    events: Sequence[Event], column: str, values: list[str], others: Mapping[str, Label]
) -> list[str]:
    """Return the codes without a description that occur only as the next event after one of these start markers.

    A dataset that calls a marker a start has one for the end too, but often leaves it out of `Levels`.
    """
    sequence = [None, *(event.cells[column] for event in events)]
    followers = {value for before, value in pairwise(sequence) if before in values}
    elsewhere = {value for before, value in pairwise(sequence) if before not in values}
    return [
        value
        for value, label in others.items()
        if value in followers - elsewhere
        and not label.description
        and all(word.isdigit() or len(word) == 1 or word == "stimulus" for word in split_words(value))
    ]


def _find_pause(events: Sequence[Event], column: str, values: list[str]) -> float | None:
    """Return the longest pause within a run, or None unless the markers repeat for as long as their state lasts.

    `events` are the markers of the state, and those that end it.
    """
    pairs = [(a, b) for a, b in pairwise(events) if a.cells[column] in values and b.onset > a.onset]
    periods = [b.onset - a.onset for a, b in pairs if b.cells[column] in values]
    if len(periods) < 2:
        return None
    period = median(periods)
    n_regular = sum(abs(each - period) <= 0.1 * period for each in periods)
    # A marker that is followed by its end within a period fits a run just as well as one that is repeated.
    n_longer = sum(b.onset - a.onset > 1.5 * period for a, b in pairs)
    if n_longer > len(pairs) / 3 or (n_regular < len(periods) * 2 / 3 and len(periods) < _MANY_REPEATS):
        return None
    return round(max(1.5 * period, period + 2), 3)
