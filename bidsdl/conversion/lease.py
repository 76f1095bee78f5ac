"""A lock that lets only one conversion at a time write into a folder, on any file system.

Each conversion writes its own lease file and then lists all lease files. If two do so at the same time, at least one
sees the other and backs off. The holder rewrites its file every few seconds as a heartbeat.
"""

import contextlib
import random
import re
import threading
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass

from bidsdl._version import __version__
from bidsdl.core import processes
from bidsdl.core.hints import option
from bidsdl.errors import BusyError, MissingObjectError, StorageError, notify
from bidsdl.fs.location import Location
from bidsdl.fs.retry import brief_retries, stop_retrying_on
from bidsdl.store.manifest import SCRATCH

LEASES = f"{SCRATCH}/leases"
RENEWAL_SECONDS = 3.0
MAX_MISSED_RENEWALS = 10
"""The holder of a lease is considered dead after it has missed this many renewals."""

_LEASE_NAME = re.compile(rf"{LEASES}/({processes.PROCESS_NAME})-[0-9a-f]{{32}}")
_MAX_ATTEMPTS = 3


@dataclass(frozen=True)
class Lease:
    """Permission to write into a folder. Workers get a copy, which expires when the lease is released or taken over."""

    location: Location
    name: str
    version: str = __version__

    def check(self) -> None:
        """Raise an error if the lease has expired, or if this process runs another version of bidsdl."""
        if self.version != __version__:
            raise StorageError(
                f"A worker has bidsdl {__version__}, not {self.version}. Install the same version on every worker."
            )
        try:
            self.location.read(self.name, 0, 1)
        except MissingObjectError:
            raise StorageError(
                f"This conversion no longer holds the lock on {self.location}, so it stops. Either another conversion "
                "has taken over, or a worker cannot see that folder. Check that all workers can, and run the same "
                "command again."
            ) from None

    def write(self, name: str, content: bytes) -> None:
        """Write a file into the folder, after checking that the lease is still held."""
        self.check()
        self.location.write(name, content)


@contextlib.contextmanager
def hold_lease(location: Location) -> Iterator[Lease]:
    """Acquire the lease on a folder, renew it in a background thread, and release it at the end of the block."""
    lease = Lease(location, f"{LEASES}/{processes.process_name()}-{uuid.uuid4().hex}")
    released = threading.Event()
    renewer = threading.Thread(target=_renew, args=(lease, released), daemon=True)
    _acquire(lease)
    has_finished = False
    try:
        renewer.start()
        yield lease
        has_finished = True
    finally:
        released.set()
        renewer.join(RENEWAL_SECONDS)
        with contextlib.suppress(StorageError), brief_retries(not has_finished):
            location.delete([lease.name])


def _acquire(lease: Lease) -> None:
    location, failed_attempts = lease.location, 0
    while failed_attempts < _MAX_ATTEMPTS:
        try:
            location.write(lease.name, _heartbeat())
        except MissingObjectError:  # The previous holder has just removed the empty folder.
            location.write(lease.name, _heartbeat())
        others = [name for name in location.listing(LEASES) if _LEASE_NAME.fullmatch(name) and name != lease.name]
        if not others:
            return
        location.delete([lease.name])
        dead = [name for name in others if not _is_held(location, name)]
        location.delete(dead)
        if len(dead) < len(others):
            failed_attempts += 1
        time.sleep(random.SystemRandom().uniform(0, 0.3))
    raise BusyError(
        f"Another conversion is writing into {location}. "
        f"Wait until it ends, or set {option('output')} to another folder."
    )


def _heartbeat() -> bytes:
    return f"A conversion was writing here at {time.time()}.\n".encode()


def _renew(lease: Lease, released: threading.Event) -> None:
    stop_retrying_on(released)
    while not released.wait(RENEWAL_SECONDS):
        with contextlib.suppress(StorageError):
            lease.write(lease.name, _heartbeat())


def _is_held(location: Location, name: str) -> bool:
    """Return whether a lease is being renewed. Timestamps are not used, because the clocks of machines can differ."""
    holder = _LEASE_NAME.sub(r"\1", name)
    with contextlib.suppress(MissingObjectError):
        first = location.read(name, 0, 100)
        for tick in range(3 * MAX_MISSED_RENEWALS):
            if processes.has_ended(holder):
                break
            if location.read(name, 0, 100) != first:
                return True
            if tick == 4:
                seconds = RENEWAL_SECONDS * MAX_MISSED_RENEWALS
                notify(
                    f"Another conversion was writing into {location}. "
                    f"Waiting up to {seconds:g} s to see whether it is still running."
                )
            time.sleep(RENEWAL_SECONDS / 3)
    return False
