"""The figure of an ablation: a scalp map of the fall in the score for each band."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from bidsdl.viz.scalp import map_points
from bidsdl.viz.style import caption

_MIN_SCALE = 0.05
"""The colours span at least this fraction of the score, so that the noise of a flat map is not magnified."""
_COLOUR_MAP = "RdBu_r"


def ablation_maps(arrays: dict[str, np.ndarray]) -> Figure:
    """Plot each band's drop over the scalp on one colour scale. Regions that no map can show are drawn as a grid."""
    from mne.viz import plot_topomap

    is_class = arrays["measure"] == "probability"
    unit = 100 if is_class else 1
    drop = unit * arrays["drop"]
    limit = max(np.abs(drop).max(), _MIN_SCALE * unit * float(arrays["score"])) or 1
    titles = [
        f"{_band_name(name, *edges)}\neverywhere: {f'{unit * total:z.1f}' if is_class else f'{total:.2g}'}"
        for name, edges, total in zip(arrays["bands"], arrays["band_edges"], arrays["band_drop"], strict=True)
    ]
    picks, points = map_points(arrays["positions"]) or ([], None)
    regions = arrays["regions"].tolist()
    on_map = {regions[pick] for pick in picks}
    others = [regions.index(name) for name in dict.fromkeys(regions) if name not in on_map]

    heights = ([2.0] if picks else []) + ([0.22 * len(others) + (0 if picks else 1.4)] if others else [])
    figure = Figure((10.5, sum(heights) + 0.4))
    rows = figure.subplots(len(heights), len(titles), squeeze=False, height_ratios=heights)
    for number, (title, values) in enumerate(zip(titles, drop, strict=True)):
        if picks:
            style = {"vlim": (-limit, limit), "cmap": _COLOUR_MAP, "contours": 0, "show": False}
            plot_topomap(values[picks], points, axes=rows[0, number], image_interp="linear", **style)
        if others:
            _plot_column(rows[-1, number], values[others], limit)
        rows[0, number].set_title(title)
    if others:
        rows[-1, 0].set_yticks(range(len(others)), [caption(regions[each], 20) for each in others])
    colours = ScalarMappable(Normalize(-limit, limit), _COLOUR_MAP)
    label = "Fall in the probability\nof the true class (points)" if is_class else "Rise in the\nmean absolute error"
    figure.colorbar(colours, ax=rows, aspect=15, label=label).outline.set_visible(False)
    return figure


def _band_name(name: str, low: float, high: float) -> str:
    return "all bands" if name == "all" else f"{name}, {low:g}–{high:.4g} Hz"


def _plot_column(axes: Axes, values: np.ndarray, limit: float) -> None:
    axes.imshow(values[:, None], cmap=_COLOUR_MAP, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set_visible(False)
