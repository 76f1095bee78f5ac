"""Communication between the processes of a `torchrun` job. A single process is treated as a job with one rank."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, suppress_messages
from bidsdl.runs.device import choose_device

T = TypeVar("T")

_COLLECTIVE_TIMEOUT = timedelta(hours=2)
"""This is long because the other ranks wait while rank 0 fits the baseline and scores the run."""


@dataclass(frozen=True)
class DistributedContext:
    """The device and the rank of this process."""

    device: torch.device
    rank: int = 0
    world_size: int = 1

    @property
    def is_main(self) -> bool:
        """Whether this is rank 0, the only rank that reads and writes the run directory."""
        return self.rank == 0

    def all_reduce_sum(self, *values: float) -> list[float]:
        """Return each value summed over all ranks."""
        if self.world_size == 1:
            return list(values)
        totals = torch.tensor(values, dtype=torch.float64, device=self.device)
        dist.all_reduce(totals)
        return totals.tolist()

    def run_on_main(self, function: Callable[[], T]) -> T:
        """Call a function on rank 0 only. All ranks return its result, or raise its `BidsdlError`."""
        if self.world_size == 1:
            return function()
        outcome: list[Any] = [None]
        if self.is_main:
            try:
                outcome = [function()]
            except BidsdlError as error:
                outcome = [error]
        dist.broadcast_object_list(outcome)
        if isinstance(outcome[0], BidsdlError):
            raise outcome[0]
        return outcome[0]

    def broadcast_buffers(self, network: torch.nn.Module) -> None:
        """Copy rank 0's buffers, such as batch normalization statistics, to all ranks."""
        if self.world_size > 1:
            for buffer in network.buffers():
                dist.broadcast(buffer, 0)


@contextmanager
def process_group(device_name: str | torch.device | None = None) -> Iterator[DistributedContext]:
    """Yield the context of this process, and silence the messages of all ranks except rank 0.

    Under `torchrun`, this creates and later destroys the process group, unless the caller has already created one.
    """
    device = choose_device(device_name)
    names_one_gpu = device.type == "mps" or (device.type == "cuda" and ":" in str(device_name))
    if names_one_gpu and os.environ.get("LOCAL_WORLD_SIZE", "1") != "1" and not dist.is_initialized():
        raise BidsdlError(
            f'The ranks on this machine cannot share the device "{device_name}". Use {option("device", "cuda")}, '
            f"which gives each rank its own GPU, or {option('device', 'cpu')}."
        )
    if device.type == "cuda":
        torch.cuda.set_device(device)
    under_torchrun = dist.is_available() and "MASTER_ADDR" in os.environ and os.environ.get("WORLD_SIZE", "1") != "1"
    owns_group = under_torchrun and not dist.is_initialized()
    if owns_group:
        backend = "nccl" if device.type == "cuda" and dist.is_nccl_available() else "gloo"  # Windows has no NCCL.
        dist.init_process_group(backend, timeout=_COLLECTIVE_TIMEOUT)
    if dist.is_available() and dist.is_initialized():
        context = DistributedContext(device, dist.get_rank(), dist.get_world_size())
    else:
        context = DistributedContext(device)
    try:
        with nullcontext() if context.is_main else suppress_messages():
            yield context
    finally:
        if owns_group:
            dist.destroy_process_group()
