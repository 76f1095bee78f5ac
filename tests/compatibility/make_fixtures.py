"""Writes the files of a new format version, from simulated data: python -m tests.compatibility.make_fixtures FOLDER

The stores of `format-2` are float16, which is what that version adds.
"""

import contextlib
import shutil
import sys
from pathlib import Path

import numpy as np

import bidsdl
from tests.support.datasets import resting_dataset

PIPELINE = """\
format_version: 1
description: Three channels at a low rate.
steps:
  baseline: {}
  filter: {highpass: 1, lowpass: 12}
  resample: {rate: 32}
  bad_channels: {min_correlation: 0}
  reference: {to: mastoids}
  channels: {names: [Fz, Cz, O1]}
  epochs: {length: 1, trim: 5}
  reject: {max_amplitude: 500}
"""


def main(folder):
    folder.mkdir()
    with contextlib.chdir(folder):
        Path("pipeline.yaml").write_text(PIPELINE)
        resting_dataset("dataset")
        options = {"hed": {"open": "Eyes-open", "closed": "Eyes-closed"}, "pipeline": "pipeline.yaml", "jobs": 0}
        for layout in ("zarr", "webdataset"):
            store = bidsdl.convert("dataset", layout, format=layout, dtype="float16", **options)
        run = bidsdl.train("zarr", "run", epochs=3)
        shutil.rmtree("dataset")
        np.save("epochs.npy", store.read(range(len(store))))
        Path("predictions.json").write_text(bidsdl.predict(run, "zarr").to_json(orient="split", index=False))
        # A run records where its store was, which would be a path of this machine.
        description = Path("run/run.json")
        description.write_text(description.read_text().replace(f"{Path.cwd()}/", ""))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
