"""Figures of a pre-trained encoder: its loss, and a map of its embeddings."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bidsdl.viz.style import COLOURS, GREY, caption

_MIN_MAP_EPOCHS = 10
_PERPLEXITY = 30


def loss_curves(metrics: pd.DataFrame, kept_pass: int) -> Figure:
    """Plot the loss of each split over the passes, with a dot at the pass whose weights were kept."""
    figure = Figure((6.2, 3.1))
    axes = figure.subplots()
    for split in ("train", "val"):
        if f"{split}_loss" in metrics:
            axes.plot(metrics["pass"], metrics[f"{split}_loss"], "o-", ms=4, markevery=[kept_pass - 1], label=split)
    axes.set(xlabel="Pass", ylabel="Loss")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend()
    return figure


def embedding_map(embeddings: np.ndarray, colourings: dict[str, pd.Series]) -> Figure | None:
    """Plot embeddings [epoch, feature] in two dimensions by t-SNE, with one panel for each way to colour the epochs."""
    from sklearn.manifold import TSNE

    if len(embeddings) < _MIN_MAP_EPOCHS or not np.ptp(embeddings, axis=0).any():
        return None
    perplexity = min(_PERPLEXITY, (len(embeddings) - 1) / 3)
    points = TSNE(perplexity=perplexity, max_iter=500, random_state=0).fit_transform(embeddings)
    figure = Figure((min(4.2 * len(colourings), 10.5), 4.2))
    panels = figure.subplots(1, len(colourings), squeeze=False)[0]
    for axes, (title, values) in zip(panels, colourings.items(), strict=True):
        codes, names = pd.factorize(values)
        has_legend = len(names) <= len(COLOURS)
        palette = COLOURS if has_legend else [colormaps["tab20"](i) for i in range(20)]
        colours = [GREY if code < 0 else palette[code % len(palette)] for code in codes]
        axes.scatter(*points.T, s=np.clip(6000 / len(points), 5, 25), c=colours, linewidths=0, alpha=0.8)
        if has_legend:
            for name, colour in zip(names, COLOURS, strict=False):
                axes.scatter([], [], s=20, color=colour, label=caption(name, 18))
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, handletextpad=0.1)
        axes.set(title=f"By {title}", xticks=[], yticks=[])
        axes.spines[:].set_visible(False)
    return figure
