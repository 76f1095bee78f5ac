"""`evaluate`: a run's scores, beside those that need no network."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bidsdl.core.formatting import join_truncated, pluralize, suggest_choices
from bidsdl.errors import BidsdlError, notify, warn
from bidsdl.inference.ensemble import Inference, is_same_dataset
from bidsdl.inference.scores import Resampling, epoch_scores, metrics_of
from bidsdl.runs.api import Run, open_run_reader
from bidsdl.runs.folds import used_rows
from bidsdl.runs.objective import Classify, Localize, Objective, class_names
from bidsdl.runs.reader import RunReader
from bidsdl.store.api import Store
from bidsdl.store.manifest import SPLITS
from bidsdl.store.reader import StoreReader
from bidsdl.stream import filtering

NETWORK = "network"


def evaluate(
    run: str | Path | Run,
    store: str | Path | Store | None = None,
    *,
    split: str = "test",
    storage_options: dict[str, Any] | None = None,
    trust_code: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """Score a run, in values that JSON can hold. The manual's page on training lists them.

    Args:
        run: A path, an fsspec URL, or an open run.
        store: By default the one that the run was trained on.
        split: `test`, `val`, `train` or `all`. After `--cv`, `test` is every subject, by the fold that left it out.
        storage_options: For whichever of them are URLs.
        trust_code: As for `open_run`.
        progress: Show a progress bar on stderr.
    """
    reader = open_run_reader(run, storage_options=storage_options, trust_code=trust_code)
    opened = reader.open_store(store, storage_options)
    if store is None and not reader.metadata.store.is_prefix_of(opened, reader.metadata.settings):
        warn(f"{opened.url} has changed since the run was trained on it.")
    inference = inference_on(reader, opened, split)
    _warn_of_known_subjects(inference)
    objective, settings = reader.objective, reader.metadata.settings
    truth, subjects = _truth_and_subjects(inference)
    began = time.perf_counter()
    predictions = _predictions(inference, truth, progress)
    seconds = {NETWORK: time.perf_counter() - began}
    if isinstance(objective, Localize):
        from bidsdl.dipoles.music import scan

        began, name = time.perf_counter(), "music" if objective.sources == 1 else "rap_music"
        predictions[name] = scan(opened, inference.rows, progress)
        seconds[name] = time.perf_counter() - began

    result: dict[str, Any] = {"run": reader.url, "store": opened.url, "split": split, "model": settings.model}
    result |= {"target": settings.target, "task": objective.task} | _compared(objective, predictions, truth, subjects)
    if isinstance(objective, Localize):
        for name, spent in seconds.items():
            (result if name == NETWORK else result["baselines"][name])["ms_per_epoch"] = 1000 * spent / len(truth)
    else:
        result["per_subject"] = _compared(objective, *_pooled(objective, predictions, truth, subjects))
    if isinstance(objective, Classify):
        matrix = np.zeros((objective.n_outputs,) * 2, int)
        np.add.at(matrix, (truth.astype(int), predictions[NETWORK].argmax(1)), 1)
        result |= {"classes": list(objective.classes), "confusion_matrix": matrix.tolist()}
    return result | {"by_subject": _by_subject(objective, predictions, truth, subjects)}


def main_scores(run: RunReader, store: StoreReader, split: str) -> dict[str, Any]:
    """Return the little that a run keeps of an evaluation."""
    inference, objective = inference_on(run, store, split), run.objective
    truth, subjects = _truth_and_subjects(inference)
    predictions = _predictions(inference, truth, progress=False)
    means = {name: float(epoch_scores(objective, own, truth).mean()) for name, own in predictions.items()}
    counts = {"epochs": len(truth), "subjects": len(set(subjects))}
    return counts | {objective.metric: means.pop(NETWORK), "baselines": means}


def inference_on(run: RunReader, store: StoreReader, split: str) -> Inference:
    """Choose the epochs to score. On the run's own store, its `--where` and `--balance` hold."""
    if split not in (*SPLITS, "all"):
        raise BidsdlError(f'There is no split "{split}". {suggest_choices(str(split), (*SPLITS, "all"))}')
    description, settings = run.metadata, run.metadata.settings
    is_own = description.store.is_prefix_of(store, settings)
    if is_own:
        rows = used_rows(store, settings, len(store))
    else:
        rows = filtering.with_values(store, np.arange(len(store)), [settings.target])
    if description.folds and is_own:
        validated = {subject for fold in description.folds for subject in fold.val}
        wanted = store.index["subject"].isin(validated).to_numpy(bool) | (split != "val")
    else:
        wanted = filtering.in_split(store, split)
    rows = rows[wanted[rows]]
    if not len(rows):
        raise BidsdlError(f"The run has no epochs to score in the {split} split of {store.url}. Give another --split.")
    truth = run.objective.truth(store, settings.target)[rows]
    if (unknown := np.isnan(truth.reshape(len(rows), -1)).any(1)).any():
        names = join_truncated(class_names(store.index[settings.target].iloc[rows[unknown]]).unique())
        message = f"The run's classes are {join_truncated(run.classes or ())}, and {store.url} has {names}"
        if unknown.all():
            raise BidsdlError(f"{message}. Classes are matched by name: convert with those, as in --hed NAME=QUERY.")
        warn(f"{message} too. Leaving out those {pluralize(int(unknown.sum()), 'epoch')}.")
    return Inference.from_rows(run, store, rows[~unknown], split)


def _truth_and_subjects(inference: Inference) -> tuple[np.ndarray, np.ndarray]:
    run, store, rows = inference.run, inference.store, inference.rows
    truth = run.objective.truth(store, run.metadata.settings.target)
    return truth[rows], store.index["subject"].to_numpy(str)[rows]


def _warn_of_known_subjects(inference: Inference) -> None:
    subjects, description = inference.store.index["subject"].iloc[inference.rows], inference.run.metadata
    known = np.any([own & description.trained_on(n, subjects) for n, own in enumerate(inference.asked)], 0)
    if not known.any():
        return
    names = subjects[known].unique()
    if is_same_dataset(inference.run, inference.store):
        warn(
            f"The run was trained on {pluralize(len(names), 'subject')} of those scored here ({join_truncated(names, 5)}), so "
            "these scores overstate how it does on new people."
        )
    else:
        notify(
            f"The run was trained on subjects of the same names ({join_truncated(names, 5)}), but in another dataset."
        )


def _predictions(inference: Inference, truth: np.ndarray, progress: bool) -> dict[str, np.ndarray]:
    objective = inference.run.objective
    predictions = {NETWORK: inference.predictions(progress)}
    if isinstance(objective, Classify):
        predictions["chance"] = _commonest(truth, objective.n_outputs)
    else:
        predictions["centre" if isinstance(objective, Localize) else "chance"] = inference.of_guessing()
    linear = inference.of_baseline()
    return predictions if linear is None else predictions | {"band_power": linear}


def _commonest(truth: np.ndarray, classes: int) -> np.ndarray:
    """The best that can be done without the EEG. The training epochs' commonest class may be a rare one here."""
    return np.tile(np.bincount(truth.astype(int), minlength=classes) / len(truth), (len(truth), 1))


def _compared(
    objective: Objective, predictions: dict[str, np.ndarray], truth: np.ndarray, subjects: np.ndarray
) -> dict[str, Any]:
    resampling = Resampling(subjects)
    measured = {
        method: {name: resampling.measure(metric) for name, metric in metrics_of(objective, own, truth).items()}
        for method, own in predictions.items()
    }
    network = measured.pop(NETWORK)
    baselines = {
        method: resampling.summary(own)
        | {"difference": resampling.summary({name: network[name] - values for name, values in own.items()})}
        for method, own in measured.items()
    }
    counts = {"epochs": len(truth), "subjects": len(set(subjects))}
    return counts | resampling.summary(network) | {"baselines": baselines}


def _pooled(
    objective: Objective, predictions: dict[str, np.ndarray], truth: np.ndarray, subjects: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """Average the predictions for the epochs of one subject that have one true value."""
    means = {method: pd.DataFrame(own).groupby([subjects, truth]).mean() for method, own in predictions.items()}
    subjects, truth = (means[NETWORK].index.get_level_values(level).to_numpy() for level in (0, 1))
    pooled = {method: own.to_numpy() for method, own in means.items()}
    if isinstance(objective, Classify):
        pooled["chance"] = _commonest(truth, objective.n_outputs)
    return pooled, truth, subjects


def _by_subject(
    objective: Objective, predictions: dict[str, np.ndarray], truth: np.ndarray, subjects: np.ndarray
) -> list[dict[str, Any]]:
    scores = pd.DataFrame({method: epoch_scores(objective, own, truth) for method, own in predictions.items()})
    return [
        {"subject": subject, "epochs": len(own), objective.metric: float(own[NETWORK].mean())}
        | {"baselines": own.drop(columns=NETWORK).mean().to_dict()}
        for subject, own in scores.groupby(subjects)
    ]
