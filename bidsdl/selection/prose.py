"""Reads what a dataset says in sentences: its README and description, and the descriptions of its tasks.

Prose supports an abbreviation, and is quoted when a query matches nothing. It never gives a tag by itself.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

from bidsdl.core import limits
from bidsdl.core.text import get_entry, read_text
from bidsdl.errors import BidsdlError
from bidsdl.hed.inference import eyes, rest
from bidsdl.hed.inference.words import has_any, split_words
from bidsdl.selection.metadata import DatasetMetadata

_README_NAMES = ("README", "README.md", "README.txt", "README.rst")
_TASK_FIELDS = ("TaskDescription", "Instructions")
_SENTENCE_END = re.compile(r"(?<=[.!?])\s+|\n\s*(?:\n|[-*#]+\s|\d+\.\s)")
_MAX_CHARACTERS = 100_000
_MAX_QUOTE = 300
_SAYS = {
    rest.REST: re.compile(r"\b(at rest|resting)\b", re.IGNORECASE),
    "Asleep": re.compile(r"\b(asleep|sleep stag\w+)\b", re.IGNORECASE),
}


class Quote(NamedTuple):
    """A sentence that mentions a state."""

    source: str
    sentence: str
    tasks: list[str]
    """The tasks to which the state may apply throughout. Empty if the sentence gives no reason to think so."""


class Prose:
    """The prose of one dataset. Files are read on first use, and one that cannot be read counts as empty."""

    def __init__(self, metadata: DatasetMetadata) -> None:
        self._dataset = metadata.dataset
        self._recordings = metadata.recordings

    @cached_property
    def _sidecars(self) -> dict[str, dict[str, Any]]:
        """The eeg.json of the first recording of each task."""
        sidecars: dict[str, dict[str, Any]] = {}
        for recording in self._recordings:
            if (task := recording.entities.get("task")) and task not in sidecars:
                with suppress(BidsdlError):
                    sidecars[task] = recording.metadata()
        return sidecars

    @cached_property
    def _general_texts(self) -> dict[str, str]:
        """The texts about the whole dataset, by the name of their file."""
        texts = {}
        for name in _README_NAMES:
            with suppress(BidsdlError):
                if path := self._dataset.file(name):
                    texts[name] = read_text(path, limits.SIDECAR_BYTES)[:_MAX_CHARACTERS]
        fields = (value for value in self._dataset.description.values() if isinstance(value, str))
        return texts | {"dataset_description.json": "\n\n".join(fields)[:_MAX_CHARACTERS]}

    def task_name(self, task: str) -> str:
        return self._field(task, "TaskName")

    def text(self, task: str | None) -> str:
        """Return all prose that may concern a task, or any task."""
        tasks = self._sidecars if task is None else [task]
        of_tasks = [self._field(each, name) for each in tasks for name in _TASK_FIELDS]
        return "\n\n".join([*self._general_texts.values(), *of_tasks])

    def quote(self, tag: str) -> Quote | None:
        """Return the sentence that best suggests where a tag applies, or None if none mentions it."""
        return max(self._quotes(tag), key=lambda quote: bool(quote.tasks), default=None)

    def _field(self, task: str, name: str) -> str:
        value = get_entry(self._sidecars.get(task), name)
        return value[:_MAX_CHARACTERS] if isinstance(value, str) else ""

    def _quotes(self, tag: str) -> Iterator[Quote]:
        for task in self._sidecars:
            for name in _TASK_FIELDS:
                text = self._field(task, name)
                for sentence in _find_sentences(text, tag):
                    tasks = [each for each in self._sidecars if self._field(each, name) == text]
                    is_throughout = _may_hold_throughout(tag, sentence, self.text(task))
                    yield Quote(f"The {name} of the task {task}", _shorten(sentence), tasks if is_throughout else [])
        for name, text in self._general_texts.items():
            for sentence in _find_sentences(text, tag):
                tasks = self._find_tasks(sentence) if _may_hold_throughout(tag, sentence, text) else []
                yield Quote(f"The {name}", _shorten(sentence), tasks)

    def _find_tasks(self, sentence: str) -> list[str]:
        """Return the tasks that a sentence names. If it names none, it may be about all of them."""
        words = {"rest" if word == "resting" else word for word in split_words(sentence)}
        named = []
        for task in self._sidecars:
            parts = {"rest" if word == "resting" else word for word in split_words(task) if not word.isdigit()}
            if parts and (parts <= words or "rest" in parts & words):
                named.append(task)
        is_about_rest = has_any(tuple(words), rest.WORDS) and len(self._sidecars) > 1
        return named or ([] if is_about_rest else list(self._sidecars))


def _find_sentences(text: str, tag: str) -> Iterator[str]:
    for sentence in _SENTENCE_END.split(text):
        if tag in eyes.states_in_prose(sentence) or (tag in _SAYS and _SAYS[tag].search(sentence)):
            yield " ".join(sentence.split())


def _may_hold_throughout(tag: str, sentence: str, text: str) -> bool:
    """Return whether a sentence affirms a state of the eyes, in a text that never mentions the opposite one."""
    is_negated = re.search(r"\b(not|never|avoid)\b|n't", sentence, re.IGNORECASE)
    return eyes.states_in_prose(text) == {tag} and not is_negated


def _shorten(sentence: str) -> str:
    printable = "".join(character for character in sentence if character.isprintable())
    return printable if len(printable) <= _MAX_QUOTE else f"{printable[:_MAX_QUOTE]}…"
