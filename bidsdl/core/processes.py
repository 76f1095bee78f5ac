"""Identifies processes across machines, and cleans up the temporary folders of processes that have ended."""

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
_TEMPORARY_FOLDER_NAME = re.compile(rf"bidsdl-({PROCESS_NAME})-\w+")


@cache
def _machine_id() -> str:
    """Return an ID for this machine and PID namespace. The host name is not enough, since containers may share it."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        parts += [Path("/proc/sys/kernel/random/boot_id").read_text(), os.readlink("/proc/self/ns/pid")]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def process_name() -> str:
    """Return a name for this process, which others can pass to `has_ended`."""
    return f"{_machine_id()}-{os.getpid()}"


def has_ended(name: str) -> bool:
    """Return whether a process is known to have ended. For a process on another machine, this is always False."""
    machine, _, pid = name.partition("-")
    try:
        return machine == _machine_id() and psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def temporary_folder() -> Path:
    """Create a temporary folder, which the caller must remove. If the caller is killed, a later call removes it."""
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
    """Remove the temporary folders of bidsdl processes that have ended."""
    with contextlib.suppress(OSError):
        for path in Path(tempfile.gettempdir()).glob("bidsdl-*"):
            if (match := _TEMPORARY_FOLDER_NAME.fullmatch(path.name)) and has_ended(match[1]):
                shutil.rmtree(path, ignore_errors=True)
