"""Finds out, from the call stack, which framework is reading a dataset and what it expects.

PyTorch tells an iterable dataset neither the batch size nor the pass, Lightning never calls its `set_epoch`, and
accelerate divides it among the ranks without saying so. None of them offers a hook, so the stack is the only evidence.
Nothing here imports a framework or changes one. A forked worker inherits the stack of its parent.
"""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from types import FrameType
from typing import Any

_ACCELERATE = "accelerate.data_loader"
_ACCELERATE_LOADERS = ("DataLoaderDispatcher", "DataLoaderShard")
_ACCELERATE_SLICER = "IterableDatasetShard"
_LIGHTNING_LOOPS = ("lightning.pytorch.loops.", "pytorch_lightning.loops.")
_TORCH_FETCHER = "torch.utils.data._utils.fetch"


@dataclass(frozen=True)
class TrainerPosition:
    """Where the training loop of a Lightning `Trainer` stands."""

    pass_index: int
    n_batches: int
    """The number of batches of this pass that Lightning counts as done."""
    is_resumed: bool
    n_restored: int
    """For the first iterator after resuming in the middle of a pass, the number of batches before the checkpoint."""


@dataclass(frozen=True)
class Caller:
    """The frameworks that are asking for data."""

    is_accelerate: bool = False
    """Whether accelerate divides the data among the ranks, so that the dataset must not."""
    is_lightning: bool = False
    trainer: TrainerPosition | None = None
    """None unless Lightning wants the data for training."""


@dataclass(frozen=True)
class AcceleratePass:
    """A pass that a loader from `Accelerator.prepare` is about to start."""

    dispatches: bool
    """Whether rank 0 reads for all ranks. Otherwise every rank reads everything, and keeps its slice."""
    skips: bool
    """Whether the loader comes from `skip_first_batches`."""
    is_stateful: bool
    drops_last: bool
    batch_size: int


def find_caller() -> Caller:
    """Return the frameworks that are fetching from the calling dataset, or asking for its length."""
    is_accelerate = is_lightning = False
    for module, frame in _stack():
        if module == _ACCELERATE:
            is_accelerate |= _class_name(frame) in (*_ACCELERATE_LOADERS, _ACCELERATE_SLICER)
        elif module.startswith(_LIGHTNING_LOOPS):
            # Without a fetcher, this is the user's own loop inside a hook.
            is_lightning |= module.endswith(".fetchers")
            if module.endswith((".evaluation_loop", ".prediction_loop")):
                break
            if is_lightning and module.endswith((".fit_loop", ".training_epoch_loop")):
                return Caller(
                    is_accelerate, True, _position(frame.f_locals["self"].trainer, module.endswith(".fit_loop"))
                )
    return Caller(is_accelerate, is_lightning)


def find_accelerate_pass() -> AcceleratePass | None:
    """Return the pass that accelerate is starting, or None if the caller is not inside a prepared loader's loop."""
    for module, frame in _stack():
        if module == _ACCELERATE and frame.f_code.co_name == "__iter__" and _class_name(frame) in _ACCELERATE_LOADERS:
            prepared = frame.f_locals["self"]
            return AcceleratePass(
                dispatches=_class_name(frame) == "DataLoaderDispatcher",
                skips=bool(prepared.skip_batches),
                is_stateful=getattr(prepared, "use_stateful_dataloader", False),
                drops_last=prepared.drop_last,
                batch_size=prepared.batch_size or 1,
            )
    return None


def find_batching() -> tuple[int | None, bool]:
    """Return the number of items in the batch that a `DataLoader` is filling, if any is, and its `drop_last`."""
    n_slices = 1
    for module, frame in _stack():
        if module == _ACCELERATE and _class_name(frame) == _ACCELERATE_SLICER:
            n_slices = frame.f_locals["self"].num_processes
        elif module == _TORCH_FETCHER:
            indices = frame.f_locals.get("possibly_batched_index")
            if isinstance(indices, list):
                return n_slices * len(indices), frame.f_locals["self"].drop_last
            break
    return None, False


def _position(trainer: Any, is_setting_up: bool) -> TrainerPosition:
    passes, batches = trainer.fit_loop.epoch_progress.current, trainer.fit_loop.epoch_loop.batch_progress
    is_resumed = trainer.ckpt_path is not None
    if batches.is_last_batch and passes.started > passes.processed:
        # The checkpoint was taken at the last batch, and Lightning has yet to count that pass.
        return TrainerPosition(passes.processed + 1, batches.current.ready, is_resumed, 0)
    is_restoring = is_resumed and is_setting_up and trainer.fit_loop.restarting and not batches.is_last_batch
    n_restored = batches.current.processed if is_restoring else 0
    return TrainerPosition(passes.processed, batches.current.ready, is_resumed, n_restored)


def _stack() -> Iterator[tuple[str, FrameType]]:
    """Yield the calling frames, innermost first, each with the name of its module."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        yield frame.f_globals.get("__name__") or "", frame


def _class_name(frame: FrameType) -> str:
    # Not `__class__`, which accelerate's loaders override.
    return type(frame.f_locals.get("self")).__name__
