"""Identifies the recordings whose sidecars describe the same channels, so that a cap is worked out only once."""

import hashlib

from bidsdl.bids.recording import Recording
from bidsdl.core.text import peek


def montage_key(recording: Recording) -> bytes | None:
    """Return a digest of everything that `read_montage` reads, or None if a file cannot be read or is very large."""
    electrodes = recording.sidecars.get("electrodes.tsv", ())
    systems = recording.sidecars.get("coordsystem.json", ())
    # Numbers, such as RecordingDuration, differ between recordings and say nothing about the cap.
    texts = [(name, value) for name, value in recording.metadata().items() if not isinstance(value, int | float)]
    digest = hashlib.sha256(ascii(texts).encode())
    electrodes_stems = [path.name.rpartition("_")[0] for path in electrodes]
    for path in (recording.nearest("channels.tsv"), *electrodes, *systems):
        content = peek(path) if path else b""
        if content is None:
            return None
        # The `space` in a name can give the axes, and the coordsystem.json that is named like the electrodes wins.
        stem = path.name.rpartition("_")[0] if path else ""
        space = stem.partition("space-")[2].partition("_")[0]
        digest.update(ascii((space, [stem == each for each in electrodes_stems], len(content))).encode() + content)
    return digest.digest()
