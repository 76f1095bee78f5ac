"""Applies a computation to the epochs of whatever the user gave a run: stores, or recordings."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bidsdl.core.arguments import check_keywords
from bidsdl.core.hints import option
from bidsdl.core.urls import as_path_or_url, protocol_of
from bidsdl.errors import BidsdlError
from bidsdl.inference.ensemble import rows_in_split
from bidsdl.prediction.recordings.kinds import RECORDING_OPTIONS, are_recordings, as_sources
from bidsdl.prediction.tables import Tables
from bidsdl.runs.reader import RunReader
from bidsdl.stream.filtering import rows_passing
from bidsdl.stream.sources.opening import StoredEpochs

_Compute = Callable[[StoredEpochs, np.ndarray, bool], pd.DataFrame]
"""Returns a run's results for ascending rows of a store. The last argument says whether to show a progress bar."""


class GivenEpochs:
    """The stores or recordings that a run is applied to. The constructor checks that the options suit them."""

    def __init__(
        self,
        given: Any,
        split: str | None,
        output: str | Path | None,
        storage_options: dict[str, Any] | None,
        source_options: dict[str, Any] | None,
        selection: dict[str, Any],
    ) -> None:
        check_keywords(selection, RECORDING_OPTIONS)
        self._given = None if given is None else as_sources(given)
        self._split, self._output, self._storage_options = split, output, storage_options
        self._source_options = source_options
        self.is_recordings = are_recordings(self._given or [], source_options or storage_options)
        selection = dict(selection)
        self._index_filter = None if self.is_recordings else selection.pop("where", None)
        self._selection = {name: value for name, value in selection.items() if value != RECORDING_OPTIONS[name]}
        if self.is_recordings and split not in (None, "all"):
            raise BidsdlError(
                f"Only a store has splits. Leave out {option('split')}, or select with {option('where')}."
            )
        if self._selection and not self.is_recordings:
            raise BidsdlError(
                f"{option(next(iter(self._selection)))} applies to recordings, and not to a store, whose epochs are "
                "already cut. Give a BIDS dataset or a signal file, or leave it out."
            )

    def apply(self, run: RunReader, compute: _Compute, fold: int | None, progress: bool) -> Tables:
        if not (self._given and self.is_recordings):
            store = run.open_store(self._given, self._storage_options)
            rows = rows_passing(store, rows_in_split(run, store, self._split, fold), self._split, self._index_filter)
            return Tables.from_store(store, rows, _index(store, rows), compute(store, rows, progress))
        # This loads all that reads and preprocesses recordings, which a store does not need.
        from bidsdl.prediction.recordings.job import apply_to_recordings

        def apply_to_all(store: StoredEpochs) -> tuple[pd.DataFrame, pd.DataFrame]:
            store, rows = run.aligned(store), np.arange(len(store))
            return _index(store, rows), compute(store, rows, False)

        options = self._source_options or self._storage_options
        # As in `convert`, the server of a remote run or output is never taken for that of OpenNeuro.
        is_local = run.location.is_local and protocol_of(as_path_or_url(self._output or "")) == "file"
        openneuro_options = options if is_local else self._source_options
        return apply_to_recordings(
            run, self._given, apply_to_all, self._selection, options, openneuro_options, progress
        )


def _index(store: StoredEpochs, rows: np.ndarray) -> pd.DataFrame:
    return store.frame(rows).drop(columns="checksum").reset_index(drop=True)
