"""The table of a store's recordings, with those that need a look first."""

import numpy as np
import pandas as pd

from bidsdl.core.formatting import format_drop_counts
from bidsdl.reporting.page import Cell, Table, number
from bidsdl.store.reader import StoreReader

OUTLIER_DISTANCE = 3.5
_MIN_SPREAD = {"bad channels": 1.0, "ASR": 0.05, "amplitude": 0.1}
"""So that a small difference is no outlier among recordings that are all but equal. Amplitudes are logarithms."""
_HEADER = (
    "Recording",
    "Status",
    "Split",
    "Epochs",
    "Bad",
    "Bad channels",
    "Filled in",
    "ASR changed",
    "µV RMS",
    "Notes",
)


def recordings_table(store: StoreReader) -> Table:
    outcomes = store.manifest.recordings
    splits = store.index.groupby("recording", sort=False)["split"].first()
    eeg = [channel.type == "eeg" for channel in store.manifest.channels]
    variances = store.statistics()[2][:, eeg if any(eeg) else slice(None)]
    amplitudes = pd.Series(np.sqrt(variances.mean(1)), splits.index)
    measures = {
        "bad channels": pd.Series(
            {outcome.name: len(outcome.bad_channels) for outcome in outcomes if outcome.epochs}, dtype=float
        ),
        "ASR": pd.Series({outcome.name: outcome.asr_changed for outcome in outcomes if outcome.epochs}, dtype=float),
        "amplitude": np.log10(amplitudes + 1e-12),
    }
    distances = pd.DataFrame({name: _distances(name, values) for name, values in measures.items()}).fillna(0)
    ranked = []
    for outcome in outcomes:
        own = distances.loc[outcome.name] if outcome.name in distances.index else pd.Series([0.0])
        odd = list(own.index[own > OUTLIER_DISTANCE])
        kind = "failed" if outcome.status == "failed" else "outlier" if odd else ""
        row = [
            Cell(outcome.name),
            Cell(f"outlier: {', '.join(odd)}" if odd else outcome.status),
            Cell(splits.get(outcome.name, "")),
            number(outcome.epochs),
            number(len(outcome.bad_channels) if outcome.key else None),
            Cell(", ".join(outcome.bad_channels)),
            Cell(", ".join(outcome.filled_channels)),
            number(outcome.asr_changed, ".1%"),
            number(amplitudes.get(outcome.name), ".1f"),
            Cell(outcome.reason or "; ".join([*outcome.notes, *format_drop_counts(outcome.dropped)])),
        ]
        ranked.append((np.inf if kind == "failed" else own.max(), row, kind))
    ranked.sort(key=lambda entry: -entry[0])
    return Table(_HEADER, [row for _, row, _ in ranked], [kind for _, _, kind in ranked])


def _distances(name: str, values: pd.Series) -> pd.Series:
    """Return robust z-scores. Only an amplitude can be too low."""
    values = values.dropna()
    deviations = values - values.median()
    scores = deviations / max(1.4826 * deviations.abs().median(), _MIN_SPREAD[name])
    return scores.abs() if name == "amplitude" else scores.clip(lower=0)
