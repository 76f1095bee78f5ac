"""Chooses the default number of jobs from the cores and the memory that are available to this process."""

import loky

from bidsdl.core.memory import allowed_memory

_MAIN_BYTES = 500 * 2**20
_JOB_BYTES = 250 * 2**20
_MEMORY_PER_FILE_BYTE = 3


def allowed_cores() -> int:
    """Return the number of usable cores, which the CPU affinity and the cgroup's quota can limit."""
    return loky.cpu_count()


def default_jobs(max_file_bytes: int) -> int:
    """Return one job per core, or fewer if the memory does not allow every job to load the largest signal file."""
    bytes_per_job = _JOB_BYTES + _MEMORY_PER_FILE_BYTE * max_file_bytes
    jobs_in_memory = (allowed_memory() - _MAIN_BYTES) // bytes_per_job
    return max(min(allowed_cores(), jobs_in_memory), 1)
