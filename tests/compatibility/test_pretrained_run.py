"""A released encoder keeps its embeddings and its subjects. `pretrained_run.py` wrote it."""

from pathlib import Path

import numpy as np
import pytest
import torch

import bidsdl
from tests.support.pretraining import make_cap_store

FOLDER = Path(__file__).parent / "pretrained-run-2"


def test_an_encoder_gives_the_embeddings_that_it_did():
    with torch.no_grad():
        embeddings = bidsdl.open_run(FOLDER / "run").model()(torch.from_numpy(np.load(FOLDER / "epochs.npy")))
    np.testing.assert_allclose(embeddings, np.load(FOLDER / "embeddings.npy"), atol=1e-3)


def test_an_encoder_can_be_fine_tuned_and_knows_its_subjects(tmp_path):
    store = make_cap_store(tmp_path / "store", splits=("test", "train"), seed=1)
    with pytest.warns(bidsdl.BidsdlWarning, match=r"pre-trained on 1 subject of those scored here \(00\)"):
        bidsdl.train(store, tmp_path / "run", from_run=FOLDER / "run", epochs=1, progress=False)
