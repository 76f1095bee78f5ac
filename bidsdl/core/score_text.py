"""How scores and baselines are written, in the terminal and in reports."""

from typing import Any

_NAMES = {
    "auc": "AUC",
    "mae": "mean absolute error",
    "r2": "R²",
    "mean_error_mm": "mean error",
    "median_error_mm": "median error",
    "p90_error_mm": "90th percentile",
    "centre": "the centre",
    "music": "MUSIC",
    "rap_music": "RAP-MUSIC",
}


def display_name(key: str) -> str:
    return _NAMES.get(key, key.replace("_", " "))


def format_score(metric: str, value: float | None, unit: bool = True) -> str:
    if value is None:
        return "n/a"
    if metric.endswith("accuracy"):
        return f"{100 * value:.1f}" + " %" * unit
    return f"{value:.2f}" + " mm" * unit if metric.endswith("_mm") else f"{value:.3g}"


def with_interval(metric: str, scores: dict[str, Any]) -> str:
    ends = [format_score(metric, end, unit=False) for end in scores["intervals"][metric] or ()]
    return format_score(metric, scores[metric]) + f" [{', '.join(ends)}]" * bool(ends)
