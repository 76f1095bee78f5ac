"""Figures of a run."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from bidsdl.core.score_text import display_name
from bidsdl.store.reader import StoreReader
from bidsdl.viz.epoch_figures import decibels, highest_shown
from bidsdl.viz.style import COLOURS, GREY, caption

_MAX_NAMED = 40
_MAX_WRITTEN = 12
_TITLES = {
    "best_samples": "Best samples",
    "activation_maximisation": "Activation maximisation",
    "saliency": "Best samples, without their least salient 30 %",
}


def _label_scores(axes: Axes, metric: str) -> None:
    axes.set_ylabel(display_name(metric).capitalize() + " (mm)" * metric.endswith("_mm"))
    if metric == "accuracy":
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def learning_curves(metrics: pd.DataFrame, metric: str, kept_passes: list[int]) -> Figure:
    figure = Figure((10.5, 3.1))
    row, alpha = figure.subplots(1, 2), max(len(kept_passes) ** -0.5, 0.3)
    for axes, measure in zip(row, ("loss", metric), strict=True):
        for split, colour in zip(("train", "val"), COLOURS, strict=False):
            for fold, own in metrics.groupby("fold") if f"{split}_{measure}" in metrics else ():
                style: dict[str, Any] = {"color": colour, "alpha": alpha, "marker": "o", "markersize": 4}
                label, kept = None if fold else split, [kept_passes[fold] - 1]
                axes.plot(own["pass"], own[f"{split}_{measure}"], label=label, markevery=kept, **style)
        axes.set_xlabel("Pass")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        _label_scores(axes, measure)
    row[0].legend()
    return figure


def confusion_matrix(classes: list[str], counts: np.ndarray) -> Figure:
    side = min(2.4 + 0.3 * len(classes), 9)
    figure = Figure((side + 1.2, side))
    axes, shares = figure.subplots(), counts / counts.sum(1, keepdims=True).clip(1)
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    if len(classes) <= _MAX_NAMED:
        names = [caption(name, 18) for name in classes]
        axes.set_yticks(range(len(classes)), names)
        axes.set_xticks(range(len(classes)), names, rotation=90 * (len(classes) > 3))
    for (true, named), count in np.ndenumerate(counts) if len(classes) <= _MAX_WRITTEN else ():
        colour = "white" if shares[true, named] > 0.6 else "black"
        axes.text(named, true, f"{count:,}", ha="center", va="center", color=colour)
    axes.set(xlabel="Predicted", ylabel="True")
    axes.spines[:].set_visible(False)
    return figure


def scores_by_subject(subjects: list[dict[str, Any]], metric: str, model: str) -> Figure:
    subjects = sorted(subjects, key=lambda each: each[metric])
    figure, places, few = Figure((6.2, 3.1)), np.arange(len(subjects)), len(subjects) <= _MAX_NAMED
    axes, size = figure.subplots(), 7 if few else 2
    axes.plot(places, [each[metric] for each in subjects], "o", ms=size, label=caption(model), zorder=3)
    for name, marker, colour in zip(subjects[0]["baselines"], "_x", (GREY, COLOURS[1]), strict=False):
        values = [each["baselines"][name] for each in subjects]
        axes.plot(places, values, marker, ms=size * 1.2, color=colour, label=display_name(name), zorder=4)
    if few:
        axes.set_xticks(places, [caption(each["subject"], 14) for each in subjects], rotation=90 * (len(places) > 10))
    axes.set(xlabel="Subject", xlim=(-0.6, len(places) - 0.4))
    _label_scores(axes, metric)
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def explanation(method: str, arrays: dict[str, np.ndarray], store: StoreReader) -> Figure:
    """Draw a method's spectra by class; and for saliency also those of the gradients, and each channel's share."""
    panels = {_TITLES[method]: arrays["spectra"]}
    panels |= {"Their gradients": arrays["gradient_spectra"]} if method == "saliency" else {}
    figure = Figure((10.5, 5.2) if method == "saliency" else (5.2, 3.1))
    mosaic: Any = [list(panels), *[["channels"] * 2] * (method == "saliency")]
    named = figure.subplot_mosaic(mosaic, height_ratios=[3, 2][: len(mosaic)])
    frequencies = arrays["frequencies"]
    shown = (frequencies > 0) & (frequencies <= highest_shown(store))
    for title, spectra in panels.items():
        for name, own in zip(arrays["classes"], spectra, strict=True):
            named[title].plot(frequencies[shown], decibels(own.mean(0))[shown], label=caption(name))
        named[title].set(title=title, xlabel="Frequency (Hz)", ylabel="Power (dB)")
    if len(arrays["classes"]) <= len(COLOURS):
        named[_TITLES[method]].legend()
    if method == "saliency":
        saliency, axes = arrays["channel_saliency"], named["channels"]
        places, width = np.arange(saliency.shape[1]), 0.8 / len(saliency)
        for number, own in enumerate(saliency):
            axes.bar(places + width * number - 0.4, own / (own.sum() or 1), width, align="edge")
        step = -(-len(places) // 64)
        names = [caption(name, 10) for name in arrays["channels"][::step]]
        axes.set_xticks(places[::step], names, rotation=90 * (len(places) > 24), fontsize=8)
        axes.set(ylabel="Share of the gradient", xlim=(-0.6, len(places) - 0.4))
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return figure
