"""Conversions whose stored samples can be compared with the samples that were put in."""

import numpy as np

import bidsdl

BIPOLAR = ["Fp1-F7", "F7-T7", "T7-P7", "P7-O1", "Fp2-F8", "F8-T8", "T8-P8", "P8-O2", "Fz-Cz", "Cz-Pz"]


def only_cut(settings=None, keep=()):
    """Return the arguments of a conversion that does not filter, clean or trim, but for the steps to keep."""
    skip = [step for step in ("baseline", "filter", "bad_channels", "asr") if step not in keep]
    return {"skip": skip, "set": {"epochs.trim": 0} | (settings or {}), "jobs": 0, "progress": False}


def continuous(store, subject="01"):
    """Return the epochs of one subject end to end, as [channel, time]."""
    return np.concatenate(store.read(store.index["subject"] == subject), axis=1)


def outcome(store, number=0):
    return bidsdl.info(store)["recordings"][number]


def with_status(names, *bad):
    """Return the rows of a channels.tsv in which these channels are bad."""
    return [(name, "EEG", "bad" if name in bad else "good") for name in names]
