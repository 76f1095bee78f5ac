"""Annotates the recordings of a dataset with HED, and validates queries against the tags that occur in it."""

from collections import Counter

from bidsdl.bids.dataset import Recording
from bidsdl.core.formatting import close_matches, join_truncated, pluralize
from bidsdl.core.hints import command
from bidsdl.core.text import get_entry
from bidsdl.errors import BidsdlError, warn
from bidsdl.hed import parsing
from bidsdl.hed.annotation_files import AnnotationFile
from bidsdl.hed.annotator import Annotator, RecordingAnnotations, hed_strings
from bidsdl.hed.schema import Tag, Vocabulary
from bidsdl.selection.criteria import Selection
from bidsdl.selection.inference import infer_tags
from bidsdl.selection.metadata import DatasetMetadata
from bidsdl.selection.no_match import NoMatchError
from bidsdl.selection.query import Query, Term

_STRUCTURAL_TAGS = ("onset", "offset", "inset", "delay", "duration", "description")
_TAGS_LISTED_WITH_VALUE = ("def-expand", "condition-variable", "label")


class DatasetHed:
    """The HED of one dataset: its vocabulary, its parsed queries, and the tags of the recordings annotated so far."""

    def __init__(self, metadata: DatasetMetadata, selection: Selection) -> None:
        self.vocabulary = Vocabulary(get_entry(metadata.dataset.description, "HEDVersion"), list(selection.schemas))
        self._metadata = metadata
        self._annotator = Annotator(self.vocabulary)
        self._queries: dict[str, Query] = {}
        self._tags: set[Tag] = set()
        self._recording_counts: Counter[str] = Counter()
        """The number of recordings that contain each tag, by display name."""
        for file in metadata.annotations:
            self._validate_annotation_file(file)

    def query(self, text: str) -> Query:
        """Return the parsed query for a text."""
        if text not in self._queries:
            self._queries[text] = Query(text, self.vocabulary)
        return self._queries[text]

    def annotate(self, recording: Recording) -> RecordingAnnotations:
        """Return the annotations of a recording, and record its tags for `validate_queries`."""
        annotations = self._annotator.annotate(self._metadata.events[recording.name], recording.entities)
        elements = set(annotations.whole_recording).union(*annotations.events)
        tags = {tag for element in elements if element.marker != "offset" for tag in element.tags}
        self._tags |= tags
        self._recording_counts.update(sorted(filter(None, {self.display_name(tag) for tag in tags})))
        return annotations

    def display_name(self, tag: Tag) -> str | None:
        """Return the name under which a tag is listed, which is also a query for it. None for structural tags."""
        if not tag.path:
            return tag.value
        if tag.name in _STRUCTURAL_TAGS:
            return None
        name = "Def" if tag.name == "def-expand" else self.vocabulary.spelling(tag.name)
        return "/".join((name, *tag.suffix[:1])) if tag.name in _TAGS_LISTED_WITH_VALUE else name

    def validate_queries(self, queries: list[str], unmatched: list[str]) -> None:
        """Check the queries against the dataset's tags. Call this after every recording has been annotated.

        Args:
            queries: All queries of the selection.
            unmatched: The queries that matched nothing.

        Raises:
            BidsdlError: If a term is misspelled or a query matched nothing. A valid term that does not occur in the
                dataset only gives a warning.
        """
        if undefined := sorted(self._annotator.undefined):
            warn(f"Nothing defines {join_truncated(f'Def/{name}' for name in undefined)}, so only the name can match.")
        absent = [
            (text, term)
            for text in queries
            for term in self.query(text).terms.values()
            if not any(map(term.matches, self._tags))
        ]
        for text, term in absent:
            if problem := self._spelling_problem(term):
                context = f'No event matches "{text}"' if text in unmatched else f'In the query "{text}"'
                subject = "it" if term.text == text.strip() else f'"{term.text}"'
                raise BidsdlError(f"{context}: {subject} {problem}. {self._suggest_tag(term)}")
        if unmatched:
            missing = [term.text for text, term in absent if text == unmatched[0]]
            cause = (
                f"none has {join_truncated(missing)}" if missing else "its tags occur, but never in that combination"
            )
            message = f'No event of {self._metadata.dataset.root} matches "{unmatched[0]}": {cause}.'
            raise NoMatchError(message, unmatched, missing, self._tags_by_frequency())
        for text, term in absent:
            warn(f'No event has {term.text}, which appears in the query "{text}".')

    def _tags_by_frequency(self) -> list[str]:
        return [name for name, _ in self._recording_counts.most_common()]

    def _spelling_problem(self, term: Term) -> str | None:
        """Return why a term is invalid, or None if it is valid."""
        if term.is_pattern:
            return None
        if not term.tag.path:
            return "is not a HED tag"
        defined = {name.casefold() for name in self._annotator.definitions}
        if term.tag.name in ("def", "def-expand") and term.tag.suffix and term.tag.suffix[0].casefold() not in defined:
            return "is not a definition of this dataset"
        return None

    def _suggest_tag(self, term: Term) -> str:
        """Suggest a tag for a misspelled term, preferably one that the dataset uses."""
        word = term.tag.suffix[0] if term.tag.path else term.tag.value
        in_dataset = {name.rpartition("/")[2]: name for name in self._recording_counts}
        in_dataset |= {name: f"Def/{name}" for name in self._annotator.definitions}
        inferred = {name: name for tag in infer_tags(self._metadata) for name in tag.tags}
        guesses = close_matches(word, inferred | in_dataset) or close_matches(word, self.vocabulary.names())
        if not guesses:
            tags = join_truncated(self._tags_by_frequency(), 20)
            others = f" Its own words give: {join_truncated(inferred, 20)}." if inferred else ""
            return f"The dataset's tags are: {tags}.{others} See `{command('inspect', self._metadata.dataset.url)}`."
        name = in_dataset.get(guesses[0], guesses[0])
        count = self._recording_counts[name]
        usage = "inferred from the dataset's own words" if name in inferred else "which this dataset does not use"
        return f"Did you mean {name} ({pluralize(count, 'recording') if count else usage})?"

    def _validate_annotation_file(self, file: AnnotationFile) -> None:
        for text in hed_strings(entry.get("hed") for entry in file.sidecar.values()):
            try:
                tags = [tag for tag in parsing.iter_tags(parsing.parse(text)) if not tag.startswith("{")]
            except BidsdlError as error:
                raise BidsdlError(f"{file.path}: {error}") from None
            for tag in tags:
                if not self.vocabulary.resolve(tag).path:
                    guesses = close_matches(tag, self.vocabulary.names())
                    guess = f"Did you mean {guesses[0]}? " if guesses else ""
                    raise BidsdlError(
                        f'{file.path}: "{tag}" is not a HED tag. {guess}For a word of your own, write Label/word.'
                    )
