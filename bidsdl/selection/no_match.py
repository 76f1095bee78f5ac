"""The error for a query that matches nothing, which inferred tags may still resolve."""

from bidsdl.errors import BidsdlError


class NoMatchError(BidsdlError):
    """A selection has queries that match nothing. Planning turns this into a plain `BidsdlError` with advice.

    Args:
        message: The cause.
        queries: The queries that match nothing.
        missing: The terms of the first of them that no event has.
        tags: The dataset's tags, most common first. None if the cause is an unreadable recording.
    """

    def __init__(
        self, message: str, queries: list[str], missing: list[str] | None = None, tags: list[str] | None = None
    ) -> None:
        super().__init__(message)
        self.queries, self.missing, self.tags = queries, missing or [], tags
