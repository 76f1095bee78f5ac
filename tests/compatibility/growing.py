"""A small simulated dataset and the stores that a release made of it, to test that those stores still grow.

Run `python -m tests.compatibility.growing FOLDER` with the release installed to write them. Commit 7376617 wrote
`growing-1`.
"""

import os
import sys
from pathlib import Path

import bidsdl
from tests.support.datasets import Bids, tsv

NAMES = ["Fp1", "Fp2", "Fz", "Cz", "T3", "O1", "M1", "M2"]
OPTIONS = {
    "hed": {"open": "Eyes-open", "closed": "Eyes-closed"},
    "during": "Eyes-open || Eyes-closed",
    "set": ["channels.names=Fz,Cz,O1", "resample.rate=32", "filter.lowpass=12", "epochs.trim=0.5"],
    "skip": ["asr"],
    "jobs": 0,
    "progress": False,
}
MODIFIED_NS = 1_700_000_000 * 10**9


def add_subject(dataset, number):
    """Add a recording with all that a key covers: open and stated ends, a break, a bad segment and a bad channel."""
    events = [(0, None, "open"), (6, 10, "closed"), (11, None, "boundary"), (13, 0.5, "BAD_muscle")]
    channels = [(name, "EEG", "bad" if name == "Fp2" else "good") for name in NAMES]
    stem = f"sub-{number:02d}_task-rest"
    dataset.add(events, stem=stem, seconds=16, rate=64, data=True, names=NAMES, channels=channels)


def fix_times(folder):
    """Give every file one modification time. A key covers it, and git does not keep it."""
    for path in Path(folder).rglob("*.*"):
        os.utime(path, ns=(MODIFIED_NS, MODIFIED_NS))


def main(folder):
    dataset = Bids(folder / "dataset")
    for number in (1, 2):
        add_subject(dataset, number)
    rows = [(f"sub-{number:02d}", "FM"[number % 2], 20 + number) for number in (1, 2, 3)]
    dataset.write("participants.tsv", tsv(rows, ("participant_id", "sex", "age")))
    fix_times(dataset)
    for layout in ("zarr", "webdataset"):
        bidsdl.convert(dataset, folder / layout, format=layout, **OPTIONS)
    bidsdl.convert(dataset, folder / "no-participant-columns", participant_columns=[], **OPTIONS)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
