"""What is learnt: classes, a number, or the positions of sources."""

from itertools import permutations
from typing import Annotated, ClassVar, Literal

import numpy as np
import pandas as pd
import torch
from pydantic import Field
from torch.nn import functional

from bidsdl.core.formatting import join_truncated
from bidsdl.errors import BidsdlError, warn
from bidsdl.runs.settings import Record, TrainingConfig
from bidsdl.store.reader import StoreReader


class Classify(Record):
    task: Literal["classify"] = "classify"
    classes: tuple[str, ...] = Field(min_length=2)
    weights: tuple[float, ...]
    """Of each class in the loss."""
    smoothing: float = 0
    metric: ClassVar[str] = "accuracy"

    @property
    def n_outputs(self) -> int:
        return len(self.classes)

    def truth(self, store: StoreReader, target: str) -> np.ndarray:
        """Return each row's class number, matched by name, or NaN."""
        numbers = {name: number for number, name in enumerate(self.classes)}
        return class_names(store.index[target]).map(numbers).to_numpy(float, na_value=np.nan)

    def losses(self, output: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        losses = functional.cross_entropy(output, y.long(), reduction="none", label_smoothing=self.smoothing)
        return losses * output.new_tensor(self.weights)[y.long()]

    def prediction(self, output: torch.Tensor) -> torch.Tensor:
        return output.softmax(1)

    def scores(self, prediction: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return (prediction.argmax(1) == y).to(prediction.dtype)


class Regress(Record):
    """The network's output is in standard units of the training epochs."""

    task: Literal["regress"] = "regress"
    mean: float
    deviation: float = Field(gt=0)
    metric: ClassVar[str] = "mae"
    n_outputs: ClassVar[int] = 1

    def truth(self, store: StoreReader, target: str) -> np.ndarray:
        return _numbers(store, target)[:, 0]

    def losses(self, output: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return (output[:, 0] - (y - self.mean) / self.deviation).square()

    def prediction(self, output: torch.Tensor) -> torch.Tensor:
        return output[:, :1].double() * self.deviation + self.mean

    def scores(self, prediction: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return (prediction[:, 0] - y).abs()


class Localize(Record):
    """The network gives each source's x, y and z from the `centre`, in units of `spread` mm, in any order."""

    task: Literal["localize"] = "localize"
    sources: int = Field(ge=1, le=2)
    centre: tuple[float, float, float]
    spread: float = Field(gt=0)
    metric: ClassVar[str] = "mean_error_mm"

    @property
    def n_outputs(self) -> int:
        return 3 * self.sources

    def truth(self, store: StoreReader, target: str) -> np.ndarray:
        if len(store.manifest.position_columns) != self.n_outputs:
            raise BidsdlError(
                f"The run names {self.sources} of the sources in an epoch, and {store.url} holds "
                f"{len(store.manifest.position_columns) // 3}. Simulate a store with --sources {self.sources}."
            )
        return _numbers(store, target)

    def losses(self, output: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return self.scores(self.prediction(output), y) / self.spread

    def prediction(self, output: torch.Tensor) -> torch.Tensor:
        return output * self.spread + output.new_tensor(self.centre * self.sources)

    def scores(self, prediction: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        """Return each epoch's mean distance, in the pairing of named and true sources that makes it least."""
        named, true = (each.unflatten(1, (self.sources, 3)) for each in (prediction, y))
        pairings = [(named[:, list(order)] - true).norm(dim=2).mean(1) for order in permutations(range(self.sources))]
        return torch.stack(pairings).amin(0)


Objective = Annotated[Classify | Regress | Localize, Field(discriminator="task")]


def class_names(values: pd.Series) -> pd.Series:
    """Return values as the names of classes. Those of numbers are the same for `1` and `1.0`."""
    if values.dtype.kind not in "iuf":
        return values
    return values.map(lambda value: f"{value:.15g}", na_action="ignore")


def _numbers(store: StoreReader, target: str) -> np.ndarray:
    try:
        return store.index[store.target_columns(target)].astype(float).to_numpy()
    except ValueError:
        raise BidsdlError(
            f"The {target} of {store.url} holds classes, not numbers. Train with --task classify, or on another column."
        ) from None


def make_objective(store: StoreReader, settings: TrainingConfig, used: np.ndarray, training: np.ndarray) -> Objective:
    """Return what to learn from the `training` rows. The classes are those of all the rows that are `used`."""
    target, columns = settings.target, store.target_columns(settings.target)
    if columns != [target]:
        if settings.task == "classify":
            raise BidsdlError(f"--task classify needs classes, and {target} is in mm. Leave --task out.")
        points = _numbers(store, target)[training].reshape(-1, 3)
        return Localize(sources=len(columns) // 3, centre=points.mean(0), spread=points.std(0).mean() or 1)
    values = store.index[target]
    if values.iloc[training].nunique() < 2:
        raise BidsdlError(
            f'Every training epoch has the {target} "{values.iloc[training[0]]}", so there is nothing to learn. '
            "Choose another --target, add subjects, or convert with one --hed for each class."
        )
    if settings.task == "regress" or (settings.task is None and store.classes_of(target) is None):
        numbers = _numbers(store, target)[training]
        return Regress(mean=numbers.mean(), deviation=numbers.std())
    names = class_names(values)
    present = set(names.iloc[used])
    ordered = store.classes_of(target) or class_names(values.dropna().drop_duplicates().sort_values())
    counts = names.iloc[training].value_counts().reindex([name for name in ordered if name in present], fill_value=0)
    if absent := counts.index[counts == 0].tolist():
        warn(f"No training epoch has the {target} {join_truncated(absent)}, so the network cannot learn to name that.")
    even = (counts.sum() / (counts > 0).sum() / counts).where(counts > 0, 0)
    weights = even if settings.class_weights else counts > 0
    return Classify(classes=counts.index.tolist(), weights=weights.tolist(), smoothing=settings.recipe.label_smoothing)
