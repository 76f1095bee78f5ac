"""Figures of a training run: learning curves, scores and explanations."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from bidsdl.core.score_text import display_name
from bidsdl.store.reader import StoreReader
from bidsdl.viz.ablation_figure import ablation_maps
from bidsdl.viz.epoch_figures import decibels, max_plot_frequency
from bidsdl.viz.style import COLOURS, GREY, caption

_MAX_TICK_LABELS = 40
_MAX_CHANNEL_LABELS = 64
_MAX_CLASSES_WITH_COUNTS = 12
_METHOD_TITLES = {
    "best_samples": "Best samples",
    "activation_maximisation": "Activation maximisation",
    "saliency": "Best samples, without their least salient 30 %",
}


def _format_score_axis(axes: Axes, metric: str) -> None:
    unit = " (mm)" if metric.endswith("_mm") else ""
    axes.set_ylabel(display_name(metric).capitalize() + unit)
    if metric == "accuracy":
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def learning_curves(metrics: pd.DataFrame, metric: str, kept_passes: list[int]) -> Figure:
    """Plot the loss and a metric over the passes of each fold, with a dot at the pass whose weights were kept."""
    figure = Figure((10.5, 3.1))
    panels = figure.subplots(1, 2)
    alpha = max(len(kept_passes) ** -0.5, 0.3)
    for axes, measure in zip(panels, ("loss", metric), strict=True):
        for split, colour in zip(("train", "val"), COLOURS, strict=False):
            column = f"{split}_{measure}"
            if column not in metrics:
                continue
            style: dict[str, Any] = {"color": colour, "alpha": alpha, "marker": "o", "markersize": 4}
            for fold, history in metrics.groupby("fold"):
                label = split if fold == 0 else None
                axes.plot(history["pass"], history[column], label=label, markevery=[kept_passes[fold] - 1], **style)
        axes.set_xlabel("Pass")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        _format_score_axis(axes, measure)
    panels[0].legend()
    return figure


def confusion_matrix(classes: list[str], counts: np.ndarray) -> Figure:
    """Plot `counts` [true class, predicted class], shaded by each cell's fraction of its true class."""
    side = min(2.4 + 0.3 * len(classes), 9)
    figure = Figure((side + 1.2, side))
    axes = figure.subplots()
    fractions = counts / counts.sum(1, keepdims=True).clip(1)
    axes.imshow(fractions, cmap="Blues", vmin=0, vmax=1)
    if len(classes) <= _MAX_TICK_LABELS:
        names = [caption(name, 18) for name in classes]
        axes.set_yticks(range(len(classes)), names)
        axes.set_xticks(range(len(classes)), names, rotation=90 if len(classes) > 3 else 0)
    if len(classes) <= _MAX_CLASSES_WITH_COUNTS:
        for (true, predicted), count in np.ndenumerate(counts):
            colour = "white" if fractions[true, predicted] > 0.6 else "black"
            axes.text(predicted, true, f"{count:,}", ha="center", va="center", color=colour)
    axes.set(xlabel="Predicted", ylabel="True")
    axes.spines[:].set_visible(False)
    return figure


def scores_by_subject(subjects: list[dict[str, Any]], metric: str, model: str) -> Figure:
    """Plot the model's score for each subject in ascending order, next to the scores of the baselines."""
    subjects = sorted(subjects, key=lambda subject: subject[metric])
    x = np.arange(len(subjects))
    show_names = len(subjects) <= _MAX_TICK_LABELS
    marker_size = 7 if show_names else 2
    figure = Figure((6.2, 3.1))
    axes = figure.subplots()
    axes.plot(x, [subject[metric] for subject in subjects], "o", ms=marker_size, label=caption(model), zorder=3)
    for baseline, marker, colour in zip(subjects[0]["baselines"], "_x+", (GREY, *COLOURS[1:3]), strict=False):
        scores = [subject["baselines"][baseline] for subject in subjects]
        axes.plot(x, scores, marker, ms=marker_size * 1.2, color=colour, label=display_name(baseline), zorder=4)
    if show_names:
        names = [caption(subject["subject"], 14) for subject in subjects]
        axes.set_xticks(x, names, rotation=90 if len(subjects) > 10 else 0)
    axes.set(xlabel="Subject", xlim=(-0.6, len(subjects) - 0.4))
    _format_score_axis(axes, metric)
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def explanation(method: str, arrays: dict[str, np.ndarray], store: StoreReader) -> Figure:
    """Plot an explanation method's spectra by class. For saliency, add the gradients' spectra and channel shares.

    An ablation is plotted as scalp maps instead.
    """
    if method == "ablation":
        return ablation_maps(arrays)
    main_title = _METHOD_TITLES[method]
    spectra_by_title = {main_title: arrays["spectra"]}
    if method == "saliency":
        spectra_by_title["Their gradients"] = arrays["gradient_spectra"]
        figure = Figure((10.5, 5.2))
        mosaic: Any = [list(spectra_by_title), ["channels", "channels"]]
        panels = figure.subplot_mosaic(mosaic, height_ratios=[3, 2])
        _plot_channel_saliency(panels["channels"], arrays["channel_saliency"], arrays["channels"])
    else:
        figure = Figure((5.2, 3.1))
        panels = figure.subplot_mosaic([[main_title]])

    frequencies = arrays["frequencies"]
    shown = (frequencies > 0) & (frequencies <= max_plot_frequency(store))
    for title, spectra in spectra_by_title.items():
        for name, class_spectra in zip(arrays["classes"], spectra, strict=True):
            panels[title].plot(frequencies[shown], decibels(class_spectra.mean(0))[shown], label=caption(name))
        panels[title].set(title=title, xlabel="Frequency (Hz)", ylabel="Power (dB)")
    if len(arrays["classes"]) <= len(COLOURS):
        panels[main_title].legend()
    return figure


def _plot_channel_saliency(axes: Axes, saliency: np.ndarray, channels: np.ndarray) -> None:
    """Plot `saliency` [class, channel] as grouped bars that sum to 100 % for each class."""
    n_classes, n_channels = saliency.shape
    x, width = np.arange(n_channels), 0.8 / n_classes
    for number, values in enumerate(saliency):
        axes.bar(x + width * number - 0.4, values / (values.sum() or 1), width, align="edge")
    step = math.ceil(n_channels / _MAX_CHANNEL_LABELS)
    names = [caption(name, 10) for name in channels[::step]]
    axes.set_xticks(x[::step], names, rotation=90 if n_channels > 24 else 0, fontsize=8)
    axes.set(ylabel="Share of the gradient", xlim=(-0.6, n_channels - 0.4))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
