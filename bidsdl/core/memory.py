"""Finds how much memory this process may use."""

import contextlib
from pathlib import Path

import psutil

_LIMIT_FILES = {"": ("memory.max", "memory.high"), "memory": ("memory.limit_in_bytes",)}
"""The files that hold a cgroup's memory limits, by controller. The controller is empty in cgroup v2."""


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
