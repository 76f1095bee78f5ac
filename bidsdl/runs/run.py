"""Opens a run: a folder, at any fsspec URL, with trained networks and all that is known about them."""

from pathlib import Path
from typing import Any

import pandas as pd
import safetensors.torch
import torch

from bidsdl.core.formatting import join_truncated
from bidsdl.errors import BidsdlError, CorruptedRunError, MissingObjectError, warn
from bidsdl.fs.location import Location
from bidsdl.models.external import is_installed
from bidsdl.models.registry import build_for, is_imported
from bidsdl.runs.metadata import RESTORE, RunMetadata, read_run_metadata
from bidsdl.runs.objective import Classify, Objective
from bidsdl.runs.predictor import Predictor
from bidsdl.store.manifest import RUN, FileDigest
from bidsdl.store.reader import Store, open_store


def open_run(
    run: "str | Path | Run", *, storage_options: dict[str, Any] | None = None, trust_code: bool = False
) -> "Run":
    """Open a finished run.

    Args:
        run: A path or an fsspec URL. A run that is open already is returned as it is.
        storage_options: For the file system.
        trust_code: Let the run's `package.module:Class` be more than a network of an installed package.
    """
    if isinstance(run, Run):
        return run
    location = Location(run, storage_options)
    description = read_run_metadata(location)
    if description is None:
        raise MissingObjectError(f"{location} is not a bidsdl run: it has no {RUN}. Give the folder that train wrote.")
    if not description.is_finished:
        raise BidsdlError(f"The run {location} has not finished. Run its train command again, which resumes it.")
    return Run(location, description, trust_code)


class Run:
    """What `train` and `open_run` return."""

    def __init__(self, location: Location, description: RunMetadata, trusted: bool) -> None:
        self._location, self._description, self._trusted = location, description, trusted
        self._store: Store | None = None

    def __repr__(self) -> str:
        return f"<Run {self.url}: {self._description.settings.model} on {self._description.settings.target}>"

    @property
    def url(self) -> str:
        return str(self._location)

    @property
    def settings(self) -> dict[str, Any]:
        return self._description.settings.model_dump(mode="json")

    @property
    def classes(self) -> list[str] | None:
        """In the order of the network's outputs. None where it predicts numbers."""
        return list(self._objective.classes) if isinstance(self._objective, Classify) else None

    @property
    def scores(self) -> dict[str, dict[str, Any]]:
        """For each split: its `epochs` and `subjects`, the main score, and that of the `baselines`."""
        return self._description.model_dump(mode="json", include={"scores"})["scores"]

    @property
    def metrics(self) -> pd.DataFrame:
        """The losses and scores of each pass."""
        return pd.DataFrame([row for trained in self._description.networks for row in trained.history])

    @property
    def _objective(self) -> Objective:
        return self._description.networks[0].objective

    def model(self, fold: int = 0) -> torch.nn.Module:
        """Return the trained network, in evaluation mode, with the scaling that lets it take epochs in µV."""
        description, settings = self._description, self._description.settings
        if not 0 <= fold < len(description.networks):
            raise BidsdlError(
                f"{self.url} has no fold {fold}. Choose from: {join_truncated(range(len(description.parts)))}."
            )
        if is_imported(settings.model) and not (self._trusted or is_installed(settings.model)):
            raise BidsdlError(
                f'{self._location.url(RUN)} names the model "{settings.model}", which is not a network of an installed '
                "package. Loading it runs that code. If the run is yours, add --trust-code."
            )
        trained, name = description.networks[fold], description.weights_name(fold)
        content = self._location.read_if_present(name, trained.weights.bytes + 1)
        if not content or FileDigest.from_content(content) != trained.weights:
            raise CorruptedRunError(f"{self._location.url(name)} is missing or does not match its checksum. {RESTORE}")
        with torch.random.fork_rng([]):
            network = build_for(settings.model, description.inputs, trained.objective.n_outputs, settings.model_options)
        try:
            network.load_state_dict(safetensors.torch.load(content))
        except (RuntimeError, safetensors.SafetensorError) as error:
            raise BidsdlError(
                f"{self._location.url(name)} does not fit {settings.model} as it is now: {' '.join(str(error).split())}"
                " Go back to the code that the run was trained with."
            ) from None
        return Predictor(network, trained.scaling).eval()

    def _store_for(self, store: str | Path | Store | None, storage_options: dict[str, Any] | None) -> Store:
        """Open a store, by default the one that the run was trained on, and refuse it unless its epochs fit."""
        known, inputs = self._description.store, self._description.inputs
        try:
            if store is None:
                store = self._store or open_store(known.url, storage_options=storage_options or self._location._options)
            elif not isinstance(store, Store):
                store = open_store(store, storage_options=storage_options)
        except MissingObjectError:
            if store is not None:
                raise
            raise MissingObjectError(
                f"The store that {self.url} was trained on is no longer at {known.url}. Give its present place."
            ) from None
        differences = [
            f"{what} {ours}, and the store {theirs}"
            for what, ours, theirs in (
                ("the channels", ", ".join(inputs.channels), ", ".join(store.channels)),
                ("a rate of", f"{inputs.sfreq:.10g} Hz", f"{store.sfreq:.10g} Hz"),
                ("a length of", f"{inputs.n_times} samples", f"{store.n_times} samples"),
            )
            if ours != theirs
        ]
        if differences:
            raise BidsdlError(
                f"{store.url} does not fit the run {self.url}. The run has {'. It has '.join(differences)}. Convert "
                f"with the pipeline that is in {self._location.url(RUN)}."
            )
        if store._manifest.tmin != inputs.tmin or store._manifest.pipeline != known.pipeline:
            warn(f"{store.url} was made with another pipeline than the store that the run was trained on.")
        return store
