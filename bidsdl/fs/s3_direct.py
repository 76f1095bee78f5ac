"""Reads byte ranges of S3 objects straight from the socket, using presigned URLs.

s3fs passes every byte through its single event loop and copies it several times. That takes twice the CPU time, and
keeps a stream a quarter below the speed of the server. Anything unusual, such as a proxy, a redirect or a connection
reset, still falls back to s3fs. Direct reads are tried again later, with the current credentials and region.
"""

import http.client
import os
import re
import ssl
import urllib.request
import weakref
from collections import defaultdict, deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar
from urllib.parse import SplitResult, urlsplit

import numpy as np

from bidsdl.fs.failures import to_storage_error
from bidsdl.fs.location import Location
from bidsdl.fs.s3_signing import SIGNATURE_SECONDS, make_signer

T = TypeVar("T")
BodyReader = Callable[[http.client.HTTPResponse], T]

_SUPPORTED_OPTIONS = {
    *("anon", "key", "secret", "token", "profile", "endpoint_url", "use_ssl"),
    *("aws_access_key_id", "aws_secret_access_key", "aws_session_token", "region_name"),
    *("signature_version", "read_timeout"),
}
"""The storage options that direct reads honour in full. With any other option, all reads go through s3fs."""
_SKIPPED_READS = (0, 4, 16, 64, 256, 1024)
"""The number of reads that go through s3fs after the first, second and later refusals in a row."""


class _HttpStatusError(Exception):
    """A response with an unexpected status. The message includes S3's error code, if the body has one."""

    def __init__(self, response: http.client.HTTPResponse) -> None:
        body = response.read(1024)
        code = re.search(rb"<Code>(\w+)</Code>", body)
        super().__init__(f"{response.status} {code[1].decode() if code else response.reason}")
        self.status = response.status
        region = re.search(rb"<Region>([a-z0-9-]+)</Region>", body)
        self.region = response.headers.get("x-amz-bucket-region") or (region[1].decode() if region else None)
        self.will_pass = 300 <= self.status < 400 or bool(region or (code and b"Token" in code[1]))
        """Whether another region or newer credentials should help."""


class _UnreachableError(Exception):
    """No direct connection to the server can be opened."""


@dataclass
class _Signing:
    """The signer of the direct reads since the last refusal."""

    sign: Callable[[str], str] | None = None
    is_prepared: bool = False


class DirectLocation(Location):
    """A `Location` with faster reads on S3. Each process opens its own connections."""

    def __init__(self, location: Location, probe_name: str) -> None:
        """Wrap a location. `probe_name` is an object that is known to be readable if anything in the folder is."""
        super().__init__(location._url, location.storage_options)
        self._server, self._lacks_credentials = location._server, location._lacks_credentials
        self._probe_name = probe_name
        self._direct_enabled = self._is_s3 and _supports_options(self.storage_options)
        self._signing = _Signing()
        self._bucket_region: str | None = None
        self._has_read_directly = False
        self._n_refusals = self._reads_to_skip = 0
        # These are keyed by process ID and host.
        self._idle_connections: dict[tuple[int, str], deque[http.client.HTTPConnection]] = defaultdict(deque)
        weakref.finalize(self, _close_connections, self._idle_connections)

    def __reduce__(self) -> tuple[Any, ...]:
        kept = {name: getattr(self, name) for name in ("_server", "_lacks_credentials", "_bucket_region")}
        return DirectLocation, (Location(self._url, self.storage_options), self._probe_name), kept

    def read(self, name: str, start: int, stop: int) -> bytes:
        content = self._try_direct_read(name, start, stop, http.client.HTTPResponse.read)
        return super().read(name, start, stop) if content is None else content

    def read_into(self, name: str, start: int, buffer: np.ndarray) -> np.ndarray:
        """Read `len(buffer)` bytes from `start`, or fewer if the object ends earlier.

        Always use the returned array: it is a view of `buffer` only after a direct read.
        """

        def fill_buffer(response: http.client.HTTPResponse) -> np.ndarray:
            return buffer[: response.readinto(buffer.data)]

        stop = start + len(buffer)
        content = self._try_direct_read(name, start, stop, fill_buffer)
        return np.frombuffer(super().read(name, start, stop), np.uint8) if content is None else content

    def prefetch_during(self, name: str, max_bytes: int, work: Callable[[], T]) -> tuple[bytes | None, T]:
        """Read the start of an object while `work()` runs, which saves a round trip.

        Return the bytes and the result of `work()`. The bytes are None unless one direct read succeeds.
        """
        if not self._direct_enabled:
            return None, work()
        self.look_up_credentials()
        with ThreadPoolExecutor(1, "bidsdl-request") as pool:
            prefetch = pool.submit(self._get, name, 0, max_bytes, http.client.HTTPResponse.read)
            result = work()
            content = None if prefetch.exception() else prefetch.result()
        return content, result

    def look_up_credentials(self) -> None:
        """Prepare for direct reads now, so that several threads do not each do it. A read reports any error."""
        if self._direct_enabled:
            with suppress(Exception):
                self._presigned_url(self._probe_name)

    def _try_direct_read(self, name: str, start: int, stop: int, read_body: BodyReader[T]) -> T | None:
        """Return the result of a direct read, or None if the caller should fall back to s3fs."""
        if not self._direct_enabled:
            return None
        if self._reads_to_skip > 0:
            self._reads_to_skip -= 1
            return None
        signing = self._signing
        try:
            content = self._get(name, start, stop, read_body)
        except _HttpStatusError as error:
            is_forbidden = error.status == 403 and name != self._probe_name and self._accepts_presigned_urls()
            # The probe says nothing about this read if the credentials have changed in between.
            if error.status == 404 or (is_forbidden and signing is self._signing):
                raise to_storage_error(error, f"Cannot read {self.url(name)}") from None
            # Any other redirect or client error would come back for every direct read with this signer.
            if error.status < 500 and error.status not in (408, 416, 429):
                self._bucket_region = error.region if error.will_pass and error.region else self._bucket_region
                self._pause_direct_reads(signing, may_pass=error.will_pass or self._has_read_directly)
        except _UnreachableError:
            self._pause_direct_reads(signing, may_pass=self._has_read_directly)
        except Exception:
            pass  # The read through s3fs retries, or reports the error.
        else:
            self._has_read_directly = self._server.has_answered = True
            self._n_refusals = 0
            return content
        return None

    def _pause_direct_reads(self, refused: _Signing, may_pass: bool) -> None:
        """Drop a signer, and leave some reads to s3fs. All the reads that it has signed count as one refusal."""
        if refused is self._signing:
            self._signing = _Signing()
            self._reads_to_skip = _SKIPPED_READS[min(self._n_refusals, len(_SKIPPED_READS) - 1) if may_pass else -1]
            self._n_refusals += 1

    def _accepts_presigned_urls(self) -> bool:
        """Read the probe object, to distinguish one forbidden object from a server that rejects presigned URLs."""
        with suppress(Exception):
            return len(self._get(self._probe_name, 0, 1, http.client.HTTPResponse.read)) == 1
        return False

    def _presigned_url(self, name: str) -> str:
        filesystem, root = self._client()
        signing = self._signing
        if not signing.is_prepared:
            signing.sign, signing.is_prepared = make_signer(filesystem, root, self._bucket_region), True
        sign = signing.sign
        return sign(name) if sign else filesystem.url(f"{root}/{name}", expires=SIGNATURE_SECONDS)

    def _get(self, name: str, start: int, stop: int, read_body: BodyReader[T]) -> T:
        """Make one range request, without retries, on an idle connection if there is one."""
        url = urlsplit(self._presigned_url(name))
        idle = self._idle_connections[os.getpid(), url.netloc]
        try:
            connection = idle.pop()
        except IndexError:
            filesystem, _ = self._client()
            connection = self._open_connection(url, filesystem.config_kwargs["read_timeout"])
        try:
            target = f"{url.path}?{url.query}".rstrip("?")
            connection.request("GET", target, headers={"Range": f"bytes={start}-{stop - 1}"})
            with connection.getresponse() as response:
                _check_range(response, start, stop)
                content = read_body(response)
                if response.length:
                    raise ConnectionError("the response is truncated")
        except BaseException:
            connection.close()
            raise
        idle.append(connection)
        return content

    def _open_connection(self, url: SplitResult, timeout: float) -> http.client.HTTPConnection:
        connection: http.client.HTTPConnection
        try:
            if url.scheme in urllib.request.getproxies() and not urllib.request.proxy_bypass(url.netloc):
                raise ConnectionError("requests must go through a proxy")
            if url.scheme == "https":
                context = _ssl_context(os.environ.get("AWS_CA_BUNDLE"))
                connection = http.client.HTTPSConnection(url.netloc, timeout=timeout, context=context)
            else:
                connection = http.client.HTTPConnection(url.netloc, timeout=timeout)
            connection.connect()
        except OSError as error:
            raise _UnreachableError from error
        return connection


def _supports_options(storage_options: dict[str, Any]) -> bool:
    """Return whether direct reads honour all of the options, including those in fsspec's own configuration."""
    from fsspec.config import conf

    options = conf.get("s3", {}) | conf.get("s3a", {}) | storage_options
    options |= options.pop("client_kwargs", None) or {}
    options |= options.pop("config_kwargs", None) or {}
    return options.keys() <= _SUPPORTED_OPTIONS


def _check_range(response: http.client.HTTPResponse, start: int, stop: int) -> None:
    """Raise an error unless the response holds the requested range, or as much of it as the object has."""
    whole_object_requested = start == 0 and response.length is not None and response.length <= stop
    if response.status == 200 and whole_object_requested:
        return
    if response.status != 206:
        raise _HttpStatusError(response)
    content_range = re.fullmatch(rf"bytes {start}-\d+/(?P<size>\d+)", response.headers.get("Content-Range", ""))
    if not content_range or response.length != min(stop, int(content_range["size"])) - start:
        raise ConnectionError("the response does not hold the requested range")


@cache
def _ssl_context(ca_bundle: str | None) -> ssl.SSLContext:
    return ssl.create_default_context(cafile=ca_bundle)


def _close_connections(idle: dict[tuple[int, str], deque[http.client.HTTPConnection]]) -> None:
    for (pid, _), connections in list(idle.items()):
        if pid == os.getpid():
            for connection in list(connections):
                connection.close()
