"""`explain`: a run's explanations, as arrays and figures."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from bidsdl.errors import BidsdlError
from bidsdl.fs.location import Location
from bidsdl.inference.explanation_methods import Arrays, explanations
from bidsdl.inference.predict import one_fold
from bidsdl.runs.api import Run, open_run_reader
from bidsdl.store.api import Store
from bidsdl.viz.run_figures import explanation
from bidsdl.viz.style import drawing

_METHODS = ("best_samples", "activation_maximisation", "saliency")
_MARK = "made_by_bidsdl"
"""The name of the first array of each file, and a note in each picture, by which a later call knows its own."""


def explain(
    run: str | Path | Run,
    output: str | Path | None = None,
    *,
    store: str | Path | Store | None = None,
    fold: int | None = None,
    seed: int = 0,
    storage_options: dict[str, Any] | None = None,
    trust_code: bool = False,
    progress: bool = True,
) -> dict[str, Arrays]:
    """Return the arrays of `best_samples`, `activation_maximisation` and `saliency`. The manual lists them.

    Args:
        run: A path, an fsspec URL, or an open run.
        output: Also write each method's `.npz` and `.png` into this folder: a path or an fsspec URL.
        store: By default the one that the run was trained on.
        fold: After `--cv`, whose network to explain. By default the first's.
        seed: Seeds the noise that activation maximisation starts from.
        storage_options: For whichever of them are URLs.
        trust_code: As for `open_run`.
        progress: Show a progress bar on stderr.
    """
    folder = None if output is None else Location(output, storage_options)
    if seed < 0:
        raise BidsdlError(f"--seed must be a whole number from 0 up, not {seed}.")
    if folder:
        _check_free(folder)
    reader = open_run_reader(run, storage_options=storage_options, trust_code=trust_code)
    opened = reader.open_store(store, storage_options)
    methods = explanations(reader, opened, one_fold(reader, fold), seed, progress)
    if folder:
        for name, arrays in methods.items():
            marked: dict[str, Any] = {_MARK: np.array(True)} | arrays
            np.savez(content := io.BytesIO(), **marked)
            folder.write(f"{name}.npz", content.getvalue())
            with drawing():
                figure = explanation(name, arrays, opened)
                figure.savefig(content := io.BytesIO(), format="png", dpi=150, metadata={"Software": _MARK})
            folder.write(f"{name}.png", content.getvalue())
    return methods


def _check_free(folder: Location) -> None:
    for name in {f"{method}.{kind}" for method in _METHODS for kind in ("npz", "png")} & set(folder.entries()):
        if _MARK.encode() not in folder.read(name, 0, 1024):
            raise BidsdlError(f"{folder.url(name)} exists, and is not from explain. Give -o another folder.")
