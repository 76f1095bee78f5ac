"""The manifest, `bidsdl.json`, which describes what a store contains and how it was made.

The field names of these classes are stored, and must not change. The manifest contains no paths, so it cannot point
outside the store.
"""

import hashlib
import json
from typing import Any, Literal, Self
from weakref import WeakValueDictionary

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PositiveInt,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
    model_validator,
)

from bidsdl.core import limits
from bidsdl.core.hints import command, option
from bidsdl.errors import BidsdlError, CorruptedStoreError, MissingObjectError
from bidsdl.fs.location import Location
from bidsdl.store.layouts import get_layout
from bidsdl.store.samples import DTYPES

FORMAT_VERSION = 2
"""The highest version that can be read. A store gets the lowest version that can describe it."""
MANIFEST = "bidsdl.json"
RUN = "run.json"
"""The file that marks a folder as a run, and not a store."""
SCRATCH = "bidsdl-scratch"
"""The folder in which an unfinished conversion keeps its intermediate results."""
SPLITS = ("train", "val", "test")
POSITION = "position"
"""In a store of simulated sources, the name of the target that stands for all the coordinate columns."""

_MAX_RECORD_OVERHEAD = 4 * 2**20


def restore_hint() -> str:
    """Return the sentence that tells the user how to replace a corrupted store."""
    return f"Copy the store again, or convert again with {option('overwrite', True)}."


def class_name(value: str | float) -> str:
    """Return the name that a value of the index has among the classes. The number 1.0 is the class `1`."""
    return value if isinstance(value, str) else f"{value + 0:.15g}"


class _FrozenModel(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class StoredChannel(_FrozenModel):
    """One channel of the stored epochs."""

    name: str
    type: str
    position: tuple[float, float, float] | None
    """The position in metres from the centre of the head. x points right, y to the front, and z up."""


class FileDigest(_FrozenModel):
    """The size and checksum of a file, against which it is checked when it is read."""

    bytes: int = Field(gt=0, le=limits.INDEX_BYTES)
    sha256: str = Field(pattern="^[0-9a-f]{64}$")

    @classmethod
    def from_content(cls, content: Any) -> "FileDigest":
        return cls(bytes=len(content), sha256=hashlib.sha256(content).hexdigest())


class Splits(_FrozenModel):
    """How the data was divided into training, validation and test splits."""

    by: Literal["subject", "session", "run"]
    seed: int
    assigned: dict[str, str]
    """The split of every subject, `subject/session` or recording of the dataset, selected or not."""
    column: str | None = None
    """A participant column. Subjects that share a value in it form a group, which is never divided."""
    groups: dict[str, str] = {}
    """The first subject of each subject's group. A subject that is alone in its group is left out."""


class RecordingOutcome(_FrozenModel):
    """The result of converting one recording."""

    name: str
    status: Literal["converted", "empty", "failed"]
    reason: str | None = None
    """Why the recording failed."""
    key: str | None = None
    """A digest of every input that the recording's epochs depend on."""
    epochs: int = 0
    reference: tuple[str, ...] = ()
    bad_channels: dict[str, str] = {}
    """The reason why each bad channel is bad, by channel name."""
    filled_channels: tuple[str, ...] = ()
    """The channels that were interpolated."""
    asr_changed: float | None = None
    """The fraction of samples that ASR changed. None if ASR did not run."""
    dropped: dict[str, float] = {}
    """The amount that was dropped, by reason."""
    notes: tuple[str, ...] = ()
    dropped_by_label: dict[str, PositiveInt] = {}
    """The number of epochs that bad segments and steps dropped. It is not written out if it is empty."""

    @model_serializer(mode="wrap")
    def _without_empty_counts(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {name: value for name, value in serialize(self).items() if value or name != "dropped_by_label"}


class StoreMetadata(_FrozenModel):
    """The part of a manifest that is known before the epochs are packed into shards."""

    format_version: int = 1
    format: str
    """The name of the layout, in `LAYOUTS`."""
    dtype: Literal["float32", "float16"] = "float32"
    """The type of the stored samples. float16 needs format version 2, and float32 is not written out."""
    channels: tuple[StoredChannel, ...] = Field(min_length=1)
    sfreq: float = Field(gt=0)
    n_times: int = Field(gt=0)
    tmin: float | None
    """The time of an epoch's first sample after its event. None for tiled epochs."""
    units: str = "uV"
    classes: dict[str, tuple[str, ...]]
    """For each column of the index that holds text or codes, its values in the order of their class numbers."""
    selection: dict[str, Any] = {}
    pipeline: dict[str, Any] = {}
    source: dict[str, Any] = {}
    versions: dict[str, str] = {}
    splits: Splits
    asked_channels: tuple[str, ...] = ()
    """The channels as they were requested, which may be `own`. `pipeline` lists the resulting names."""
    participant_columns: tuple[str, ...] | None = None
    """The participant columns that were chosen, which may be `all`. None if only the index shows the choice."""
    dropped: dict[str, float] = {}
    recordings: tuple[RecordingOutcome, ...] = ()
    position_columns: tuple[str, ...] = ()
    """The columns of the index that hold the x, y and z of each simulated source, in mm."""

    @model_validator(mode="before")
    @classmethod
    def _with_lowest_version(cls, fields: Any) -> Any:
        if isinstance(fields, dict) and fields.get("dtype") == "float16":
            return {"format_version": 2} | fields
        return fields

    @model_serializer(mode="wrap")
    def _without_default_dtype(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {name: value for name, value in serialize(self).items() if (name, value) != ("dtype", "float32")}

    @property
    def sample_type(self) -> np.dtype:
        """The little-endian NumPy type of the stored samples."""
        return DTYPES[self.dtype]

    @property
    def epoch_bytes(self) -> int:
        """The size of one stored epoch."""
        return self.sample_type.itemsize * len(self.channels) * self.n_times


class Manifest(StoreMetadata):
    """The complete manifest, with the sizes of the shards and the checksums of the other files."""

    epochs: int = Field(gt=0)
    shard_epochs: int = Field(gt=0, le=2**20)
    record_bytes: int
    """The distance in bytes between the starts of consecutive epochs in a shard."""
    index: FileDigest
    statistics: FileDigest
    details: FileDigest | None = None
    lead_field: FileDigest | None = None
    metadata: tuple[FileDigest, ...] = ()
    """The digests of the layout's metadata files, such as `zarr.json`, sorted by file name."""
    sha256: str = ""
    """The checksum of all the other fields."""

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if self.epoch_bytes > limits.EPOCH_BYTES:
            raise ValueError(f"an epoch is larger than the limit of {limits.EPOCH_BYTES // 2**20} MiB")
        if not 0 <= self.record_bytes - self.epoch_bytes <= _MAX_RECORD_OVERHEAD:
            raise ValueError("record_bytes does not fit the shape of an epoch")
        return self

    @property
    def shards(self) -> range:
        """The shard numbers. The last shard may be only partly filled."""
        return range(-(-self.epochs // self.shard_epochs))

    def own_digest(self) -> str:
        """Compute the checksum that the `sha256` field should have."""
        fields = self.model_dump(mode="json", exclude={"sha256"}, exclude_unset=True)
        return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()


_PARSED: WeakValueDictionary[bytes, Manifest] = WeakValueDictionary()
"""The manifests that are in use, by the digest of their file. A large one is slow to parse, and is not held twice."""


def read_manifest(location: Location) -> Manifest:
    """Read and validate a store's manifest.

    Raises:
        MissingObjectError: If the location has no manifest.
        CorruptedStoreError: If the manifest is invalid.
        BidsdlError: If a newer version of bidsdl wrote it in a format that this one cannot read.
    """
    url = location.url(MANIFEST)
    try:
        content = location.read(MANIFEST, 0, limits.MANIFEST_BYTES)
    except MissingObjectError:
        hint = _no_store_hint(location)
        raise MissingObjectError(f"{location} is not a bidsdl store: it has no {MANIFEST}. {hint}") from None
    digest = hashlib.sha256(content).digest()
    manifest = _PARSED[digest] = _PARSED.get(digest) or _parse(content, url)
    return _check_format(manifest, url)


def _no_store_hint(location: Location) -> str:
    """Say how to go on from a folder without a manifest. It is often a run or a dataset, given in a store's place."""
    try:
        names = location.entries()
    except BidsdlError:  # Not every file system allows listing.
        names = []
    if RUN in names:
        return "It is a run. Give the folder that convert wrote, and check the order of the arguments."
    if any(name.startswith("sub-") for name in names):
        return f"It looks like a BIDS dataset. Make a store of it first, with {command('convert', str(location))}."
    return "Check the path. If a conversion into it was interrupted, run that command again."


def _parse(content: bytes, url: str) -> Manifest:
    try:
        fields = json.loads(content)
        version = fields["format_version"]
        if version > FORMAT_VERSION:
            raise BidsdlError(
                f"{url} has format version {version}, and this bidsdl reads up to {FORMAT_VERSION}. Upgrade bidsdl."
            )
        return Manifest.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}".lstrip(": ")
    except (ValueError, KeyError, TypeError, RecursionError):
        cause = "it is not a manifest in JSON"
    raise CorruptedStoreError(f"{url} is corrupted ({cause}). {restore_hint()}")


def _check_format(manifest: Manifest, url: str) -> Manifest:
    try:
        get_layout(manifest.format)
    except BidsdlError as error:
        raise CorruptedStoreError(
            f"{url} cannot be read. {error} If a newer bidsdl wrote the store, upgrade bidsdl. "
            f"Otherwise the file is corrupted. {restore_hint()}"
        ) from None
    return manifest
