"""`predict` and `embed`: what a run makes of each epoch, beside the index's columns."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from bidsdl.core.progress import progress_bar
from bidsdl.core.tsv import as_tsv
from bidsdl.errors import BidsdlError, notify
from bidsdl.fs.location import Location
from bidsdl.inference.ensemble import Inference, outputs
from bidsdl.models.external import last_hidden_layer
from bidsdl.runs.api import Run, open_run_reader
from bidsdl.runs.objective import Classify, Regress
from bidsdl.runs.predictor import Predictor
from bidsdl.runs.reader import RunReader
from bidsdl.store.api import Store
from bidsdl.store.reader import StoreReader
from bidsdl.stream.filtering import in_split

_OWN_COLUMNS = (b"prediction", b"embedding_0")
_END_BYTES = 2**22
"""A table names its columns within so many bytes of its start, as TSV, or of its end, as Parquet."""


def predict(
    run: str | Path | Run,
    store: str | Path | Store | None = None,
    output: str | Path | None = None,
    *,
    split: str | None = None,
    storage_options: dict[str, Any] | None = None,
    trust_code: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    """Return the index with a `prediction`, and each `probability_<class>`; or with `prediction_x1` and so on, in mm.

    After `--cv`, a subject's epochs go to the fold that left it out, and those of a new subject to all folds.

    Args:
        run: A path, an fsspec URL, or an open run.
        store: By default the one that the run was trained on. It need not have the target.
        output: Also write the table to this `.parquet` or `.tsv` file: a path or an fsspec URL.
        split: By default every epoch.
        storage_options: For whichever of them are URLs.
        trust_code: As for `open_run`.
        progress: Show a progress bar on stderr.
    """
    table = _Table(output, storage_options)
    reader = open_run_reader(run, storage_options=storage_options, trust_code=trust_code)
    opened, objective = reader.open_store(store, storage_options), reader.objective
    rows = np.flatnonzero(in_split(opened, split))
    values = Inference.from_rows(reader, opened, rows).predictions(progress)
    if isinstance(objective, Classify):
        columns = pd.DataFrame(values, columns=[f"probability_{name}" for name in objective.classes])
        columns.insert(0, "prediction", np.array(objective.classes)[values.argmax(1)])
    elif isinstance(objective, Regress):
        columns = pd.DataFrame(values, columns=["prediction"])
    else:
        names = [f"prediction_{axis}{source + 1}" for source in range(objective.sources) for axis in "xyz"]
        columns = pd.DataFrame(values, columns=names)
    return table.written(opened, rows, columns)


def embed(
    run: str | Path | Run,
    store: str | Path | Store | None = None,
    output: str | Path | None = None,
    *,
    split: str | None = None,
    fold: int | None = None,
    storage_options: dict[str, Any] | None = None,
    trust_code: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    """Return the index with the network's last hidden layer, as `embedding_0` and so on.

    It takes the arguments of `predict`. After `--cv`, `fold` says whose network to use: by default the first's.
    """
    table = _Table(output, storage_options)
    reader = open_run_reader(run, storage_options=storage_options, trust_code=trust_code)
    opened = reader.open_store(store, storage_options)
    rows = np.flatnonzero(in_split(opened, split))
    model = reader.model(one_fold(reader, fold))
    with progress_bar("Embedding", len(rows), progress) as advance:
        values = outputs(model, opened, rows, _hidden, advance)
    return table.written(opened, rows, pd.DataFrame(values).add_prefix("embedding_"))


def one_fold(run: RunReader, fold: int | None) -> int:
    if fold is None and run.metadata.folds:
        notify(f"{run.url} has a network for each fold. Using that of fold 0; --fold names another.")
    return fold or 0


def _hidden(predictor: Predictor, x: torch.Tensor) -> torch.Tensor:
    return last_hidden_layer(predictor.network, predictor.scaled(x))


class _Table:
    """Refuses, when made, a file that it could not write or that holds something else."""

    def __init__(self, output: str | Path | None, storage_options: dict[str, Any] | None) -> None:
        self._file = None if output is None else Location.for_file(output, storage_options)
        if self._file is None:
            return
        folder, name = self._file
        self._is_tsv = name.lower().endswith(".tsv")
        if not (self._is_tsv or name.lower().endswith(".parquet")):
            raise BidsdlError(f"Cannot tell which kind of table {folder.url(name)} is. End it in .parquet or .tsv.")
        if size := folder.size(name):
            start = 0 if self._is_tsv else max(size - _END_BYTES, 0)
            header = folder.read(name, start, start + _END_BYTES)
            if not any(column in header for column in _OWN_COLUMNS) or b"recording" not in header:
                raise BidsdlError(f"{folder.url(name)} exists, and is not from predict or embed. Give -o another file.")

    def written(self, store: StoreReader, rows: np.ndarray, columns: pd.DataFrame) -> pd.DataFrame:
        index = store.index.iloc[rows].drop(columns="checksum").reset_index(drop=True)
        table = index.rename(columns={name: f"index_{name}" for name in columns}).join(columns)
        if self._file:
            folder, name = self._file
            folder.write(name, as_tsv(table).encode() if self._is_tsv else table.to_parquet(index=False))
        return table
