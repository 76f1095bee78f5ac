"""`details.parquet`: each recording's segments and diagnostics, for the report and for growing the store.

The field names of these classes are stored, and must not change.
"""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa
from pydantic import BaseModel, SerializerFunctionWrapHandler, model_serializer

from bidsdl.store.quality import Quality

SPECTRUM_STEP = 0.5
"""The first frequency of a stored spectrum, and the spacing of its frequencies, in Hz."""

MANIFEST_METRIC = "asr_changed"
"""The one metric that is stored in the manifest, as a field of `RecordingOutcome`, and not in this table."""

Span = tuple[float, float]


class StoredSegment(BaseModel):
    """A selected segment in which at least one epoch was kept."""

    number: int
    """The index of the segment among all the selected segments of its recording."""
    label: str
    span: Span
    """The start and end of the segment before trimming, in seconds."""
    event_onset: float | None
    cells: dict[str, str]
    """The values in the row of events.tsv that the segment came from, by column."""
    starts: list[int]
    """The first sample of each epoch."""


class RecordingDiagnostics(BaseModel):
    """What the conversion of a recording found. It depends only on the inputs that the recording's key covers."""

    seconds: float = 0
    """The duration of the recording."""
    gaps: list[Span] = []
    """The discontinuities, in seconds."""
    spoilt: list[Span] = []
    """The bad segments, in seconds."""
    segments: list[StoredSegment] = []
    before: list[float] = []
    """The power spectrum before preprocessing, in dB relative to 1 µV²/Hz."""
    after: list[float] = []
    """The power spectrum after preprocessing, in the same unit."""
    metrics: dict[str, float] = {}
    """What the steps measured, by name."""
    sfreq: float | None = None
    """The sampling rate of the signal file, in Hz. Older stores do not have it."""
    quality: Quality | None = None
    """Older stores do not have it."""

    @model_serializer(mode="wrap")
    def _omit_empty_fields(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Keep the bytes of a table without these fields unchanged, so that an older store stays up to date."""
        fields = serialize(self)
        return {name: value for name, value in fields.items() if value or name not in ("metrics", "sfreq", "quality")}


class Details(BaseModel):
    """One row of the details table."""

    observed: RecordingDiagnostics
    events: list[float] = []
    """The onsets of all the recording's events, selected or not, in seconds."""


def details_table(details: dict[str, Details]) -> pa.Table:
    """Return the table that stores each recording's details as JSON."""
    return pa.table({"recording": list(details), "details": [each.model_dump_json() for each in details.values()]})


def iter_details(table: pa.Table) -> Iterator[tuple[str, Details]]:
    """Yield the name and details of each recording that has epochs, in the order of the store's index."""
    for name, text in zip(table["recording"], table["details"], strict=True):
        yield name.as_py(), Details.model_validate_json(text.as_py())
