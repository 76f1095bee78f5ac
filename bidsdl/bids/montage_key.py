"""Identifies the recordings whose sidecars describe the same channels, so that a cap is worked out only once."""

import hashlib
import os
from pathlib import Path

from bidsdl.bids.recording import Recording

_MAX_BYTES = 100_000
"""Enough for the table of a cap with several hundred channels."""


def montage_key(recording: Recording) -> bytes | None:
    """Return a digest of everything that `read_montage` reads, or None if a file cannot be read or is very large."""
    electrodes = recording.sidecars.get("electrodes.tsv", ())
    systems = recording.sidecars.get("coordsystem.json", ())
    # Numbers, such as RecordingDuration, differ between recordings and say nothing about the cap.
    texts = [(name, value) for name, value in recording.metadata().items() if not isinstance(value, int | float)]
    digest = hashlib.sha256(ascii(texts).encode())
    electrodes_stems = [path.name.rpartition("_")[0] for path in electrodes]
    for path in (recording.nearest("channels.tsv"), *electrodes, *systems):
        try:
            content = _read(path) if path else b""
        except OSError:
            return None
        # The `space` in a name can give the axes, and the coordsystem.json that is named like the electrodes wins.
        stem = path.name.rpartition("_")[0] if path else ""
        space = stem.partition("space-")[2].partition("_")[0]
        digest.update(ascii((space, [stem == each for each in electrodes_stems], len(content))).encode() + content)
    return digest.digest()


def _read(path: Path) -> bytes:
    """Return a file's content, with half the system calls of `read_bytes`. One that is too large is an `OSError`."""
    descriptor = os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
    try:
        content = os.read(descriptor, _MAX_BYTES)
        if os.read(descriptor, 1):
            raise OSError
        return content
    finally:
        os.close(descriptor)
