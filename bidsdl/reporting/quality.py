"""The report's table of recordings, which lists failures and outliers first."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bidsdl.core.formatting import format_drop_counts
from bidsdl.preprocess.metrics import Metric
from bidsdl.reporting.page import Cell, Table, number
from bidsdl.reporting.stored_steps import StoredStep
from bidsdl.store.reader import StoreReader

OUTLIER_Z_SCORE = 3.5

# The minimum standard deviations keep small differences between nearly equal recordings from counting as outliers.
_MIN_BAD_CHANNELS_SPREAD = 1.0
_MIN_LOG_AMPLITUDE_SPREAD = 0.1
_MAD_TO_STANDARD_DEVIATION = 1.4826

MetricsByRecording = Mapping[str, Mapping[str, float]]


def metric_columns(steps: Sequence[StoredStep], metrics: MetricsByRecording) -> dict[str, Metric]:
    """Return the metrics to show, by name: first those that the steps describe, then any others that were stored."""
    columns = {name: metric for stored in steps for name, metric in stored.step.reported_metrics.items()}
    for values in metrics.values():
        columns |= {name: Metric(name) for name in values if name not in columns}
    return columns


def recordings_table(store: StoreReader, columns: Mapping[str, Metric], metrics: MetricsByRecording) -> Table:
    """Return one row for each recording: failures first, then the others from the most to the least unusual."""
    splits = store.index.groupby("recording", sort=False)["split"].first()
    amplitudes = pd.Series(_rms_amplitudes(store), splits.index)
    z_scores = _z_scores(store, amplitudes, columns, metrics)
    ranked = []
    for outcome in store.manifest.recordings:
        scores = z_scores.loc[outcome.name] if outcome.name in z_scores.index else pd.Series([0.0])
        unusual = list(scores.index[scores > OUTLIER_Z_SCORE])
        row = [
            Cell(outcome.name),
            Cell(f"outlier: {', '.join(unusual)}" if unusual else outcome.status),
            Cell(splits.get(outcome.name, "")),
            number(outcome.epochs),
            number(len(outcome.bad_channels) if outcome.key else None),
            Cell(", ".join(outcome.bad_channels)),
            Cell(", ".join(outcome.filled_channels)),
            *(number(metrics[outcome.name].get(name), metric.format) for name, metric in columns.items()),
            number(amplitudes.get(outcome.name), ".1f"),
            Cell(outcome.reason or "; ".join([*outcome.notes, *format_drop_counts(outcome.dropped)])),
        ]
        if outcome.status == "failed":
            ranked.append((np.inf, row, "failed"))
        else:
            ranked.append((scores.max(), row, "outlier" if unusual else ""))
    ranked.sort(key=lambda entry: -entry[0])
    header = ["Recording", "Status", "Split", "Epochs", "Bad", "Bad channels", "Interpolated"]
    header += [*(metric.label for metric in columns.values()), "µV RMS", "Notes"]
    return Table(header, [row for _, row, _ in ranked], [kind for _, _, kind in ranked])


def _rms_amplitudes(store: StoreReader) -> np.ndarray:
    """Return each recording's RMS amplitude over its EEG channels, or over all channels if the store has no EEG."""
    is_eeg = [channel.type == "eeg" for channel in store.manifest.channels]
    variances = store.statistics()[2][:, is_eeg if any(is_eeg) else slice(None)]
    return np.sqrt(variances.mean(1))


def _z_scores(
    store: StoreReader, amplitudes: pd.Series, columns: Mapping[str, Metric], metrics: MetricsByRecording
) -> pd.DataFrame:
    """Return how unusual each recording (row) is in each measure (column). Only the amplitude can be too low."""
    outcomes = [outcome for outcome in store.manifest.recordings if outcome.epochs or outcome.dropped_by_label]
    bad_counts = pd.Series({outcome.name: len(outcome.bad_channels) for outcome in outcomes}, dtype=float)
    scores = [_robust_z_scores(bad_counts, _MIN_BAD_CHANNELS_SPREAD).clip(lower=0).rename("bad channels")]
    for name, metric in columns.items():
        if metric.outlier_spread:
            values = pd.Series({outcome.name: metrics[outcome.name].get(name) for outcome in outcomes}, dtype=float)
            scores.append(_robust_z_scores(values, metric.outlier_spread).clip(lower=0).rename(metric.label))
    scores.append(_robust_z_scores(np.log10(amplitudes + 1e-12), _MIN_LOG_AMPLITUDE_SPREAD).abs().rename("amplitude"))
    return pd.concat(scores, axis=1).fillna(0)


def _robust_z_scores(values: pd.Series, min_spread: float) -> pd.Series:
    """Return z-scores that use the median and the median absolute deviation."""
    values = values.dropna()
    deviations = values - values.median()
    return deviations / max(_MAD_TO_STANDARD_DEVIATION * deviations.abs().median(), min_spread)
