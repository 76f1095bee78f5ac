"""Writes a run's networks as one ONNX model that takes epochs in µV."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import fft
from torch import nn

from bidsdl._version import __version__
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, notify
from bidsdl.fs.location import Location
from bidsdl.models.base import Inputs
from bidsdl.prediction.given import GivenEpochs
from bidsdl.runs.alignment import People
from bidsdl.runs.objective import Classify, Localize, Objective
from bidsdl.runs.reader import RunReader
from bidsdl.stream.filtering import passing
from bidsdl.stream.sources.opening import StoredEpochs, without_alignment
from bidsdl.stream.sources.whitening import Whitening, reference_sample

_LIBRARIES = ("onnx", "onnxscript", "onnxruntime")
_PRODUCER = "bidsdl"
"""A file names its producer in its first bytes. Only a file of this producer is replaced without being asked to."""


@dataclass(frozen=True)
class Target:
    """The arguments of `export` that say which epochs the model is for. By default they are like the run's own."""

    like: Any = None
    where: Any = None
    channels: Sequence[str] | None = None
    sfreq: float | None = None
    n_times: int | None = None


def export_run(
    run: RunReader,
    output: str | Path,
    fold: int | None,
    target: Target,
    overwrite: bool,
    storage_options: dict[str, Any] | None,
) -> str:
    """Write a run as an ONNX file, and return its path or URL."""
    folder, name = Location.for_file(output, storage_options)
    url = folder.url(name)
    if not name.lower().endswith(".onnx"):
        raise BidsdlError(f"A run is exported as ONNX, so {url} must end in .onnx.")
    if not overwrite and (head := folder.read_if_present(name, 32)) and _PRODUCER.encode() not in head:
        raise BidsdlError(
            f"{url} exists and is not a model of bidsdl. Choose another, or use {option('overwrite', True)}."
        )
    if missing := [library for library in _LIBRARIES if find_spec(library) is None]:
        raise BidsdlError(f'Exporting a run needs {missing[0]}. Install it with: pip install "bidsdl[onnx]"')
    from bidsdl.exporting.onnx_graph import to_checked_onnx

    folds = _choose_folds(run, fold)
    inputs, whitening, person = _describe_epochs(run, target, storage_options)
    module = Deployed(
        [run.model(each, inputs) for each in folds],
        [run.metadata.networks[each].objective for each in folds] if run.has_head else [],
        _Whitening(whitening, inputs.n_times) if whitening else nn.Identity(),
    )
    model = to_checked_onnx(module.eval(), inputs.shape, module.output_names, run.metadata.settings.model)
    model.producer_name, model.producer_version = _PRODUCER, __version__
    for key, value in _metadata(run, inputs, folds, person).items():
        model.metadata_props.add(key=key, value=value if isinstance(value, str) else json.dumps(value))
    folder.write(name, model.SerializeToString())
    return url


def _choose_folds(run: RunReader, fold: int | None) -> list[int]:
    n_folds = len(run.metadata.results)
    # Networks may list two sources in different orders, so positions cannot be averaged.
    if fold is not None or n_folds == 1 or isinstance(run.objective, Localize):
        return [run.fold_or_default(fold)]
    notify(f"The model averages the {n_folds} folds of {run.url}. For one of them, use {option('fold')}.")
    return list(range(n_folds))


def _describe_epochs(
    run: RunReader, target: Target, storage_options: dict[str, Any] | None
) -> tuple[Inputs, Whitening | None, str | None]:
    """Return the epochs that the model is to take and, for an aligned run, one person's whitening and name."""
    unit, shape = run.metadata.settings.align, (target.channels, target.sfreq, target.n_times)
    if target.like is None:
        if unit:
            raise BidsdlError(
                f"{run.url} aligns each {unit} with their own epochs, so one ONNX model serves one {unit}. Give that "
                f"{unit}'s recordings, of all states, with {option('like')}. They need no labels."
            )
        return run.inputs_with(*shape, None), None, None
    if any(each is not None for each in shape):
        raise BidsdlError(f"{option('like')} gives the channels, rate and length. Leave out the options for those.")

    is_recordings = GivenEpochs(target.like, None, None, storage_options, None, {}).is_recordings
    given = GivenEpochs(
        target.like, None, None, storage_options, None, {"where": target.where} if is_recordings else {}
    )
    found: list[tuple[Inputs, Whitening | None, str | None]] = []

    def describe(store: StoredEpochs, rows: np.ndarray, _: bool) -> pd.DataFrame:
        inputs = run.inputs_for(store)
        chosen = rows if is_recordings or target.where is None else rows[passing(store, target.where)]
        people = People(store, unit) if unit else None
        numbers = np.unique(people.numbers[chosen]) if people else np.zeros(0, int)
        if people and len(numbers) == 1:
            epochs = without_alignment(store).read(chosen[reference_sample(len(chosen))])
            person = people.describe(np.arange(len(people.sizes)) == numbers[0])
            found.append((inputs, Whitening.from_epochs(epochs, inputs.sfreq), person))
        else:
            found.append((inputs, None, None))
        return pd.DataFrame(index=rows)

    given.apply(run, describe, None, False)
    if unit and (len(found) > 1 or found[0][1] is None):
        raise BidsdlError(
            f"{option('like')} must hold the epochs of exactly one {unit}, since {run.url} aligns each by itself. "
            f"Choose one, as with {option('where', f'{unit}=01')}."
        )
    if len({inputs for inputs, *_ in found}) > 1:
        raise BidsdlError(f"The recordings of {option('like')} have several caps or rates. Give those of one.")
    return found[0]


def _metadata(run: RunReader, inputs: Inputs, folds: list[int], person: str | None) -> dict[str, Any]:
    """Return what a program needs to know to feed the model and read its outputs. Absent facts are left out."""
    settings, pipelines = run.metadata.settings, run.metadata.store.pipelines
    entries = {
        "channels": inputs.channels,
        "sfreq": inputs.sfreq,
        "n_times": inputs.n_times,
        "tmin": inputs.tmin,
        "unit": "uV",
        "classes": run.classes,
        "target": settings.target or None,
        "model": settings.model,
        "folds": folds if run.metadata.folds else None,
        "aligned_to": person,
        "pipelines": [each for each in pipelines if each] or None,
    }
    return {key: value for key, value in entries.items() if value is not None}


class Deployed(nn.Module):
    """All that `predict` does with an epoch: alignment, each fold's network, and the mean of their predictions.

    Args:
        predictors: The networks, with their scaling.
        objectives: The objective of each, or none for an encoder.
        align: The transform that comes before them.
    """

    def __init__(self, predictors: list[nn.Module], objectives: list[Objective], align: nn.Module) -> None:
        super().__init__()
        self.predictors, self.objectives, self.align = nn.ModuleList(predictors), objectives, align

    @property
    def output_names(self) -> list[str]:
        if not self.objectives:
            return ["embedding"]
        return ["logits", "probabilities"] if isinstance(self.objectives[0], Classify) else ["prediction"]

    def forward(self, epochs: torch.Tensor) -> tuple[torch.Tensor, ...]:
        aligned = self.align(epochs)
        outputs = [predictor(aligned) for predictor in self.predictors]
        if not self.objectives:
            return (outputs[0],)
        if not isinstance(self.objectives[0], Classify):
            pairs = zip(self.objectives, outputs, strict=True)
            return (torch.stack([objective.prediction(output).float() for objective, output in pairs]).mean(0),)
        logits = outputs[0]
        if len(outputs) > 1:
            logits = torch.stack(outputs).log_softmax(2).logsumexp(0) - math.log(len(outputs))
        return logits, logits.softmax(1)


class _Whitening(nn.Module):
    """`Whitening.apply` as matrix products, since ONNX has no cosine transform."""

    basis: torch.Tensor
    matrices: torch.Tensor

    def __init__(self, whitening: Whitening, n_times: int) -> None:
        super().__init__()
        self.bands = whitening.bands
        self.register_buffer("basis", torch.from_numpy(fft.dct(np.eye(n_times), norm="ortho")).float())
        self.register_buffer("matrices", torch.from_numpy(whitening.matrices))

    def forward(self, epochs: torch.Tensor) -> torch.Tensor:
        coefficients = epochs @ self.basis
        whitened = [self.matrices[number] @ coefficients[..., band] for number, band in enumerate(self.bands)]
        return torch.cat(whitened, 2) @ self.basis.T
