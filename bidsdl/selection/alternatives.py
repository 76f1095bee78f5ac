"""Writes the error for a query that matches nothing: what the dataset has instead, and a command that selects it."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

from bidsdl.bids.events.markers import is_status
from bidsdl.bids.events.recording_events import MARKER_COLUMNS
from bidsdl.core.formatting import join_truncated
from bidsdl.core.hints import command, option
from bidsdl.hed.inference import eyes
from bidsdl.hed.inference.labels import contradicts
from bidsdl.hed.inference.words import NEGATION, has_any, split_words
from bidsdl.selection.advice import count_values_by_column_name, format_column_values
from bidsdl.selection.criteria import Selection
from bidsdl.selection.inference import InferredTag, infer_tags
from bidsdl.selection.metadata import DatasetMetadata
from bidsdl.selection.no_match import NoMatchError
from bidsdl.selection.prose import Prose, Quote

Options = dict[str, Any]
_MAX_CLASSES = 20
_MAX_EXAMPLES = 2
_LOCKED: Options = {"tmin": 0, "tmax": 1}
_EPOCH_SHAPES: tuple[Options, ...] = ({}, _LOCKED, {"set": ["epochs.trim=0", "epochs.length=1"]})
_PROSE_TAGS = (eyes.CLOSED, eyes.OPEN, "Rest", "Asleep")


def explain_no_match(
    error: NoMatchError, metadata: DatasetMetadata, selection: Selection, gives_epochs: Callable[[Options], bool]
) -> str:
    """Return the message of an error, followed by what the user can do.

    Args:
        error: The error of the query.
        metadata: The dataset's metadata, without inferred tags.
        selection: The selection that failed.
        gives_epochs: Returns whether a conversion with these options has epochs. Only such commands are suggested.
    """
    if error.tags is None:
        return str(error)
    inferred = infer_tags(metadata)
    inferred_names = list(dict.fromkeys(name for tag in inferred for name in tag.tags))
    own = [name for name in error.tags if name not in inferred_names]
    lines = [str(error)]
    lines += (
        ["The dataset has", f"  tags: {join_truncated(own, 20)}"] if own else ["The dataset has no HED tags. It has"]
    )
    if inferred:
        lines.append(f"  inferred tags: {join_truncated(inferred_names, 20)}")
    lines += format_column_values(metadata)

    term = error.missing[0].strip('"').rpartition("/")[2].capitalize() if error.missing else ""
    quote = Prose(metadata).quote(term) if term in _PROSE_TAGS and term not in inferred_names else None
    if quote:
        lines.append(f'{quote.source} says: "{quote.sentence}"')
    for lead, candidate in _list_candidates(metadata, selection, term, quote, inferred, own):
        if suggestion := _find_command(metadata, selection, candidate, gives_epochs):
            lines.append(f"{lead}: {suggestion}")
            break
    url = metadata.dataset.url
    last = (
        f"To tag the dataset yourself, run {command('inspect', url, starter='FILE')}, fill in that file, and add "
        f"{option('annotate', 'FILE')}."
    )
    return "\n".join([*lines, last])


def _list_candidates(
    metadata: DatasetMetadata,
    selection: Selection,
    term: str,
    quote: Quote | None,
    inferred: list[InferredTag],
    own_tags: list[str],
) -> Iterator[tuple[str, Options]]:
    """Yield selections to suggest, the most promising first, each with the words that say how far to trust it."""
    matching = next((tag for tag in inferred if term in map(str.capitalize, tag.tags)), None)
    if matching and not selection.auto_annotate:
        lead = f"Without {option('auto_annotate', False)}, bidsdl infers {matching.describe()}"
        yield lead, {"hed": term, "auto_annotate": True}
    if quote and quote.tasks:
        tasks = f"the task{'s' if len(quote.tasks) > 1 else ''} {join_truncated(quote.tasks)}"
        lead = f"Prose is never applied by itself, so this is a guess. If {term} holds throughout {tasks}"
        yield lead, {"where": [f"task={task}" for task in quote.tasks]}
    if not matching and (guess := _guess_value(metadata, term)):
        column, value = guess
        lead = f'This is a guess from its name alone. If the {column} "{value}" means {term}'
        yield lead, {"where": [f"{column}={value}"]}
    # A dataset with only open eyes must not answer a query for closed ones with its tags.
    tags = [] if contradicts([term], own_tags) else own_tags
    for example in [*islice(_list_examples(metadata, tags), _MAX_EXAMPLES), {}]:
        yield "None of these is known to be what you asked for. To convert other data instead", example


def _guess_value(metadata: DatasetMetadata, term: str) -> tuple[str, str] | None:
    """Return the column and the value whose name may mean a tag, if there is exactly one."""
    wanted = split_words(term)

    def may_mean(value: str) -> bool:
        words = split_words(value)
        if term in eyes.OPPOSITE:
            return eyes.find_state(words) == term
        return bool(wanted) and set(wanted) <= set(words) and has_any(words, NEGATION) == has_any(wanted, NEGATION)

    columns = count_values_by_column_name(metadata)
    guesses = [(column, value) for column, values in columns.items() for value in values if may_mean(value)]
    return guesses[0] if len(guesses) == 1 else None


def _list_examples(metadata: DatasetMetadata, tags: list[str]) -> Iterator[Options]:
    """Yield selections that keep the dataset's own names, so that none can be mistaken for the query."""
    if tags:
        yield {"hed": tags[0]}
    columns = count_values_by_column_name(metadata)
    for name in MARKER_COLUMNS:
        if 2 <= sum(not is_status(value) for value in columns.get(name, ())) <= _MAX_CLASSES:
            yield {"label": name, **_LOCKED}


def _find_command(
    metadata: DatasetMetadata, selection: Selection, candidate: Options, gives_epochs: Callable[[Options], bool]
) -> str | None:
    """Complete a selection with the user's options and with a shape of epochs that fits, if there is one."""
    replaced = {condition.partition("=")[0] for condition in candidate.get("where", ())}
    where = [str(condition) for condition in selection.where if condition.column not in replaced]
    where += [f"recording!={name}" for name in metadata.failures]
    options = dict(candidate)
    where += candidate.get("where", [])
    for name, values in (("where", where), ("annotate", selection.annotate), ("schema", selection.schemas)):
        if values:
            options[name] = str(values[0]) if len(values) == 1 else list(map(str, values))
    if any(metadata.events[recording.name].durations_look_wrong for recording in metadata.recordings):
        options["extent"] = "next"
    if not (options.keys() & {"hed", "label"} or all("task" in each.entities for each in metadata.recordings)):
        options["label"] = "subject"
    if options.pop("auto_annotate", selection.auto_annotate) is False:
        options["auto_annotate"] = False
    shape = next((shape for shape in _EPOCH_SHAPES if gives_epochs(options | shape)), None)
    return None if shape is None else command("convert", metadata.dataset.url, **(options | shape))
