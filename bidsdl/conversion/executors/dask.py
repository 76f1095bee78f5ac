"""The executor that runs tasks on a Dask distributed cluster."""

import logging
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from bidsdl.conversion.executors.base import WorkerCrash
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, notify
from bidsdl.fs.failures import without_secrets

_MIN_BACKLOG = 256
"""Minimum number of tasks to keep submitted, so that an adaptive cluster sees the pending work and scales up."""
_CONNECT_SECONDS = 15


class DaskExecutor:
    """Runs tasks on a cluster, given the address of its scheduler or a `Client`. A given client is left open."""

    def __init__(self, scheduler: Any, jobs: int | None) -> None:
        try:
            import distributed
        except ImportError:
            raise BidsdlError(f'{option("scheduler")} needs Dask. Install it: pip install "bidsdl[dask]".') from None
        self._jobs = jobs
        self._running: set[Any] = set()
        self._owns_client = not isinstance(scheduler, distributed.Client)
        self._client = scheduler
        if self._owns_client:
            try:
                self._client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError, TypeError) as error:
                raise BidsdlError(
                    without_secrets(f"Cannot reach a Dask scheduler at {scheduler}: {error}. ")
                    + "Check that it is running, and use the address that it prints, such as tcp://host:8786."
                ) from None
        self._threads = self._count_threads()
        if not self._threads:
            notify("The Dask cluster has no worker yet. The conversion waits for one.")

    def __enter__(self) -> "DaskExecutor":
        return self

    def __exit__(self, *_: object) -> None:
        for future in self._running:
            future.release()
        if self._owns_client:
            # Dask would otherwise log every future that it cancels.
            logger = logging.getLogger("distributed.client")
            logger.addFilter(_reject_record)
            self._client.close(timeout=_CONNECT_SECONDS)
            logger.removeFilter(_reject_record)

    def _count_threads(self) -> int:
        return sum(self._client.nthreads().values())

    def capacity(self) -> int:
        return self._jobs or max(2 * self._threads, _MIN_BACKLOG)

    def submit(self, task: Callable[[], Any]) -> Any:
        try:
            future = self._client.submit(task, key=f"bidsdl-{uuid.uuid4().hex}")
        except Exception as error:
            if self._client.status == "running":
                raise
            raise _scheduler_lost_error() from error
        self._running.add(future)
        return future

    def outcome(self, future: Any) -> Any:
        from distributed import KilledWorker

        self._running.remove(future)
        try:
            result = future.result()
            if len(self._running) >= _MIN_BACKLOG - 1:  # The cluster may have grown, and may need a longer backlog.
                self._threads = self._count_threads()
            return result
        except KilledWorker:
            return WorkerCrash("it crashed, or ran out of memory")
        except ImportError as error:
            raise BidsdlError(f"A worker cannot run bidsdl: {error}. Install it on every worker.") from None
        except (CancelledError, OSError):
            raise _scheduler_lost_error() from None
        finally:
            future.release()


def _reject_record(record: logging.LogRecord) -> bool:
    return False


def _scheduler_lost_error() -> BidsdlError:
    return BidsdlError(
        "Lost the connection to the Dask scheduler. Restart it, and run the same command again. "
        "Finished recordings are kept."
    )
