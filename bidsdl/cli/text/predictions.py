"""Formats what a run predicts for each recording."""

from typing import TYPE_CHECKING

from bidsdl.cli.text.lines import align_columns, join_lines
from bidsdl.core.formatting import pluralize

if TYPE_CHECKING:
    import pandas as pd

_MAX_LISTED = 20


def recordings_summary(recordings: "pd.DataFrame") -> str:
    """Format the first recordings that something was selected in."""
    selected = recordings[recordings["status"] != "not selected"]
    rows: list[tuple[str, ...]] = [("recording", "epochs", "dropped", "prediction")]
    for row in selected.head(_MAX_LISTED).to_dict("records"):
        prediction = row.get("prediction", "")
        if row["status"] != "predicted":
            prediction = f"({row['status']})"
        elif isinstance(prediction, float):
            prediction = f"{prediction:.4g}"
        elif prediction:
            prediction = f"{prediction} (mean probability {row[f'probability_{prediction}']:.2f})"
        rows.append((row["recording"], f"{row['epochs']:,}", f"{row['dropped']:,}", prediction))
    lines = align_columns(rows, indent="")
    if len(selected) > _MAX_LISTED:
        lines.append(f"and {len(selected) - _MAX_LISTED:,} more")
    if n_others := len(recordings) - len(selected):
        lines.append(f"Nothing is selected in {pluralize(n_others, 'other recording')}.")
    return join_lines(lines)
