"""The classical baselines in new subjects, with and without alignment, and their cost.

    python -m benchmarks.baselines FOLDER STORE [STORE ...] [--part scores cost]

`scores` cross-validates over the subjects of each store. `cost` times the tangent vectors against pyRiemann's, on
noise. FOLDER keeps the scores, so the same command resumes.
"""

import argparse
import time
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import bidsdl
from benchmarks.measuring import kept, print_table
from bidsdl.core.score_text import with_interval
from bidsdl.runs.baselines.band_power import BANDS_HZ
from bidsdl.runs.baselines.tangent_space import SHRINKAGE, tangent_vectors
from bidsdl.stream.sources.whitening import Whitening, band_slices, cosine_transform

FOLDS = 9
ALIGNMENTS = {"None": None, "One matrix for all frequencies": "subject", "A matrix for each band": "subject"}


def cross_validated(store, folder, name):
    """Return the baselines' scores. The network is not looked at, so it gets a single pass."""
    one_band = mock.patch("bidsdl.stream.sources.whitening._EDGES_HZ", (0, np.inf))
    options = {"model": "spectrum-net", "epochs": 1, "patience": 0, "overwrite": True, "progress": False}
    with one_band if name.startswith("One") else nullcontext():
        run = bidsdl.train(store, folder / "run", cv=FOLDS, align=ALIGNMENTS[name], **options)
        return bidsdl.evaluate(run, progress=False)["baselines"]


def scores(folder, stores):
    rows = []
    for store in stores:
        for name in ALIGNMENTS:
            file = folder / f"{Path(store).name}-{name}.json"
            result = kept(file, lambda store=store, name=name: cross_validated(store, folder, name))
            cells = [with_interval("accuracy", result[method]) for method in ("band_power", "tangent_space")]
            rows.append([Path(store).name, name, *cells])
    print_table(["Store", "Alignment", "Band power", "Tangent space"], rows)


def with_pyriemann(x, filters):
    from pyriemann.estimation import Shrinkage
    from pyriemann.tangentspace import TangentSpace

    coefficients, parts = cosine_transform(x).astype(float), []
    for band, own in zip(band_slices(BANDS_HZ, x.shape[2], 128), filters, strict=True):
        z = own @ coefficients[..., band]
        covariances = Shrinkage(SHRINKAGE).transform(z @ z.swapaxes(1, 2))
        parts.append(TangentSpace("riemann").fit(np.eye(len(own))[None]).transform(covariances))
    return np.hstack(parts)


def ms_per_epoch(function, x, *arguments):
    function(x[:2], *arguments)
    began = time.process_time()
    function(x, *arguments)
    return f"{1000 * (time.process_time() - began) / len(x):.2f}"


def cost():
    rows = []
    for n_channels in (19, 64, 256):
        x = np.random.default_rng(0).standard_normal((200, n_channels, 256), np.float32)
        filters = np.tile(np.eye(n_channels)[:64], (len(BANDS_HZ), 1, 1))
        ours = ms_per_epoch(tangent_vectors, x, 128, filters)
        aligning = ms_per_epoch(Whitening.from_epochs(x, 128).apply, x)
        rows.append([n_channels, ours, ms_per_epoch(with_pyriemann, x, filters), aligning])
    print_table(["Channels", "Tangent vectors", "The same with pyRiemann", "Aligning"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("stores", nargs="+")
    parser.add_argument("--part", choices=("scores", "cost"), nargs="+", default=("scores", "cost"))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    if "scores" in arguments.part:
        scores(arguments.folder, arguments.stores)
    if "cost" in arguments.part:
        cost()


if __name__ == "__main__":
    main()
