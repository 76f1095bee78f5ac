"""The processes of a `torchrun` job, or the only one; and the device that each trains on."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from bidsdl.errors import BidsdlError, suppress_messages
from bidsdl.runs.device import default_device

T = TypeVar("T")

_LONGEST_WAIT = timedelta(hours=2)
"""The others wait while the leader fits the baseline and scores the run."""


@dataclass(frozen=True)
class DistributedContext:
    device: torch.device
    rank: int = 0
    count: int = 1

    @property
    def leads(self) -> bool:
        """Only the leader reads and writes the run's folder."""
        return self.rank == 0

    def sums(self, *values: float) -> list[float]:
        if self.count == 1:
            return list(values)
        total = torch.tensor(values, dtype=torch.float64, device=self.device)
        dist.all_reduce(total)
        return total.tolist()

    def from_leader(self, work: Callable[[], T]) -> T:
        """Let the leader alone do something, and give all ranks its result or its refusal."""
        if self.count == 1:
            return work()
        outcome: list[Any] = [None]
        if self.leads:
            try:
                outcome = [work()]
            except BidsdlError as error:
                outcome = [error]
        dist.broadcast_object_list(outcome)
        if isinstance(outcome[0], BidsdlError):
            raise outcome[0]
        return outcome[0]

    def share_buffers(self, network: torch.nn.Module) -> None:
        for buffer in network.buffers() if self.count > 1 else ():
            dist.broadcast(buffer, 0)


@contextmanager
def process_group() -> Iterator[DistributedContext]:
    """Join the job's process group, if there is a job and the caller has not."""
    device = default_device()
    if device.type == "cuda":
        torch.cuda.set_device(device)
    in_job = dist.is_available() and "MASTER_ADDR" in os.environ and os.environ.get("WORLD_SIZE", "1") != "1"
    ours = in_job and not dist.is_initialized()
    if ours:
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_LONGEST_WAIT)
    in_group = dist.is_available() and dist.is_initialized()
    ranks = (
        DistributedContext(device, dist.get_rank(), dist.get_world_size()) if in_group else DistributedContext(device)
    )
    try:
        with nullcontext() if ranks.leads else suppress_messages():
            yield ranks
    finally:
        if ours:
            dist.destroy_process_group()
