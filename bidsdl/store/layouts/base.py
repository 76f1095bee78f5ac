"""The base class of store layouts, and the checksum of an epoch."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import google_crc32c

if TYPE_CHECKING:  # The manifest's module imports the layouts, to check the format.
    from bidsdl.store.manifest import Manifest


def checksum(epoch: bytes) -> int:
    """Return the CRC-32C of an epoch's bytes, as they are stored."""
    return google_crc32c.value(epoch)


class Layout(ABC):
    """How epochs are arranged in the shards of a store.

    In every layout, a shard starts with one record for each epoch, in row order, and all records have the same size.
    A reader can therefore compute where an epoch is from its row alone. A record holds the epoch as uncompressed
    little-endian floats [channel, time], and may end with a description: the epoch's row of the index, as JSON.
    After the records, a shard may have a trailer of up to 32 KiB plus 16 bytes for each epoch.
    """

    folder: ClassVar[str]
    """The top-level folder of the store that holds all of the layout's objects."""
    object_pattern: ClassVar[re.Pattern[str]]
    """Matches the name of every object that the layout writes. Only these are deleted when a store is replaced."""
    metadata_names: ClassVar[tuple[str, ...]] = ()
    """The keys of the dict that `metadata` returns."""
    describes_epochs: ClassVar[bool] = False
    """Whether each record ends with a description."""

    def __init__(self, manifest: "Manifest") -> None:
        self.manifest = manifest

    @staticmethod
    @abstractmethod
    def record_bytes(epoch_bytes: int, longest_description: int) -> int:
        """Return the size of a record, given the sizes of an epoch and of the longest description, in bytes."""

    @property
    @abstractmethod
    def values_offset(self) -> int:
        """The offset of an epoch's samples within its record, in bytes."""

    @property
    def description_bytes(self) -> int:
        """The number of bytes that are reserved for the description, at the end of each record."""
        return 0

    @abstractmethod
    def shard_name(self, number: int) -> str:
        """Return the name of a shard, relative to the store. Shards are numbered from 0."""

    @abstractmethod
    def shard(self, first_row: int, epochs: Sequence[bytes], descriptions: Sequence[bytes]) -> bytes:
        """Return the content of a shard. `descriptions` is empty unless `describes_epochs` is true.

        The same arguments must always give the same bytes, because `verify` rebuilds each shard to check it.
        """

    def metadata(self) -> dict[str, Any]:
        """Return the content of any other objects that third-party readers of the format need, by name."""
        return {}
