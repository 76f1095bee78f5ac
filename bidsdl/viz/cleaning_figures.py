"""Figures of what cleaning changed."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bidsdl.store.quality import Excerpt
from bidsdl.viz.style import COLOURS, caption

_MAX_CHANNEL_LABELS = 32
_MAX_NAMED_RECORDINGS = 5
_MAX_VECTOR_POINTS = 200


def before_and_after(excerpts: Mapping[str, Excerpt]) -> Figure | None:
    """Plot one row per recording: a stretch without cleaning, with it, and the difference. Return None if empty."""
    if not excerpts:
        return None
    figure = Figure((10.5, 0.3 + 2 * len(excerpts)))
    rows = figure.subfigures(len(excerpts), 1, squeeze=False)[:, 0]
    for row, (name, excerpt) in zip(rows, excerpts.items(), strict=True):
        before, after = (x - np.median(x, axis=1, keepdims=True) for x in excerpt.arrays())
        stages = {"Before": (before, "#444"), "After": (after, COLOURS[2]), "Removed": (before - after, COLOURS[1])}
        spacing = float(f"{max(np.ptp(before, axis=1).max(), np.ptp(after, axis=1).max()):.2g}") or 1.0
        offsets = -spacing * np.arange(len(before))
        times = excerpt.onset + np.arange(before.shape[1]) / excerpt.sfreq
        panels = row.subplots(1, len(stages), sharey=True)
        for axes, (stage, (x, colour)) in zip(panels, stages.items(), strict=True):
            axes.plot(times, x.T + offsets, color=colour, linewidth=0.9)
            axes.set(
                title=stage if row is rows[0] else "", xlabel="Time in the recording (s)" if row is rows[-1] else ""
            )
            axes.margins(x=0)
            axes.locator_params("x", nbins=5)
        panels[0].set_yticks(offsets, [caption(channel, 12) for channel in excerpt.channels])
        row.suptitle(f"{caption(name, 70)}: {spacing:g} µV between channels", x=0.005, ha="left", size=9.5)
    return figure


def removed_by_channel(removed: np.ndarray, channels: Sequence[str]) -> Figure | None:
    """Plot the mean of [recording, channel], the RMS that cleaning removed. Return None if it removed nothing."""
    if not removed.any():
        return None
    figure = Figure((5.2, 3.1))
    axes = figure.subplots()
    means = removed.mean(0)
    shown = np.argsort(-means, kind="stable")[:_MAX_CHANNEL_LABELS]
    axes.bar(np.arange(len(shown)), means[shown], color=COLOURS[1])
    axes.set_xticks(np.arange(len(shown)), [caption(channels[row], 10) for row in shown], rotation=90, size=8)
    axes.set(ylabel="Removed (µV RMS)", xlim=(-0.8, len(shown) - 0.2))
    return figure


def recordings(shares: pd.DataFrame, outliers: Collection[str]) -> Figure | None:
    """Plot each recording's `cleaned` and `dropped` share, and name a few, outliers first. Return None if all are 0."""
    shares = shares.fillna(0)
    if not shares.to_numpy().any():
        return None
    figure = Figure((5.2, 3.1))
    axes = figure.subplots()
    colours = np.where(shares.index.isin(list(outliers)), COLOURS[1], COLOURS[0])
    rasterized = len(shares) > _MAX_VECTOR_POINTS
    axes.scatter(shares["cleaned"], shares["dropped"], 22, colours, alpha=0.6, linewidth=0, rasterized=rasterized)
    totals = shares.sum(axis=1)
    highest = sorted(totals.index[totals > 0], key=lambda name: (name not in outliers, -totals[name]))
    for number, name in enumerate(highest[:_MAX_NAMED_RECORDINGS], 1):
        point = tuple(shares.loc[name, ["cleaned", "dropped"]])
        axes.annotate(str(number), point, (0, 4), textcoords="offset points", ha="center", size=8)
        axes.plot([], [], " ", label=f"{number}  {caption(name, 44)}")
    right, top = (max(math.ceil(11 * shares[name].max()) / 10, 0.1) for name in ("cleaned", "dropped"))
    axes.set(xlabel="Cleaned", ylabel="Epochs dropped", xlim=(-0.03 * right, right), ylim=(-0.04 * top, top))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.legend(loc="best", fontsize=7.5, handlelength=0)
    return figure
