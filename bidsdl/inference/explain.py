"""`explain`: applies the explanation methods to a run, and writes their arrays and figures."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError
from bidsdl.fs.location import Location
from bidsdl.inference.explanation_methods import Arrays, explain_run, explained_store
from bidsdl.runs.api import Run, open_run_reader
from bidsdl.store.reader import StoreReader
from bidsdl.stream.sources.opening import Stores
from bidsdl.viz.run_figures import explanation
from bidsdl.viz.style import drawing

_METHODS = ("best_samples", "activation_maximisation", "saliency", "ablation")
_MARKER = "made_by_bidsdl"
"""Identifies files that may be replaced. It is the name of the first array in an NPZ file, and metadata in a PNG."""


def explain(
    run: str | Path | Run,
    output: str | Path | None = None,
    *,
    store: Stores | None = None,
    fold: int | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    storage_options: dict[str, Any] | None = None,
    trust_code: bool = False,
    progress: bool = True,
) -> dict[str, Arrays]:
    """Show what a trained network responds to, with the methods of Truong, Makeig and Delorme (2021) and ablation.

    The methods use the validation subjects, or the test subjects if there are none. A numeric target is explained as
    two classes, low and high.

    Args:
        run: Path or URL of the run, or an open Run.
        output: Path or URL of a folder to write each method's `.npz` and `.png` to. By default nothing is written.
        store: Path or URL of the store, an open Store, or a list of them. Defaults to the run's training stores.
            Of stores that differ in their caps, rates or lengths, the first with held-out epochs is used.
        fold: For a cross-validated run, the fold whose network to explain, counting from 0. Defaults to 0.
        seed: Seed of the noise that activation maximisation starts from, and of ablation's choice of epochs.
        device: Device to run the network on: "cpu", "cuda", "cuda:N" or "mps". Defaults to a CUDA GPU if there is one.
        storage_options: Options passed to the fsspec file systems of the run, the store and the output.
        trust_code: Whether to import a `package.module:Class` model that is not part of an installed package.
        progress: Whether to show a progress bar.

    Returns:
        A dict of arrays for each method. All have `epochs` ([class, epoch, channel, time], in µV), `spectra`
        ([class, channel, frequency]), `classes`, `channels` and `frequencies`.

        - `best_samples`: Each subject's epoch with the highest activation, for the top 20 subjects. It also has
          their `rows` in the store and their activations, as `excitement`.
        - `activation_maximisation`: 20 inputs synthesised from noise by gradient ascent.
        - `saliency`: The best samples with the least salient 30 % of their values interpolated. It also has `rows`,
          `gradients`, `gradient_spectra` and `channel_saliency` ([class, channel]).
        - `ablation`: `drop` ([band, channel]) is how far the score falls without a band in the channel's region, and
          `band_drop` ([band]) without it anywhere. `measure` names the score: the `"probability"` of the true class,
          or `"mae"`, which rises instead. It also has the intact `score`, `bands`, `band_edges`, `regions`,
          `positions` and `scored_rows`. Its `epochs` are the best samples without the part that matters most.

    Raises:
        BidsdlError: If the run or the store cannot be opened, the run predicts source positions, the fold does not
            exist, or writing would replace a file that `explain` did not write.

    Examples:
        >>> methods = bidsdl.explain("run", progress=False)
        >>> list(methods)
        ['best_samples', 'activation_maximisation', 'saliency', 'ablation']
        >>> methods["saliency"]["channel_saliency"].shape
        (2, 24)
        >>> methods["ablation"]["bands"].tolist()
        ['delta', 'theta', 'alpha', 'beta', 'gamma', 'all']
    """
    folder = None if output is None else Location(output, storage_options)
    if seed < 0:
        raise BidsdlError(f"{option('seed')} must be a non-negative integer, not {seed}.")
    if folder:
        _check_replaceable(folder)
    run_reader = open_run_reader(run, storage_options=storage_options, trust_code=trust_code, device=device)
    run_reader.require_head()
    store_reader = run_reader.open_store(store, storage_options)
    methods = explain_run(run_reader, store_reader, run_reader.fold_or_default(fold), seed, progress)
    if folder:
        for method, arrays in methods.items():
            folder.write(f"{method}.npz", _encode_npz(arrays))
            folder.write(f"{method}.png", _draw_png(method, arrays, explained_store(store_reader, methods)))
    return methods


def _check_replaceable(folder: Location) -> None:
    names = {f"{method}.{extension}" for method in _METHODS for extension in ("npz", "png")}
    for name in names & set(folder.entries()):
        if _MARKER.encode() not in folder.read(name, 0, 1024):
            raise BidsdlError(
                f"{folder.url(name)} exists and is not from explain. Choose another {option('output')} folder."
            )


def _encode_npz(arrays: Arrays) -> bytes:
    content = io.BytesIO()
    marked: dict[str, Any] = {_MARKER: np.array(True)} | arrays
    np.savez(content, **marked)
    return content.getvalue()


def _draw_png(method: str, arrays: Arrays, store: StoreReader) -> bytes:
    content = io.BytesIO()
    with drawing():
        figure = explanation(method, arrays, store)
        figure.savefig(content, format="png", dpi=150, metadata={"Software": _MARKER})
    return content.getvalue()
