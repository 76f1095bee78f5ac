"""The supervised objectives: classification, regression and source localization."""

from abc import abstractmethod
from itertools import permutations
from typing import Annotated, ClassVar, Literal

import numpy as np
import pandas as pd
import torch
from pydantic import Field
from torch.nn import functional

from bidsdl.core.formatting import join_truncated, pluralize
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, warn
from bidsdl.runs.loss import Batch, BatchLoss
from bidsdl.runs.settings import Record, TrainingConfig
from bidsdl.store.index import factorize
from bidsdl.stream.sources.base import plain_column
from bidsdl.stream.sources.opening import StoredEpochs

_MAX_LIKELY_CODES = 12


class Supervised(Record):
    """An objective that compares the network's output with a target."""

    metric: ClassVar[str]

    @abstractmethod
    def truth(self, store: StoredEpochs, target: str) -> np.ndarray:
        """Return the target of every row of a store."""

    @abstractmethod
    def losses(self, output: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        """Return the loss of each epoch."""

    @abstractmethod
    def prediction(self, output: torch.Tensor) -> torch.Tensor:
        """Convert the network's output to class probabilities, or to the unit of the target."""

    @abstractmethod
    def scores(self, prediction: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        """Return the `metric` of each epoch."""

    def loss(self, model: torch.nn.Module, batch: Batch) -> BatchLoss:
        assert batch.y is not None, "A supervised objective needs targets."
        output = batch.apply(model).float().to(batch.y.device)
        with torch.autocast(output.device.type, enabled=False):
            score = self.scores(self.prediction(output.detach()), batch.y).sum().item()
            return BatchLoss(self.losses(output, batch.y).sum(), score)


class Classify(Supervised):
    """Classification with weighted cross-entropy. The network outputs one logit for each class."""

    task: Literal["classify"] = "classify"
    classes: tuple[str, ...] = Field(min_length=2)
    weights: tuple[float, ...]
    """The weight of each class in the loss."""
    smoothing: float = 0
    metric: ClassVar[str] = "accuracy"

    @property
    def n_outputs(self) -> int:
        return len(self.classes)

    def truth(self, store: StoredEpochs, target: str) -> np.ndarray:
        """Return each row's class index, matched by class name. It is NaN where the class is missing or unknown."""
        class_indices = {name: i for i, name in enumerate(self.classes)}
        codes, values = factorize(store.column(target))
        # A missing value has the code -1, which selects the last element.
        return np.array([*(class_indices.get(name, np.nan) for name in class_names(pd.Series(values))), np.nan])[codes]

    def losses(self, output: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        losses = functional.cross_entropy(output, y.long(), reduction="none", label_smoothing=self.smoothing)
        return losses * output.new_tensor(self.weights)[y.long()]

    def prediction(self, output: torch.Tensor) -> torch.Tensor:
        return output.softmax(1)

    def scores(self, prediction: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return (prediction.argmax(1) == y).to(prediction.dtype)


class Regress(Supervised):
    """Regression with squared error. The network outputs the target as a z-score of the training targets."""

    task: Literal["regress"] = "regress"
    mean: float
    deviation: float = Field(gt=0)
    metric: ClassVar[str] = "mae"
    n_outputs: ClassVar[int] = 1

    def truth(self, store: StoredEpochs, target: str) -> np.ndarray:
        return _numeric_targets(store, target)[:, 0]

    def losses(self, output: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return (output[:, 0] - (y - self.mean) / self.deviation).square()

    def prediction(self, output: torch.Tensor) -> torch.Tensor:
        return output[:, :1].double() * self.deviation + self.mean

    def scores(self, prediction: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return (prediction[:, 0] - y).abs()


class Localize(Supervised):
    """Source localization, with the distance to the true positions as the loss.

    The network outputs x, y and z of each source relative to `centre`, in units of `spread` mm. It may list the sources
    in any order.
    """

    task: Literal["localize"] = "localize"
    sources: int = Field(ge=1, le=2)
    centre: tuple[float, float, float]
    spread: float = Field(gt=0)
    metric: ClassVar[str] = "mean_error_mm"

    @property
    def n_outputs(self) -> int:
        return 3 * self.sources

    def truth(self, store: StoredEpochs, target: str) -> np.ndarray:
        if len(store.manifest.position_columns) != self.n_outputs:
            raise BidsdlError(
                f"The run predicts {pluralize(self.sources, 'source')} per epoch, but {store.url} has "
                f"{len(store.manifest.position_columns) // 3}. Simulate a store with {option('sources', self.sources)}."
            )
        return _numeric_targets(store, target)

    def losses(self, output: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return self.scores(self.prediction(output), y) / self.spread

    def prediction(self, output: torch.Tensor) -> torch.Tensor:
        return output * self.spread + output.new_tensor(self.centre * self.sources)

    def scores(self, prediction: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        """Return each epoch's mean distance in mm, for the best matching of predicted to true sources."""
        predicted = prediction.unflatten(1, (self.sources, 3))
        actual = y.unflatten(1, (self.sources, 3))
        orders = permutations(range(self.sources))
        distances = [(predicted[:, list(order)] - actual).norm(dim=2).mean(1) for order in orders]
        return torch.stack(distances).amin(0)


Objective = Annotated[Classify | Regress | Localize, Field(discriminator="task")]


def class_names(values: pd.Series) -> pd.Series:
    """Convert the values of a column to class names. The numbers `1` and `1.0` get the same name."""
    if values.dtype.kind not in "iuf":
        return values
    return values.map(lambda value: f"{value:.15g}", na_action="ignore")


def _numeric_targets(store: StoredEpochs, target: str) -> np.ndarray:
    """Return the target of every row, with shape [row, target column]."""
    try:
        return np.stack([store.column(name).astype(float) for name in store.target_columns(target)], axis=1)
    except ValueError:
        raise BidsdlError(
            f"The {target} of {store.url} holds classes, not numbers. Train with {option('task', 'classify')}, "
            "or on another column."
        ) from None


def warn_if_codes_are_regressed(store: StoredEpochs, settings: TrainingConfig, rows: np.ndarray) -> None:
    """Warn if a target is about to be regressed only by default, although its few whole numbers may be classes."""
    target = settings.target
    if settings.task or target == "age" or store.target_columns(target) != [target] or store.classes_of(target):
        return
    numbers = np.unique(_numeric_targets(store, target)[rows])
    if 1 < len(numbers) <= _MAX_LIKELY_CODES and (numbers % 1 == 0).all():
        warn(
            f"{target} is regressed, but its only values are {join_truncated(class_names(pd.Series(numbers)))}. If "
            f"they are codes, use {option('task', 'classify')}. If not, {option('task', 'regress')} silences this."
        )


def make_objective(
    store: StoredEpochs, settings: TrainingConfig, used_rows: np.ndarray, train_rows: np.ndarray
) -> Objective:
    """Choose the objective that fits the target.

    Class weights and target scaling come from `train_rows` only. The list of classes comes from `used_rows`, so that it
    is the same in every fold.
    """
    target = settings.target
    columns = store.target_columns(target)
    if columns != [target]:
        if settings.task == "classify":
            raise BidsdlError(
                f"{option('task', 'classify')} needs classes, but {target} is in mm. Leave out {option('task')}."
            )
        positions = _numeric_targets(store, target)[train_rows].reshape(-1, 3)
        return Localize(sources=len(columns) // 3, centre=positions.mean(0), spread=positions.std(0).mean() or 1)
    train_values = store.column(target).iloc[train_rows]
    if train_values.nunique() < 2:
        raise BidsdlError(
            f'Every training epoch has the {target} "{train_values.iloc[0]}", so there is nothing to learn. Choose '
            f"another {option('target')}, add subjects, or convert with one {option('hed')} query for each class."
        )
    if settings.task == "regress" or (settings.task is None and store.classes_of(target) is None):
        numbers = _numeric_targets(store, target)[train_rows]
        return Regress(mean=numbers.mean(), deviation=numbers.std())
    return _make_classify(store, settings, used_rows, train_rows)


def _make_classify(
    store: StoredEpochs, settings: TrainingConfig, used_rows: np.ndarray, train_rows: np.ndarray
) -> Classify:
    target = settings.target
    values = store.column(target)
    all_classes = store.classes_of(target) or class_names(values.dropna().drop_duplicates().sort_values())
    used_classes = set(class_names(values.iloc[used_rows].drop_duplicates()))
    classes = [name for name in all_classes if name in used_classes]
    counts = class_names(plain_column(store, target, train_rows)).value_counts().reindex(classes, fill_value=0)
    in_training = counts > 0
    if absent := counts.index[~in_training].tolist():
        warn(f"No training epoch has the {target} {join_truncated(absent)}, so the network cannot learn to predict it.")
    inverse_frequencies = (counts.sum() / in_training.sum() / counts).where(in_training, 0)
    weights = inverse_frequencies if settings.class_weights else in_training
    return Classify(classes=counts.index.tolist(), weights=weights.tolist(), smoothing=settings.recipe.label_smoothing)
