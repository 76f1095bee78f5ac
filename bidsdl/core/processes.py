"""Names a process so that others can tell whether it still runs, and gives it folders that do not outlive it."""

import contextlib
import hashlib
import os
import re
import shutil
import socket
import tempfile
from functools import cache
from pathlib import Path

import psutil

from bidsdl.errors import StorageError

PROCESS_NAME = r"[0-9a-f]{12}-[0-9]{1,9}"
_FOLDER = re.compile(rf"bidsdl-({PROCESS_NAME})-\w+")


@cache
def _machine() -> str:
    """Return what processes share if they see each other's ids. Containers may share no more than a host name."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        parts += [Path("/proc/sys/kernel/random/boot_id").read_text(), os.readlink("/proc/self/ns/pid")]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def process_name() -> str:
    return f"{_machine()}-{os.getpid()}"


def has_ended(name: str) -> bool:
    """Tell whether a process is known to have ended. Of one on another machine, that is never known."""
    machine, _, number = name.partition("-")
    try:
        return machine == _machine() and psutil.Process(int(number)).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def temporary_folder() -> Path:
    """Make a folder, which the caller removes. If it is killed first, the next caller does."""
    remove_abandoned_folders()
    try:
        return Path(tempfile.mkdtemp(prefix=f"bidsdl-{process_name()}-")).resolve()
    except OSError as error:
        raise temporary_file_error(error) from None


def temporary_file_error(error: OSError) -> StorageError:
    return StorageError(
        f"Cannot write a temporary file: {error}. Free some space, or set TMPDIR to another folder, "
        "and run the same command again."
    )


def remove_abandoned_folders() -> None:
    with contextlib.suppress(OSError):
        for path in Path(tempfile.gettempdir()).glob("bidsdl-*"):
            if (match := _FOLDER.fullmatch(path.name)) and has_ended(match[1]):
                shutil.rmtree(path, ignore_errors=True)
