"""The public `train` function."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch

from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, notify
from bidsdl.fs.location import Location
from bidsdl.models.registry import DEFAULT, FIRST_DEFAULT
from bidsdl.runs.any_cap import open_for_training
from bidsdl.runs.api import Run
from bidsdl.runs.settings import make_config, where_settings
from bidsdl.stream.base import check_integer
from bidsdl.stream.filtering import Where
from bidsdl.stream.sources.opening import Stores
from bidsdl.training.directory import RunDirectory
from bidsdl.training.distributed import process_group
from bidsdl.training.fine_tuning import StartingPoint
from bidsdl.training.job import TrainingJob
from bidsdl.training.loop import keep_random_state


def train(
    store: Stores,
    output: str | Path,
    *,
    model: str | None = None,
    model_options: dict[str, Any] | None = None,
    from_run: str | Path | Run | None = None,
    freeze: bool = False,
    target: str | None = None,
    task: str | None = None,
    where: Where = None,
    window: float | None = None,
    align: str | None = None,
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
    device: str | torch.device | None = None,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
    trust_code: bool = False,
    progress: bool = True,
) -> Run:
    """Train a network on a store or on several, score it, and save it as a run.

    Calling this again with the same arguments resumes an interrupted run, or returns a finished one. Under `torchrun`,
    it trains with DistributedDataParallel.

    Args:
        store: Path or URL of the store, or an open Store. A list of them is pooled, as in `loader`. With
            `"montage-net"` they may differ in channels, sampling rate and length.
        output: Path or URL of the folder that the run is written to.
        model: Name of a model in `bidsdl.models.catalogue()`, or `"package.module:Class"`. Defaults to
            `"covariance-net"`, or to `"source-rnn"` if the target is the position of simulated sources. A run in
            `output` that has the earlier default, `"spectrum-net"`, keeps it.
        model_options: Keyword arguments for the model, such as `{"divisor": 8}` for `"r-vgg"`.
        from_run: A run of `pretrain` or `train` to fine-tune. Its model, model options, input scaling and weights are
            taken over, and it gets a new head.
        freeze: Whether to train only the new head, and keep the rest of the weights of `from_run` as they are.
        target: Column of the store's index to predict. Defaults to `"label"`, or to `"position"` for simulated sources.
        task: `"classify"` or `"regress"`. By default, text and codes are classified, and other numbers regressed.
        where: Filter on the store's index: a condition such as `"age>10"`, a list or dict of conditions, a boolean
            mask, or a function that takes the index and returns a mask. The run records the rows that a mask keeps.
        window: Length in seconds of windows to train on, which are cut from neighbouring epochs. The run is then
            always applied to windows of that length. By default it takes the stored epochs.
        align: `"subject"` or `"session"`, to whiten the epochs of each with all of its own epochs, without labels. The
            baselines get the same, and so does every later use of the run. Each must have a mix of the target's
            values, so a target such as sex or diagnosis is an error. Defaults to no alignment, or to `from_run`'s.
        balance: Column whose classes are made equally frequent, by undersampling within each split.
        balance_unit: What `balance` counts and drops: single epochs (`"epoch"`) or whole subjects (`"subject"`).
        class_weights: Whether to weight the loss by inverse class frequency, so that all classes count equally.
        shuffle_labels: Whether to shuffle the targets within the training and validation splits. This is a control
            that should score at chance.
        cv: Number of cross-validation folds over subjects, or `"subject"` to leave out one subject at a time. By
            default, the store's own splits are used instead. Subjects that the store's `split_by` column joins count
            as one.
        seed: Random seed for the initial weights, the data order, augmentation, balancing and the folds.
        epochs: Maximum number of passes over the training data. Defaults to the model's setting.
        batch_size: Number of EEG epochs per step, summed over all ranks. Defaults to the model's setting.
        learning_rate: Learning rate of the optimizer. Defaults to the model's setting.
        patience: Number of passes without a lower validation loss after which training stops. The best weights are
            kept. 0 turns early stopping off and keeps the last weights. Defaults to the model's setting.
        normalize: How the input is scaled. `"global"` divides all channels by one standard deviation of the training
            data, `"train"` z-scores each channel with the training data's statistics, `"epoch"` z-scores each channel
            of each epoch, and `"none"` leaves the data in µV. Defaults to the model's setting.
        augment: Augmentations of the training batches: any of `"noise"`, `"decimate"`, `"stretch"`, `"gain"` and
            `"tilt"`, or `"none"`. Defaults to the model's setting.
        checkpoint_every: Seconds between checkpoints. By default the interval is between 5 s and 10 minutes, chosen so
            that checkpoints take about 1 % of the time.
        tensorboard: Whether to also write the metrics as a TensorBoard event file.
        num_workers: Number of DataLoader worker processes. 0 loads data in the main process.
        device: Device to train on: `"cpu"`, `"cuda"`, `"cuda:N"` or `"mps"`. Defaults to a CUDA GPU if there is one.
            It is not a setting of the run, so a run can resume on another device.
        overwrite: Whether to replace an existing run in `output` instead of resuming it.
        storage_options: Options passed to the fsspec file systems of the store and the run.
        trust_code: Whether `from_run` may import a `package.module:Class` model that is not part of an installed
            package.
        progress: Whether to show a progress bar on stderr.

    Returns:
        The finished run, with its scores, its metrics for each pass and its trained networks.

    Raises:
        BidsdlError: If an argument is invalid, the training data has only one target value, or the loss diverges. Also
            if `output` holds files that are not a run, or, without `overwrite`, a run with different settings or data.

    Examples:
        >>> run = bidsdl.train("rest.bidsdl", "eyes-run", epochs=2, progress=False)
        >>> run.classes
        ['open', 'closed']
        >>> run.metrics["pass"].tolist()
        [1, 2]
    """
    directory = RunDirectory(Location(output, storage_options), checkpoint_every, tensorboard)
    start = None
    if from_run is not None:
        start = StartingPoint.open(
            from_run, directory, overwrite=overwrite, storage_options=storage_options, trust_code=trust_code
        )
        model, model_options, window = start.model(model), start.model_options(model_options), start.window(window)
    elif freeze:
        raise BidsdlError(
            f"{option('freeze', True)} keeps the weights of another run. Name it with {option('from_run')}."
        )
    reader = open_for_training(store, storage_options, window, model, model_options)
    arguments = {
        "model": model,
        "model_options": model_options or {},
        "target": target,
        "task": task,
        **where_settings(reader, where),
        "balance": balance,
        "balance_unit": balance_unit,
        "class_weights": class_weights,
        "shuffle_labels": shuffle_labels,
        "cv": cv,
        "seed": seed,
        "window": window,
        "align": align,
    }
    recipe_overrides = {
        "passes": epochs,
        "batch_size": batch_size,
        "learning_rate": learning_rate,
        "patience": patience,
        "normalize": normalize,
        "augment": augment,
    }
    if start:
        start.reader.check_fits(reader)
        start.inherit(arguments, recipe_overrides, freeze)
    settings = make_config(reader, arguments, recipe_overrides)
    with process_group(device) as distributed, keep_random_state(distributed.device):
        default_is_used = not model and settings.model == DEFAULT
        if default_is_used and distributed.run_on_main(lambda: _holds_first_default(directory, overwrite)):
            notify(f"{directory.location} keeps its model, {FIRST_DEFAULT}. The default for new runs is {DEFAULT}.")
            settings = make_config(reader, arguments | {"model": FIRST_DEFAULT}, recipe_overrides)
        if start and freeze:
            start.warn_if_waveform_is_unseen(reader)
        job = TrainingJob(
            reader,
            settings,
            directory,
            distributed,
            num_workers=check_integer(option("num_workers"), num_workers),
            overwrite=overwrite,
            patience=patience,
            start=start,
        )
        return Run(job.run(progress))


def _holds_first_default(directory: RunDirectory, overwrite: bool) -> bool:
    """Return whether there is a run to resume that the first release may have started without a model's name."""
    existing = None if overwrite else directory.read_existing_run(overwrite=False)
    return existing is not None and existing.format_version == 1 and existing.settings.model == FIRST_DEFAULT
