"""Turns an `mne.io.Raw` into a recording, by writing it into a temporary folder. The object is not changed."""

import json
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bidsdl.bids.dataset import Recording
from bidsdl.bids.layout.mirror import writing_temporary_file
from bidsdl.core.tsv import printable


def is_raw(value: object) -> bool:
    """Check for a Raw without importing MNE. A caller who has one has imported it already."""
    return "mne.io" in sys.modules and isinstance(value, sys.modules["mne.io"].BaseRaw)


def file_of_raw(raw: Any) -> Path | None:
    """Return the file that a Raw was read from, or None if there is none, or if several recordings were joined."""
    paths = [Path(os.path.abspath(name)) if name else None for name in raw.filenames]
    return paths[0] if len(set(paths)) == 1 else None


def recording_from_raw(raw: Any, folder: Path, original: Recording | None) -> Recording:
    """Write a Raw as a FIF file with sidecars, and describe those.

    Args:
        raw: Its samples, channel types, bad channels, positions and annotations are used.
        folder: An empty folder for the files.
        original: The recording that it was read from, if known. Only its name, its entities and its stated reference
            are taken, since the Raw may have been edited in any other way.
    """
    path = folder / "signal_raw.fif"
    with writing_temporary_file(path):
        raw.save(path, fmt="double", verbose="error")
        contents = _position_sidecars(raw)
        if original and not raw.info["custom_ref_applied"] and (stated := original.metadata().get("eegreference")):
            contents["eeg.json"] = json.dumps({"EEGReference": stated})
        sidecars = {ending: (folder / f"signal_{ending}",) for ending in contents}
        for ending, (sidecar,) in sidecars.items():
            sidecar.write_text(contents[ending], encoding="utf-8")
    named = original or Recording("raw", folder, {"subject": "raw"}, None, {})
    # Only an identifier in the form of BIDS is trusted. Many programs write one placeholder for everyone.
    subject = str((raw.info["subject_info"] or {}).get("his_id"))
    if subject.startswith("sub-") and "sub-" not in named.name:
        named = replace(named, name=f"{subject}_{named.name}", entities=named.entities | {"subject": subject[4:]})
    return replace(named, folder=folder, signal=path, sidecars=sidecars, other_formats=(), notes=())  # type: ignore[arg-type]


def _position_sidecars(raw: Any) -> dict[str, str]:
    """Return the text of electrodes.tsv and coordsystem.json, or nothing if the Raw has no montage."""
    rows = [
        "\t".join([printable(channel["ch_name"]), *map(repr, channel["loc"][:3].tolist())])
        for channel, kind in zip(raw.info["chs"], raw.get_channel_types(), strict=True)
        if kind == "eeg" and np.isfinite(channel["loc"][:3]).all() and channel["loc"][:3].any()
    ]
    if not rows:
        return {}
    return {
        "electrodes.tsv": "\n".join(["name\tx\ty\tz", *rows, ""]),
        # This is what BIDS calls MNE's head coordinates.
        "coordsystem.json": json.dumps({"EEGCoordinateSystem": "CapTrak", "EEGCoordinateUnits": "m"}),
    }
