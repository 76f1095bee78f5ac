"""Figures of a store's recordings and subjects."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from bidsdl.core import cells
from bidsdl.store.details import SPECTRUM_STEP, Details, Span
from bidsdl.store.manifest import SPLITS, Manifest
from bidsdl.viz.style import COLOURS, GREY, caption

_MAX_NAMED = 30
_DECIBELS_SHOWN = 70


def cleaning(spectra: dict[str, list[list[float]]]) -> Figure | None:
    """Draw each kind's spectra, one for each recording. Those at lower rates end earlier."""
    if not all(any(map(len, kind)) for kind in spectra.values()):
        return None
    figure = Figure((5.2, 3.1))
    axes = figure.subplots()
    for (name, kind), colour in zip(spectra.items(), (GREY, COLOURS[2]), strict=True):
        low, middle, high = pd.DataFrame(kind).quantile([0.1, 0.5, 0.9]).to_numpy()
        frequencies = SPECTRUM_STEP * np.arange(1, len(middle) + 1)
        axes.fill_between(frequencies, low, high, color=colour, alpha=0.2, linewidth=0)
        axes.plot(frequencies, middle, color=colour, label=name)
    bottom, top = axes.get_ylim()
    axes.set(
        xlabel="Frequency (Hz)", ylabel="Power (dB)", xlim=(0, None), ylim=(max(bottom, top - _DECIBELS_SHOWN), top)
    )
    axes.legend(loc="upper right")
    return figure


def epochs_by_subject(index: pd.DataFrame, colours: dict[str, str]) -> Figure:
    labels = index["label"].where(index["label"].isin(colours), "other labels")
    counts = index.groupby(["split", "subject", labels]).size().unstack(fill_value=0)
    figure = Figure((5.2, 2.7))
    parts = {split: counts.loc[split] for split in SPLITS if split in counts.index}
    widths = [max(len(part), len(counts) / 8) for part in parts.values()]
    row = figure.subplots(1, len(parts), sharey=True, squeeze=False, width_ratios=widths)[0]
    for axes, (split, part) in zip(row, parts.items(), strict=True):
        named = len(counts) <= _MAX_NAMED
        order = sorted(part.index, key=cells.natural) if named else part.sum(axis=1).sort_values(ascending=False).index
        part, below = part.loc[order], np.zeros(len(part))
        for label, colour in (colours | {"other labels": GREY}).items():
            if label not in part:
                continue
            if named:
                axes.bar(np.arange(len(part)) + 0.5, part[label], 0.8, below, color=colour, label=caption(label, 20))
            else:
                axes.stairs(below + part[label], baseline=below, fill=True, color=colour, label=caption(label, 20))
            below = below + part[label].to_numpy()
        if named:
            axes.set_xticks(np.arange(len(part)) + 0.5, [caption(name, 12) for name in order], rotation=90, size=8)
        axes.set(title=split, xlim=(0, len(part)))
    row[0].set_ylabel("Epochs")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def timeline(recordings: dict[str, Details], manifest: Manifest, colours: dict[str, str]) -> Figure | None:
    if not recordings:
        return None
    figure = Figure((10.5, 1.1 + 0.36 * len(recordings)))
    axes, seconds = figure.subplots(), manifest.n_times / manifest.sfreq
    longest = max(details.observed.seconds for details in recordings.values())

    def bars(spans: list[Span], row: int, height: float, **style: object) -> None:
        extents = [(start, stop - start) for start, stop in spans]
        axes.broken_barh(extents, (row + 0.1 - height / 2, height), rasterized=len(spans) > 200, **style)  # type: ignore[arg-type]

    for row, details in enumerate(recordings.values()):
        seen = details.observed
        bars([(0, seen.seconds)], row, 0.5, facecolor="#eceff3")
        for label in dict.fromkeys(segment.label for segment in seen.segments):
            own, colour = [segment for segment in seen.segments if segment.label == label], colours.get(label, GREY)
            onsets = [start / manifest.sfreq for segment in own for start in segment.starts]
            bars([segment.span for segment in own], row, 0.5, facecolor=colour, alpha=0.3)
            edge = 0.4 * (seconds > longest / 300)
            bars([(t, t + seconds) for t in onsets], row, 0.3, facecolor=colour, edgecolor="white", linewidth=edge)
        bars(seen.spoilt, row, 0.5, facecolor="none", hatch="////", edgecolor="#444", linewidth=0)
        onsets = [onset for onset in details.events if 0 <= onset <= seen.seconds]
        axes.vlines(
            onsets, row - 0.35, row - 0.17, color="#333", linewidth=0.7, rasterized=len(onsets) > 200, clip_on=False
        )
        axes.vlines([start for start, _ in seen.gaps if start > 0], row - 0.35, row + 0.42, color="#d00000")
    axes.set_yticks(np.arange(len(recordings)) + 0.1, [caption(name, 44) for name in recordings], size=8)
    axes.set(xlabel="Time in the recording (s)", xlim=(-0.003 * longest, longest), ylim=(len(recordings) - 0.4, -0.5))
    axes.spines["left"].set_visible(False)
    axes.tick_params("y", length=0)
    patches = [Patch(color=colour, label=caption(label, 24)) for label, colour in colours.items()]
    figure.legend(handles=patches, loc="outside upper right", ncols=4)
    return figure
