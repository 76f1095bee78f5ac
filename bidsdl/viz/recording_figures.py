"""Figures of a store's recordings and subjects."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from bidsdl.core import cells
from bidsdl.store.details import SPECTRUM_STEP, Details, Span
from bidsdl.store.manifest import SPLITS, Manifest
from bidsdl.viz.style import COLOURS, GREY, caption

_MAX_SUBJECT_LABELS = 30
_DECIBEL_RANGE = 70
_MAX_VECTOR_SHAPES = 200
"""Larger collections of bars or lines are rasterized, to keep the SVG small."""
_OTHER_LABELS = "other labels"


def cleaning(spectra: dict[str, list[list[float]]]) -> Figure | None:
    """Plot the median spectrum of the recordings before and after cleaning, with the 10th to 90th percentiles.

    `spectra` maps the name of each of the two stages to one spectrum per recording, in dB. Recordings with a lower
    sampling rate have shorter spectra. Return None if a stage has no values.
    """
    if not all(any(map(len, stage)) for stage in spectra.values()):
        return None
    figure = Figure((5.2, 3.1))
    axes = figure.subplots()
    for (name, stage), colour in zip(spectra.items(), (GREY, COLOURS[2]), strict=True):
        low, median, high = pd.DataFrame(stage).quantile([0.1, 0.5, 0.9]).to_numpy()
        frequencies = SPECTRUM_STEP * np.arange(1, len(median) + 1)
        axes.fill_between(frequencies, low, high, color=colour, alpha=0.2, linewidth=0)
        axes.plot(frequencies, median, color=colour, label=name)
    bottom, top = axes.get_ylim()
    bottom = max(bottom, top - _DECIBEL_RANGE)
    axes.set(xlabel="Frequency (Hz)", ylabel="Power (dB)", xlim=(0, None), ylim=(bottom, top))
    axes.legend(loc="upper right")
    return figure


def epochs_by_subject(index: pd.DataFrame, colours: dict[str, str]) -> Figure:
    """Plot each subject's number of epochs, stacked by label, with one panel per split."""
    labels = index["label"].where(index["label"].isin(colours), _OTHER_LABELS)
    all_counts = index.groupby(["split", "subject", labels]).size().unstack(fill_value=0)
    counts_by_split = {split: all_counts.loc[split] for split in SPLITS if split in all_counts.index}
    show_names = len(all_counts) <= _MAX_SUBJECT_LABELS

    figure = Figure((5.2, 2.7))
    widths = [max(len(counts), len(all_counts) / 8) for counts in counts_by_split.values()]
    panels = figure.subplots(1, len(counts_by_split), sharey=True, squeeze=False, width_ratios=widths)[0]
    for axes, (split, counts) in zip(panels, counts_by_split.items(), strict=True):
        if show_names:
            subjects = sorted(counts.index, key=cells.natural)
        else:
            subjects = list(counts.sum(axis=1).sort_values(ascending=False).index)
        counts = counts.loc[subjects]
        x = np.arange(len(subjects)) + 0.5
        bottom = np.zeros(len(subjects))
        for label, colour in (colours | {_OTHER_LABELS: GREY}).items():
            if label not in counts:
                continue
            if show_names:
                axes.bar(x, counts[label], 0.8, bottom, color=colour, label=caption(label, 20))
            else:
                axes.stairs(bottom + counts[label], baseline=bottom, fill=True, color=colour, label=caption(label, 20))
            bottom = bottom + counts[label].to_numpy()
        if show_names:
            axes.set_xticks(x, [caption(subject, 12) for subject in subjects], rotation=90, size=8)
        axes.set(title=split, xlim=(0, len(subjects)))
    panels[0].set_ylabel("Epochs")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def timeline(recordings: dict[str, Details], manifest: Manifest, colours: dict[str, str]) -> Figure | None:
    """Plot one row per recording, with its segments, epochs, bad segments, events and gaps. Return None if empty."""
    if not recordings:
        return None
    figure = Figure((10.5, 1.1 + 0.36 * len(recordings)))
    axes = figure.subplots()
    epoch_seconds = manifest.n_times / manifest.sfreq
    longest = max(details.observed.seconds for details in recordings.values())
    # White edges separate neighbouring epochs, but would hide very narrow ones.
    edge_width = 0.4 if epoch_seconds > longest / 300 else 0.0

    def draw_spans(spans: list[Span], row: int, height: float, **style: Any) -> None:
        extents = [(start, stop - start) for start, stop in spans]
        rasterized = len(spans) > _MAX_VECTOR_SHAPES
        axes.broken_barh(extents, (row + 0.1 - height / 2, height), rasterized=rasterized, **style)

    for row, details in enumerate(recordings.values()):
        observed = details.observed
        draw_spans([(0, observed.seconds)], row, 0.5, facecolor="#eceff3")
        for label in dict.fromkeys(segment.label for segment in observed.segments):
            colour = colours.get(label, GREY)
            segments = [segment for segment in observed.segments if segment.label == label]
            onsets = [start / manifest.sfreq for segment in segments for start in segment.starts]
            epochs = [(onset, onset + epoch_seconds) for onset in onsets]
            draw_spans([segment.span for segment in segments], row, 0.5, facecolor=colour, alpha=0.3)
            draw_spans(epochs, row, 0.3, facecolor=colour, edgecolor="white", linewidth=edge_width)
        draw_spans(observed.spoilt, row, 0.5, facecolor="none", hatch="////", edgecolor="#444", linewidth=0)
        events = [onset for onset in details.events if 0 <= onset <= observed.seconds]
        rasterized = len(events) > _MAX_VECTOR_SHAPES
        axes.vlines(events, row - 0.35, row - 0.17, color="#333", linewidth=0.7, rasterized=rasterized, clip_on=False)
        axes.vlines([start for start, _ in observed.gaps if start > 0], row - 0.35, row + 0.42, color="#d00000")
    axes.set_yticks(np.arange(len(recordings)) + 0.1, [caption(name, 44) for name in recordings], size=8)
    axes.set(xlabel="Time in the recording (s)", xlim=(-0.003 * longest, longest), ylim=(len(recordings) - 0.4, -0.5))
    axes.spines["left"].set_visible(False)
    axes.tick_params("y", length=0)
    patches = [Patch(color=colour, label=caption(label, 24)) for label, colour in colours.items()]
    figure.legend(handles=patches, loc="outside upper right", ncols=4)
    return figure
