"""Stops a recording whose files disagree about which recording they are."""

from dataclasses import replace

from bidsdl.bids.recording import Recording
from bidsdl.bids.signals.signal_file import read_header
from bidsdl.errors import RecordingError

_PADDING_SECONDS = 1.0
"""An EDF file is padded to a whole record, which usually lasts one second."""


def check_identity(recording: Recording) -> None:
    """Raise an error if a recording's folder and name disagree, or if its files in two formats differ in length."""
    if recording.conflict:
        raise RecordingError(recording.conflict)
    for path in recording.other_formats:
        try:
            length = read_header(recording).timeline.length
            other_length = read_header(replace(recording, name=path.name, signal=path)).timeline.length
        except RecordingError:
            continue  # A file that cannot be opened contradicts nothing.
        if abs(length - other_length) > _PADDING_SECONDS:
            raise RecordingError(
                f"{recording.signal} lasts {length:g} s and {path.name} lasts {other_length:g} s, so the sidecars of "
                "that name cannot describe both. Remove one, or give each a run of its own."
            )
