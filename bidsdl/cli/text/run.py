"""Formats models, runs and scores for the terminal."""

from typing import TYPE_CHECKING, Any

from bidsdl.cli.text.lines import align_columns, join_lines
from bidsdl.core.formatting import pluralize
from bidsdl.core.score_text import display_name, format_score, format_size, with_interval

if TYPE_CHECKING:
    from bidsdl.runs.api import Run


def models_summary(models: list[dict[str, Any]]) -> str:
    """Format the result of `bidsdl.models.catalogue`."""
    rows = [("Name", "Parameters", "at", "Source")]
    for model in models:
        name = f"{model['name']} (default)" if model.get("default") else model["name"]
        parameters = input_shape = ""
        if "parameters" in model:
            parameters = f"{model['parameters']:>10,}"
            input_shape = "{channels} × {n_times}".format(**model["parameters_at"])
        rows.append((name, parameters, input_shape, model["source"]))
    footer = "--json adds each model's description, options and training settings."
    return join_lines([*align_columns(rows, ""), "", footer])


def run_summary(run: "Run") -> str:
    """Format the main score of a run on each split, next to its baselines."""
    from bidsdl.runs.api import open_run_reader
    from bidsdl.runs.summary import score_table, score_title

    reader = open_run_reader(run)
    return join_lines([f"{run.url}: {score_title(reader)}", *align_columns(score_table(reader))])


def run_json(run: "Run") -> dict[str, Any]:
    """Return the attributes of a run as plain values. A metric that a pass lacks is None."""
    metrics = run.metrics
    return {
        "url": run.url,
        "settings": run.settings,
        "classes": run.classes,
        "scores": run.scores,
        "metrics": metrics.astype(object).where(metrics.notna(), None).to_dict("records"),
    }


def evaluation_summary(result: dict[str, Any]) -> str:
    """Format the result of `bidsdl.evaluate`."""
    size = format_size(result)
    lines = [f"{result['model']} for {result['target']}, on the {result['split']} split of {result['store']}: {size}"]
    for title, scores in (("Per epoch", result), ("Per subject", result.get("per_subject"))):
        if scores:
            lines += ["", *_score_table(title, result["model"], scores)]
    if "confusion_matrix" in result:
        classes = result["classes"]
        counts = [(name, *map(str, row)) for name, row in zip(classes, result["confusion_matrix"], strict=True)]
        lines += ["", *align_columns([("True \\ predicted", *classes), *counts], "")]
    if "by_store" in result:
        lines += ["", *_store_table(result)]
    if result["subjects"] > 1:
        footer = "In brackets: 95 % confidence intervals over subjects."
    else:
        footer = "One subject gives no confidence interval. Train with --cv to score every subject."
    return join_lines([*lines, "", footer])


def _store_table(result: dict[str, Any]) -> list[str]:
    """Format the main score on each store of a pool, next to its baselines."""
    (metric,) = result["by_store"][0].keys() - {"store", "epochs", "baselines"}
    rows = [(f"Per store: {display_name(metric)}", result["model"], *map(display_name, result["baselines"]), "")]
    for scores in result["by_store"]:
        values = [format_score(metric, value) for value in (scores[metric], *scores["baselines"].values())]
        rows.append((scores["store"], *values, pluralize(scores["epochs"], "epoch")))
    return align_columns(rows, "")


def _score_table(title: str, model: str, scores: dict[str, Any]) -> list[str]:
    """Return a row for the model, one for each baseline, and one for the model minus each classical baseline."""
    metrics, baselines = list(scores["intervals"]), scores["baselines"]
    methods = {model: scores} | {display_name(name): baseline for name, baseline in baselines.items()}
    for classical in list(baselines)[1:] or baselines:
        methods[f"model minus {display_name(classical)}"] = baselines[classical]["difference"]
    rows = [(title, *map(display_name, metrics), "time per epoch" if "ms_per_epoch" in scores else "")]
    for name, method in methods.items():
        time = f"{method['ms_per_epoch']:.2f} ms" if "ms_per_epoch" in method else ""
        rows.append((f"  {name}", *(with_interval(metric, method) for metric in metrics), time))
    return align_columns(rows, "")
