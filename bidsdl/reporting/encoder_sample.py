"""Embeds and probes a bounded sample of a store, so that the report of an encoder takes no longer on a large one."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from bidsdl.inference.ensemble import apply_in_batches
from bidsdl.inference.probes import BAND_POWER, probe_identity, probe_labels
from bidsdl.models.head import build_encoder
from bidsdl.runs.baselines.band_power import log_band_power
from bidsdl.runs.folds import group_of
from bidsdl.runs.predictor import Predictor
from bidsdl.runs.reader import RunReader
from bidsdl.stream.rng import StableRNG
from bidsdl.stream.sources.base import plain_column
from bidsdl.stream.sources.opening import StoredEpochs, uniform_parts

MAX_SUBJECTS = 40
MAX_EPOCHS = 1200
ENCODER = "encoder"
UNTRAINED = "untrained_encoder"
_MAX_CLASSES = 10
_PARTS = ("session", "task", "label", "recording")
"""The columns that may divide a subject's epochs for the identity probe, from the hardest test to the easiest."""


def sample_rows(store: StoredEpochs, rows: np.ndarray) -> np.ndarray:
    """Choose some of the ascending rows of one store: evenly from each subject, and held-out subjects first."""
    index = pd.DataFrame({name: store.column(name).iloc[rows] for name in ("subject", "split")})
    is_trained = (index["split"] == "train").groupby(index["subject"], observed=True).any()
    shuffled = is_trained.iloc[StableRNG(0, len(is_trained)).permutation(len(is_trained))]
    chosen = shuffled.sort_values(kind="stable").index[:MAX_SUBJECTS]
    picks = []
    for subject in chosen:
        own = rows[(index["subject"] == subject).to_numpy()]
        # Evenly spaced rows could fall in step with alternating labels.
        picks.append(own[StableRNG(1, len(own)).permutation(len(own))[: MAX_EPOCHS // len(chosen)]])
    return np.sort(np.concatenate(picks))


@dataclass(frozen=True)
class EncoderSample:
    """Some epochs of one store, with their embeddings and the features that those are compared with."""

    name: str
    index: pd.DataFrame
    """The epochs' `subject`, `group`, `split`, and those of the `_PARTS` that the store has."""
    features: dict[str, np.ndarray]

    @classmethod
    def from_rows(cls, run: RunReader, store: StoredEpochs, name: str, rows: np.ndarray) -> Self:
        """Sample ascending rows, which all belong to one of the stores of `store`."""
        rows, settings = sample_rows(store, rows), run.metadata.settings
        ((source, own_rows, _),) = uniform_parts(store, rows)
        inputs = run.inputs_for(source)
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(settings.seed)
            untrained = build_encoder(settings.model, inputs, settings.model_options)
        models = {
            ENCODER: run.model(0, inputs),
            UNTRAINED: Predictor(untrained, run.metadata.results[0].scaling).eval(),
        }
        features = {
            method: apply_in_batches(model.to(run.device), source, own_rows, Predictor.forward)
            for method, model in models.items()
        }
        columns = [column for column in ("subject", "split", *_PARTS) if column in store.columns]
        index = pd.DataFrame({column: plain_column(store, column, rows) for column in columns}).reset_index(drop=True)
        index["group"] = group_of(store, index["subject"])
        return cls(name, index, features | {BAND_POWER: log_band_power(source, own_rows)})

    def probes(self) -> dict[str, dict[str, Any]]:
        """Return the result of each probe that the epochs allow, by the probe's title."""
        labels = self.index["label"]
        is_common = labels.isin(labels.value_counts().index[:_MAX_CLASSES]).to_numpy()
        features = {method: values[is_common] for method, values in self.features.items()}
        groups = self.index["group"].to_numpy(str)[is_common]
        part, parts = self._parts()
        results = {
            "label": probe_labels(features, labels[is_common].to_numpy(str), groups),
            f"subject, in another {part}": probe_identity(self.features, self.index["subject"].to_numpy(str), parts),
        }
        return {title: result for title, result in results.items() if result}

    def _parts(self) -> tuple[str, np.ndarray]:
        """Return the name and the values of a column that divides the epochs of most subjects, or else their halves."""
        by_subject = self.index.groupby("subject")
        for column in _PARTS:
            if column in self.index and (by_subject[column].nunique() > 1).mean() > 0.5:
                return column, self.index[column].to_numpy(str)
        return "half of the recording", (2 * by_subject.cumcount() // by_subject["split"].transform("size")).to_numpy()
