"""How many jobs the cores and the memory that this process is allowed will bear."""

import contextlib
from pathlib import Path

import loky
import psutil

_MAIN_BYTES = 500 * 2**20
_JOB_BYTES = 250 * 2**20
_MEMORY_PER_FILE_BYTE = 3


def allowed_cores() -> int:
    """Count them with regard to the process's affinity and its control group's quota."""
    return loky.cpu_count()


def allowed_memory(root: Path = Path("/")) -> int:
    """Return the least of the memory that is free, and the limits of the process's control group and those above."""
    limits = [psutil.virtual_memory().available]
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            names = {"": ("memory.max", "memory.high"), "memory": ("memory.limit_in_bytes",)}.get(controllers, ())
            top, own = root / "sys/fs/cgroup" / controllers, Path(group.lstrip("/"))
            for path in (top / folder / name for folder in (own, *own.parents) for name in names):
                with contextlib.suppress(OSError, ValueError):
                    limits.append(int(path.read_text()))
    return min(limits)


def default_jobs(largest_signal: int) -> int:
    """Return a job for each core, or fewer if each may meet a signal of so many bytes."""
    fitting = (allowed_memory() - _MAIN_BYTES) // (_JOB_BYTES + _MEMORY_PER_FILE_BYTE * largest_signal)
    return max(min(allowed_cores(), fitting), 1)
