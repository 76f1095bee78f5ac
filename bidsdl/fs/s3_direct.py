"""Reads ranges of S3 objects straight from the socket.

s3fs passes each byte through its one event loop and several copies, which takes twice the processor time and holds
a stream a quarter below what the server can give. So these requests go to signed URLs. Whatever is out of the
ordinary, from a proxy to a redirect to a reset, is still left to s3fs.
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
from functools import cache
from typing import Any, TypeVar
from urllib.parse import SplitResult, urlsplit

import numpy as np

from bidsdl.fs.location import Location
from bidsdl.fs.retry import to_storage_error
from bidsdl.fs.s3_signing import SIGNATURE_SECONDS, plain_signer

T = TypeVar("T")
Take = Callable[[http.client.HTTPResponse], T]

_UNDERSTOOD = {
    *("anon", "key", "secret", "token", "profile", "endpoint_url", "use_ssl"),
    *("aws_access_key_id", "aws_secret_access_key", "aws_session_token", "region_name"),
    *("signature_version", "read_timeout"),
}
"""The storage options that a signed URL and a time-out honour in full."""


class _StatusError(Exception):
    def __init__(self, response: http.client.HTTPResponse) -> None:
        code = re.search(rb"<Code>(\w+)</Code>", response.read(1024))
        super().__init__(f"{response.status} {code[1].decode() if code else response.reason}")
        self.status = response.status


class DirectLocation(Location):
    """The same folder, with faster reads if it is on S3. Each process makes its own connections."""

    def __init__(self, location: Location, readable: str) -> None:
        """`readable` names an object that must be so, if any is."""
        super().__init__(location._url, location.storage_options)
        self._readable, self._usable = readable, self._is_s3 and _is_understood(self.storage_options)
        self._signers: list[Callable[[str], str] | None] = []
        self._idle: dict[int, deque[http.client.HTTPConnection]] = defaultdict(deque)
        weakref.finalize(self, _close_all, self._idle)

    def __reduce__(self) -> tuple[Any, ...]:
        return DirectLocation, (Location(self._url, self.storage_options), self._readable)

    def read(self, name: str, start: int, stop: int) -> bytes:
        content = self._directly(name, start, stop, http.client.HTTPResponse.read)
        return super().read(name, start, stop) if content is None else content

    def read_into(self, name: str, start: int, room: np.ndarray) -> np.ndarray:
        """Return as many bytes as `room` holds, or as the object has. They may or may not be in `room`."""

        def fill(response: http.client.HTTPResponse) -> np.ndarray:
            return room[: response.readinto(room.data)]

        stop = start + len(room)
        content = self._directly(name, start, stop, fill)
        return np.frombuffer(super().read(name, start, stop), np.uint8) if content is None else content

    def prefetch_during(self, name: str, most: int, work: Callable[[], T]) -> tuple[bytes | None, T]:
        """Try once for the start of an object while `work` runs, to save a round trip. Return both results."""
        if not self._usable:
            return None, work()
        with suppress(Exception):  # Or both threads would look for the keys.
            self._signed(name)
        with ThreadPoolExecutor(1, "bidsdl-request") as pool:
            early, result = pool.submit(self._get, name, 0, most, http.client.HTTPResponse.read), work()
            return None if early.exception() else early.result(), result

    def _directly(self, name: str, start: int, stop: int, take: Take[T]) -> T | None:
        if self._usable:
            try:
                return self._get(name, start, stop, take)
            except _StatusError as error:
                if error.status == 404 or (error.status == 403 and name != self._readable and self._is_accepted()):
                    raise to_storage_error(error, f"Cannot read {self.url(name)}") from None
                if error.status < 500 and error.status not in (408, 416, 429):
                    self._usable = False
            except Exception:
                # The ordinary path tries again, or says what is wrong.
                pass
        return None

    def _is_accepted(self) -> bool:
        """Tell a refused object from a server that refuses all signed URLs."""
        with suppress(Exception):
            return len(self._get(self._readable, 0, 1, http.client.HTTPResponse.read)) == 1
        return False

    def _signed(self, name: str) -> str:
        filesystem, root = self._client()
        if not self._signers:
            self._signers.append(plain_signer(filesystem, root))
        sign = self._signers[0]
        return sign(name) if sign else filesystem.url(f"{root}/{name}", expires=SIGNATURE_SECONDS)

    def _get(self, name: str, start: int, stop: int, take: Take[T]) -> T:
        url = urlsplit(self._signed(name))
        idle = self._idle[os.getpid()]
        try:
            connection = idle.pop()
        except IndexError:
            connection = self._open(url, self._client()[0].config_kwargs["read_timeout"])
        try:
            connection.request(
                "GET", f"{url.path}?{url.query}".rstrip("?"), None, {"Range": f"bytes={start}-{stop - 1}"}
            )
            with connection.getresponse() as response:
                _check(response, start, stop)
                content = take(response)
                if response.length:
                    raise ConnectionError("the response is cut short")
        except BaseException:
            connection.close()
            raise
        idle.append(connection)
        return content

    def _open(self, url: SplitResult, timeout: float) -> http.client.HTTPConnection:
        try:
            if url.scheme in urllib.request.getproxies() and not urllib.request.proxy_bypass(url.netloc):
                raise ConnectionError("requests must go through a proxy")
            connection = (
                http.client.HTTPSConnection(url.netloc, timeout=timeout, context=_tls(os.environ.get("AWS_CA_BUNDLE")))
                if url.scheme == "https"
                else http.client.HTTPConnection(url.netloc, timeout=timeout)
            )
            connection.connect()
        except OSError:
            self._usable = False
            raise
        return connection


def _is_understood(given: dict[str, Any]) -> bool:
    from fsspec.config import conf

    options = conf.get("s3", {}) | conf.get("s3a", {}) | given
    options |= options.pop("client_kwargs", None) or {}
    options |= options.pop("config_kwargs", None) or {}
    return options.keys() <= _UNDERSTOOD


def _check(response: http.client.HTTPResponse, start: int, stop: int) -> None:
    """Accept the range, or as much of it as the object has."""
    if response.status == 200 and not start and response.length is not None and response.length <= stop:
        return
    if response.status != 206:
        raise _StatusError(response)
    given = re.fullmatch(rf"bytes {start}-\d+/(\d+)", response.headers.get("Content-Range", ""))
    if not given or response.length != min(stop, int(given[1])) - start:
        raise ConnectionError("the response is not the range")


@cache
def _tls(authorities: str | None) -> ssl.SSLContext:
    return ssl.create_default_context(cafile=authorities)


def _close_all(idle: dict[int, deque[http.client.HTTPConnection]]) -> None:
    for connection in list(idle.get(os.getpid(), ())):
        connection.close()
