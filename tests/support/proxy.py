"""An HTTP proxy on the loopback address that adds latency, records requests, and spoils some on purpose."""

import contextlib
import os
import re
import socket
import socketserver
import struct
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from urllib.parse import unquote

FAULTS = ("drop", "cut", "stall", "hang", "503", "500")
"""`stall` never answers, and `hang` stops halfway through the body."""


@dataclass(frozen=True)
class Seen:
    method: str
    path: str
    range: tuple[int, int] | None
    is_signed: bool = False
    key: str | None = None
    region: str | None = None

    @property
    def is_shard(self):
        return "/x/c/" in self.path or "/shards/" in self.path


@dataclass(frozen=True)
class Reply:
    """An answer in place of the server's. `body` may be a function of the request's body."""

    status: int
    body: str | Callable[[str], str] = ""
    headers: dict = field(default_factory=dict)

    @classmethod
    def s3_error(cls, status, code, headers=None, details=""):
        return cls(status, f"<Error><Code>{code}</Code><Message>No.</Message>{details}</Error>", headers or {})

    def encode(self, method, request_body):
        body = self.body(request_body.decode()) if callable(self.body) else self.body
        lines = "".join(
            f"{name}: {value}\r\n" for name, value in (self.headers | {"Content-Length": len(body)}).items()
        )
        return f"HTTP/1.1 {self.status} No\r\n{lines}\r\n{'' if method == 'HEAD' else body}".encode()


class Proxy(socketserver.ThreadingTCPServer):
    """`fault(request)` returns one of FAULTS, a status, a `Reply`, `flip` to change a bit, or None to let it pass."""

    daemon_threads = True
    request_queue_size = 256

    def __init__(self, upstream_port, latency=0.0, fault=lambda request: None, port=0):
        super().__init__(("127.0.0.1", port), _Connection)
        self.upstream_port, self.latency, self.fault = upstream_port, latency, fault
        self.endpoint = f"http://127.0.0.1:{self.server_address[1]}"
        self.seen = []
        self.bytes_per_second = None  # If it is set, the answers queue for a link of this speed.
        self._link, self._link_free_at = threading.Lock(), 0.0
        self.closing = threading.Event()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, kwargs={"poll_interval": 0.05}, daemon=True).start()
        return self

    def wait_for_link(self, size):
        if self.bytes_per_second:
            with self._link:
                done = self._link_free_at = max(self._link_free_at, time.monotonic()) + size / self.bytes_per_second
            time.sleep(max(done - time.monotonic(), 0))

    def __exit__(self, *_):
        self.closing.set()
        self.shutdown()
        self.server_close()


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        client = self.request
        with (
            contextlib.suppress(OSError),
            socket.create_connection(("127.0.0.1", self.server.upstream_port)) as upstream,
        ):
            for each in (client, upstream):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while self._exchange(client, upstream):
                pass

    def _exchange(self, client, upstream):
        head = _head(client)
        method, path = head.decode().split()[:2]
        span = re.search(rb"(?im)^range: bytes=(\d+)-(\d+)", head)
        is_signed = b"\nauthorization:" in head.lower() or "Signature=" in path
        scope = re.search(r"Credential=([^/]+)/\d+/([^/]+)/", unquote(head.decode()))
        byte_range = (int(span[1]), int(span[2]) + 1) if span else None
        seen = Seen(method, path, byte_range, is_signed, *(scope.groups() if scope else ()))
        self.server.seen.append(seen)
        fault = self.server.fault(seen)
        if re.search(rb"(?im)^expect: 100", head):
            client.sendall(b"HTTP/1.1 100 Continue\r\n\r\n")
        body = _exactly(client, _length(head))
        time.sleep(self.server.latency)
        if fault == "drop":
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            return False
        if fault == "stall":
            self.server.closing.wait(60)
            return False
        if isinstance(fault, Reply):
            client.sendall(fault.encode(method, body))
            return True
        if fault and fault.isdecimal():
            client.sendall(f"HTTP/1.1 {fault} No\r\nContent-Length: 0\r\n\r\n".encode())
            return True

        upstream.sendall(head + body)
        while (answer := _head(upstream)).startswith(b"HTTP/1.1 100"):
            pass
        client.sendall(answer)
        if re.search(rb"(?im)^transfer-encoding: chunked", answer) and method != "HEAD":
            while size := int(line := _head(upstream, b"\r\n"), 16):
                client.sendall(line + _exactly(upstream, size + 2))
            client.sendall(line + _exactly(upstream, 2))
        elif fault == "flip":
            content = _exactly(upstream, _length(answer))
            client.sendall(bytes([content[0] ^ 1]) + content[1:])
        elif method != "HEAD":
            self.server.wait_for_link(_length(answer))
            _relay(upstream, client, _length(answer) // (2 if fault in ("cut", "hang") else 1))
        if fault == "hang":
            self.server.closing.wait(60)
        return fault not in ("cut", "hang")


def _head(connection, end=b"\r\n\r\n"):
    head = b""
    while not head.endswith(end):
        coming = connection.recv(8192, socket.MSG_PEEK)
        if not coming:
            raise ConnectionError
        place = (head + coming).find(end)
        head += connection.recv(len(coming) if place < 0 else place + len(end) - len(head))
    return head


def _length(head):
    found = re.search(rb"(?im)^content-length: (\d+)", head)
    return int(found[1]) if found else 0


def _exactly(connection, size):
    content = connection.recv(size, socket.MSG_WAITALL) if size else b""
    if len(content) < size:
        raise ConnectionError
    return content


def _relay(source, target, size):
    """Pass a body on, within the kernel where that is possible, so that the proxy is not what a benchmark measures."""
    if not hasattr(os, "splice"):
        target.sendall(_exactly(source, size))
        return
    import fcntl

    outlet, inlet = os.pipe()
    try:
        with contextlib.suppress(OSError):
            fcntl.fcntl(inlet, fcntl.F_SETPIPE_SZ, 2**20)
        while size:
            moved = os.splice(source.fileno(), inlet, size)
            if not moved:
                raise ConnectionError
            size -= moved
            while moved:
                moved -= os.splice(outlet, target.fileno(), moved)
    finally:
        os.close(outlet)
        os.close(inlet)
