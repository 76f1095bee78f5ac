"""`predict` and `embed`: tables of a run's outputs for each epoch of stores or recordings."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Unpack, overload

import numpy as np
import pandas as pd
import torch

from bidsdl.core.progress import progress_bar
from bidsdl.inference.ensemble import FoldEnsemble, apply_fold
from bidsdl.models.external import last_hidden_layer
from bidsdl.prediction.given import GivenEpochs
from bidsdl.prediction.recordings.kinds import RecordingOptions, Recordings
from bidsdl.prediction.table_file import TableFile
from bidsdl.runs.api import Run, open_run_reader
from bidsdl.runs.objective import Classify, Objective, Regress
from bidsdl.runs.predictor import Predictor
from bidsdl.stream.sources.opening import StoredEpochs, Stores


@overload
def predict(
    run: str | Path | Run, store: Any = ..., output: str | Path | None = ..., *, summary: Literal[True], **options: Any
) -> tuple[pd.DataFrame, pd.DataFrame]: ...
@overload
def predict(
    run: str | Path | Run, store: Any = ..., output: str | Path | None = ..., **options: Any
) -> pd.DataFrame: ...
def predict(  # type: ignore[misc]
    run: str | Path | Run,
    store: "Stores | Recordings | None" = None,
    output: str | Path | None = None,
    *,
    split: str | None = None,
    summary: bool = False,
    device: str | torch.device | None = None,
    storage_options: dict[str, Any] | None = None,
    source_options: dict[str, Any] | None = None,
    trust_code: bool = False,
    progress: bool = True,
    **selection: Unpack[RecordingOptions],
) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
    """Predict the target of each epoch of a store, a BIDS dataset, a signal file or an `mne.io.Raw`.

    Recordings go through the run's own pipeline, one at a time, and give the epochs that a store of them would have.
    A recording that cannot be used does not stop the others: a warning and the summary give the reason.

    For a cross-validated run, each subject is predicted by the fold that held it out. A new subject gets the mean
    prediction of all folds, or for source positions that of the first fold.

    Args:
        run: Path or URL of the run, or an open Run.
        store: What to predict: a store, a BIDS dataset in any form that `convert` takes, the path or URL of a signal
            file, or an `mne.io.Raw`, which is not changed. A list may hold stores, or recordings. Defaults to the
            run's training stores. The target does not need to be known.
        output: Path or URL of a `.parquet` or `.tsv` file to write the table to. By default nothing is written. For
            recordings, or with `summary`, the summary is written beside it: `a.tsv` gives `a_recordings.tsv`.
        split: Which epochs of a store to predict: "train", "val", "test" or "all". Defaults to all. For a
            cross-validated run, the folds define the splits, as in `evaluate`.
        summary: Whether to return the summary of each recording too.
        device: Device to run the network on: "cpu", "cuda", "cuda:N" or "mps". Defaults to a CUDA GPU if there is one.
        storage_options: Options passed to the fsspec file systems of the run, the store and the output.
        source_options: Options passed to the fsspec file system of recordings. Defaults to `storage_options`.
        trust_code: Whether to import a `package.module:Class` model that is not part of an installed package.
        progress: Whether to show a progress bar.
        **selection: For recordings, `hed`, `during`, `where`, `label`, `extent`, `annotate`, `auto_annotate` and
            `schema` select as in `bidsdl.select`. By default the selection of the run's training store is used, and
            whole recordings where that finds nothing. `whole=True` always takes whole recordings. `set` and `skip`
            change the run's pipeline. For a store, only `where` applies, and filters its index as in `train`.

    Returns:
        One row per epoch, with the columns of a store's index. Classes add `prediction` and one
        `probability_<class>` each; a number adds `prediction`, in the unit of the target; source positions add
        `prediction_x1`, `prediction_y1`, `prediction_z1` and so on, in mm.

        With `summary=True`, that table and a second one with a row per recording: its `status`, its numbers of
        `epochs` predicted and `dropped`, the mean of each probability, the class with the highest mean (or the mean
        number) as its `prediction`, and the `reason` for anything that is missing.

    Raises:
        BidsdlError: If the run or the source cannot be opened, the model does not accept the store's epochs, no
            recording gives an epoch, or `output` has another extension or is an existing file that `predict` or
            `embed` did not write.

    Examples:
        >>> table = bidsdl.predict("run", "rest.bidsdl", progress=False)
        >>> list(table.columns[-3:])
        ['prediction', 'probability_open', 'probability_closed']
        >>> file = "ds/sub-01/eeg/sub-01_task-rest_eeg.vhdr"
        >>> epochs, recordings = bidsdl.predict("run", file, summary=True, progress=False)
        >>> len(epochs), recordings["status"].tolist()
        (9, ['predicted'])
    """
    result = predict_and_write(
        run,
        store,
        output,
        split=split,
        summary=summary,
        device=device,
        storage_options=storage_options,
        source_options=source_options,
        trust_code=trust_code,
        progress=progress,
        **selection,
    )
    return (result.epochs, result.recordings) if result.recordings is not None and summary else result.epochs


@dataclass(frozen=True)
class Results:
    """The tables of `predict` or `embed`, and their files. `predict` summarizes recordings, and a store on request."""

    epochs: pd.DataFrame
    url: str | None
    some_failed: bool
    recordings: pd.DataFrame | None = None
    recordings_url: str | None = None


def predict_and_write(
    run: str | Path | Run,
    store: Any,
    output: str | Path | None,
    *,
    split: str | None,
    summary: bool,
    device: str | torch.device | None,
    storage_options: dict[str, Any] | None,
    source_options: dict[str, Any] | None,
    trust_code: bool,
    progress: bool = True,
    **selection: Any,
) -> Results:
    """Do the work of `predict`, and return all that the command line reports."""
    table_file = None if output is None else TableFile(output, storage_options)
    reader = open_run_reader(run, storage_options=storage_options, trust_code=trust_code, device=device)
    reader.require_head()
    source = GivenEpochs(store, split, output, storage_options, source_options, selection)
    summary = summary or source.is_recordings
    summary_file = TableFile(output, storage_options, "_recordings") if output is not None and summary else None

    def compute(epochs: StoredEpochs, rows: np.ndarray, show_progress: bool) -> pd.DataFrame:
        predictions = FoldEnsemble.from_rows(reader, epochs, rows, split or "all").predict(show_progress)
        return _prediction_columns(reader.objective, predictions)

    tables = source.apply(reader, compute, None, progress)
    table, recordings = tables.epochs(), tables.recordings() if summary else None
    if table_file:
        table_file.write(table)
    if summary_file and recordings is not None:
        summary_file.write(recordings)
    url, summary_url = (file.url if file else None for file in (table_file, summary_file))
    return Results(table, url, tables.some_failed, recordings, summary_url)


def embed(
    run: str | Path | Run,
    store: "Stores | Recordings | None" = None,
    output: str | Path | None = None,
    *,
    split: str | None = None,
    fold: int | None = None,
    device: str | torch.device | None = None,
    storage_options: dict[str, Any] | None = None,
    source_options: dict[str, Any] | None = None,
    trust_code: bool = False,
    progress: bool = True,
    **selection: Unpack[RecordingOptions],
) -> pd.DataFrame:
    """Compute the activations of a trained network's last hidden layer for each epoch of stores or recordings.

    Args:
        run: Path or URL of the run, or an open Run.
        store: A store, a BIDS dataset, a signal file, an `mne.io.Raw`, or a list, as in `predict`. Defaults to the
            run's training stores.
        output: Path or URL of a `.parquet` or `.tsv` file to write the table to. By default nothing is written.
        split: Which epochs of a store to embed: "train", "val", "test" or "all". Defaults to all. For a
            cross-validated run, these are the splits of `fold`.
        fold: For a cross-validated run, the fold whose network to use, counting from 0. Defaults to 0.
        device: Device to run the network on: "cpu", "cuda", "cuda:N" or "mps". Defaults to a CUDA GPU if there is one.
        storage_options: Options passed to the fsspec file systems of the run, the store and the output.
        source_options: Options passed to the fsspec file system of recordings. Defaults to `storage_options`.
        trust_code: Whether to import a `package.module:Class` model that is not part of an installed package.
        progress: Whether to show a progress bar.
        **selection: The options with which `predict` selects epochs and changes the pipeline.

    Returns:
        One row per epoch, with the columns of a store's index followed by `embedding_0`, `embedding_1` and so on.

    Raises:
        BidsdlError: If the run or the source cannot be opened, the fold does not exist, the model does not accept the
            store's epochs, no recording gives an epoch, or `output` has another extension or is an existing file that
            `predict` or `embed` did not write.

    Examples:
        >>> table = bidsdl.embed("run", "rest.bidsdl", progress=False)
        >>> len(table), "embedding_0" in table
        (27, True)
    """
    return embed_and_write(
        run,
        store,
        output,
        split=split,
        fold=fold,
        device=device,
        storage_options=storage_options,
        source_options=source_options,
        trust_code=trust_code,
        progress=progress,
        **selection,
    ).epochs


def embed_and_write(
    run: str | Path | Run,
    store: Any,
    output: str | Path | None,
    *,
    split: str | None,
    fold: int | None,
    device: str | torch.device | None,
    storage_options: dict[str, Any] | None,
    source_options: dict[str, Any] | None,
    trust_code: bool,
    progress: bool = True,
    **selection: Any,
) -> Results:
    """Do the work of `embed`, and return all that the command line reports."""
    table_file = None if output is None else TableFile(output, storage_options)
    reader = open_run_reader(run, storage_options=storage_options, trust_code=trust_code, device=device)
    source = GivenEpochs(store, split, output, storage_options, source_options, selection)
    chosen = reader.fold_or_default(fold)
    reader.check_fold(chosen)

    def compute(epochs: StoredEpochs, rows: np.ndarray, show_progress: bool) -> pd.DataFrame:
        with progress_bar("Embedding", len(rows), show_progress) as advance:
            embeddings = apply_fold(reader, chosen, epochs, rows, _embed_batch, advance)
        return pd.DataFrame(embeddings).add_prefix("embedding_")

    tables = source.apply(reader, compute, chosen, progress)
    table = tables.epochs()
    if table_file:
        table_file.write(table)
    return Results(table, table_file.url if table_file else None, tables.some_failed)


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
