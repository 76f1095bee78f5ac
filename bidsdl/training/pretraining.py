"""The public `pretrain` function."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import torch

from bidsdl.core.hints import option
from bidsdl.fs.location import Location
from bidsdl.runs.any_cap import ANY_CAP_MODEL, open_for_training
from bidsdl.runs.api import Run
from bidsdl.runs.settings import make_pretraining_config, where_settings
from bidsdl.stream.base import check_integer
from bidsdl.stream.filtering import Where
from bidsdl.stream.sources.opening import Stores
from bidsdl.training.directory import RunDirectory
from bidsdl.training.distributed import process_group
from bidsdl.training.loop import keep_random_state
from bidsdl.training.pretraining_job import PretrainingJob


def pretrain(
    store: Stores,
    output: str | Path,
    *,
    model_options: dict[str, Any] | None = None,
    where: Where = None,
    weights: Sequence[float] | None = None,
    window: float | None = None,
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
    device: str | torch.device | None = None,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
    progress: bool = True,
) -> Run:
    """Train the encoder of `montage-net` without labels, on the training splits of any stores, and save it as a run.

    The run gives embeddings, and `train(from_run=...)` fine-tunes it. Calling this again with the same arguments
    resumes an interrupted run, or returns a finished one. Under `torchrun`, it trains with DistributedDataParallel.

    Args:
        store: Path or URL of the store, an open Store, or a list of them. They may differ in channels, sampling rate
            and length of epochs. Their validation splits give the validation loss, and their test splits are not read.
        output: Path or URL of the folder that the run is written to.
        model_options: Options of `montage-net`, such as its size. `bidsdl.models.catalogue()` lists them.
        where: Filter on the index of the stores, as in `train`.
        weights: The share of each store in a pass, as one number for each. By default every epoch is used once.
        window: Length in seconds of windows to train on, which are cut from neighbouring epochs. By default the run
            takes the stored epochs.
        seed: Random seed for the initial weights, the data order, augmentation and the objective.
        epochs: Maximum number of passes over the training data. Defaults to the objective's setting.
        batch_size: Number of EEG epochs per step, summed over all ranks. Defaults to the objective's setting.
        learning_rate: Learning rate of the optimizer. Defaults to the objective's setting.
        patience: Number of passes without a lower validation loss after which training stops. The best weights are
            kept. 0 turns early stopping off and keeps the last weights. Defaults to the objective's setting.
        normalize: How the input is scaled: `"global"`, `"epoch"` or `"none"`, as in `train`. Runs that are fine-tuned
            from this one keep its scaling. Defaults to the objective's setting.
        augment: Augmentations of the training batches, as in `train`. Defaults to the objective's setting.
        checkpoint_every: Seconds between checkpoints. By default they take about 1 % of the time.
        tensorboard: Whether to also write the losses as a TensorBoard event file.
        num_workers: Number of DataLoader worker processes. 0 loads data in the main process.
        device: Device to train on: `"cpu"`, `"cuda"`, `"cuda:N"` or `"mps"`. Defaults to a CUDA GPU if there is one.
        overwrite: Whether to replace an existing run in `output` instead of resuming it.
        storage_options: Options passed to the fsspec file systems of the stores and the run.
        progress: Whether to show a progress bar on stderr.

    Returns:
        The finished run. Its `scores` hold the loss on each split, and its `model()` returns embeddings.

    Raises:
        BidsdlError: If an argument is invalid, a channel has no position, or the loss diverges. Also if `output` holds
            files that are not a run, or, without `overwrite`, a run with different settings or data.

    Examples:
        >>> encoder = bidsdl.pretrain("rest.bidsdl", "encoder", epochs=1, progress=False)
        >>> list(encoder.scores["train"])
        ['epochs', 'subjects', 'loss']
        >>> run = bidsdl.train("rest.bidsdl", "tuned", from_run=encoder, freeze=True, epochs=1, progress=False)
        >>> run.settings["model"]
        'montage-net'
    """
    directory = RunDirectory(Location(output, storage_options), checkpoint_every, tensorboard)
    reader = open_for_training(store, storage_options, window, ANY_CAP_MODEL, model_options)
    arguments = {
        "model_options": model_options or {},
        **where_settings(reader, where),
        "weights": weights,
        "seed": seed,
        "window": window,
    }
    recipe_overrides = {
        "passes": epochs,
        "batch_size": batch_size,
        "learning_rate": learning_rate,
        "patience": patience,
        "normalize": normalize,
        "augment": augment,
    }
    settings = make_pretraining_config(arguments, recipe_overrides)
    num_workers = check_integer(option("num_workers"), num_workers)
    with process_group(device) as distributed, keep_random_state(distributed.device):
        job = PretrainingJob(reader, settings, directory, distributed, num_workers=num_workers, overwrite=overwrite)
        return Run(job.run(progress))
