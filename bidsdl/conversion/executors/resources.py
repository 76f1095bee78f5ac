"""Chooses the default number of jobs from the cores and the memory that are available to this process."""

import contextlib
from pathlib import Path

import loky
import psutil

_MAIN_BYTES = 500 * 2**20
_JOB_BYTES = 250 * 2**20
_MEMORY_PER_FILE_BYTE = 3
_LIMIT_FILES = {"": ("memory.max", "memory.high"), "memory": ("memory.limit_in_bytes",)}
"""The files that hold a cgroup's memory limits, by controller. The controller is empty in cgroup v2."""


def allowed_cores() -> int:
    """Return the number of usable cores, which the CPU affinity and the cgroup's quota can limit."""
    return loky.cpu_count()


def allowed_memory(root: Path = Path("/")) -> int:
    """Return the usable memory in bytes: the minimum of the free memory and the limits of all enclosing cgroups."""
    limits = [psutil.virtual_memory().available]
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            names = _LIMIT_FILES.get(controllers, ())
            mount, cgroup = root / "sys/fs/cgroup" / controllers, Path(group.lstrip("/"))
            for path in (mount / folder / name for folder in (cgroup, *cgroup.parents) for name in names):
                with contextlib.suppress(OSError, ValueError):
                    limits.append(int(path.read_text()))
    return min(limits)


def default_jobs(max_file_bytes: int) -> int:
    """Return one job per core, or fewer if the memory does not allow every job to load the largest signal file."""
    bytes_per_job = _JOB_BYTES + _MEMORY_PER_FILE_BYTE * max_file_bytes
    jobs_in_memory = (allowed_memory() - _MAIN_BYTES) // bytes_per_job
    return max(min(allowed_cores(), jobs_in_memory), 1)
