"""`train`: from a store to a run."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch

from bidsdl.core.arguments import as_list
from bidsdl.core.conditions import Conditions, parse_conditions
from bidsdl.fs.location import Location
from bidsdl.runs.api import Run
from bidsdl.runs.settings import make_config
from bidsdl.store.api import Store, open_reader
from bidsdl.stream.base import check_integer
from bidsdl.training.directory import RunDirectory
from bidsdl.training.distributed import process_group
from bidsdl.training.job import Job


def train(
    store: str | Path | Store,
    output: str | Path,
    *,
    model: str | None = None,
    model_options: dict[str, Any] | None = None,
    target: str | None = None,
    task: str | None = None,
    where: Conditions = None,
    balance: str | None = None,
    balance_unit: str = "epoch",
    class_weights: bool = True,
    shuffle_labels: bool = False,
    cv: int | str | None = None,
    seed: int = 0,
    epochs: int | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    patience: int | None = None,
    normalize: str | None = None,
    augment: str | Iterable[str] | None = None,
    checkpoint_every: float | None = None,
    tensorboard: bool = False,
    num_workers: int = 0,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
    progress: bool = True,
) -> Run:
    """Train a network on a store. The same call resumes a run that was interrupted; under `torchrun` it uses DDP.

    Args:
        store: A path, an fsspec URL, or an open store.
        output: The run's folder: a path or an fsspec URL.
        model: A name from `bidsdl models`, or `package.module:Class`. By default the one that suits the target.
        model_options: The model's own, such as `{"divisor": 8}` for `r-vgg`.
        target: The column of the index to predict. By default `label`, or for simulated sources `position`.
        task: `classify` or `regress`. By default, whichever the target's kind suggests.
        where: Conditions on the index, such as `"age>10"`.
        balance: Undersample, within each split, so that the classes of this column are equally common.
        balance_unit: What balancing counts and leaves out: each `epoch`, or whole `subject`s.
        class_weights: Give each class the same weight in the loss, however rare it is.
        shuffle_labels: Shuffle the target among the epochs that are learnt from, as a control.
        cv: Instead of the store's splits, use so many folds of subjects, or with `subject` one for each.
        seed: Seeds the weights, the order, the augmentation and the folds.
        epochs: The most passes. This and the next five default to the model's own settings.
        batch_size: Over all ranks together.
        learning_rate: The optimiser's.
        patience: Stop after so many passes without a better validation loss, and keep the best weights. 0 never does.
        normalize: `global` for one scale, `train` for each channel's, `epoch` for each epoch's own, or `none`.
        augment: Any of `noise`, `decimate`, `stretch`, `gain` and `tilt`; or `none`.
        checkpoint_every: In seconds. By default as often as costs 1 % of the time, from 5 s to 10 minutes.
        tensorboard: Also write the metrics for TensorBoard.
        num_workers: The loader's.
        overwrite: Start again, in the place of an earlier run.
        storage_options: For whichever of the store and the run are URLs.
        progress: Show a progress bar on stderr.
    """
    folder = RunDirectory(Location(output, storage_options), checkpoint_every, tensorboard)
    reader = open_reader(store, storage_options=storage_options)
    given = {
        "model": model,
        "model_options": model_options or {},
        "target": target,
        "task": task,
        "where": [str(condition) for condition in parse_conditions(where)],
        "balance": balance,
        "balance_unit": balance_unit,
        "class_weights": class_weights,
        "shuffle_labels": shuffle_labels,
        "cv": cv,
        "seed": seed,
    }
    changes = {
        "passes": epochs,
        "batch_size": batch_size,
        "learning_rate": learning_rate,
        "patience": patience,
        "normalize": normalize,
        "augment": None if augment is None else [name for names in as_list(augment) for name in names.split(",")],
    }
    settings = make_config(reader, given, changes)
    with process_group() as ranks, torch.random.fork_rng([ranks.device] * (ranks.device.type == "cuda")):
        job = Job(reader, settings, folder, ranks, check_integer("--num-workers", num_workers))
        return Run(job.finish(job.plan(overwrite, insist_on_validation=bool(patience)), progress))
