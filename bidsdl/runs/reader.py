"""Reads a finished run: loads its trained networks, and opens the stores that they are applied to."""

import copy
from collections.abc import Sequence
from typing import Any

import pandas as pd
import safetensors.torch
import torch

from bidsdl.core.formatting import join_truncated
from bidsdl.core.hints import command, option
from bidsdl.errors import BidsdlError, CorruptedRunError, MissingObjectError, notify, warn
from bidsdl.fs.location import Location
from bidsdl.models.base import Inputs
from bidsdl.models.external import is_installed
from bidsdl.models.head import build_encoder
from bidsdl.models.registry import build_for, describe_model, get_accepts, is_import_path
from bidsdl.runs.alignment import align_epochs, warn_about_people
from bidsdl.runs.any_cap import check_each_store, replace_inputs
from bidsdl.runs.baselines.tangent_space import TangentSpaceBaseline
from bidsdl.runs.device import default_device
from bidsdl.runs.metadata import RunMetadata, restore_hint
from bidsdl.runs.objective import Classify, Objective
from bidsdl.runs.predictor import Predictor, get_model_inputs
from bidsdl.store.manifest import RUN, FileDigest
from bidsdl.stream.sources.mixed_pool import MixedPool
from bidsdl.stream.sources.opening import StoredEpochs, Stores, as_store_list, member_stores, open_epochs


class RunReader:
    """An open run, as the other packages use it. Users get a `Run`, which wraps one.

    Args:
        location: The run's folder.
        metadata: The content of its `run.json`.
        trusted: Whether the run may import a model that is not part of an installed package.
        store: The store that the run was trained on, if it is already open.
    """

    def __init__(
        self, location: Location, metadata: RunMetadata, trusted: bool, store: StoredEpochs | None = None
    ) -> None:
        self.location = location
        self.metadata = metadata
        self._trusted = trusted
        self._training_store = store
        self._device: torch.device | None = None

    def on(self, device: torch.device) -> "RunReader":
        """Return a copy whose networks are applied on `device`."""
        moved = copy.copy(self)
        moved._device = device
        return moved

    @property
    def device(self) -> torch.device:
        """The device on which the networks are applied to a store."""
        return self._device or default_device()

    @property
    def url(self) -> str:
        return str(self.location)

    @property
    def classes(self) -> list[str] | None:
        """The class names in the order of the network's outputs, or None if the run does not classify."""
        return list(self.objective.classes) if self.has_head and isinstance(self.objective, Classify) else None

    @property
    def has_head(self) -> bool:
        """Whether the run predicts a target. The network of a pre-trained run returns embeddings instead."""
        return self.metadata.has_head

    def require_head(self) -> None:
        """Raise an error if the run is only an encoder."""
        if not self.has_head:
            fine_tune = command("train", "STORE", output="NEW_RUN", from_run=self.url)
            raise BidsdlError(
                f"{self.url} is a pre-trained encoder. It has no head, so it gives embeddings but no predictions. "
                f"Train a head with {fine_tune}, and add {option('freeze', True)} to keep the encoder as it is."
            )

    @property
    def scores(self) -> dict[str, dict[str, Any]]:
        """The numbers of `epochs` and `subjects`, the main score and the `baselines` of each split."""
        return self.metadata.model_dump(mode="json", include={"scores"})["scores"]

    @property
    def metrics(self) -> pd.DataFrame:
        """The losses and scores of each training pass."""
        return pd.DataFrame([row for network in self.metadata.results for row in network.history])

    @property
    def objective(self) -> Objective:
        """The first fold's objective. The folds share its task and classes, but not its training statistics."""
        self.require_head()
        return self.metadata.networks[0].objective

    @property
    def model_text(self) -> str | None:
        """What a bundled model's module says about it, or None for any other model."""
        return describe_model(self.metadata.settings.model)

    def fold_or_default(self, fold: int | None) -> int:
        """Return `fold`, or 0 if it is None. Tell the user if that chooses among several folds."""
        if fold is None and self.metadata.folds:
            notify(f"{self.url} has a network for each fold. Using fold 0; choose another with {option('fold')}.")
        return fold or 0

    def check_fold(self, fold: int) -> None:
        """Raise an error unless the run has a network for this fold."""
        n_folds = len(self.metadata.results)
        if not 0 <= fold < n_folds:
            raise BidsdlError(f"{self.url} has no fold {fold}. Choose from: {join_truncated(range(n_folds))}.")

    def model(self, fold: int = 0, inputs: Inputs | None = None) -> torch.nn.Module:
        """Load a fold's network in evaluation mode, together with the scaling that lets it take epochs in µV.

        Args:
            fold: The number of the fold.
            inputs: The epochs to build the network for, from `inputs_for`. Defaults to those of the training store.
        """
        metadata, settings = self.metadata, self.metadata.settings
        self.check_fold(fold)
        self.check_trusted()
        trained = metadata.results[fold]
        file_name = metadata.weights_name(fold)
        content = self._read_verified(file_name, trained.weights)
        # Building draws initial weights, which must not advance the caller's random number generator.
        with torch.random.fork_rng([]):
            inputs = inputs or metadata.inputs
            if self.has_head:
                network = build_for(settings.model, inputs, self.objective.n_outputs, metadata.build_options())
            else:
                network = build_encoder(settings.model, inputs, settings.model_options)
        try:
            network.load_state_dict(safetensors.torch.load(content))
        except (RuntimeError, safetensors.SafetensorError) as error:
            cause = " ".join(str(error).split())
            raise BidsdlError(
                f"{self.location.url(file_name)} does not fit the current version of {settings.model}: {cause} "
                "Use the code that the run was trained with."
            ) from None
        return Predictor(network, trained.scaling).eval()

    def inputs_with(
        self, channels: Sequence[str] | None, sfreq: float | None, n_times: int | None, positions: Any
    ) -> Inputs:
        """Return the run's inputs with the arguments of `Run.model` in the place of its own."""
        if all(value is None for value in (channels, sfreq, n_times, positions)):
            return self.metadata.inputs
        self.check_trusted()  # Asking the model what it accepts imports it.
        return replace_inputs(self.metadata.inputs, self.metadata.settings, channels, sfreq, n_times, positions)

    def tangent_space(self, fold: int) -> TangentSpaceBaseline:
        """Load the tangent-space baseline of a fold that has one."""
        digest = self.metadata.networks[fold].tangent_space
        assert digest is not None
        return TangentSpaceBaseline.from_bytes(self._read_verified(self.metadata.tangent_space_name(fold), digest))

    def _read_verified(self, file_name: str, digest: FileDigest) -> bytes:
        content = self.location.read_if_present(file_name, digest.bytes + 1)
        if not content or FileDigest.from_content(content) != digest:
            raise CorruptedRunError(
                f"{self.location.url(file_name)} is missing or does not match its checksum. {restore_hint()}"
            )
        return content

    def check_trusted(self) -> None:
        """Raise an error if importing the run's model would run code that the user has not agreed to."""
        name = self.metadata.settings.model
        if is_import_path(name) and not (self._trusted or is_installed(name)):
            raise BidsdlError(
                f'{self.location.url(RUN)} names the model "{name}", which is not a network of an installed package. '
                f"Loading it runs that code. If you trust the run, add {option('trust_code', True)}."
            )

    def open_store(self, store: Stores | None, storage_options: dict[str, Any] | None) -> StoredEpochs:
        """Open stores, by default those that the run was trained on, and check that the run can be applied to them.

        If the run was trained on windows, the rows of the result are windows too. If it was aligned, so are they.
        """
        source = self._open_training_store(storage_options) if store is None else self._open(store, storage_options)
        pipelines = self.metadata.store.pipelines
        self.check_fits(source)
        fits_tmin = isinstance(source, MixedPool) or source.manifest.tmin == self.inputs_for(source).tmin
        others = [each.url for each in member_stores(source) if not (fits_tmin and each.manifest.pipeline in pipelines)]
        for url in others:
            warn(f"{url} was made with another pipeline than the store that the run was trained on.")
        return self.aligned(source)

    def aligned(self, source: StoredEpochs) -> StoredEpochs:
        """Return the epochs as the run's networks and baselines take them: aligned, if the run was."""
        settings = self.metadata.settings
        if not settings.align:
            return source
        warn_about_people(source, settings, self.metadata.state_mix)
        return align_epochs(source, settings.align)

    def _open(self, stores: Stores, storage_options: dict[str, Any] | None) -> StoredEpochs:
        members, may_differ = as_store_list(stores), False
        if members and len(members) > 1:
            self.check_trusted()  # Asking the model what it accepts imports it.
            may_differ = any(get_accepts(self.metadata.settings.model))
        stores = stores if members is None else members
        return open_epochs(stores, storage_options, self.metadata.settings.window, may_differ=may_differ)

    def _open_training_store(self, storage_options: dict[str, Any] | None) -> StoredEpochs:
        urls = self.metadata.store.urls
        try:
            return self._training_store or self._open(urls, storage_options or self.location.storage_options)
        except MissingObjectError as error:
            if len(urls) > 1:
                raise MissingObjectError(
                    f"A store that {self.url} was trained on has moved. Pass the current locations of all. {error}"
                ) from None
            raise MissingObjectError(
                f"The store that {self.url} was trained on is no longer at {urls[0]}. Pass its current location."
            ) from None

    def check_fits(self, store: StoredEpochs) -> None:
        """Raise an error unless the run can be applied to all epochs of a store or a pool."""
        for part in store.parts if isinstance(store, MixedPool) else [store]:
            self.inputs_for(part)
        if isinstance(store, MixedPool):
            check_each_store(store, self.metadata.settings.model, self.metadata.settings.model_options)

    def inputs_for(self, store: StoredEpochs) -> Inputs:
        """Return the inputs to build the run's model with, in order to apply it to a store.

        A mixed pool has no single answer, so ask for each of its `uniform_parts`.

        Raises:
            BidsdlError: If the store's epochs differ from the training epochs in a way that the run does not accept.
        """
        if isinstance(store, MixedPool):
            raise store.shape_error()
        settings, trained, given = self.metadata.settings, self.metadata.inputs, get_model_inputs(store)
        if given == trained:
            return trained
        self.check_trusted()  # Asking the model what it accepts imports it.
        inputs = get_accepts(settings.model).adapt(trained, given)
        if differences := inputs.differences(given):
            causes = " ".join(f"The run has {ours}, but the store has {theirs}." for ours, theirs in differences)
            raise BidsdlError(
                f"{store.url} does not fit the run {self.url}. {causes} Convert the dataset with the pipeline in "
                f"{self.location.url(RUN)}."
            )
        if settings.recipe.normalize == "train" and inputs.channels != trained.channels:
            raise BidsdlError(
                f"{store.url} has other channels than the run {self.url}, which normalises each channel with its own "
                f"training statistics. To use other channels, train with {option('normalize', 'global')}."
            )
        return inputs
