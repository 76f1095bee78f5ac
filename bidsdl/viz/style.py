"""The colours, fonts and captions that all figures share."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195", "#8c6d31")
"""After Okabe and Ito's, which people with colour blindness can tell apart."""
GREY = "#8a919c"
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_STYLE: Any = {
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


def caption(text: object, most: int = 36) -> str:
    """Return someone's text as a figure can hold it."""
    text = _UNPRINTABLE.sub(" ", str(text))
    # matplotlib leaves a name that starts with an underscore out of a legend.
    return "\u200b" * text.startswith("_") + (text if len(text) <= most else f"{text[: most - 1]}…")


@contextmanager
def drawing() -> Iterator[None]:
    """Draw in our style, whatever the user's. The browser sets the text, so a font that lacks a letter is no matter."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield
