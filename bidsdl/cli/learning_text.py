"""Models, runs and scores as text for a terminal."""

from typing import TYPE_CHECKING, Any

from bidsdl.cli.text import align_columns, join_lines
from bidsdl.core.formatting import pluralize
from bidsdl.core.score_text import display_name, format_score, with_interval

if TYPE_CHECKING:
    from bidsdl.runs.api import Run


def models_summary(models: list[dict[str, Any]]) -> str:
    rows = [("Name", "Parameters", "at", "Source")]
    for model in models:
        at = "{channels} × {n_times}".format(**model["parameters_at"]) if "parameters" in model else ""
        name = model["name"] + " (default)" * model.get("default", False)
        rows.append((name, f"{model['parameters']:>10,}" if at else "", at, model["source"]))
    return join_lines(
        [*align_columns(rows, ""), "", "--json adds each one's description, options and training settings."]
    )


def run_summary(run: "Run") -> str:
    from bidsdl.runs.api import open_run_reader

    reader = open_run_reader(run)
    settings, metric = run.settings, reader.objective.metric
    baselines = next(iter(run.scores.values()))["baselines"]
    rows = [("", settings["model"], *map(display_name, baselines), "")]
    for split, own in run.scores.items():
        size = f"{pluralize(own['epochs'], 'epoch')} of {pluralize(own['subjects'], 'subject')}"
        rows.append(
            (split, *(format_score(metric, value) for value in (own[metric], *own["baselines"].values())), size)
        )
    folds = f", over {pluralize(len(reader.metadata.folds), 'fold')}" * bool(settings["cv"])
    return join_lines([f"{run.url}: {display_name(metric)} for {settings['target']}{folds}", *align_columns(rows)])


def evaluation_summary(result: dict[str, Any]) -> str:
    size = f"{pluralize(result['epochs'], 'epoch')} of {pluralize(result['subjects'], 'subject')}"
    lines = [f"{result['model']} for {result['target']}, on the {result['split']} split of {result['store']}: {size}"]
    for title, part in (("Per epoch", result), ("Per subject", result.get("per_subject"))):
        lines += ["", *_score_table(title, result["model"], part)] if part else []
    if "confusion_matrix" in result:
        classes = result["classes"]
        counts = [(name, *map(str, row)) for name, row in zip(classes, result["confusion_matrix"], strict=True)]
        lines += ["", *align_columns([("True \\ predicted", *classes), *counts], "")]
    few = "One subject gives no confidence interval; --cv scores every subject."
    return join_lines([*lines, "", "In brackets: 95 % intervals over subjects." if result["subjects"] > 1 else few])


def _score_table(title: str, model: str, part: dict[str, Any]) -> list[str]:
    metrics, timed = list(part["intervals"]), "ms_per_epoch" in part
    methods = {model: part} | {display_name(name): own for name, own in part["baselines"].items()}
    classical = list(part["baselines"])[-1]
    methods[f"less {display_name(classical)}"] = part["baselines"][classical]["difference"]
    rows = [(title, *map(display_name, metrics), "time an epoch" * timed)]
    for name, own in methods.items():
        time = f"{own['ms_per_epoch']:.2f} ms" if "ms_per_epoch" in own else ""
        rows.append((f"  {name}", *(with_interval(metric, own) for metric in metrics), time))
    return align_columns(rows, "")
