"""The key under which a recording's result is saved: a digest for each thing that its epochs depend on.

Released stores hold these keys, and grow only while the same input gives the same key. So everything that is hashed is
spelled out here, under names that must never change, whatever the classes call their fields.
"""

import hashlib
import json
from typing import Any

from bidsdl.bids.signal_files import signal_files
from bidsdl.core.timeline import Timeline
from bidsdl.montage.channel import Channel
from bidsdl.planning.output_spec import OutputSpec
from bidsdl.planning.plan import RecordingPlan
from bidsdl.preprocess.pipeline import ALGORITHMS_VERSION
from bidsdl.selection.segments import Extent, RecordingMatches

_PARTS = ("signal file", "EEG sidecar or channel table", "events or labels", "pipeline or version of its algorithms")
_DIGITS = 16
KEY_PATTERN = rf"[0-9a-f]{{{_DIGITS * len(_PARTS)}}}"


def _digest(*content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:_DIGITS]


def compute_keys(recordings: list[RecordingPlan], shape: OutputSpec) -> dict[str, str]:
    pipeline = _digest(ALGORITHMS_VERSION, shape.pipeline.as_dict(), *shape.pipeline.packages().values())
    caps: dict[str, str] = {}
    for cap, names in shape.caps.items():
        caps |= dict.fromkeys(names, _digest(*map(_channel_fields, cap)))
    return {each.recording.name: _recording_digests(each, caps[each.recording.name]) + pipeline for each in recordings}


def _recording_digests(planned: RecordingPlan, cap: str) -> str:
    recording = planned.recording
    files = {path.name: {"size": stat.size, "version": stat.version} for path, stat in signal_files(recording).items()}
    events = _digest(_match_fields(planned.matches), _timeline_fields(planned.timeline))
    return _digest(files) + _digest(recording.metadata(), cap) + events


def _channel_fields(channel: Channel) -> dict[str, Any]:
    return {
        "name": channel.name,
        "type": channel.type,
        "site": channel.site,
        "position": channel.position,
        "oriented": channel.oriented,
        "marked_bad": channel.marked_bad,
    }


def _match_fields(matches: RecordingMatches) -> dict[str, Any]:
    return {
        "claims": [
            {"label": match.label, "extents": _extent_fields(match.extents), "event": match.event, "cells": match.cells}
            for match in matches.matches
        ],
        "during": None if matches.during is None else _extent_fields(matches.during),
    }


def _extent_fields(extents: tuple[Extent, ...]) -> list[dict[str, Any]]:
    return [{"start": extent.start, "stop": extent.stop, "open_since": extent.open_since} for extent in extents]


def _timeline_fields(timeline: Timeline) -> dict[str, Any]:
    return {"length": timeline.length, "gaps": timeline.gaps, "spoilt": timeline.bad_segments}


def changed_parts(old: str, new: str) -> list[str]:
    """Name the things in which two keys differ."""
    return [part for i, part in enumerate(_PARTS) if old[i * _DIGITS :][:_DIGITS] != new[i * _DIGITS :][:_DIGITS]]
