"""`predict` and `embed`: tables of a run's outputs for each epoch of a store."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from bidsdl.core.hints import option
from bidsdl.core.progress import progress_bar
from bidsdl.core.tsv import as_tsv
from bidsdl.errors import BidsdlError
from bidsdl.fs.location import Location
from bidsdl.inference.ensemble import FoldEnsemble, apply_fold, rows_in_split
from bidsdl.models.external import last_hidden_layer
from bidsdl.runs.api import Run, open_run_reader
from bidsdl.runs.objective import Classify, Objective, Regress
from bidsdl.runs.predictor import Predictor
from bidsdl.stream.opening import StoredEpochs, Stores

_RESULT_COLUMNS = (b"prediction", b"embedding_0")
"""An existing file is replaced only if it has one of these columns, which shows that `predict` or `embed` wrote it."""
_HEADER_BYTES = 2**22
"""The number of bytes to search for column names: at the start of a TSV file, or at the end of a Parquet file."""


def predict(
    run: str | Path | Run,
    store: Stores | None = None,
    output: str | Path | None = None,
    *,
    split: str | None = None,
    device: str | torch.device | None = None,
    storage_options: dict[str, Any] | None = None,
    trust_code: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    """Predict the target of each epoch in a store with a trained run.

    For a cross-validated run, each subject is predicted by the fold that held it out. A new subject gets the mean
    prediction of all folds, or for source positions that of the first fold.

    Args:
        run: Path or URL of the run, or an open Run.
        store: Path or URL of the store, an open Store, or a list of them. Defaults to the run's training stores.
            They do not need to have the target column.
        output: Path or URL of a `.parquet` or `.tsv` file to write the table to. By default nothing is written.
        split: Which epochs to predict: "train", "val", "test" or "all". Defaults to all. For a cross-validated run,
            the folds define the splits, as in `evaluate`.
        device: Device to run the network on: "cpu", "cuda", "cuda:N" or "mps". Defaults to a CUDA GPU if there is one.
        storage_options: Options passed to the fsspec file systems of the run, the store and the output.
        trust_code: Whether to import a `package.module:Class` model that is not part of an installed package.
        progress: Whether to show a progress bar.

    Returns:
        One row per epoch, with the columns of the store's index. Classes add `prediction` and one
        `probability_<class>` each; a number adds `prediction`, in the unit of the target; source positions add
        `prediction_x1`, `prediction_y1`, `prediction_z1` and so on, in mm.

    Raises:
        BidsdlError: If the run or the store cannot be opened, the model does not accept the store's epochs, or
            `output` has another extension or is an existing file that `predict` or `embed` did not write.

    Examples:
        >>> table = bidsdl.predict("run", "rest.bidsdl", progress=False)
        >>> list(table.columns[-3:])
        ['prediction', 'probability_open', 'probability_closed']
    """
    table_file = None if output is None else _TableFile(output, storage_options)
    run_reader = open_run_reader(run, storage_options=storage_options, trust_code=trust_code, device=device)
    run_reader.require_head()
    store_reader = run_reader.open_store(store, storage_options)
    rows = rows_in_split(run_reader, store_reader, split)
    predictions = FoldEnsemble.from_rows(run_reader, store_reader, rows, split or "all").predict(progress)
    table = _join_with_index(store_reader, rows, _prediction_columns(run_reader.objective, predictions))
    if table_file:
        table_file.write(table)
    return table


def embed(
    run: str | Path | Run,
    store: Stores | None = None,
    output: str | Path | None = None,
    *,
    split: str | None = None,
    fold: int | None = None,
    device: str | torch.device | None = None,
    storage_options: dict[str, Any] | None = None,
    trust_code: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    """Compute the activations of a trained network's last hidden layer for each epoch in a store.

    Args:
        run: Path or URL of the run, or an open Run.
        store: Path or URL of the store, an open Store, or a list of them. Defaults to the run's training stores.
        output: Path or URL of a `.parquet` or `.tsv` file to write the table to. By default nothing is written.
        split: Which epochs to embed: "train", "val", "test" or "all". Defaults to all. For a cross-validated run,
            these are the splits of `fold`.
        fold: For a cross-validated run, the fold whose network to use, counting from 0. Defaults to 0.
        device: Device to run the network on: "cpu", "cuda", "cuda:N" or "mps". Defaults to a CUDA GPU if there is one.
        storage_options: Options passed to the fsspec file systems of the run, the store and the output.
        trust_code: Whether to import a `package.module:Class` model that is not part of an installed package.
        progress: Whether to show a progress bar.

    Returns:
        One row per epoch, with the columns of the store's index followed by `embedding_0`, `embedding_1` and so on.

    Raises:
        BidsdlError: If the run or the store cannot be opened, the fold does not exist, the model does not accept the
            store's epochs, or `output` has another extension or is an existing file that `predict` or `embed` did
            not write.

    Examples:
        >>> table = bidsdl.embed("run", "rest.bidsdl", progress=False)
        >>> table.filter(like="embedding_").shape
        (27, 136)
    """
    table_file = None if output is None else _TableFile(output, storage_options)
    run_reader = open_run_reader(run, storage_options=storage_options, trust_code=trust_code, device=device)
    store_reader = run_reader.open_store(store, storage_options)
    fold = run_reader.fold_or_default(fold)
    run_reader.check_fold(fold)
    rows = rows_in_split(run_reader, store_reader, split, fold)
    with progress_bar("Embedding", len(rows), progress) as advance:
        embeddings = apply_fold(run_reader, fold, store_reader, rows, _embed_batch, advance)
    table = _join_with_index(store_reader, rows, pd.DataFrame(embeddings).add_prefix("embedding_"))
    if table_file:
        table_file.write(table)
    return table


def _embed_batch(predictor: Predictor, x: torch.Tensor) -> torch.Tensor:
    return last_hidden_layer(predictor.network, predictor.scaled(x))


def _prediction_columns(objective: Objective, predictions: np.ndarray) -> pd.DataFrame:
    if isinstance(objective, Classify):
        columns = pd.DataFrame(predictions, columns=[f"probability_{name}" for name in objective.classes])
        columns.insert(0, "prediction", np.array(objective.classes)[predictions.argmax(1)])
        return columns
    if isinstance(objective, Regress):
        return pd.DataFrame(predictions, columns=["prediction"])
    names = [f"prediction_{axis}{source + 1}" for source in range(objective.sources) for axis in "xyz"]
    return pd.DataFrame(predictions, columns=names)


def _join_with_index(store: StoredEpochs, rows: np.ndarray, results: pd.DataFrame) -> pd.DataFrame:
    """Append result columns to rows of the index. An index column with a result's name gets the prefix `index_`."""
    index = store.frame(rows).drop(columns="checksum").reset_index(drop=True)
    return index.rename(columns={name: f"index_{name}" for name in results}).join(results)


class _TableFile:
    """The output file of `predict` or `embed`. The constructor validates it, so that errors come before the work."""

    def __init__(self, output: str | Path, storage_options: dict[str, Any] | None) -> None:
        self._folder, self._name = Location.for_file(output, storage_options)
        url = self._folder.url(self._name)
        self._is_tsv = self._name.lower().endswith(".tsv")
        if not (self._is_tsv or self._name.lower().endswith(".parquet")):
            raise BidsdlError(f"Cannot tell the table format of {url}. Use a name that ends in .parquet or .tsv.")
        if not self._is_replaceable():
            raise BidsdlError(f"{url} exists and is not from predict or embed. Choose another {option('output')} file.")

    def _is_replaceable(self) -> bool:
        size = self._folder.size(self._name)
        if not size:
            return True
        start = 0 if self._is_tsv else max(size - _HEADER_BYTES, 0)
        header = self._folder.read(self._name, start, start + _HEADER_BYTES)
        return b"recording" in header and any(column in header for column in _RESULT_COLUMNS)

    def write(self, table: pd.DataFrame) -> None:
        content = as_tsv(table).encode() if self._is_tsv else table.to_parquet(index=False)
        self._folder.write(self._name, content)
