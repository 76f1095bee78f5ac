"""Identifies the recordings whose sidecars describe the same channels, so that a cap is worked out only once."""

import hashlib
import os
from pathlib import Path

from bidsdl.bids.recording import Recording
from bidsdl.core import limits


def montage_key(recording: Recording) -> bytes | None:
    """Return a digest of everything that `read_montage` reads, or None if a file cannot be read."""
    tables = [recording.nearest("channels.tsv"), recording.nearest("electrodes.tsv")]
    systems = recording.sidecars.get("coordsystem.json", ())
    # Numbers, such as RecordingDuration, differ between recordings and say nothing about the cap.
    texts = [(name, value) for name, value in recording.metadata().items() if not isinstance(value, int | float)]
    digest = hashlib.sha256(ascii(texts).encode())
    electrodes_stem = tables[1].name.rpartition("_")[0] if tables[1] else ""
    for path in (*tables, *systems):
        try:
            content = _read(path) if path else b""
        except OSError:
            return None
        # The `space` in a name can give the axes, and the coordsystem.json that is named like the electrodes wins.
        stem = path.name.rpartition("_")[0] if path else ""
        space = stem.partition("space-")[2].partition("_")[0]
        digest.update(ascii((space, stem == electrodes_stem, len(content))).encode() + content)
    return digest.digest()


def _read(path: Path) -> bytes:
    with path.open("rb", buffering=0) as file:
        if os.fstat(file.fileno()).st_size > limits.TABLE_BYTES:
            raise OSError
        return file.readall()
