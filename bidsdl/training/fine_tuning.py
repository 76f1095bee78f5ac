"""Starts a supervised run from the weights of another run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd
from torch import nn

from bidsdl.core.formatting import join_truncated, pluralize
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, MissingObjectError, notify, warn
from bidsdl.fs.location import Location
from bidsdl.models.architectures.montage_net import ignores_waveform
from bidsdl.models.base import Inputs
from bidsdl.models.head import head_tensors
from bidsdl.models.registry import get_accepts
from bidsdl.runs.api import Run, open_run_reader
from bidsdl.runs.exposure import SeenSubjects
from bidsdl.runs.metadata import RunMetadata, SourceRun, read_run_metadata
from bidsdl.runs.reader import RunReader
from bidsdl.stream.sources.opening import StoredEpochs, member_stores
from bidsdl.stream.sources.subjects import Origin
from bidsdl.training.checkpoint import Tensors, copy_to_cpu
from bidsdl.training.directory import RunDirectory


@dataclass(frozen=True)
class StartingPoint:
    """What a run takes over from the run that it is fine-tuned from."""

    url: str
    reader: RunReader
    """The source run. If that is gone, it is the run being resumed, which has the same model."""
    source: SourceRun
    pretrained_on: tuple[SeenSubjects, ...]
    weights: Tensors

    @classmethod
    def open(
        cls,
        from_run: str | Path | Run,
        directory: RunDirectory,
        *,
        overwrite: bool,
        storage_options: dict[str, Any] | None,
        trust_code: bool,
    ) -> Self:
        """Read the source run. A run that is resumed has a copy of what it needs, so its source may be gone."""
        url = from_run.url if isinstance(from_run, Run) else str(Location(from_run, storage_options))
        if _is_same_place(Location(url, storage_options), directory.location):
            raise BidsdlError(
                f"{url} is both the run to start from and the run to write. Set {option('output')} to another folder."
            )
        try:
            reader = open_run_reader(from_run, storage_options=storage_options, trust_code=trust_code, device="cpu")
            weights = copy_to_cpu(reader.model().get_submodule("network").state_dict())
        except MissingObjectError:
            own = None if overwrite else read_run_metadata(directory.location)
            if own is None or own.source is None or own.settings.from_run != url:
                raise
            copied = {} if own.is_finished else directory.read_starting_weights(own.id)
            if copied is None:
                raise
            reader = RunReader(directory.location, own, trust_code)
            reader.check_trusted()
            return cls(url, reader, own.source, own.pretrained_on, copied)
        metadata = reader.metadata
        if metadata.folds:
            notify(f"{url} has a network for each fold. Starting from that of fold 0.")
        source = SourceRun(weights=metadata.results[0].weights, scaling=metadata.results[0].scaling)
        return cls(url, reader, source, (*metadata.pretrained_on, *_supervised_subjects(metadata)), weights)

    def model(self, given: str | None) -> str:
        """Return the name of the source's model. Giving another is an error."""
        name = self.reader.metadata.settings.model
        if (given or name).casefold() != name.casefold():
            raise self._conflict("model", name)
        return name

    def model_options(self, given: dict[str, Any] | None) -> dict[str, Any]:
        """Return the options of the source's model. Giving others is an error."""
        options = self.reader.metadata.settings.model_options
        if options | (given or {}) != options:
            raise self._conflict("model_options", options)
        return options

    def window(self, given: float | None) -> float | None:
        """Return the length of the windows to train on. A model with a fixed length keeps that of the source."""
        settings = self.reader.metadata.settings
        return settings.window if given is None and not get_accepts(settings.model).any_length else given

    def inherit(self, arguments: dict[str, Any], recipe_overrides: dict[str, Any], freeze: bool) -> None:
        """Add the source and its normalization to the arguments of `train`. Giving another one is an error."""
        settings = self.reader.metadata.settings
        if recipe_overrides["normalize"] not in (None, settings.recipe.normalize):
            raise self._conflict("normalize", settings.recipe.normalize)
        arguments.update(from_run=self.url, freeze=freeze)
        if arguments["align"] and not settings.align:
            notify(f"{self.url} was trained without alignment, so its weights may suit aligned epochs less well.")
        arguments["align"] = arguments["align"] or settings.align
        recipe_overrides.update(normalize=settings.recipe.normalize)

    def warn_if_waveform_is_unseen(self, store: StoredEpochs) -> None:
        """Warn if epochs are locked to events, but the weights ignore the waveform and are to stay as they are."""
        is_locked = any(member.manifest.tmin is not None for member in member_stores(store))
        if is_locked and ignores_waveform(self.weights):
            warn(
                f"{self.url} has never learned from waveforms that are locked to events. Frozen, it sees the spectra "
                f"of these epochs, but no evoked response. If your target lies in one, leave out {option('freeze')}."
            )

    def _conflict(self, name: str, value: Any) -> BidsdlError:
        setting = f"with {option(name, value)}" if value else f"without {option(name)}"
        return BidsdlError(
            f"{self.url} was trained {setting}, and its weights depend on that. Leave out {option(name)}."
        )

    def metadata_fields(self) -> dict[str, Any]:
        """Return what the new run's `run.json` records of its source."""
        return {"format_version": 2, "source": self.source, "pretrained_on": self.pretrained_on}

    def check_is_source_of(self, existing: RunMetadata, location: Location) -> None:
        """Raise an error unless an existing run started from these weights."""
        if existing.source != self.source:
            raise BidsdlError(
                f"{location} holds a run that started from other weights than {self.url} has now. Set "
                f"{option('from_run')} to the original run, or use {option('overwrite', True)} to start again."
            )

    def load_into(self, network: nn.Module, inputs: Inputs, n_outputs: int, freeze: bool) -> None:
        """Copy all weights but those of the head into a new network. With `freeze`, only the head can then learn."""
        settings = self.reader.metadata.settings
        head = head_tensors(network, settings.model, inputs, n_outputs, settings.model_options)
        own = network.state_dict()
        encoder = {key: value for key, value in self.weights.items() if key not in head}
        misfits = [
            key for key in own if key not in head and (key not in encoder or encoder[key].shape != own[key].shape)
        ]
        if misfits := misfits + [key for key in encoder if key not in own]:
            raise BidsdlError(
                f"The weights of {self.url} do not fit the {settings.model} for these epochs, which differs in "
                f"{pluralize(len(misfits), 'tensor')} ({join_truncated(misfits, 3)}). Convert the dataset with the "
                f"pipeline of that run, or leave out {option('from_run')}."
            )
        if not (encoder and head):
            raise BidsdlError(
                f"{settings.model} has no layers to keep apart from its head. Leave out {option('from_run')}."
            )
        network.load_state_dict(own | encoder)
        if freeze:
            for key, parameter in network.named_parameters():
                parameter.requires_grad_(key in head)


def _is_same_place(first: Location, second: Location) -> bool:
    if first.is_local and second.is_local:
        return Path(str(first)).resolve() == Path(str(second)).resolve()
    return str(first) == str(second)


def _supervised_subjects(metadata: RunMetadata) -> list[SeenSubjects]:
    """Return the subjects that the first network of a supervised run was trained on, by dataset."""
    if not metadata.networks:
        return []
    subjects = pd.Series(metadata.subjects, dtype=object)
    trained = subjects[metadata.trained_on(0, subjects)].tolist()
    if not metadata.store.members:
        return [SeenSubjects(origin=Origin("", metadata.store.dataset or "", ""), subjects=trained)]
    return [
        SeenSubjects(origin=origin, subjects=[name.removeprefix(prefix) for name in trained if name.startswith(prefix)])
        for origin, prefix in dict.fromkeys((member.origin, member.prefix) for member in metadata.store.members)
    ]
