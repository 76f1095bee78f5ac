"""Lets several folders of one S3 bucket read with the same client, credentials and connections.

Otherwise a pool of a hundred stores would look up its credentials a hundred times, and keep as many sets of sockets.
"""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from bidsdl.fs.location import Location
from bidsdl.fs.s3_direct import DirectLocation

T = TypeVar("T")

_PLAIN_URL = re.compile(r"(?P<bucket>s3a?://[^/@?:]+)/(?P<folder>[^?]+)")


class BucketFolder(DirectLocation):
    """A folder whose reads go through the location of its bucket."""

    def __init__(self, location: Location, probe_name: str, bucket: DirectLocation, folder: str) -> None:
        super().__init__(location, probe_name)
        self._bucket, self._folder = bucket, folder

    def __reduce__(self) -> tuple[Any, ...]:
        return BucketFolder, (Location(self._url, self.storage_options), self._probe_name, self._bucket, self._folder)

    def read(self, name: str, start: int, stop: int) -> bytes:
        return self._bucket.read(f"{self._folder}/{name}", start, stop)

    def read_into(self, name: str, start: int, buffer: np.ndarray) -> np.ndarray:
        return self._bucket.read_into(f"{self._folder}/{name}", start, buffer)

    def prefetch_during(self, name: str, max_bytes: int, work: Callable[[], T]) -> tuple[bytes | None, T]:
        return self._bucket.prefetch_during(f"{self._folder}/{name}", max_bytes, work)


def share_buckets(urls: list[Any], storage_options: dict[str, Any] | None, probe_name: str) -> list[Location]:
    """Return a location for each path or URL. `probe_name` is as for `DirectLocation`."""
    buckets: dict[str, DirectLocation] = {}
    locations = []
    for url in urls:
        location = Location(url, storage_options)
        if match := _PLAIN_URL.fullmatch(location._url):
            bucket, folder = match["bucket"], match["folder"]
            if bucket not in buckets:
                buckets[bucket] = DirectLocation(Location(bucket, storage_options), f"{folder}/{probe_name}")
                buckets[bucket].look_up_credentials()
            location = BucketFolder(location, probe_name, buckets[bucket], folder)
        locations.append(location)
    return locations
