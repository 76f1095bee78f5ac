"""Computes the reuse key of a recording: its epochs are reused for as long as the key stays the same.

A key is four digests in a row, one for each input that the epochs depend on, and then the version of the reader.
Existing stores contain these keys, and can only grow if the same input still gives the same digests. Every hashed field
is therefore listed here explicitly, under a name that must never change, even if the class renames the field.
"""

import hashlib
import json
import math
from pathlib import Path
from typing import Any

from bidsdl.bids.signals.files import signal_files, unclaimed_files
from bidsdl.bids.signals.units import unusual_table_units
from bidsdl.core.timeline import Timeline
from bidsdl.fs.location import Stat
from bidsdl.montage.channel import Channel
from bidsdl.planning.output_spec import OutputSpec
from bidsdl.planning.plan import RecordingPlan
from bidsdl.preprocess.pipeline import ALGORITHMS_VERSION
from bidsdl.selection.segments import Extent, RecordingMatches

READER_VERSION = 2
"""Raise this when a fix to the reading of files changes epochs. The keys of version 1 end without a number."""
CHANNELS_PART, EVENTS_PART = "EEG sidecar or channel table", "events or labels"

_KEY_PARTS = ("signal file", CHANNELS_PART, EVENTS_PART, "pipeline or version of its algorithms")
_READER_SUFFIX = f"-{READER_VERSION}"
_DIGEST_LENGTH = 16
KEY_PATTERN = rf"[0-9a-f]{{{_DIGEST_LENGTH * len(_KEY_PARTS)}}}(-[0-9]+)?"


def _digest(*content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:_DIGEST_LENGTH]


def compute_keys(recordings: list[RecordingPlan], spec: OutputSpec, dtype: str) -> dict[str, str]:
    """Return the key of each recording, by name."""
    rounding = [] if dtype == "float32" else [dtype]
    pipeline = _digest(ALGORITHMS_VERSION, spec.pipeline.as_dict(), *spec.pipeline.packages().values(), *rounding)
    shared_end = pipeline + _READER_SUFFIX
    cap_digests: dict[str, str] = {}
    for cap, names in spec.caps.items():
        cap_digests |= dict.fromkeys(names, _digest(*map(_channel_fields, cap)))
    return {
        planned.recording.name: _recording_digests(planned, cap_digests[planned.recording.name]) + shared_end
        for planned in recordings
    }


def _recording_digests(planned: RecordingPlan, cap_digest: str) -> str:
    """Return the first three parts of a key, which depend on the recording."""
    recording = planned.recording
    files = _file_fields(signal_files(recording))
    events = _digest(_match_fields(planned.matches, planned.timeline.length), _timeline_fields(planned.timeline))
    # Files of one name in two folders can agree in size and time too. Only then does the recording's name count.
    name = [] if recording.name == f"{recording.stem}_eeg" else [recording.name]
    # These are no part of the first digest, because a store of the first reader cannot grow if that one differs.
    unusual = filter(None, [unusual_table_units(recording), _file_fields(unclaimed_files(recording))])
    return _digest(files, *name) + _digest(recording.metadata(), cap_digest, *unusual) + events


def _file_fields(files: dict[Path, Stat]) -> dict[str, Any]:
    return {path.name: {"size": stat.size, "version": stat.version} for path, stat in files.items()}


def _channel_fields(channel: Channel) -> dict[str, Any]:
    return {
        "name": channel.name,
        "type": channel.type,
        "site": channel.site,
        "position": channel.position,
        "oriented": channel.oriented,
        "marked_bad": channel.marked_bad,
    }


def _match_fields(matches: RecordingMatches, length: float) -> dict[str, Any]:
    def fields(extents: tuple[Extent, ...]) -> list[dict[str, Any]]:
        return [_extent_fields(extent, length) for extent in extents]

    return {
        "claims": [
            {"label": match.label, "extents": fields(match.extents), "event": match.event, "cells": match.cells}
            for match in matches.matches
        ],
        "during": None if matches.during is None else fields(matches.during),
    }


def _extent_fields(extent: Extent, length: float) -> dict[str, Any]:
    stop = max(length, extent.start) if math.isinf(extent.stop) else extent.stop
    return {"start": extent.start, "stop": stop, "open_since": extent.open_since}


def _timeline_fields(timeline: Timeline) -> dict[str, Any]:
    return {"length": timeline.length, "gaps": timeline.gaps, "spoilt": timeline.bad_segments}


def has_earlier_reader(key: str) -> bool:
    """Return whether a key comes from an earlier version of the reader, which may have misread the recording."""
    return int(key.partition("-")[2] or 1) < READER_VERSION


def changed_parts(old: str, new: str) -> list[str]:
    """Return the names of the inputs whose digests differ between two keys."""
    changed = []
    for number, part in enumerate(_KEY_PARTS):
        digest = slice(number * _DIGEST_LENGTH, (number + 1) * _DIGEST_LENGTH)
        if old[digest] != new[digest]:
            changed.append(part)
    return changed
