"""Formats scores, and the names of metrics and baselines, for the terminal and for reports."""

from typing import Any

from bidsdl.core.formatting import pluralize

_DISPLAY_NAMES = {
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
    return _DISPLAY_NAMES.get(key, key.replace("_", " "))


def format_score(metric: str, value: float | None, unit: bool = True) -> str:
    if value is None:
        return "n/a"
    if metric.endswith("accuracy"):
        text, suffix = f"{100 * value:.1f}", " %"
    elif metric.endswith("_mm"):
        text, suffix = f"{value:.2f}", " mm"
    else:
        text, suffix = f"{value:.3g}", ""
    return text + suffix if unit else text


def format_size(scores: dict[str, Any]) -> str:
    return f"{pluralize(scores['epochs'], 'epoch')} of {pluralize(scores['subjects'], 'subject')}"


def with_interval(metric: str, scores: dict[str, Any]) -> str:
    """Format a score with its confidence interval, if it has one: "81.5 % [75.0, 88.0]"."""
    score = format_score(metric, scores[metric])
    bounds = [format_score(metric, bound, unit=False) for bound in scores["intervals"][metric] or ()]
    return f"{score} [{', '.join(bounds)}]" if bounds else score
