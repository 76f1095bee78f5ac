"""`Run` and `open_run`: the public view of a run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from bidsdl.errors import BidsdlError, MissingObjectError, warn
from bidsdl.fs.location import Location
from bidsdl.runs.alignment import align_array
from bidsdl.runs.device import choose_device
from bidsdl.runs.metadata import read_run_metadata
from bidsdl.runs.reader import RunReader
from bidsdl.runs.summary import notebook_summary
from bidsdl.store.manifest import MANIFEST, RUN


class Run:
    """A finished training run: its settings, scores and trained networks.

    `train`, `pretrain` and `open_run` return one. Pass it to `evaluate`, `predict`, `embed`, `explain` or `report`.

    Examples:
        >>> run = bidsdl.open_run("run")
        >>> run.classes
        ['open', 'closed']
        >>> run.metrics["pass"].tolist()
        [1, 2]
    """

    def __init__(self, reader: RunReader) -> None:
        self._reader = reader

    def __repr__(self) -> str:
        settings = self._reader.metadata.settings
        purpose = f" on {settings.target}" if self._reader.has_head else ", pre-trained"
        return f"<Run {self.url}: {settings.model}{purpose}>"

    def _repr_html_(self) -> str:
        return notebook_summary(self._reader)

    @property
    def url(self) -> str:
        """The path or URL of the run's folder."""
        return self._reader.url

    @property
    def settings(self) -> dict[str, Any]:
        """The training settings, such as `model` and `target`. Those of the optimizer are under `recipe`."""
        return self._reader.metadata.settings.model_dump(mode="json")

    @property
    def classes(self) -> list[str] | None:
        """The class names in the order of the network's outputs, or None if the run does not classify."""
        return self._reader.classes

    @property
    def scores(self) -> dict[str, dict[str, Any]]:
        """The final scores, by split.

        Each split has its numbers of `epochs` and `subjects`, the main score (`accuracy`, `mae` or `mean_error_mm`),
        and the same score for each of the `baselines`. A cross-validated run has only "test". A run of `pretrain`
        has its `loss` instead. A fine-tuned run adds `pretrained_subjects`, the number that it was pre-trained on.
        """
        return self._reader.scores

    @property
    def metrics(self) -> pd.DataFrame:
        """The training history: one row per `fold` and `pass`, with the training and validation losses and scores."""
        return self._reader.metrics

    def model(
        self,
        fold: int = 0,
        *,
        channels: Sequence[str] | None = None,
        sfreq: float | None = None,
        n_times: int | None = None,
        positions: Any = None,
        aligned: bool = False,
    ) -> torch.nn.Module:
        """Load the trained network.

        It takes epochs like those of the run's store, or of the first of its stores. A model that accepts any cap,
        such as `montage-net`, can be loaded for other epochs instead.

        Args:
            fold: For a cross-validated run, the fold whose network to load, counting from 0.
            channels: Names of the input channels, in order. Defaults to the run's own.
            sfreq: Sampling rate in Hz. Defaults to the run's own.
            n_times: Number of samples in an epoch. Defaults to the duration of the run's epochs at `sfreq`.
            positions: Electrode positions of shape [channel, 3], as (right, front, up) from the centre of the head.
                Defaults to the run's own if it has all the `channels`, and otherwise to their standard positions.
            aligned: Confirms that the epochs will come from `align`. The network of a run that was trained with `align`
                is wrong on any others, so loading it without this gives a warning.

        Returns:
            A module in evaluation mode that maps epochs of shape [batch, channel, time], in µV, to
            [batch, n_outputs]. It applies the normalisation that was used in training. Its outputs are logits for
            classes, and standardised values for numbers and positions; `predict` converts those to the target's unit.
            The network of a run of `pretrain` returns embeddings, [batch, feature].

        Raises:
            BidsdlError: If the fold does not exist, the weights are missing or corrupted, or the model needs
                `trust_code` and the run was opened without it. Also if the model does not accept the given epochs.

        Examples:
            >>> import torch
            >>> model = bidsdl.open_run("run").model()
            >>> x = torch.from_numpy(bidsdl.open_store("rest.bidsdl").read([0, 1, 2]))
            >>> model(x).softmax(1).shape
            torch.Size([3, 2])
        """
        if (unit := self._reader.metadata.settings.align) and not aligned:
            warn(
                f"{self.url} was trained on aligned epochs, and its network is wrong on any others. Pass all epochs of "
                f"one {unit} through run.align(epochs) first, and load the network with run.model(aligned=True)."
            )
        return self._reader.model(fold, self._reader.inputs_with(channels, sfreq, n_times, positions))

    def align(self, epochs: Any, reference: Any = None, *, sfreq: float | None = None) -> Any:
        """Whiten one person's epochs as in training, for the network that `model` returns.

        `evaluate`, `predict`, `embed` and `explain` do this themselves. A run that was trained without `align` returns
        the epochs as they are.

        Args:
            epochs: An array or a tensor of shape [epoch, channel, time], in µV. All epochs are of one subject, or of
                one session if the run aligns sessions.
            reference: Epochs of the same person to estimate the whitening from, such as a calibration recording.
                Defaults to `epochs`. They need no labels, but should have a mix of states like that in training.
            sfreq: Sampling rate of the epochs in Hz. Defaults to the run's own.

        Returns:
            The aligned epochs in float32: a tensor on the same device if `epochs` is a tensor, and otherwise an array.

        Raises:
            BidsdlError: If the shapes are wrong, or a value is not finite.

        Examples:
            >>> import torch
            >>> run, store = bidsdl.open_run("run"), bidsdl.open_store("rest.bidsdl")
            >>> own = store.index["subject"] == store.index["subject"][0]
            >>> x = run.align(torch.from_numpy(store.read(store.index["row"][own])))
            >>> run.model(aligned=True)(x).shape == (len(x), 2)
            True
        """
        metadata = self._reader.metadata
        if not metadata.settings.align:
            return epochs
        sfreq = metadata.inputs.sfreq if sfreq is None else sfreq
        x = align_array(epochs, epochs if reference is None else reference, sfreq)
        return torch.from_numpy(x).to(epochs.device) if isinstance(epochs, torch.Tensor) else x


def open_run(run: str | Path | Run, *, storage_options: dict[str, Any] | None = None, trust_code: bool = False) -> Run:
    """Open a run that has finished training.

    Args:
        run: Path or URL of the folder that `train` or `pretrain` wrote. An open Run is returned as it is.
        storage_options: Options passed to the fsspec file system.
        trust_code: Whether to import a `package.module:Class` model that is not part of an installed package.
            Importing it runs its code, so leave this off for runs from untrusted sources.

    Returns:
        The run. Its weights are not read until they are needed.

    Raises:
        BidsdlError: If the location does not contain a run, or the run is unfinished, corrupted or of a newer format.

    Examples:
        >>> run = bidsdl.open_run("run")
        >>> run.settings["model"]
        'covariance-net'
    """
    if isinstance(run, Run):
        return run
    location = Location(run, storage_options)
    metadata = read_run_metadata(location)
    if metadata is None:
        kind = "" if location.size(MANIFEST) is None else " It is a store."
        raise MissingObjectError(
            f"{location} is not a bidsdl run: it has no {RUN}.{kind} Give the folder that train or pretrain wrote."
        )
    if not metadata.is_finished:
        raise BidsdlError(f"The run {location} has not finished. To resume it, train again with the same settings.")
    return Run(RunReader(location, metadata, trust_code))


def open_run_reader(
    run: str | Path | Run,
    *,
    storage_options: dict[str, Any] | None = None,
    trust_code: bool = False,
    device: str | torch.device | None = None,
) -> RunReader:
    """Open a run as `open_run` does, and return a reader that applies its networks on `device`."""
    chosen = choose_device(device)
    return open_run(run, storage_options=storage_options, trust_code=trust_code)._reader.on(chosen)
