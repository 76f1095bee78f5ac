"""The colours, fonts and text handling that all figures share."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195", "#8c6d31")
"""Based on the palette of Okabe and Ito, which remains distinguishable with colour blindness."""
GREY = "#8a919c"
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_RC_PARAMS: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "bidsdl",
    "text.parse_math": False,
    "font.size": 9.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Helvetica", "Arial"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.titlesize": 10,
    "axes.prop_cycle": f"cycler(color={COLOURS})",
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}


def caption(text: object, max_length: int = 36) -> str:
    """Prepare a user's text for a figure: replace unprintable characters, and shorten it to `max_length`."""
    text = _UNPRINTABLE.sub(" ", str(text))
    if len(text) > max_length:
        text = f"{text[: max_length - 1]}…"
    # Matplotlib omits a label that starts with an underscore from legends, so put a zero-width space before it.
    return f"\u200b{text}" if text.startswith("_") else text


@contextmanager
def drawing() -> Iterator[None]:
    """Use bidsdl's Matplotlib style inside this block, whatever the user's own settings are."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_RC_PARAMS)
        # The browser renders the text of an SVG figure, so a glyph that Matplotlib's font lacks does not matter.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield
