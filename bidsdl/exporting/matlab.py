"""Lays out epochs of a store for MATLAB: as an EEGLAB dataset (`.set`), or as plain arrays (`.mat`)."""

import math
import re

import numpy as np
import pandas as pd

from bidsdl.errors import warn
from bidsdl.exporting.matfile import StructArray, Value, encode_file, encode_variable, field_names
from bidsdl.store.manifest import Manifest, StoredChannel
from bidsdl.store.reader import StoreReader

_EVENT_FIELDS = ("type", "latency", "duration", "epoch", "urevent")
_POSITION_FIELDS = ("theta", "radius", "X", "Y", "Z", "sph_theta", "sph_phi", "sph_radius")
_EMPTY_TEXT_FIELDS = ("filename", "filepath", "group", "condition", "splinefile", "icasplinefile", "history")
_EMPTY_FIELDS = ("session", "icaact", "icawinv", "icasphere", "icaweights", "icachansind", "urchanlocs", "urevent")


def encode_mat(store: StoreReader, rows: np.ndarray) -> bytes:
    """Return a MAT-file whose `X` [channel, time, 1, epoch] and `Y` are what MATLAB's image networks train on."""
    manifest, index = store.manifest, store.frame(rows)
    columns = {name: _column_values(index[column]) for column, name in field_names(index.columns).items()}
    variables: dict[str, Value] = {
        "Y": columns["label"],
        "classes": store.classes,
        "channels": store.channels,
        "positions": np.array([channel.position or (math.nan,) * 3 for channel in manifest.channels]),
        "sfreq": manifest.sfreq,
        "times": _times(manifest),
        "index": {
            name: values if isinstance(values[0], str) else np.array(values)[:, np.newaxis]
            for name, values in columns.items()
        },
    }
    return b"".join([encode_file(variables), *encode_variable("X", _read(store, rows)[:, :, np.newaxis])])


def encode_set(store: StoreReader, rows: np.ndarray) -> bytes:
    """Return an epoched EEGLAB dataset in one file. Each epoch has one event, which holds its row of the index."""
    manifest, index, times = store.manifest, store.frame(rows), _times(store.manifest)
    if len(rows) == 1 and times[0]:
        warn("EEGLAB takes a dataset of one epoch for continuous data, and lets its time start at 0.")
    events, epochs = _events_and_epochs(index, manifest)
    reference = _reference(manifest, set(index["recording"]))
    variables: dict[str, Value] = {
        "setname": re.split(r"[/\\]", store.url)[-1],
        "subject": index["subject"].iloc[0] if index["subject"].nunique() == 1 else "",
        "comments": f"Exported by bidsdl from {store.url}",
        "nbchan": len(manifest.channels),
        "trials": len(rows),
        "pnts": manifest.n_times,
        "srate": manifest.sfreq,
        "xmin": times[0],
        "xmax": times[-1],
        "times": 1000 * times,
        "ref": reference,
        "chanlocs": _channel_locations(manifest.channels, reference),
        "chaninfo": {"nosedir": "+X"},
        "event": events,
        "epoch": epochs,
        "etc": {"bidsdl": {"store": store.url, "classes": store.classes}},
        "saved": "no",
        **dict.fromkeys(_EMPTY_TEXT_FIELDS, ""),
        **dict.fromkeys(_EMPTY_FIELDS),
    }
    return b"".join([encode_file(variables), *encode_variable("data", _read(store, rows))])


def _read(store: StoreReader, rows: np.ndarray) -> np.ndarray:
    """Return the epochs as [channel, time, epoch], in MATLAB's memory order."""
    return np.asfortranarray(store.read(rows).transpose(1, 2, 0))


def _times(manifest: Manifest) -> np.ndarray:
    return (manifest.tmin or 0) + np.arange(manifest.n_times) / manifest.sfreq


def _column_values(column: pd.Series) -> list[str] | list[float]:
    """Return a column as numbers with NaN for a missing one, or as text with '' for a missing one."""
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float).tolist()
    return ["" if pd.isna(value) else str(value) for value in column.tolist()]


def _events_and_epochs(index: pd.DataFrame, manifest: Manifest) -> tuple[StructArray, StructArray]:
    """Return `EEG.event`, and `EEG.epoch` as EEGLAB derives it from that."""
    tmin, numbers = manifest.tmin or 0, np.arange(1.0, len(index) + 1)
    # EEGLAB moves an event outside its epoch to another epoch, or deletes it. So it goes on the nearest sample.
    offset = min(max(-tmin * manifest.sfreq, 0), manifest.n_times - 1)
    names = field_names(index.columns, _EVENT_FIELDS)
    events = {
        "type": _column_values(index["label"]),
        "latency": ((numbers - 1) * manifest.n_times + offset + 1).tolist(),
        "duration": [0.0] * len(index),
        **{name: _column_values(index[column]) for column, name in names.items()},
    }
    epochs = {"event": numbers.tolist()} | {f"event{name}": values for name, values in events.items()}
    epochs["eventlatency"] = [round(1000 * (tmin + offset / manifest.sfreq), 8)] * len(index)
    return StructArray(events | {"epoch": numbers.tolist()}), StructArray(epochs)


def _reference(manifest: Manifest, recordings: set[str]) -> str:
    """Return the reference that the recordings share, or `common`, which is EEGLAB's word for an unknown one."""
    references = {outcome.reference for outcome in manifest.recordings if outcome.name in recordings}
    return (" ".join(references.pop()) if len(references) == 1 else "") or "common"


def _channel_locations(channels: tuple[StoredChannel, ...], reference: str) -> StructArray:
    positions = [_eeglab_position(*channel.position) if channel.position else {} for channel in channels]
    return StructArray(
        {
            "labels": [channel.name for channel in channels],
            **{field: [position.get(field) for position in positions] for field in _POSITION_FIELDS},
            "type": [channel.type.upper() for channel in channels],
            "ref": [reference if channel.type == "eeg" and reference != "common" else "" for channel in channels],
        }
    )


def _eeglab_position(right: float, front: float, up: float) -> dict[str, float]:
    """Convert metres to EEGLAB's millimetres and degrees. Its X points to the nose, and its Y to the left ear."""
    x, y, z = 1000 * front, -1000 * right, 1000 * up
    azimuth, elevation = math.degrees(math.atan2(y, x)), math.degrees(math.atan2(z, math.hypot(x, y)))
    values = (-azimuth, 0.5 - elevation / 180, x, y, z, azimuth, elevation, math.hypot(x, y, z))
    return dict(zip(_POSITION_FIELDS, values, strict=True))
