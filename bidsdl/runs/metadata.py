"""`run.json`: what a run is, and how far it has come. It names no path within the run."""

import hashlib
import json
from typing import Any

import numpy as np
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
RESTORE = "Copy the run again, or train again with --overwrite."

_MAX_BYTES = 2**29


def restore_hint() -> str:
    """Return the sentence that tells the user how to repair a corrupted run."""
    return f"Copy the run again, or train again with {option('overwrite', True)}."


class StoreIdentity(Record):
    url: str
    epochs: int
    sha256: str
    """Of the epochs' checksums, and of the columns that the run depends on."""
    dataset: str | None
    pipeline: dict[str, Any]

    @classmethod
    def from_store(cls, store: StoreReader, settings: TrainingConfig, epochs: int) -> "StoreIdentity":
        """Identify the first epochs of a store, which stay as they are when it grows."""
        index, digest = store.index.iloc[:epochs], hashlib.sha256()
        digest.update(index["checksum"].to_numpy().astype("<u4").tobytes())
        positions = store.manifest.position_columns
        for column in ("subject", "split", settings.target, *positions):
            values = class_names(index[column]).astype(object).fillna("").tolist() if column in index else None
            digest.update(json.dumps(values).encode())
        source, pipeline = store.manifest.source, store.manifest.pipeline
        dataset = str(source.get("name") or source.get("folder") or "") or None
        return cls(url=store.url, epochs=len(index), sha256=digest.hexdigest(), dataset=dataset, pipeline=pipeline)

    def is_prefix_of(self, store: StoreReader, settings: TrainingConfig) -> bool:
        return self.from_store(store, settings, self.epochs).sha256 == self.sha256


class FoldResult(Record):
    """One network: the only one, or that of a fold."""

    objective: Objective
    scaling: Scaling
    baseline: BandPowerBaseline | None
    weights: FileDigest
    kept_pass: int
    history: tuple[dict[str, int | float], ...] = Field(min_length=1)


class RunMetadata(Record):
    format_version: int = FORMAT_VERSION
    id: str
    settings: TrainingConfig
    store: StoreIdentity
    inputs: Inputs
    versions: dict[str, str]
    subjects: tuple[str, ...]
    """Those of the training split, or with folds all of them."""
    folds: tuple[Fold, ...]
    networks: tuple[FoldResult, ...] = ()
    scores: dict[str, dict[str, Any]] = Field(default_factory=dict)

    @property
    def parts(self) -> list[Fold | None]:
        """What each network's splits are. None stands for the store's own."""
        return list(self.folds) or [None]

    @property
    def is_finished(self) -> bool:
        return bool(self.scores) and len(self.networks) == len(self.parts)

    def weights_name(self, number: int) -> str:
        return f"model-fold{number}.safetensors" if self.folds else "model.safetensors"

    def trained_on(self, number: int, subjects: Any) -> np.ndarray:
        """Tell which of a series of subjects a network was trained on."""
        held_out = (*self.folds[number].val, *self.folds[number].test) if self.folds else ()
        return (subjects.isin(self.subjects) & ~subjects.isin(held_out)).to_numpy(bool)


def read_run_metadata(location: Location) -> RunMetadata | None:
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
        first = error.errors()[0]
        cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
    except (ValueError, KeyError, TypeError, RecursionError):
        cause = "it is not the description of a run"
    raise CorruptedRunError(f"{location.url(RUN)} is damaged ({cause}). {restore_hint()}")
