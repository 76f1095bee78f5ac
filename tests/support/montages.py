"""Reads the channels of a simulated dataset's first recording."""

from bidsdl.bids.channels.montage import read_montage
from bidsdl.bids.dataset import open_dataset


def montage_of(dataset, names=None):
    return read_montage(open_dataset(dataset).recordings[0], names)


def channels_of(dataset, names=None):
    return montage_of(dataset, names).channels
