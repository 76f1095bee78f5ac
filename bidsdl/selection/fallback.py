"""Matches a selection with the dataset's own HED, and falls back on inferred tags for a query that matches nothing."""

from collections.abc import Sequence
from functools import cache

from bidsdl.core.hints import option
from bidsdl.errors import notify, suppress_messages
from bidsdl.selection.criteria import Selection
from bidsdl.selection.dataset_hed import DatasetHed
from bidsdl.selection.inference import InferredTag, infer_tags, with_inferred_tags
from bidsdl.selection.matching import DatasetMatches, match_dataset
from bidsdl.selection.metadata import DatasetMetadata
from bidsdl.selection.no_match import NoMatchError

_MAX_LISTED = 12


def match_with_inference(
    metadata: DatasetMetadata, selection: Selection, locked: bool, kept: Sequence[InferredTag]
) -> tuple[DatasetMetadata, DatasetMatches]:
    """Match a selection that has queries, and return the metadata that it was matched against.

    Args:
        metadata: The recordings and their events.
        selection: What to select.
        locked: Whether epochs are locked to events.
        kept: The inferred tags of the store that is growing. They apply even if the queries now match without them.

    Raises:
        NoMatchError: If a query matches nothing, even with inferred tags.
    """
    hed = DatasetHed(metadata, selection)
    if not selection.auto_annotate:
        return metadata, match_dataset(metadata, selection, hed, locked)

    def concerned(tags: Sequence[InferredTag], queries: list[str]) -> list[InferredTag]:
        return [tag for tag in tags if any(_concerns(hed, query, tag) for query in queries)]

    available = cache(lambda: infer_tags(metadata, kept))
    queries = [query for query in selection.queries if concerned(kept, [query])]
    tags = concerned(available(), queries) if queries else []
    while True:
        tagged = with_inferred_tags(metadata, tags) if tags else metadata
        if tags:
            with suppress_messages():
                hed = DatasetHed(tagged, selection)
        try:
            matches = match_dataset(tagged, selection, hed, locked)
        except NoMatchError as error:
            queries += error.queries
            tried, tags = tags, concerned(available(), queries)
            if tags == tried:
                raise
        else:
            _report(tags)
            return tagged, matches


def _concerns(hed: DatasetHed, query: str, inferred: InferredTag) -> bool:
    """Return whether a query asks for one of the inferred tags."""
    terms = hed.query(query).terms.values()
    return any(term.matches(hed.vocabulary.resolve(name)) for term in terms for name in inferred.tag_names)


def _report(tags: list[InferredTag]) -> None:
    lines = [f"  {tag.describe()}" for tag in tags[:_MAX_LISTED]]
    if len(tags) > _MAX_LISTED:
        lines.append(f"  and {len(tags) - _MAX_LISTED} more")
    if lines:
        heading = f"Inferred HED from the dataset's own words; {option('auto_annotate', False)} turns this off:"
        notify("\n".join([heading, *lines]))
