"""`bidsdl.json`: what a store holds, and how it was made. It names no path, so it cannot point outside the store."""

import hashlib
import json
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from bidsdl.core import limits
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, CorruptedStoreError, MissingObjectError
from bidsdl.fs.location import Location
from bidsdl.store.layouts import get_layout

FORMAT_VERSION = 1
MANIFEST = "bidsdl.json"
RUN = "run.json"
"""What marks a folder as a run, and not a store."""
SCRATCH = "bidsdl-scratch"
"""The folder of a conversion that has not finished."""
SPLITS = ("train", "val", "test")
POSITION = "position"
"""In a store of simulated sources, the target that stands for all the columns of their coordinates."""
RESTORE = "Copy the store again, or convert again with --overwrite."

_MAX_RECORD_OVERHEAD = 4 * 2**20


def restore_hint() -> str:
    """Return the sentence that tells the user how to replace a corrupted store."""
    return f"Copy the store again, or convert again with {option('overwrite', True)}."


class _Entry(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class StoredChannel(_Entry):
    name: str
    type: str
    position: tuple[float, float, float] | None
    """In metres from the head's centre: right, front, up."""


class FileDigest(_Entry):
    bytes: int = Field(gt=0, le=limits.INDEX_BYTES)
    sha256: str = Field(pattern="^[0-9a-f]{64}$")

    @classmethod
    def from_content(cls, content: Any) -> "FileDigest":
        return cls(bytes=len(content), sha256=hashlib.sha256(content).hexdigest())


class Splits(_Entry):
    by: Literal["subject", "session", "run"]
    seed: int
    assigned: dict[str, str]
    """The split of every subject, `subject/session` or recording of the dataset, selected or not."""


class RecordingOutcome(_Entry):
    """What became of one recording."""

    name: str
    status: Literal["converted", "empty", "failed"]
    reason: str | None = None
    key: str | None = None
    """Digests of all that its epochs depend on."""
    epochs: int = 0
    reference: tuple[str, ...] = ()
    bad_channels: dict[str, str] = {}
    filled_channels: tuple[str, ...] = ()
    asr_changed: float | None = None
    dropped: dict[str, float] = {}
    notes: tuple[str, ...] = ()


class StoreMetadata(_Entry):
    """All of a manifest that is known before the epochs are packed."""

    format_version: int = FORMAT_VERSION
    format: str
    """The name of the layout, in `LAYOUTS`."""
    channels: tuple[StoredChannel, ...] = Field(min_length=1)
    sfreq: float = Field(gt=0)
    n_times: int = Field(gt=0)
    tmin: float | None
    """The time of an epoch's first sample after its event. None for tiled epochs."""
    units: str = "uV"
    classes: dict[str, tuple[str, ...]]
    """For each text column of the index, its values in the order of their class numbers."""
    selection: dict[str, Any] = {}
    pipeline: dict[str, Any] = {}
    source: dict[str, Any] = {}
    versions: dict[str, str] = {}
    splits: Splits
    asked_channels: tuple[str, ...] = ()
    """As they were asked for, which may be `own`. The pipeline spells them out."""
    dropped: dict[str, float] = {}
    recordings: tuple[RecordingOutcome, ...] = ()
    position_columns: tuple[str, ...] = ()
    """The columns of the index that hold the x, y and z of each simulated source, in mm."""

    @property
    def epoch_bytes(self) -> int:
        return 4 * len(self.channels) * self.n_times


class Manifest(StoreMetadata):
    epochs: int = Field(gt=0)
    shard_epochs: int = Field(gt=0, le=2**20)
    record_bytes: int
    """The bytes from one epoch's start to the next one's, in a shard."""
    index: FileDigest
    statistics: FileDigest
    details: FileDigest | None = None
    lead_field: FileDigest | None = None
    metadata: tuple[FileDigest, ...] = ()
    """Of the objects that the layout's own readers need, in the order of their names."""
    sha256: str = ""
    """Of the other fields."""

    @model_validator(mode="after")
    def _has_sane_sizes(self) -> Self:
        if self.epoch_bytes > limits.EPOCH_BYTES:
            raise ValueError(f"an epoch is larger than the limit of {limits.EPOCH_BYTES // 2**20} MiB")
        if not 0 <= self.record_bytes - self.epoch_bytes <= _MAX_RECORD_OVERHEAD:
            raise ValueError("record_bytes does not fit the shape of an epoch")
        return self

    @property
    def shards(self) -> range:
        return range(-(-self.epochs // self.shard_epochs))

    def own_digest(self) -> str:
        fields = self.model_dump(mode="json", exclude={"sha256"}, exclude_unset=True)
        return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()


def read_manifest(location: Location) -> Manifest:
    url = location.url(MANIFEST)
    try:
        content = location.read(MANIFEST, 0, limits.MANIFEST_BYTES)
    except MissingObjectError:
        raise MissingObjectError(
            f"{location} is not a bidsdl store: it has no {MANIFEST}. Check the path. If a conversion into it "
            "was interrupted, run that command again."
        ) from None
    try:
        fields = json.loads(content)
        version = fields["format_version"]
        if version > FORMAT_VERSION:
            raise BidsdlError(
                f"{url} has format version {version}, and this bidsdl reads up to {FORMAT_VERSION}. Upgrade bidsdl."
            )
        return _check_format(Manifest.model_validate(fields), url)
    except ValidationError as error:
        first = error.errors()[0]
        cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}".lstrip(": ")
    except (ValueError, KeyError, TypeError, RecursionError):
        cause = "it is not a manifest in JSON"
    raise CorruptedStoreError(f"{url} is damaged ({cause}). {RESTORE}")


def _check_format(manifest: Manifest, url: str) -> Manifest:
    try:
        get_layout(manifest.format)
    except BidsdlError as error:
        raise CorruptedStoreError(
            f"{url} cannot be read. {error} If a newer bidsdl wrote the store, upgrade bidsdl. "
            f"Otherwise the file is corrupted. {restore_hint()}"
        ) from None
    return manifest
