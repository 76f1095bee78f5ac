"""Converts epochs of a store to `mne.Epochs`. This is a separate module so that streaming never imports MNE."""

import mne
import numpy as np
import pandas as pd

from bidsdl.errors import BidsdlError
from bidsdl.store.manifest import Manifest

_VOLTAGE_TYPES = ("eeg", "eog", "ecg", "emg")


def as_mne_epochs(epochs: np.ndarray, labels: np.ndarray, index: pd.DataFrame, manifest: Manifest) -> mne.EpochsArray:
    """Wrap epochs [epoch, channel, time] in µV, given their class numbers and their rows of the index."""
    if not len(epochs):
        raise BidsdlError("No rows are selected, and mne.Epochs cannot be empty. Select at least one row.")
    channels = manifest.channels
    types = [channel.type if channel.type in _VOLTAGE_TYPES else "misc" for channel in channels]
    info = mne.create_info([channel.name for channel in channels], manifest.sfreq, types)
    positions = {
        channel.name: np.array(channel.position) for channel in channels if channel.position and channel.type == "eeg"
    }
    if positions:
        info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"), on_missing="ignore")
    # The epochs come from many recordings, so the events' sample numbers are made up. They only have to be distinct.
    samples = np.arange(len(labels)) * manifest.n_times
    events = np.column_stack([samples, np.zeros_like(labels), labels])
    to_volts = np.array([1.0 if channel_type == "misc" else 1e-6 for channel_type in types])
    return mne.EpochsArray(
        epochs * to_volts[:, np.newaxis],
        info,
        events,
        tmin=manifest.tmin or 0,
        event_id={manifest.classes["label"][number]: number for number in np.unique(labels).tolist()},
        metadata=index.reset_index(drop=True),
        verbose="error",
    )
