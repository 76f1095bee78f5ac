"""Writes a pre-trained run and some of its embeddings: python -m tests.compatibility.pretrained_run FOLDER"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import bidsdl
from tests.support.pretraining import make_cap_store

ROWS = [0, 4]


def main(folder):
    with tempfile.TemporaryDirectory() as temporary:
        store = make_cap_store(f"{temporary}/store")
        run = bidsdl.pretrain(store, folder / "run", epochs=3, batch_size=8)
        np.save(folder / "epochs.npy", bidsdl.open_store(store).read(ROWS))
        np.save(folder / "embeddings.npy", bidsdl.embed(run).filter(like="embedding_").to_numpy()[ROWS])
    # A run records where its store was, which would be a path of this machine.
    description = folder / "run" / "run.json"
    description.write_text(description.read_text().replace(f"{temporary}/", ""))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
