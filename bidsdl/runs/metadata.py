"""The contents of `run.json`: the settings, data and results of a run.

The file contains no paths to the run's other files, so a run can be moved or copied.
"""

import hashlib
import json
from collections.abc import Iterator
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import (
    Field,
    SerializeAsAny,
    SerializerFunctionWrapHandler,
    ValidationError,
    field_validator,
    model_serializer,
)

from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, CorruptedRunError
from bidsdl.fs.location import Location
from bidsdl.models.base import Inputs
from bidsdl.models.external import takes_channel_info
from bidsdl.models.registry import model_class
from bidsdl.runs.alignment import StateMix
from bidsdl.runs.baselines.band_power import BandPowerBaseline
from bidsdl.runs.exposure import SeenSubjects
from bidsdl.runs.folds import Fold
from bidsdl.runs.objective import Objective, class_names
from bidsdl.runs.predictor import Scaling
from bidsdl.runs.settings import PretrainingConfig, Record, TrainingConfig
from bidsdl.store.index import factorize, find_column_name
from bidsdl.store.manifest import RUN, FileDigest
from bidsdl.store.reader import StoreReader
from bidsdl.stream.sources.opening import StoredEpochs, member_stores, store_prefixes
from bidsdl.stream.sources.subjects import Origin

FORMAT_VERSION = 2
"""The highest version that can be read. A run has version 1 unless it uses something that the first release lacks."""
VERSION_2_MODELS = ("covariance-net", "montage-net")
"""The bundled models that no reader of version 1 has."""

_MAX_BYTES = 2**29
_OPTIONAL_FIELDS = ("members", "conversions")
_HASHED_ROWS = 2**18


def restore_hint() -> str:
    """Return the sentence that tells the user how to repair a corrupted run."""
    return f"Copy the run again, or train again with {option('overwrite', True)}."


class Conversion(Record):
    """How a store was made, besides its pipeline. Prediction on recordings makes its epochs in the same way."""

    origin: Origin
    selection: dict[str, Any]
    inferred_hed: tuple[dict[str, Any], ...]
    asked_channels: tuple[str, ...]
    dtype: Literal["float32", "float16"]

    @classmethod
    def from_store(cls, store: StoreReader) -> Self:
        manifest = store.manifest
        return cls(
            origin=Origin.from_store(store),
            selection=manifest.selection,
            inferred_hed=manifest.source.get("inferred_hed", ()),
            asked_channels=manifest.asked_channels,
            dtype=manifest.dtype,
        )


class PoolMember(Record):
    """One of several stores that a run was trained on."""

    url: str
    epochs: int
    sha256: str
    """A hash of the epochs' checksums."""
    origin: Origin
    prefix: str
    """The text before the labels of this store's subjects, in the run's lists of subjects."""
    pipeline: dict[str, Any]

    @classmethod
    def from_store(cls, store: StoreReader, prefix: str) -> Self:
        return cls(
            url=store.url,
            epochs=len(store),
            sha256=_hash_checksums(store, len(store)).hexdigest(),
            origin=Origin.from_store(store),
            prefix=prefix,
            pipeline=store.manifest.pipeline,
        )

    def is_start_of(self, store: StoreReader) -> bool:
        return len(store) >= self.epochs and _hash_checksums(store, self.epochs).hexdigest() == self.sha256


class StoreIdentity(Record):
    """Identifies the epochs, or the windows, that a run was trained on."""

    url: str
    epochs: int
    sha256: str
    """A hash of the epochs' checksums and of the index columns that the run depends on."""
    dataset: str | None
    pipeline: dict[str, Any]
    members: tuple[PoolMember, ...] = ()
    """The stores of a pool. A single store has none."""
    conversions: tuple[Conversion, ...] = ()
    """One for each store. Earlier runs have none."""

    @model_serializer(mode="wrap")
    def _without_absent_members(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {name: value for name, value in serialize(self).items() if value or name not in _OPTIONAL_FIELDS}

    @classmethod
    def from_store(cls, store: StoredEpochs, settings: TrainingConfig, epochs: int) -> Self:
        """Identify the first `epochs` epochs of a store. They do not change when the store grows."""
        stores = member_stores(store)
        return cls(
            url=store.url,
            epochs=min(epochs, len(store)),
            sha256=_hash_epochs(store, settings.target, epochs),
            dataset=", ".join(dict.fromkeys(filter(None, map(_dataset_name, stores)))) or None,
            pipeline=store.manifest.pipeline,
            members=tuple(map(PoolMember.from_store, stores, store_prefixes(store))) if len(stores) > 1 else (),
            conversions=tuple(map(Conversion.from_store, stores)),
        )

    @property
    def urls(self) -> list[str]:
        return [each.url for each in self.members] or [self.url]

    @property
    def pipelines(self) -> list[dict[str, Any]]:
        return [each.pipeline for each in self.members] or [self.pipeline]

    def prefix_for(self, store: StoreReader, position: int) -> str | None:
        """Return the text that the run puts before the subjects of a store's dataset, or None for another dataset.

        If in doubt, this assumes the same dataset. `position` is the store's place in its list, which breaks ties.
        """
        if not self.members:
            given = _dataset_name(store)
            return "" if self.dataset is None or given is None or self.dataset == given else None
        members, origin = self.members[position:] + self.members[:position], Origin.from_store(store)
        same = [each for each in members if each.origin.is_same(origin)]
        doubtful = [each for each in members if each.origin.is_same(origin) is None]
        candidates = same or [each for each in members if each.is_start_of(store)] or doubtful
        return candidates[0].prefix if candidates else None

    def is_prefix_of(self, store: StoredEpochs, settings: TrainingConfig) -> bool:
        """Return whether the store starts with these epochs, with the same subjects, splits and targets."""
        return _hash_epochs(store, settings.target, self.epochs) == self.sha256


def _dataset_name(store: StoreReader) -> str | None:
    source = store.manifest.source
    return str(source.get("name") or source.get("folder") or "") or None


def _hash_checksums(store: StoredEpochs, epochs: int) -> "hashlib._Hash":
    return hashlib.sha256(store.column("checksum").to_numpy()[:epochs].astype("<u4").tobytes())


def _hash_epochs(store: StoredEpochs, target: str, epochs: int) -> str:
    digest = _hash_checksums(store, epochs)
    for name in ("subject", "split", target, *store.manifest.position_columns):
        column = find_column_name(name, store.columns)
        for text in _as_json(store.column(column).iloc[:epochs]) if column else ["null"]:
            digest.update(text.encode())
    return digest.hexdigest()


def _as_json(column: pd.Series) -> Iterator[str]:
    """Yield the JSON list of a column's class names in parts, because the whole text would be large."""
    codes, values = factorize(column)
    texts = np.array([*map(json.dumps, class_names(pd.Series(values))), '""'], object)
    yield "["
    for start in range(0, len(codes), _HASHED_ROWS):
        yield (", " if start else "") + ", ".join(texts[codes[start : start + _HASHED_ROWS]])
    yield "]"


class TrainedWeights(Record):
    """A file of weights, with the input scaling that they need and the history of their training."""

    scaling: Scaling
    weights: FileDigest
    kept_pass: int
    """The pass whose weights were saved, counted from 1."""
    history: tuple[dict[str, int | float], ...] = Field(min_length=1)


class FoldResult(TrainedWeights):
    """One trained network. A run has one for each cross-validation fold, or a single one without folds."""

    objective: Objective
    baseline: BandPowerBaseline | None
    tangent_space: FileDigest | None = None
    """The file of the tangent-space baseline, if the run has that baseline."""


class SourceRun(Record):
    """Identifies the weights that a run was fine-tuned from, wherever they are now."""

    weights: FileDigest
    scaling: Scaling


class RunMetadata(Record):
    """All of `run.json`. It gains an entry in `networks` after each fold, and `scores` when the run finishes."""

    format_version: int = 1
    id: str
    settings: SerializeAsAny[TrainingConfig]
    store: StoreIdentity
    inputs: Inputs
    versions: dict[str, str]
    subjects: tuple[str, ...]
    """The subjects of the training split, or all subjects in cross-validation."""
    folds: tuple[Fold, ...]
    fits_tangent_space: bool = False
    """False in a run that was started before that baseline existed, whose first folds may already lack it."""
    state_mix: StateMix | None = None
    """Only an aligned run has this."""
    networks: tuple[FoldResult, ...] = ()
    encoder: TrainedWeights | None = None
    """The result of pre-training. Such a run has no `networks`."""
    source: SourceRun | None = None
    pretrained_on: tuple[SeenSubjects, ...] = ()
    """The training subjects of pre-training, and of all runs in the chain that this one is fine-tuned from."""
    scores: dict[str, dict[str, Any]] = Field(default_factory=dict)

    @field_validator("settings", mode="before")
    @classmethod
    def _read_pretraining_settings(cls, settings: Any) -> Any:
        is_pretraining = isinstance(settings, dict) and "weights" in settings and "target" not in settings
        return PretrainingConfig.model_validate(settings) if is_pretraining else settings

    @model_serializer(mode="wrap")
    def _without_absent_fields(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        optional = ("fits_tangent_space", "state_mix", "encoder", "source", "pretrained_on")
        return {name: value for name, value in serialize(self).items() if value or name not in optional}

    @property
    def has_head(self) -> bool:
        """Whether the run predicts a target. A run of `pretrain` does not."""
        return not isinstance(self.settings, PretrainingConfig)

    @property
    def parts(self) -> list[Fold | None]:
        """The fold of each network. A run without cross-validation has `[None]`, meaning the store's splits."""
        return list(self.folds) or [None]

    @property
    def results(self) -> tuple[TrainedWeights, ...]:
        """The weights that have been trained so far, by fold."""
        return (self.encoder,) if self.encoder else self.networks

    @property
    def is_finished(self) -> bool:
        return bool(self.scores) and len(self.results) == len(self.parts)

    def build_options(self) -> dict[str, Any]:
        """Return the options to build the run's network with. This imports its model."""
        is_without_channels = self.format_version == 1 and takes_channel_info(model_class(self.settings.model))
        return ({"chs_info": None} if is_without_channels else {}) | self.settings.model_options

    def weights_name(self, fold_index: int) -> str:
        """Return the name of the file that holds a network's weights."""
        return f"model-fold{fold_index}.safetensors" if self.folds else "model.safetensors"

    def tangent_space_name(self, fold_index: int) -> str:
        """Return the name of the file that holds a fold's tangent-space baseline."""
        return self.weights_name(fold_index).replace("model", "baseline")

    def trained_on(self, fold_index: int, subjects: pd.Series) -> np.ndarray:
        """Return a mask that is true for each of `subjects` that a network was trained on."""
        held_out = (*self.folds[fold_index].val, *self.folds[fold_index].test) if self.folds else ()
        return (subjects.isin(self.subjects) & ~subjects.isin(held_out)).to_numpy(bool)


def read_run_metadata(location: Location) -> RunMetadata | None:
    """Read and validate `run.json`. Return None if there is no such file."""
    content = location.read_if_present(RUN, _MAX_BYTES)
    if content is None:
        return None
    try:
        fields = json.loads(content)
        if (version := fields["format_version"]) > FORMAT_VERSION:
            raise BidsdlError(
                f"{location.url(RUN)} has format version {version}, and this bidsdl reads up to {FORMAT_VERSION}. "
                "Upgrade bidsdl."
            )
        return RunMetadata.model_validate(fields)
    except ValidationError as error:
        first_error = error.errors()[0]
        cause = f"{'.'.join(map(str, first_error['loc']))}: {first_error['msg']}"
    except (ValueError, KeyError, TypeError, RecursionError):
        cause = "it does not describe a run"
    raise CorruptedRunError(f"{location.url(RUN)} is corrupted ({cause}). {restore_hint()}")
