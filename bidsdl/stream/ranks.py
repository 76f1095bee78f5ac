"""The rank of this process, and a check that all ranks stream the same pass."""

import json
import os
from numbers import Integral
from typing import Any

import torch.distributed as dist
from torch.utils.data import get_worker_info

from bidsdl.errors import BidsdlError, warn

BATCHES_BEFORE_CHECK = 20
"""One rank may look at a few batches by itself. Only a loop that goes further, or to its end, counts as a pass."""

_TORCHRUN_VARIABLES = ("RANK", "WORLD_SIZE")
_FIXES = {
    "seed": "Give every rank the same seed.",
    "selection": "Create the stream with the same store and options on every rank.",
    "pass": "Call set_epoch(n) on every rank before each pass. A look at one batch also uses up a loader's pass.",
    "position": "Load the same state on every rank.",
    "number of workers": "Give every rank the same num_workers.",
}


def check_rank(rank: Any, world_size: Any, names: str) -> tuple[int, int]:
    """Return a rank and a world size as integers. Raise an error that calls them `names` if they are not valid."""
    if not (isinstance(rank, Integral) and isinstance(world_size, Integral) and 0 <= int(rank) < int(world_size)):
        raise BidsdlError(f"{names} must both be integers, with 0 <= rank < world size, not {rank} and {world_size}.")
    return int(rank), int(world_size)


def group_rank() -> tuple[int, int] | None:
    """Return the rank and the world size in the default process group, or None if there is none."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return None


def environment_rank() -> tuple[int, int]:
    """Return the rank and the world size that `torchrun` has set, or else 0 and 1."""
    if not all(name in os.environ for name in _TORCHRUN_VARIABLES):
        return 0, 1
    texts = [os.environ[name] for name in _TORCHRUN_VARIABLES]
    rank, world_size = (int(text) if text.isdecimal() else text for text in texts)
    return check_rank(rank, world_size, "The environment variables RANK and WORLD_SIZE")


def compare_with_other_ranks(topic: str, facts: dict[str, Any]) -> None:
    """Warn if the n-th facts that this rank states about a topic differ from the n-th facts of another rank.

    No rank waits for another, because a collective would hang a program in which only some ranks get here. Instead,
    the first rank to arrive leaves its facts in the key-value store of the process group, and later ones compare.
    The keys of `facts` are those of `_FIXES`.
    """
    ranks = group_rank()
    # A forked worker must not use its parent's connection. Old versions of PyTorch do not expose the store.
    if not ranks or ranks[1] == 1 or get_worker_info() or not hasattr(dist.group.WORLD, "get_group_store"):
        return
    prefix = f"bidsdl/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}/{topic}"
    try:
        store = dist.group.WORLD.get_group_store()  # type: ignore[union-attr]
        count = store.add(f"{prefix}/rank/{ranks[0]}", 1)
        other_rank, other = json.loads(store.compare_set(f"{prefix}/{count}", "", json.dumps([ranks[0], facts])))
    except RuntimeError:  # The rank that serves the store has finished.
        return
    for name, value in facts.items():
        if other.get(name, value) != value:
            warn(
                f"The ranks are out of step, so some epochs arrive twice and others never: the {name} is {value} on "
                f"rank {ranks[0]}, but {other[name]} on rank {other_rank}. {_FIXES[name]}"
            )
            return
