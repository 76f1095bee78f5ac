"""`PassCounter`: the index of a stream's next pass, shared between one process and its `DataLoader` workers."""

import os
import weakref
from multiprocessing.context import get_spawning_popen
from typing import Any

import torch
from torch.utils.data import get_worker_info

_NEXT, _LAST_STARTED, _IS_CHOSEN = range(3)
_COUNTERS: "weakref.WeakSet[PassCounter]" = weakref.WeakSet()


class PassCounter:
    """Holds the index of the next pass in shared memory, so that persistent workers see it change.

    Only workers share it. A copy, or a rank that was forked or spawned with it, counts by itself.
    """

    def __init__(self) -> None:
        self._values = torch.tensor([0, -1, 0]).share_memory_()
        self._owner = os.getpid()
        self._values_at_launch: list[int] = self._values.tolist()
        self._n_passes_in_worker = 0
        # The last number that accelerate gave, and whether that pass skipped batches.
        self._followed = (0, False)
        _COUNTERS.add(self)

    def __getstate__(self) -> dict[str, Any]:
        self._prepare_to_share()
        if get_spawning_popen() is not None:
            return self.__dict__
        return self.__dict__ | {"_values": self._values.clone()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if not self._values.is_shared():
            self._values.share_memory_()
            self._owner = os.getpid()
        _COUNTERS.add(self)

    def choose(self, number: int) -> None:
        """Set the next pass, which then outranks what a framework counts."""
        self._own_values()[:] = torch.tensor([number, -1, 1])

    def follow(self, number: int, skips: bool) -> int:
        """Move on by as many passes as accelerate's own count has, and return the next pass.

        That count starts at 0 in every job, so it cannot be the index itself. It also misses a pass that was finished
        by the copy that `skip_first_batches` makes.
        """
        values = self._own_values()
        next_pass, last_started, is_chosen = values.tolist()
        (last_number, last_skipped), self._followed = self._followed, (number, skips)
        if last_started >= 0:
            next_pass = last_started + max(number - last_number, int(last_skipped and not skips))
        elif not is_chosen:
            next_pass += max(number - last_number, 0)
        values[:] = torch.tensor([next_pass, -1 if skips else last_started, is_chosen])
        return next_pass

    def resume(self, number: int) -> None:
        """Note that a saved pass is being finished, so that the one after it is next unless another was chosen."""
        values = self._own_values()
        if not values[_IS_CHOSEN]:
            values[_NEXT] = number + 1

    @property
    def is_reused_worker(self) -> bool:
        """Whether this is a persistent worker that has been through a pass already."""
        return self._n_passes_in_worker > 0

    def next_pass(self, trainer_pass: int | None) -> tuple[int, bool]:
        """Return the pass for a new iterator, and whether it is the one that Lightning is in."""
        values, n_earlier = self._own_values().tolist(), self._n_passes_in_worker
        if get_worker_info():
            self._n_passes_in_worker += 1
            # Workers start at different times, and must agree even if `set_epoch` is called in between.
            if not n_earlier:
                values = self._values_at_launch
        if trainer_pass is None or values[_IS_CHOSEN]:
            return values[_NEXT], False
        # A persistent worker knows only where the trainer stood when the worker was launched.
        return trainer_pass + n_earlier, True

    def start(self, number: int) -> bool:
        """Note that a pass has started, and return whether it repeats the last one unasked."""
        values = self._own_values()
        repeats = int(values[_LAST_STARTED]) == number
        values[_LAST_STARTED] = number
        return repeats

    def _own_values(self) -> torch.Tensor:
        if self._owner != os.getpid() and not get_worker_info():
            self._values, self._owner = self._values.clone().share_memory_(), os.getpid()
        return self._values

    def _prepare_to_share(self) -> None:
        self._values_at_launch = self._own_values().tolist()


def _before_fork() -> None:
    for counter in list(_COUNTERS):
        counter._prepare_to_share()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork)
