"""Summarizes for the report what was cleaned and dropped, by recording and by class."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bidsdl.preprocess.metrics import Metric
from bidsdl.reporting.page import Cell, Table, number
from bidsdl.store.manifest import class_name
from bidsdl.store.quality import Excerpt, Quality
from bidsdl.store.reader import StoreReader

RECORDING_METRICS = {
    "cleaned": Metric("Cleaned", format=".1%", outlier_spread=0.1),
    "dropped": Metric("Dropped", format=".1%", outlier_spread=0.05),
}
"""The columns of `CleaningSummary.by_recording`."""

_MIN_DIFFERENCE = 0.1
"""Classes differ much if their mean cleaned fractions, or their shares of dropped epochs, are this far apart."""
_MIN_STANDARD_ERRORS = 3
_MIN_EPOCHS, _MIN_SUBJECTS = 10, 3
_MAX_SUBJECT_CLASSES = 8
_MAX_COMPARED_CLASSES = 200
_MAX_NOTICES = 6
_WORDING = {
    "cleaned": "Cleaning changed {high:.0%} of the signal where {column} is “{most}”, but {low:.0%} where it is "
    "“{least}”. A network can learn that difference in place of the EEG.",
    "dropped": "{high:.0%} of the epochs were dropped where {column} is “{most}”, but {low:.0%} where it is "
    "“{least}”. The epochs that are left may differ for that reason alone, and a network can learn that.",
}


@dataclass(frozen=True)
class RecordingQuality:
    """A recording's `Quality`, with compact arrays in place of its lists."""

    values: np.ndarray
    """[epoch, 2]: the peak amplitude and the cleaned fraction."""
    removed: np.ndarray
    excerpt: Excerpt | None

    @classmethod
    def from_stored(cls, quality: Quality, n_epochs: int, n_channels: int) -> "RecordingQuality":
        """Raise a ValueError if the stored values do not fit the recording."""
        values = np.column_stack([quality.peak_amplitudes, quality.cleaned_fractions]).reshape(n_epochs, 2)
        return cls(values, np.reshape(quality.removed or [0.0] * n_channels, n_channels), quality.excerpt)


class CleaningSummary:
    """What was cleaned and dropped in a store, given the quality of all its recordings in the order of its index."""

    def __init__(self, store: StoreReader, recordings: Mapping[str, RecordingQuality]) -> None:
        self._store, self._recordings = store, recordings
        peaks, fractions = np.concatenate([each.values for each in recordings.values()]).T
        kept = store.index[["recording", "label"]].assign(peak=peaks, cleaned=fractions, dropped=0.0)
        lost = [
            (outcome.name, label, count)
            for outcome in store.manifest.recordings
            for label, count in outcome.dropped_by_label.items()
        ]
        counts = pd.DataFrame(lost, columns=["recording", "label", "count"])
        # A row stands for one kept epoch, or for the epochs of one label that were dropped from one recording.
        parts = [kept.assign(count=1), counts.assign(dropped=1.0)]
        self._epochs = pd.concat([part for part in parts if len(part)], ignore_index=True)
        self.by_recording = _means(self._epochs, "recording")
        """The mean cleaned fraction and the share of dropped epochs of each recording."""

    def removed_by_channel(self) -> np.ndarray:
        """Return the RMS that cleaning removed, as [recording, channel] in µV."""
        return np.array([each.removed for each in self._recordings.values()])

    def excerpts(self) -> dict[str, Excerpt]:
        """Return an excerpt of the most, the median and the least cleaned of the recordings that were cleaned."""
        found = {name: each.excerpt for name, each in self._recordings.items() if each.excerpt}
        ranked = sorted(found, key=lambda name: -self.by_recording["cleaned"].get(name, 0))
        chosen = (ranked[0], ranked[len(ranked) // 2], ranked[-1]) if ranked else ()
        return {name: found[name] for name in chosen}

    def labels_table(self, max_rows: int) -> Table:
        """Return one row for each label, including those of which every epoch was dropped."""
        means, peaks = _means(self._epochs, "label"), self._epochs.groupby("label")["peak"].median()
        labels = [label for label in dict.fromkeys((*self._store.classes, *means.index)) if label in means.index]
        rows = [
            [Cell(label), *(number(value, ".1%") for value in means.loc[label]), number(peaks[label], ".1f")]
            for label in labels[:max_rows]
        ]
        return Table(("Label", "Cleaned", "Dropped", "Median peak (µV)"), rows)

    def notices(self) -> list[str]:
        """Warn where cleaning or dropping differs much between labels, or between classes of subjects such as sex."""
        notices = []
        for measure in RECORDING_METRICS:
            epochs = self._epochs.dropna(subset=measure)
            notices.append(_compare(measure, "the label", epochs, _MIN_EPOCHS))
        for column, subjects in self._subjects_by_class():
            notices += [
                _compare(name, column, subjects.dropna(subset=name), _MIN_SUBJECTS) for name in RECORDING_METRICS
            ]
        return [notice for notice in notices if notice][:_MAX_NOTICES]

    def _subjects_by_class(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Yield each column that divides the subjects into a few classes, and one row for each subject."""
        index = self._store.index
        subject_of = index.groupby("recording")["subject"].first()
        means = _means(self._epochs.assign(subject=self._epochs["recording"].map(subject_of)), "subject")
        for column, classes in self._store.manifest.classes.items():
            if column in ("label", "split", "subject") or column not in index or len(classes) > _MAX_SUBJECT_CLASSES:
                continue
            values = index.groupby("subject")[column]
            if values.nunique().max() == 1:
                labels = values.first().dropna().map(class_name)
                yield column, means.assign(label=labels, count=1).dropna(subset="label")


def _means(epochs: pd.DataFrame, by: str) -> pd.DataFrame:
    """Return each group's mean cleaned fraction over its kept epochs, and its share of dropped epochs."""
    groups = epochs.assign(lost=epochs["count"] * epochs["dropped"]).groupby(by)
    return pd.DataFrame({"cleaned": groups["cleaned"].mean(), "dropped": groups["lost"].sum() / groups["count"].sum()})


def _compare(measure: str, column: str, rows: pd.DataFrame, min_count: int) -> str | None:
    """Describe the two classes in `rows["label"]` that differ most, if they differ much and by more than chance."""
    counts, values = rows["count"], rows[measure]
    terms = {"label": rows["label"], "n": counts, "first": counts * values, "second": counts * values**2}
    sums = pd.DataFrame(terms).groupby("label").sum()
    sums = sums[sums["n"] >= min_count].nlargest(_MAX_COMPARED_CLASSES, "n")
    if len(sums) < 2:
        return None
    n = sums["n"].to_numpy(float)
    means = sums["first"].to_numpy(float) / n
    squared_errors = np.maximum(sums["second"].to_numpy(float) / n - means**2, 0) / (n - 1)
    differences = means[:, None] - means
    chance = _MIN_STANDARD_ERRORS * np.sqrt(squared_errors[:, None] + squared_errors)
    differences[differences < np.maximum(chance, _MIN_DIFFERENCE)] = 0
    if not differences.any():
        return None
    most, least = divmod(int(differences.argmax()), len(means))
    return _WORDING[measure].format(
        column=column, most=sums.index[most], least=sums.index[least], high=means[most], low=means[least]
    )
