"""`Run` and `open_run`: the public view of a run."""

from pathlib import Path
from typing import Any

import pandas as pd
import torch

from bidsdl.errors import BidsdlError, MissingObjectError
from bidsdl.fs.location import Location
from bidsdl.runs.metadata import read_run_metadata
from bidsdl.runs.reader import RunReader
from bidsdl.store.manifest import RUN


class Run:
    """What `train` and `open_run` return."""

    def __init__(self, reader: RunReader) -> None:
        self._reader = reader

    def __repr__(self) -> str:
        settings = self._reader.metadata.settings
        return f"<Run {self.url}: {settings.model} on {settings.target}>"

    @property
    def url(self) -> str:
        return self._reader.url

    @property
    def settings(self) -> dict[str, Any]:
        return self._reader.metadata.settings.model_dump(mode="json")

    @property
    def classes(self) -> list[str] | None:
        """In the order of the network's outputs. None where it predicts numbers."""
        return self._reader.classes

    @property
    def scores(self) -> dict[str, dict[str, Any]]:
        """For each split: its `epochs` and `subjects`, the main score, and that of the `baselines`."""
        return self._reader.scores

    @property
    def metrics(self) -> pd.DataFrame:
        """The losses and scores of each pass."""
        return self._reader.metrics

    def model(self, fold: int = 0) -> torch.nn.Module:
        """Return the trained network, in evaluation mode, with the scaling that lets it take epochs in µV."""
        return self._reader.model(fold)


def open_run(run: str | Path | Run, *, storage_options: dict[str, Any] | None = None, trust_code: bool = False) -> Run:
    """Open a finished run.

    Args:
        run: A path or an fsspec URL. A run that is open already is returned as it is.
        storage_options: For the file system.
        trust_code: Let the run's `package.module:Class` be more than a network of an installed package.
    """
    if isinstance(run, Run):
        return run
    location = Location(run, storage_options)
    metadata = read_run_metadata(location)
    if metadata is None:
        raise MissingObjectError(f"{location} is not a bidsdl run: it has no {RUN}. Give the folder that train wrote.")
    if not metadata.is_finished:
        raise BidsdlError(f"The run {location} has not finished. Run its train command again, which resumes it.")
    return Run(RunReader(location, metadata, trust_code))


def open_run_reader(
    run: str | Path | Run, *, storage_options: dict[str, Any] | None = None, trust_code: bool = False
) -> RunReader:
    """Open a run as `open_run` does, and return the reader that it wraps."""
    return open_run(run, storage_options=storage_options, trust_code=trust_code)._reader
