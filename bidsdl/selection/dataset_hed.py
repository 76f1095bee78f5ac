"""The HED of one dataset: annotates its recordings, and checks queries against the tags that it has."""

from collections import Counter

from bidsdl.bids.dataset import Recording
from bidsdl.core.formatting import close_matches, join_truncated, pluralize
from bidsdl.core.text import get_entry
from bidsdl.errors import BidsdlError, warn
from bidsdl.hed import parsing
from bidsdl.hed.annotation_files import AnnotationFile
from bidsdl.hed.annotator import Annotator, RecordingAnnotations, hed_strings
from bidsdl.hed.schema import Tag, Vocabulary
from bidsdl.selection import advice
from bidsdl.selection.criteria import Selection
from bidsdl.selection.metadata import DatasetMetadata
from bidsdl.selection.query import Query, Term

_STRUCTURE = ("onset", "offset", "inset", "delay", "duration", "description")
_NAMED_BY_VALUE = ("def-expand", "condition-variable", "label")


class DatasetHed:
    def __init__(self, metadata: DatasetMetadata, selection: Selection) -> None:
        self._metadata = metadata
        self._vocabulary = Vocabulary(get_entry(metadata.dataset.description, "HEDVersion"), list(selection.schemas))
        self._annotator = Annotator(self._vocabulary)
        self._queries: dict[str, Query] = {}
        self._tags: set[Tag] = set()
        self._recordings: Counter[str] = Counter()
        """How many recordings have each tag, by its title."""
        for annotation in metadata.annotations:
            self._check_annotation(annotation)

    def query(self, text: str) -> Query:
        if text not in self._queries:
            self._queries[text] = Query(text, self._vocabulary)
        return self._queries[text]

    def annotate(self, recording: Recording) -> RecordingAnnotations:
        annotated = self._annotator.annotate(self._metadata.events[recording.name], recording.entities)
        items = {item for items in (*annotated.events, annotated.whole) for item in items if item.marker != "offset"}
        tags = {tag for item in items for tag in item.tags}
        self._tags |= tags
        self._recordings.update(sorted(filter(None, {self.title(tag) for tag in tags})))
        return annotated

    def title(self, tag: Tag) -> str | None:
        """Return the query that selects a tag, or None for the tags that only give an annotation its structure."""
        if not tag.path or tag.name in _STRUCTURE:
            return None if tag.path else tag.value
        name = "Def" if tag.name == "def-expand" else self._vocabulary.spelling(tag.name)
        return "/".join((name, *tag.rest[:1])) if tag.name in _NAMED_BY_VALUE else name

    def check(self, queries: list[str], unmatched: list[str]) -> None:
        """Once every recording is annotated: refuse a misspelt term, and a query that matched nothing."""
        if undefined := sorted(self._annotator.undefined):
            warn(f"Nothing defines {join_truncated(f'Def/{name}' for name in undefined)}, so only the name can match.")
        absent = [
            (text, term)
            for text in queries
            for term in self.query(text).terms.values()
            if not any(map(term.matches, self._tags))
        ]
        for text, term in absent:
            if cause := self._misspelling(term):
                which = "it" if term.text == text.strip() else f'"{term.text}"'
                start = f'No event matches "{text}"' if text in unmatched else f'In the query "{text}"'
                raise BidsdlError(f"{start}: {which} {cause}. {self._guess(term)}")
        if unmatched:
            lacking = [term.text for text, term in absent if text == unmatched[0]]
            cause = (
                f"none has {join_truncated(lacking)}" if lacking else "its tags occur, but never in that combination"
            )
            raise BidsdlError(
                f'No event of {self._metadata.dataset.root} matches "{unmatched[0]}": {cause}.\n'
                + advice.what_exists(self._metadata, dict(self._recordings.most_common()), lacking)
            )
        for text, term in absent:
            warn(f'No event has {term.text}, which the query "{text}" names.')

    def _misspelling(self, term: Term) -> str | None:
        if term.is_pattern:
            return None
        if not term.tag.path:
            return "is not a HED tag"
        defined = {name.casefold() for name in self._annotator.definitions}
        if term.tag.name in ("def", "def-expand") and term.tag.rest and term.tag.rest[0].casefold() not in defined:
            return "is not a definition of this dataset"
        return None

    def _guess(self, term: Term) -> str:
        word = term.tag.rest[0] if term.tag.path else term.tag.value
        here = {title.rpartition("/")[2]: title for title in self._recordings}
        here |= {name: f"Def/{name}" for name in self._annotator.definitions}
        guesses = close_matches(word, here) or close_matches(word, self._vocabulary.names())
        if not guesses:
            return f"The dataset's tags are: {join_truncated(dict(self._recordings.most_common()), 20)}. See `bidsdl inspect`."
        title = here.get(guesses[0], guesses[0])
        count = self._recordings[title]
        return (
            f"Did you mean {title} ({pluralize(count, 'recording') if count else 'which this dataset does not use'})?"
        )

    def _check_annotation(self, annotation: AnnotationFile) -> None:
        for text in hed_strings(entry.get("hed") for entry in annotation.sidecar.values()):
            try:
                tags = [tag for tag in parsing.tags(parsing.parse(text)) if not tag.startswith("{")]
            except BidsdlError as error:
                raise BidsdlError(f"{annotation.path}: {error}") from None
            for tag in tags:
                if not self._vocabulary.resolve(tag).path:
                    guess = "".join(
                        f"Did you mean {name}? " for name in close_matches(tag, self._vocabulary.names())[:1]
                    )
                    raise BidsdlError(
                        f'{annotation.path}: "{tag}" is not a HED tag. {guess}For a word of your own, write Label/word.'
                    )
