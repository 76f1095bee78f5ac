"""What the layouts have in common: shards of equal records, so that an epoch's place follows from its row."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import google_crc32c

if TYPE_CHECKING:  # The manifest's module imports the layouts, to check the format.
    from bidsdl.store.manifest import Manifest


def checksum(epoch: bytes) -> int:
    """Return the CRC-32C of an epoch's little-endian float32 values."""
    return google_crc32c.value(epoch)


class Layout(ABC):
    folder: ClassVar[str]
    own_objects: ClassVar[re.Pattern[str]]
    """Matches every object that the layout writes."""
    metadata_names: ClassVar[tuple[str, ...]] = ()
    """The keys of the dict that `metadata` returns."""
    describes_epochs: ClassVar[bool] = False
    """Whether each record holds its row of the index."""

    def __init__(self, manifest: "Manifest") -> None:
        self.manifest = manifest

    @staticmethod
    @abstractmethod
    def record_bytes(shape: tuple[int, int], longest_description: int) -> int:
        """Return the size of a record."""

    @property
    @abstractmethod
    def values_offset(self) -> int:
        """Where an epoch's values start in its record."""

    @property
    def description_bytes(self) -> int:
        """The room for an epoch's row of the index, at the end of its record."""
        return 0

    @abstractmethod
    def shard_name(self, number: int) -> str: ...

    @abstractmethod
    def shard(self, first_row: int, epochs: Sequence[bytes], descriptions: Sequence[bytes]) -> bytes:
        """Return the content of a shard."""

    def metadata(self) -> dict[str, Any]:
        """Return the other objects that the layout's own readers need, by name."""
        return {}
