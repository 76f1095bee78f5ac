"""The contents of `run.json`: the settings, data and results of a run.

The file contains no paths to the run's other files, so a run can be moved or copied.
"""

import hashlib
import json
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import Field, ValidationError

from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, CorruptedRunError
from bidsdl.fs.location import Location
from bidsdl.models.base import Inputs
from bidsdl.runs.baseline import BandPowerBaseline
from bidsdl.runs.folds import Fold
from bidsdl.runs.objective import Objective, class_names
from bidsdl.runs.predictor import Scaling
from bidsdl.runs.settings import Record, TrainingConfig
from bidsdl.store.manifest import RUN, FileDigest
from bidsdl.store.reader import StoreReader

FORMAT_VERSION = 1

_MAX_BYTES = 2**29


def restore_hint() -> str:
    """Return the sentence that tells the user how to repair a corrupted run."""
    return f"Copy the run again, or train again with {option('overwrite', True)}."


class StoreIdentity(Record):
    """Identifies the epochs that a run was trained on."""

    url: str
    epochs: int
    sha256: str
    """A hash of the epochs' checksums and of the index columns that the run depends on."""
    dataset: str | None
    pipeline: dict[str, Any]

    @classmethod
    def from_store(cls, store: StoreReader, settings: TrainingConfig, epochs: int) -> Self:
        """Identify the first `epochs` epochs of a store. They do not change when the store grows."""
        index = store.index.iloc[:epochs]
        digest = hashlib.sha256(index["checksum"].to_numpy().astype("<u4").tobytes())
        for column in ("subject", "split", settings.target, *store.manifest.position_columns):
            values = class_names(index[column]).astype(object).fillna("").tolist() if column in index else None
            digest.update(json.dumps(values).encode())
        source, pipeline = store.manifest.source, store.manifest.pipeline
        dataset = str(source.get("name") or source.get("folder") or "") or None
        return cls(url=store.url, epochs=len(index), sha256=digest.hexdigest(), dataset=dataset, pipeline=pipeline)

    def is_prefix_of(self, store: StoreReader, settings: TrainingConfig) -> bool:
        """Return whether the store starts with these epochs, with the same subjects, splits and targets."""
        return self.from_store(store, settings, self.epochs).sha256 == self.sha256


class FoldResult(Record):
    """One trained network. A run has one for each cross-validation fold, or a single one without folds."""

    objective: Objective
    scaling: Scaling
    baseline: BandPowerBaseline | None
    weights: FileDigest
    kept_pass: int
    """The pass whose weights were saved, counted from 1."""
    history: tuple[dict[str, int | float], ...] = Field(min_length=1)


class RunMetadata(Record):
    """All of `run.json`. It gains an entry in `networks` after each fold, and `scores` when the run finishes."""

    format_version: int = FORMAT_VERSION
    id: str
    settings: TrainingConfig
    store: StoreIdentity
    inputs: Inputs
    versions: dict[str, str]
    subjects: tuple[str, ...]
    """The subjects of the training split, or all subjects in cross-validation."""
    folds: tuple[Fold, ...]
    networks: tuple[FoldResult, ...] = ()
    scores: dict[str, dict[str, Any]] = Field(default_factory=dict)

    @property
    def parts(self) -> list[Fold | None]:
        """The fold of each network. A run without cross-validation has `[None]`, meaning the store's splits."""
        return list(self.folds) or [None]

    @property
    def is_finished(self) -> bool:
        return bool(self.scores) and len(self.networks) == len(self.parts)

    def weights_name(self, fold_index: int) -> str:
        """Return the name of the file that holds a network's weights."""
        return f"model-fold{fold_index}.safetensors" if self.folds else "model.safetensors"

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
