"""`evaluate`: scores a run's network and compares it with baselines."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from bidsdl.core.formatting import join_truncated, pluralize, suggest_choices
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, notify, warn
from bidsdl.inference.ensemble import FoldEnsemble, in_training_datasets, known_subjects, rows_in_split
from bidsdl.inference.scores import SubjectBootstrap, epoch_scores, make_metrics
from bidsdl.runs.api import Run, open_run_reader
from bidsdl.runs.exposure import find_overlap
from bidsdl.runs.folds import used_rows
from bidsdl.runs.objective import Classify, Localize, Objective, class_names
from bidsdl.runs.reader import RunReader
from bidsdl.store.manifest import SPLITS
from bidsdl.stream import filtering
from bidsdl.stream.sources.base import plain_column
from bidsdl.stream.sources.opening import StoredEpochs, Stores, member_stores, split_by_store, store_bounds

Predictions = dict[str, np.ndarray]
"""The predictions, [epoch, output], of each method: of the network under `_NETWORK`, and of each baseline."""

_NETWORK = "network"


def evaluate(
    run: str | Path | Run,
    store: Stores | None = None,
    *,
    split: str = "test",
    device: str | torch.device | None = None,
    storage_options: dict[str, Any] | None = None,
    trust_code: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """Score a trained run on one split of a store, with confidence intervals and baselines.

    Args:
        run: Path or URL of the run, or an open Run.
        store: Path or URL of the store to score, an open Store, or a list of them. Defaults to those that the run was
            trained on. Classes are matched to the run's by name.
        split: Which epochs to score: "test", "val", "train" or "all". For a cross-validated run, "test" scores every
            subject with the fold that held it out.
        device: Device to run the network on: "cpu", "cuda", "cuda:N" or "mps". Defaults to a CUDA GPU if there is one.
        storage_options: Options passed to the fsspec file systems of the run and the store.
        trust_code: Whether to import a `package.module:Class` model that is not part of an installed package.
        progress: Whether to show a progress bar.

    Returns:
        A JSON-serialisable dict. The scores over epochs are `accuracy`, `balanced_accuracy` and `auc` for classes;
        `mae` and `r2` for numbers; and `mean_error_mm`, `median_error_mm` and `p90_error_mm` for source positions.
        An undefined score is None. The dict also has:

        - `epochs`, `subjects`: How many were scored.
        - `intervals`: The 95 % confidence interval of each score, from resampling subjects.
        - `baselines`: The scores and intervals of each baseline, and the network's paired `difference` from it.
        - `per_subject`: All of the above after averaging the predictions for each subject and true value. Source
          positions have `ms_per_epoch` instead.
        - `by_subject`: The main score of the network and of the baselines for each subject.
        - `by_store`: The same for each store, if there are several.
        - `pretrained_subjects`: For a fine-tuned run, the scored subjects that it was pre-trained on.
        - `classes`, `confusion_matrix`: For classes, the counts of epochs as [true class, predicted class].

    Raises:
        BidsdlError: If the run or the store cannot be opened, the model does not accept the store's epochs, the split
            has no epochs, or the store has none of the run's classes.

    Examples:
        >>> result = bidsdl.evaluate("run", progress=False)
        >>> 0 <= result["accuracy"] <= 1
        True
        >>> list(result["baselines"])
        ['chance', 'band_power', 'tangent_space']
    """
    run_reader = open_run_reader(run, storage_options=storage_options, trust_code=trust_code, device=device)
    run_reader.require_head()
    store_reader = run_reader.open_store(store, storage_options)
    objective, settings = run_reader.objective, run_reader.metadata.settings
    if store is None and not run_reader.metadata.store.is_prefix_of(store_reader, settings):
        warn(f"{store_reader.url} has changed since the run was trained on it.")
    ensemble = _ensemble_for_split(run_reader, store_reader, split)
    _warn_about_training_subjects(ensemble)
    overlap = find_overlap(run_reader.metadata.pretrained_on, store_reader, ensemble.rows)
    overlap.tell()
    truth, subjects = _truth_and_subjects(ensemble)

    start = time.perf_counter()
    predictions = _predict_with_baselines(ensemble, truth, progress)
    seconds = {_NETWORK: time.perf_counter() - start}
    if isinstance(objective, Localize):
        from bidsdl.dipoles.music import scan

        method = "music" if objective.sources == 1 else "rap_music"
        start = time.perf_counter()
        firsts, parts = store_bounds(store_reader)[:-1], split_by_store(store_reader, ensemble.rows)
        members = zip(member_stores(store_reader), firsts, parts, strict=True)
        positions = [scan(member, rows - first, progress) for member, first, rows in members if len(rows)]
        predictions[method] = np.concatenate(positions)
        seconds[method] = time.perf_counter() - start

    result: dict[str, Any] = {
        "run": run_reader.url,
        "store": store_reader.url,
        "split": split,
        "model": settings.model,
        "target": settings.target,
        "task": objective.task,
        **_compare_methods(objective, predictions, truth, subjects),
    }
    if isinstance(objective, Localize):
        for method, elapsed in seconds.items():
            scores = result if method == _NETWORK else result["baselines"][method]
            scores["ms_per_epoch"] = 1000 * elapsed / len(truth)
    else:
        pooled = _pool_by_subject(objective, predictions, truth, subjects)
        result["per_subject"] = _compare_methods(objective, *pooled)
    if isinstance(objective, Classify):
        result["classes"] = list(objective.classes)
        result["confusion_matrix"] = _confusion_matrix(predictions[_NETWORK], truth)
    if run_reader.metadata.source:
        result["pretrained_subjects"] = overlap.certain
    result["by_subject"] = _scores_by("subject", objective, predictions, truth, subjects)
    if len(member_stores(store_reader)) > 1:
        urls = plain_column(store_reader, "store", ensemble.rows).to_numpy(object)
        result["by_store"] = _scores_by("store", objective, predictions, truth, urls)
    return result


def main_scores(run: RunReader, store: StoredEpochs, split: str) -> dict[str, Any]:
    """Return the summary of a split that `run.json` stores: the main score of the network and of each baseline."""
    ensemble = _ensemble_for_split(run, store, split)
    truth, subjects = _truth_and_subjects(ensemble)
    means = {
        method: float(epoch_scores(run.objective, prediction, truth).mean())
        for method, prediction in _predict_with_baselines(ensemble, truth, progress=False).items()
    }
    network_mean = means.pop(_NETWORK)
    overlap = find_overlap(run.metadata.pretrained_on, store, ensemble.rows)
    return {
        "epochs": len(truth),
        "subjects": len(set(subjects)),
        run.objective.metric: network_mean,
        "baselines": means,
        **({"pretrained_subjects": len(overlap.certain)} if run.metadata.source else {}),
    }


def _ensemble_for_split(run: RunReader, store: StoredEpochs, split: str) -> FoldEnsemble:
    """Choose the epochs to score, and the fold that predicts each."""
    if split not in (*SPLITS, "all"):
        raise BidsdlError(f'There is no split "{split}". {suggest_choices(str(split), (*SPLITS, "all"))}')
    rows = _rows_to_score(run, store, split)
    if not len(rows):
        raise BidsdlError(
            f"The run has no epochs to score in the {split} split of {store.url}. Choose another {option('split')}."
        )
    return FoldEnsemble.from_rows(run, store, _drop_unknown_classes(run, store, rows), split)


def _rows_to_score(run: RunReader, store: StoredEpochs, split: str) -> np.ndarray:
    """Return the rows of a split that have a target. On the training store, the run's filters and balancing apply."""
    metadata, settings = run.metadata, run.metadata.settings
    is_training_store = metadata.store.is_prefix_of(store, settings)
    if is_training_store:
        rows = used_rows(store, settings, len(store))
    else:
        rows = filtering.with_values(store, np.arange(len(store)), [settings.target])
    return np.intersect1d(rows, rows_in_split(run, store, split))


def _drop_unknown_classes(run: RunReader, store: StoredEpochs, rows: np.ndarray) -> np.ndarray:
    """Return the rows whose class the run has an output for, and warn about the others."""
    target = run.metadata.settings.target
    truth = run.objective.truth(store, target)[rows]
    unknown = np.isnan(truth.reshape(len(rows), -1)).any(1)
    if unknown.any():
        names = join_truncated(class_names(plain_column(store, target, rows[unknown])).unique())
        mismatch = f"The run's classes are {join_truncated(run.classes or ())}, but {store.url} has {names}"
        if unknown.all():
            raise BidsdlError(
                f"{mismatch}. Classes are matched by name, so convert the dataset with the run's class names, "
                f"as in {option('hed', 'NAME=QUERY')}."
            )
        warn(f"{mismatch} too. Leaving out those {pluralize(int(unknown.sum()), 'epoch')}.")
    return rows[~unknown]


def _truth_and_subjects(ensemble: FoldEnsemble) -> tuple[np.ndarray, np.ndarray]:
    """Return the true target and the subject of each epoch that is scored."""
    run, store, rows = ensemble.run, ensemble.store, ensemble.rows
    truth = run.objective.truth(store, run.metadata.settings.target)
    return truth[rows], plain_column(store, "subject", rows).to_numpy(str)


def _warn_about_training_subjects(ensemble: FoldEnsemble) -> None:
    """Warn if a network is about to be scored on a subject that it was trained on."""
    metadata = ensemble.run.metadata
    subjects = ensemble.store.column("subject").iloc[ensemble.rows]
    known = known_subjects(ensemble.run, ensemble.store, ensemble.rows)
    seen = np.any([mask & metadata.trained_on(fold, known) for fold, mask in enumerate(ensemble.assigned)], 0)
    is_same_dataset = in_training_datasets(ensemble.run, ensemble.store, ensemble.rows)
    if len(names := subjects[seen & is_same_dataset].unique()):
        warn(
            f"The run was trained on {pluralize(len(names), 'subject')} of those scored here "
            f"({join_truncated(names, 5)}), so these scores overstate its performance on new subjects."
        )
    if len(names := subjects[seen & ~is_same_dataset].unique()):
        listed = join_truncated(names, 5)
        notify(f"The run was trained on subjects with the same labels ({listed}), but from another dataset.")


def _predict_with_baselines(ensemble: FoldEnsemble, truth: np.ndarray, progress: bool) -> Predictions:
    objective = ensemble.run.objective
    predictions = {_NETWORK: ensemble.predict(progress)}
    if isinstance(objective, Classify):
        predictions["chance"] = _class_frequencies(truth, objective.n_outputs)
    else:
        predictions["centre" if isinstance(objective, Localize) else "chance"] = ensemble.predict_training_mean()
    return predictions | ensemble.predict_baselines()


def _class_frequencies(truth: np.ndarray, n_classes: int) -> np.ndarray:
    """Return the chance baseline, which predicts the class frequencies of the scored epochs for every epoch.

    No prediction that ignores the EEG does better. The majority class of the training data may be rare here.
    """
    frequencies = np.bincount(truth.astype(int), minlength=n_classes) / len(truth)
    return np.tile(frequencies, (len(truth), 1))


def _confusion_matrix(probabilities: np.ndarray, truth: np.ndarray) -> list[list[int]]:
    n_classes = probabilities.shape[1]
    matrix = np.zeros((n_classes, n_classes), int)
    np.add.at(matrix, (truth.astype(int), probabilities.argmax(1)), 1)
    return matrix.tolist()


def _compare_methods(
    objective: Objective, predictions: Predictions, truth: np.ndarray, subjects: np.ndarray
) -> dict[str, Any]:
    """Return the scores and intervals of the network, of each baseline, and of their paired differences."""
    bootstrap = SubjectBootstrap(subjects)
    samples = {}
    for method, prediction in predictions.items():
        metrics = make_metrics(objective, prediction, truth)
        samples[method] = {name: bootstrap.sample(metric) for name, metric in metrics.items()}

    network = samples.pop(_NETWORK)
    baselines = {}
    for method, baseline in samples.items():
        differences = {name: network[name] - baseline[name] for name in baseline}
        baselines[method] = bootstrap.summarize(baseline) | {"difference": bootstrap.summarize(differences)}
    return {
        "epochs": len(truth),
        "subjects": len(set(subjects)),
        **bootstrap.summarize(network),
        "baselines": baselines,
    }


def _pool_by_subject(
    objective: Objective, predictions: Predictions, truth: np.ndarray, subjects: np.ndarray
) -> tuple[Predictions, np.ndarray, np.ndarray]:
    """Average the predictions over epochs with the same subject and true value.

    Returns:
        The predictions, the true value and the subject of each such group.
    """
    means = {
        method: pd.DataFrame(prediction).groupby([subjects, truth]).mean() for method, prediction in predictions.items()
    }
    groups = means[_NETWORK].index
    group_subjects = groups.get_level_values(0).to_numpy()
    group_truth = groups.get_level_values(1).to_numpy()
    pooled = {method: mean.to_numpy() for method, mean in means.items()}
    if isinstance(objective, Classify):
        pooled["chance"] = _class_frequencies(group_truth, objective.n_outputs)
    return pooled, group_truth, group_subjects


def _scores_by(
    column: str, objective: Objective, predictions: Predictions, truth: np.ndarray, values: np.ndarray
) -> list[dict[str, Any]]:
    """Return the main scores for each distinct value of a column."""
    scores = pd.DataFrame(
        {method: epoch_scores(objective, prediction, truth) for method, prediction in predictions.items()}
    )
    return [
        {
            column: value,
            "epochs": len(own_scores),
            objective.metric: float(own_scores[_NETWORK].mean()),
            "baselines": own_scores.drop(columns=_NETWORK).mean().to_dict(),
        }
        for value, own_scores in scores.groupby(values)
    ]
