"""Lets one conversion at a time write into a folder, on any file system.

Each contender writes an object of its own, and then lists the others'. Of two that do so at once, at least one
sees the other, and steps back. The holder rewrites its object now and then, to show that it lives.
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
from bidsdl.errors import BusyError, MissingObjectError, StorageError, notify
from bidsdl.fs.location import Location
from bidsdl.store.manifest import SCRATCH

LEASES = f"{SCRATCH}/leases"
RENEWAL_SECONDS = 3.0
MAX_MISSED_RENEWALS = 10
"""After so many are missed, the holder counts as dead."""

_LEASE = re.compile(rf"{LEASES}/({processes.PROCESS_NAME})-[0-9a-f]{{32}}")
_ATTEMPTS = 3


@dataclass(frozen=True)
class Lease:
    """The right to write. Workers get a copy, which is void once their conversion has ended or been given up."""

    location: Location
    name: str
    version: str = __version__

    def check(self) -> None:
        if self.version != __version__:
            raise StorageError(f"A worker has bidsdl {__version__}, not {self.version}. Install the same on all.")
        try:
            self.location.read(self.name, 0, 1)
        except MissingObjectError:
            raise StorageError(
                f"This conversion no longer holds {self.location}, so it stops: another has taken over, or a worker "
                "does not see that folder. Check that all workers do, and run the same command again."
            ) from None

    def write(self, name: str, content: bytes) -> None:
        self.check()
        self.location.write(name, content)


@contextlib.contextmanager
def hold_lease(location: Location) -> Iterator[Lease]:
    lease = Lease(location, f"{LEASES}/{processes.process_name()}-{uuid.uuid4().hex}")
    ended = threading.Event()
    renewing = threading.Thread(target=_renew, args=(lease, ended), daemon=True)
    _acquire(lease)
    try:
        renewing.start()
        yield lease
    finally:
        ended.set()
        renewing.join(RENEWAL_SECONDS)
        with contextlib.suppress(StorageError):
            location.delete([lease.name])


def _acquire(lease: Lease) -> None:
    location, refusals = lease.location, 0
    while refusals < _ATTEMPTS:
        try:
            location.write(lease.name, _heartbeat())
        except MissingObjectError:  # The last holder is clearing the folder away.
            location.write(lease.name, _heartbeat())
        others = [name for name in location.listing(LEASES) if _LEASE.fullmatch(name) and name != lease.name]
        if not others:
            return
        location.delete([lease.name])
        dead = [name for name in others if not _is_held(location, name)]
        location.delete(dead)
        refusals += len(dead) < len(others)
        time.sleep(random.SystemRandom().uniform(0, 0.3))
    raise BusyError(f"Another conversion is writing into {location}. Wait until it ends, or give -o another folder.")


def _heartbeat() -> bytes:
    return f"A conversion was writing here at {time.time()}.\n".encode()


def _renew(lease: Lease, ended: threading.Event) -> None:
    while not ended.wait(RENEWAL_SECONDS):
        with contextlib.suppress(StorageError):
            lease.write(lease.name, _heartbeat())


def _is_held(location: Location, name: str) -> bool:
    """Watch for a renewal. Clocks are not compared: those of two machines may differ."""
    holder = _LEASE.sub(r"\1", name)
    with contextlib.suppress(MissingObjectError):
        first = location.read(name, 0, 100)
        for tick in range(3 * MAX_MISSED_RENEWALS):
            if processes.has_ended(holder):
                break
            if location.read(name, 0, 100) != first:
                return True
            if tick == 4:
                seconds = RENEWAL_SECONDS * MAX_MISSED_RENEWALS
                notify(f"Another conversion was writing into {location}. Waiting up to {seconds:g} s for a sign of it.")
            time.sleep(RENEWAL_SECONDS / 3)
    return False
