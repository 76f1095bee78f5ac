"""A folder on any fsspec file system, whose objects are read and written with retries and clear errors."""

import contextlib
import os
import re
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from bidsdl.errors import BidsdlError, MissingObjectError, StorageError
from bidsdl.fs import http
from bidsdl.fs.retry import PastEndError, retrying, without_secrets
from bidsdl.fs.s3_session import give_session

CONCURRENT_READS = 32
PARTIAL = ".partial"
"""Ends the name of a local file while it is being written."""

_PARTIAL = re.compile(rf"\.[0-9a-f]{{32}}{re.escape(PARTIAL)}$")
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}
_WEB = ("http", "https")
_STALL_SECONDS = 10
_LARGEST_PUT = 5 * 2**30
_VERSION_KEYS = ("ETag", "etag", "generation", "sha", "CRC", "mtime", "LastModified", "last_modified", "created")
"""What the file systems call that which changes when an object does."""

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Stat:
    size: int
    version: str


class Location:
    """Safe to pickle, and to use after a fork: each process makes its own client."""

    def __init__(self, url: str | Path, storage_options: dict[str, Any] | None = None) -> None:
        text = str(url).removeprefix("file://")
        if not text.strip():
            raise BidsdlError("The path is empty. Give a folder, or a URL such as s3://bucket/name.")
        self.protocol = text.partition("://")[0] if "://" in text else "file"
        self._url = str(Path(text).expanduser().absolute()) if self.protocol == "file" else text.rstrip("/")
        self.storage_options = dict(storage_options or {})
        self._clients: dict[int, tuple[Any, str]] = {}
        self._locks: dict[int, threading.Lock] = {}

    @classmethod
    def for_file(cls, url: str | Path, storage_options: dict[str, Any] | None = None) -> tuple["Location", str]:
        """Return a file's folder, and its name."""
        folder, _, name = cls(url)._url.replace(os.sep, "/").rpartition("/")
        if folder.endswith(":/"):
            raise BidsdlError(f"{cls(url)} names no file. Add a name, as in {cls(url)}/report.html.")
        return cls(folder or "/", storage_options), name

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_clients": {}, "_locks": {}}

    def __str__(self) -> str:
        return self._url if self.is_local else without_secrets(self._url)

    @property
    def is_local(self) -> bool:
        return self.protocol == "file"

    @property
    def _is_s3(self) -> bool:
        return self.protocol in ("s3", "s3a")

    def url(self, name: str) -> str:
        return f"{self}/{name}".rstrip("/")

    def _client(self) -> tuple[Any, str]:
        # A parent's client stays referenced: finalising it in a child would wait on a thread that is not there.
        process = os.getpid()
        with self._locks.setdefault(process, threading.Lock()):
            if process not in self._clients:
                self._clients[process] = self._connect()
            return self._clients[process]

    def _connect(self) -> tuple[Any, str]:
        import fsspec

        if self.is_local:
            return fsspec.filesystem("file"), self._url
        options = dict(self.storage_options)
        if self._is_s3:
            ours: dict[str, Any] = {"max_pool_connections": CONCURRENT_READS, "retries": {"total_max_attempts": 1}}
            ours["read_timeout"] = _STALL_SECONDS
            if not options.get("anon"):
                # For signed URLs botocore still prefers version 2, which new buckets refuse.
                ours["signature_version"] = "s3v4"
            options["config_kwargs"] = ours | options.get("config_kwargs", {})
            options |= {"use_listings_cache": False, "skip_instance_cache": True}
        elif self.protocol in _WEB:
            import aiohttp

            timeout = aiohttp.ClientTimeout(sock_connect=_STALL_SECONDS, sock_read=_STALL_SECONDS)
            options["client_kwargs"] = {"timeout": timeout, "trust_env": True} | options.get("client_kwargs", {})
        try:
            filesystem, root = fsspec.core.url_to_fs(self._url, **options)
        except (ImportError, ValueError, TypeError) as error:
            raise StorageError(f"Cannot open {self}: {error}. Check the URL and storage_options.") from None
        if self._is_s3:
            filesystem.retries = 1
        return filesystem, root.rstrip("/")

    def _request(self, doing: str, name: str, call: Any) -> Any:
        self._client()

        def attempt() -> Any:
            filesystem, root = self._client()
            try:
                if self._is_s3:
                    with self._locks[os.getpid()]:
                        give_session(filesystem)
                return call(filesystem, f"{root}/{name}".rstrip("/") or "/")
            except Exception as error:
                if type(error).__name__ != "NoCredentialsError" or self.storage_options.get("anon"):
                    raise
            # With no keys to be found, the bucket may be public.
            self.storage_options["anon"] = True
            self._clients.pop(os.getpid(), None)
            return attempt()

        return retrying(attempt, doing, self.url(name))

    def read(self, name: str, start: int, stop: int) -> bytes:
        """Return a range of an object, or as much of it as the object has."""

        def get(filesystem: Any, path: str) -> bytes:
            if self.is_local:
                return _read_file(path, start, stop)
            if self.protocol in _WEB:
                return http.read_range(filesystem, path, start, stop)
            return filesystem.cat_file(path, start=start, end=stop)

        try:
            return self._request("read", name, get)
        except PastEndError:
            return b""

    def read_if_present(self, name: str, most: int) -> bytes | None:
        try:
            return self.read(name, 0, most)
        except MissingObjectError:
            return None

    def size(self, name: str) -> int | None:
        try:
            return self._request("read", name, lambda filesystem, path: filesystem.size(path))
        except MissingObjectError:
            return None

    def write(self, name: str, content: bytes) -> None:
        """Write an object whole: a reader sees the old one or the new one."""

        def put(filesystem: Any, path: str) -> None:
            if self._is_s3:
                # In one request: the parts of an upload that is killed would stay, unseen and paid for.
                filesystem.pipe_file(path, content, chunksize=_LARGEST_PUT)
                return
            filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
            (_write_file if self.is_local else filesystem.pipe_file)(path, content)

        self._request("write", name, put)

    def entries(self) -> list[str]:
        """Return the names of the files and folders directly here. Fails if the bucket is missing or refuses us."""

        def look(filesystem: Any, path: str) -> list[str]:
            self._check_bucket(filesystem, path)
            listed = filesystem.ls(path, detail=True)
            if any(entry["name"].rstrip("/") == path and entry["type"] == "file" for entry in listed[:1]) and (
                self.is_local or listed[0]["size"]
            ):
                raise FileExistsError("it is a file, not a folder")
            return [name for entry in listed if (name := entry["name"].removeprefix(path).strip("/"))]

        try:
            return self._request("list", "", look)
        except MissingObjectError:
            return []

    def list_nonempty(self) -> list[str]:
        """Return the entries that someone may care about."""
        # Some S3 servers go on listing a folder after its last object is deleted.
        return [name for name in self.entries() if name not in _LITTER and (self.is_local or self.listing(name))]

    def _check_bucket(self, filesystem: Any, path: str) -> None:
        """s3fs lists a missing bucket as it does a missing folder."""
        if self._is_s3:
            bucket, _, key = path.partition("/")
            filesystem.call_s3("list_objects_v2", Bucket=bucket, Prefix=key, MaxKeys=1)

    def listing(self, folder: str) -> dict[str, Stat]:
        """Return all the objects below a folder, by name."""

        def look(filesystem: Any, path: str) -> dict[str, Any]:
            found = filesystem.find(path, detail=True)
            if not found:
                self._check_bucket(filesystem, path)
            return {key: entry for key, entry in found.items() if entry["type"] != "directory" and key[-1:] != "/"}

        def stat(name: str) -> Stat:
            entry = entries[name]
            if entry.get("size") is None:  # A web server's index page gives only names.
                entry = self._request("read", name, lambda filesystem, path: filesystem.info(path))
            return Stat(entry["size"] or 0, next((str(entry[key]) for key in _VERSION_KEYS if entry.get(key)), ""))

        found = self._request("list", folder, look)
        entries = {path.removeprefix(self._client()[1]).lstrip("/"): entry for path, entry in found.items()}
        sized = all(entry.get("size") is not None for entry in entries.values())
        return dict(zip(entries, (map if sized else self.concurrently)(stat, entries), strict=True))

    def concurrently(self, request: Callable[[T], R], items: Iterable[T], most: int = CONCURRENT_READS) -> Iterator[R]:
        """Like `map`, with several requests under way where the file system is made for that."""
        if not self._client()[0].async_impl:
            yield from map(request, items)
            return
        pool, pending = ThreadPoolExecutor(most, "bidsdl-request"), deque[Future[R]]()
        try:
            for item in items:
                if len(pending) == most:
                    yield pending.popleft().result()
                pending.append(pool.submit(request, item))
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def delete(self, names: list[str]) -> None:
        """Delete objects, and the local folders that this leaves empty."""

        def remove(name: str) -> None:
            with contextlib.suppress(MissingObjectError):
                self._request("delete", name, lambda filesystem, path: filesystem.rm_file(path))

        list(self.concurrently(remove, names))
        if self.is_local:
            for folder in sorted({parent for name in names for parent in Path(name).parents}, reverse=True):
                with contextlib.suppress(OSError):
                    if folder.name:
                        (Path(self._url) / folder).rmdir()

    def remove_if_empty(self) -> None:
        if self.is_local:
            with contextlib.suppress(OSError):
                Path(self._url).rmdir()


def without_partial(name: str) -> str:
    """Return the name that a half-written local file was meant to get."""
    return _PARTIAL.sub("", name)


def _write_file(path: str, content: bytes) -> None:
    partial = Path(f"{path}.{uuid.uuid4().hex}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            # Otherwise a machine that is switched off may keep the new name and lose the content.
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _read_file(path: str, start: int, stop: int) -> bytes:
    with open(path, "rb") as file:
        file.seek(start)
        return file.read(max(min(stop, os.fstat(file.fileno()).st_size) - start, 0))
