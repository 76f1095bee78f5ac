"""`Location`: a folder on any fsspec file system, with retries and clear errors."""

import contextlib
import contextvars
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

from bidsdl.core.hints import option
from bidsdl.core.urls import as_path_or_url, is_accession, protocol_of
from bidsdl.errors import BidsdlError, MissingObjectError, StorageError
from bidsdl.fs import http, s3_credentials
from bidsdl.fs.failures import PastEndError, is_access_denied, without_secrets
from bidsdl.fs.retry import Server, call_with_retries, stop_retrying_on
from bidsdl.fs.s3_session import ensure_session

CONCURRENT_READS = 32
PARTIAL = ".partial"
"""The suffix of a local file while it is being written."""

_PARTIAL_SUFFIX = re.compile(rf"\.[0-9a-f]{{32}}{re.escape(PARTIAL)}$")
_SYSTEM_FILES = {".DS_Store", "Thumbs.db", "desktop.ini"}
_HTTP_PROTOCOLS = ("http", "https")
_TIMEOUT_SECONDS = 10
_MAX_PUT_BYTES = 5 * 2**30
_VERSION_FIELDS = ("ETag", "etag", "generation", "sha", "CRC", "mtime", "LastModified", "last_modified", "created")
"""The fields of fsspec's file information that change when an object changes, in order of preference."""

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Stat:
    """An object's size in bytes, and a string that changes with its content, such as an ETag or a time stamp."""

    size: int
    version: str


class Location:
    """A folder, given as a path or an fsspec URL. Its methods take object names relative to the folder.

    It can be pickled and used after a fork, because each process creates its own client.
    """

    def __init__(self, url: str | Path, storage_options: dict[str, Any] | None = None) -> None:
        text = as_path_or_url(url)
        if not text.strip():
            raise BidsdlError("The path is empty. Give a folder, or a URL such as s3://bucket/name.")
        if is_accession(text):
            raise BidsdlError(
                f"{text} names a dataset on OpenNeuro, which is neither a store nor a place to write to. "
                "Give a folder, or a URL such as s3://bucket/name."
            )
        self.protocol = protocol_of(text)
        if text.rstrip("/") == f"{self.protocol}:":
            raise BidsdlError(f"The URL {text} is incomplete. Give a whole one, such as s3://bucket/name.")
        self._url = str(Path(text).expanduser().absolute()) if self.protocol == "file" else text.rstrip("/")
        self.storage_options = dict(storage_options or {})
        self._server = Server(self._is_s3, self.storage_options.get("profile"))
        self._lacks_credentials = False
        # Both are keyed by process ID.
        self._clients: dict[int, tuple[Any, str]] = {}
        self._locks: dict[int, threading.Lock] = {}

    @classmethod
    def for_file(cls, url: str | Path, storage_options: dict[str, Any] | None = None) -> tuple["Location", str]:
        """Split the path or URL of a file into its folder and its name."""
        whole = cls(url)
        if whole.is_local:
            return cls(Path(whole._url).parent, storage_options), Path(whole._url).name
        folder, _, name = whole._url.rpartition("/")
        if folder.endswith(":/"):
            raise BidsdlError(f"{whole} has no file name. Add one, as in {whole}/report.html.")
        return cls(folder, storage_options), name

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
        """Return the path or URL of an object for use in messages, without passwords or signatures."""
        return f"{self}/{name}".rstrip("/")

    def _client(self) -> tuple[Any, str]:
        """Return this process's fsspec file system, and the folder's path in it."""
        # A forked child keeps its parent's client. Finalizing it would wait for a thread that the child lacks.
        pid = os.getpid()
        with self._locks.setdefault(pid, threading.Lock()):
            if pid not in self._clients:
                self._clients[pid] = self._connect(anonymous=self._lacks_credentials)
            return self._clients[pid]

    def _connect(self, anonymous: bool) -> tuple[Any, str]:
        import fsspec

        if self.is_local:
            # On Windows, fsspec lists names with forward slashes. Every other absolute path starts with one.
            return fsspec.filesystem("file"), self._url if self._url.startswith("/") else self._url.replace("\\", "/")
        options: dict[str, Any] = self.storage_options | ({"anon": True} if anonymous else {})
        if self._is_s3:
            defaults: dict[str, Any] = {
                "max_pool_connections": CONCURRENT_READS,
                "retries": {"total_max_attempts": 1},  # `call_with_retries` does the retrying.
                "read_timeout": _TIMEOUT_SECONDS,
            }
            if not options.get("anon"):
                # botocore still defaults to version 2 for presigned URLs, which new buckets reject.
                defaults["signature_version"] = "s3v4"
            options["config_kwargs"] = defaults | options.get("config_kwargs", {})
            options |= {"use_listings_cache": False, "skip_instance_cache": True}
        elif self.protocol in _HTTP_PROTOCOLS:
            import aiohttp

            timeout = aiohttp.ClientTimeout(sock_connect=_TIMEOUT_SECONDS, sock_read=_TIMEOUT_SECONDS)
            options["client_kwargs"] = {"timeout": timeout, "trust_env": True} | options.get("client_kwargs", {})
        try:
            filesystem, root = fsspec.core.url_to_fs(self._url, **options)
        except (ImportError, ValueError, TypeError) as error:
            raise StorageError(f"Cannot open {self}: {error}. Check the URL and {option('storage_options')}.") from None
        if self._is_s3:
            filesystem.retries = 1
        return filesystem, root.rstrip("/")

    def _request(self, action: str, name: str, operation: Callable[[Any, str], Any]) -> Any:
        """Call `operation(filesystem, path)` for an object, with retries. `action` is a verb for error messages."""
        self._client()  # An invalid URL or option raises its own error here, outside the retries.

        def send(filesystem: Any, root: str) -> Any:
            if self._is_s3:
                with self._locks[os.getpid()]:
                    ensure_session(filesystem)
            return operation(filesystem, f"{root.rstrip('/')}/{name}".rstrip("/") if name else root or "/")

        def attempt() -> Any:
            filesystem, root = self._client()
            try:
                return send(filesystem, root)
            except Exception as error:
                if not (self._is_s3 and is_access_denied(error) and self._change_credentials(filesystem, error)):
                    raise
            return send(*self._client())

        return call_with_retries(attempt, action, self.url(name), self._server)

    def _change_credentials(self, refused: Any, error: Exception) -> bool:
        """Replace an S3 client that was refused, if another one may succeed. Return whether there is another one."""
        pid = os.getpid()
        with self._locks[pid]:
            if self._clients[pid][0] is not refused:  # Another thread has replaced it.
                return True
            if self.storage_options.get("anon"):
                return False
            if type(error).__name__ == "NoCredentialsError":  # The bucket may be public.
                self._clients[pid], self._lacks_credentials = self._connect(anonymous=True), True
                return True
            if "session" in self.storage_options or not s3_credentials.are_looked_up(refused):
                return False
            client = self._connect(anonymous=False)
            if not s3_credentials.have_changed(refused, client[0]):
                return False
            self._clients[pid], self._lacks_credentials = client, False
            return True

    def read(self, name: str, start: int, stop: int) -> bytes:
        """Return an object's bytes from `start` up to `stop`. The result is shorter if the object ends earlier."""

        def read_range(filesystem: Any, path: str) -> bytes:
            if self.is_local:
                return _read_file(path, start, stop)
            if self.protocol in _HTTP_PROTOCOLS:
                return http.read_range(filesystem, path, start, stop)
            return filesystem.cat_file(path, start=start, end=stop)

        try:
            return self._request("read", name, read_range)
        except PastEndError:
            return b""

    def read_if_present(self, name: str, max_bytes: int) -> bytes | None:
        """Return up to `max_bytes` from the start of an object, or None if it does not exist."""
        try:
            return self.read(name, 0, max_bytes)
        except MissingObjectError:
            return None

    def size(self, name: str) -> int | None:
        """Return an object's size in bytes, or None if it does not exist."""
        try:
            return self._request("read", name, lambda filesystem, path: filesystem.size(path))
        except MissingObjectError:
            return None

    def write(self, name: str, content: bytes) -> None:
        """Write an object atomically: a reader sees either the old content or the new content."""

        def put(filesystem: Any, path: str) -> None:
            if self._is_s3:
                # Use one request. An interrupted multipart upload leaves hidden parts, which cost money.
                filesystem.pipe_file(path, content, chunksize=_MAX_PUT_BYTES)
                return
            filesystem.makedirs(os.path.dirname(path) if self.is_local else path.rpartition("/")[0], exist_ok=True)
            if self.is_local:
                _write_file(path, content)
            else:
                filesystem.pipe_file(path, content)

        self._request("write", name, put)

    def entries(self) -> list[str]:
        """Return the names of the files and folders at the top level.

        A folder that does not exist has no entries. A missing bucket or denied access raises a `StorageError`.
        """

        def list_names(filesystem: Any, path: str) -> list[str]:
            self._check_bucket(filesystem, path)
            listed = filesystem.ls(path, detail=True)
            lists_itself = bool(listed) and listed[0]["name"].rstrip("/") == path and listed[0]["type"] == "file"
            # Object stores may mark a folder with an empty object of the same name.
            if lists_itself and (self.is_local or listed[0]["size"]):
                raise FileExistsError("it is a file, not a folder")
            names = (entry["name"].removeprefix(path).strip("/") for entry in listed)
            return [name for name in names if name]

        try:
            return self._request("list", "", list_names)
        except MissingObjectError:
            return []

    def list_nonempty(self) -> list[str]:
        """Return `entries()` without system files such as `.DS_Store`, and without empty remote folders."""
        # Some S3 servers keep listing a folder after its last object is deleted.
        return [name for name in self.entries() if name not in _SYSTEM_FILES and (self.is_local or self.listing(name))]

    def _check_bucket(self, filesystem: Any, path: str) -> None:
        """Raise an error if the S3 bucket does not exist. s3fs reports that just as it does a missing folder."""
        if self._is_s3:
            bucket, _, key = path.partition("/")
            filesystem.call_s3("list_objects_v2", Bucket=bucket, Prefix=key, MaxKeys=1)

    def listing(self, folder: str) -> dict[str, Stat]:
        """Return the size and version of every object in a subfolder, at any depth, by the object's name."""

        def find_objects(filesystem: Any, path: str) -> dict[str, Any]:
            listed = filesystem.find(path, detail=True)
            if not listed:
                self._check_bucket(filesystem, path)
            return listed

        return self._stats(self._request("list", folder, find_objects))

    def partial_listing(self, prefixes: tuple[str, ...]) -> dict[str, Stat]:
        """Work like `listing("")`, but enter only those top-level folders whose names start with one of `prefixes`."""

        def list_top(filesystem: Any, path: str) -> dict[str, Any]:
            try:
                listed = filesystem.ls(path, detail=True)
            except FileNotFoundError:
                listed = []
            if not listed:
                self._check_bucket(filesystem, path)
            return {entry["name"]: entry for entry in listed if entry["name"].rstrip("/") != path}

        def find_objects(name: str) -> dict[str, Any]:
            if self._is_s3:  # One request lists 1,000 objects, however many folders they lie in.
                return self._request("list", "", lambda fs, path: fs.find(path, prefix=name, detail=True))
            return self._request("list", name, lambda fs, path: fs.find(path, detail=True))

        by_path = self._request("list", "", list_top)
        names = [path.rstrip("/").rpartition("/")[2] for path, entry in by_path.items() if entry["type"] == "directory"]
        if self._is_s3:
            wanted = [prefix for prefix in prefixes if any(name.startswith(prefix) for name in names)]
        else:
            wanted = [name for name in names if name.startswith(prefixes)]
        for found in self.concurrently(find_objects, wanted):
            by_path |= found
        return self._stats(by_path)

    def _stats(self, by_path: dict[str, Any]) -> dict[str, Stat]:
        """Convert fsspec's information on files and folders, by path, to that on the files alone, by name."""

        def stat(name: str) -> Stat:
            entry = entries[name]
            if entry.get("size") is None:  # A web server's index page gives only names.
                entry = self._request("read", name, lambda filesystem, path: filesystem.info(path))
            version = next((str(entry[field]) for field in _VERSION_FIELDS if entry.get(field)), "")
            return Stat(entry["size"] or 0, version)

        _, root = self._client()
        files = {path: entry for path, entry in by_path.items() if entry["type"] != "directory" and path[-1:] != "/"}
        entries = {path.removeprefix(root).lstrip("/"): entry for path, entry in files.items()}
        has_sizes = all(entry.get("size") is not None for entry in entries.values())
        stats = map(stat, entries) if has_sizes else self.concurrently(stat, entries)
        return dict(zip(entries, stats, strict=True))

    def concurrently(
        self, request: Callable[[T], R], items: Iterable[T], max_pending: int = CONCURRENT_READS
    ) -> Iterator[R]:
        """Work like `map`, with up to `max_pending` requests at once if the file system is asynchronous."""
        filesystem, _ = self._client()
        if not filesystem.async_impl:
            yield from map(request, items)
            return
        pool = ThreadPoolExecutor(max_pending, "bidsdl-request")
        pending: deque[Future[R]] = deque()
        closed = threading.Event()

        def run(item: T) -> R:
            stop_retrying_on(closed)
            return request(item)

        try:
            for item in items:
                if len(pending) == max_pending:
                    yield pending.popleft().result()
                pending.append(pool.submit(contextvars.copy_context().run, run, item))
            while pending:
                yield pending.popleft().result()
        finally:
            closed.set()
            pool.shutdown(wait=False, cancel_futures=True)

    def delete(self, names: list[str]) -> None:
        """Delete objects, and any local subfolders that this leaves empty. Missing objects are ignored."""

        def remove(name: str) -> None:
            with contextlib.suppress(MissingObjectError):
                self._request("delete", name, lambda filesystem, path: filesystem.rm_file(path))

        list(self.concurrently(remove, names))
        if self.is_local:
            folders = {parent for name in names for parent in Path(name).parents if parent.name}
            for folder in sorted(folders, reverse=True):  # Children come before their parents.
                with contextlib.suppress(OSError):
                    (Path(self._url) / folder).rmdir()

    def remove_if_empty(self) -> None:
        """Remove the folder itself, if it is local and empty."""
        if self.is_local:
            with contextlib.suppress(OSError):
                Path(self._url).rmdir()


def without_partial(name: str) -> str:
    """Return the final name of a partly written local file. Any other name is returned unchanged."""
    return _PARTIAL_SUFFIX.sub("", name)


def _write_file(path: str, content: bytes) -> None:
    partial = Path(f"{path}.{uuid.uuid4().hex}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            # Without fsync, a power failure could keep the new name but lose the content.
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _read_file(path: str, start: int, stop: int) -> bytes:
    with open(path, "rb") as file:
        # `read(n)` allocates n bytes first, so never ask for more than the file has.
        stop = min(stop, os.fstat(file.fileno()).st_size)
        file.seek(start)
        return file.read(max(stop - start, 0))
