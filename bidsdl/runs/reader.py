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
from bidsdl.models.registry import build_for, is_import_path
from bidsdl.runs.metadata import RESTORE, RunMetadata
from bidsdl.runs.objective import Classify, Objective
from bidsdl.runs.predictor import Predictor
from bidsdl.store.api import Store, open_reader
from bidsdl.store.manifest import RUN, FileDigest
from bidsdl.store.reader import StoreReader


class RunReader:
    """An open run, as the other packages use it. Users get a `Run`, which wraps one."""

    def __init__(
        self, location: Location, description: RunMetadata, trusted: bool, store: StoreReader | None = None
    ) -> None:
        self.location, self.metadata, self._trusted = location, description, trusted
        self._store = store

    @property
    def url(self) -> str:
        return str(self.location)

    @property
    def classes(self) -> list[str] | None:
        """In the order of the network's outputs. None where it predicts numbers."""
        return list(self.objective.classes) if isinstance(self.objective, Classify) else None

    @property
    def scores(self) -> dict[str, dict[str, Any]]:
        """For each split: its `epochs` and `subjects`, the main score, and that of the `baselines`."""
        return self.metadata.model_dump(mode="json", include={"scores"})["scores"]

    @property
    def metrics(self) -> pd.DataFrame:
        """The losses and scores of each pass."""
        return pd.DataFrame([row for trained in self.metadata.networks for row in trained.history])

    @property
    def objective(self) -> Objective:
        return self.metadata.networks[0].objective

    def model(self, fold: int = 0) -> torch.nn.Module:
        """Return the trained network, in evaluation mode, with the scaling that lets it take epochs in µV."""
        description, settings = self.metadata, self.metadata.settings
        if not 0 <= fold < len(description.networks):
            raise BidsdlError(
                f"{self.url} has no fold {fold}. Choose from: {join_truncated(range(len(description.parts)))}."
            )
        if is_import_path(settings.model) and not (self._trusted or is_installed(settings.model)):
            raise BidsdlError(
                f'{self.location.url(RUN)} names the model "{settings.model}", which is not a network of an installed '
                "package. Loading it runs that code. If the run is yours, add --trust-code."
            )
        trained, name = description.networks[fold], description.weights_name(fold)
        content = self.location.read_if_present(name, trained.weights.bytes + 1)
        if not content or FileDigest.from_content(content) != trained.weights:
            raise CorruptedRunError(f"{self.location.url(name)} is missing or does not match its checksum. {RESTORE}")
        with torch.random.fork_rng([]):
            network = build_for(settings.model, description.inputs, trained.objective.n_outputs, settings.model_options)
        try:
            network.load_state_dict(safetensors.torch.load(content))
        except (RuntimeError, safetensors.SafetensorError) as error:
            raise BidsdlError(
                f"{self.location.url(name)} does not fit {settings.model} as it is now: {' '.join(str(error).split())}"
                " Go back to the code that the run was trained with."
            ) from None
        return Predictor(network, trained.scaling).eval()

    def open_store(self, store: str | Path | Store | None, storage_options: dict[str, Any] | None) -> StoreReader:
        """Open a store, by default the one that the run was trained on, and refuse it unless its epochs fit."""
        known, inputs = self.metadata.store, self.metadata.inputs
        try:
            if store is None:
                opened = self._store or open_reader(
                    known.url, storage_options=storage_options or self.location.storage_options
                )
            else:
                opened = open_reader(store, storage_options=storage_options)
        except MissingObjectError:
            if store is not None:
                raise
            raise MissingObjectError(
                f"The store that {self.url} was trained on is no longer at {known.url}. Give its present place."
            ) from None
        differences = [
            f"{what} {ours}, and the store {theirs}"
            for what, ours, theirs in (
                ("the channels", ", ".join(inputs.channels), ", ".join(opened.channels)),
                ("a rate of", f"{inputs.sfreq:.10g} Hz", f"{opened.sfreq:.10g} Hz"),
                ("a length of", f"{inputs.n_times} samples", f"{opened.n_times} samples"),
            )
            if ours != theirs
        ]
        if differences:
            raise BidsdlError(
                f"{opened.url} does not fit the run {self.url}. The run has {'. It has '.join(differences)}. Convert "
                f"with the pipeline that is in {self.location.url(RUN)}."
            )
        if opened.manifest.tmin != inputs.tmin or opened.manifest.pipeline != known.pipeline:
            warn(f"{opened.url} was made with another pipeline than the store that the run was trained on.")
        return opened
