"""What a store keeps of each recording beside its epochs: for a later conversion, and for the report."""

from collections.abc import Iterator

import pyarrow as pa
from pydantic import BaseModel

SPECTRUM_STEP = 0.5
"""The first frequency of a spectrum, and the distance to each next, in Hz."""

Span = tuple[float, float]


class StoredSegment(BaseModel):
    number: int
    label: str
    span: Span
    """In seconds, untrimmed."""
    event_onset: float | None
    cells: dict[str, str]
    starts: list[int]
    """The first sample of each epoch."""


class RecordingDiagnostics(BaseModel):
    """What converting found. It depends on nothing but what the recording's key covers."""

    seconds: float = 0
    gaps: list[Span] = []
    spoilt: list[Span] = []
    segments: list[StoredSegment] = []
    before: list[float] = []
    """The spectrum as recorded, in dB over 1 µV²/Hz."""
    after: list[float] = []


class Details(BaseModel):
    observed: RecordingDiagnostics
    events: list[float] = []
    """Their onsets, selected or not."""


def details_table(details: dict[str, Details]) -> pa.Table:
    return pa.table({"recording": list(details), "details": [each.model_dump_json() for each in details.values()]})


def iter_details(table: pa.Table) -> Iterator[tuple[str, Details]]:
    """Yield the recordings that have epochs, in the order of their rows."""
    for name, text in zip(table["recording"], table["details"], strict=True):
        yield name.as_py(), Details.model_validate_json(text.as_py())
