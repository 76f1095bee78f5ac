"""Builds the HTML report of a run."""

from typing import Any

import numpy as np

from bidsdl.core.formatting import pluralize
from bidsdl.core.score_text import display_name, format_score, with_interval
from bidsdl.errors import BidsdlError, suppress_messages, warn
from bidsdl.inference.evaluate import evaluate
from bidsdl.inference.explanation_methods import explain_run, explained_store
from bidsdl.reporting.page import Cell, Table, number, picture, render
from bidsdl.runs.api import Run
from bidsdl.runs.exposure import overlap_text
from bidsdl.runs.objective import Localize
from bidsdl.runs.reader import RunReader
from bidsdl.stream.sources.opening import StoredEpochs, member_stores
from bidsdl.viz import run_figures
from bidsdl.viz.style import COLOURS


def run_page(run: RunReader) -> str:
    """Return the HTML of a run's report. If the run cannot be applied to its store, show only its saved results."""
    metadata, settings, metric = run.metadata, run.metadata.settings, run.objective.metric
    split = list(run.scores)[-1]  # The test split, or else the validation split, or else the training split.
    notices = []
    if split != "test":
        notices.append("The run has no test split, so it was not scored on subjects that played no part in training.")
    if n_seen := run.scores[split].get("pretrained_subjects"):
        notices.append(overlap_text(n_seen))
    if settings.shuffle_labels:
        notices.append("This run is a control: its targets were shuffled.")

    sections: dict[str, Any] = dict.fromkeys(("scores", "confusion", "by_subject", "subjects")) | {"explanations": {}}
    try:
        store = run.open_store(None, None)
        sections |= _evaluation_sections(evaluate(Run(run), split=split, progress=False), metric)
        sections["explanations"] = _explanation_figures(run, store)
        if all("simulation" in each.manifest.source for each in member_stores(store)):
            notices.append("The data are simulated.")
    except BidsdlError as error:
        notice = f"The report shows only the results that are saved in the run. {error}"
        warn(notice)
        notices.append(notice)

    kept_passes = [network.kept_pass for network in metadata.networks]
    return render(
        "run.html",
        title=run.url.rpartition("/")[2],
        subtitle=f"{settings.model} for {settings.target} · {dataset_names(run)}",
        facts=_headline_figures(run.scores[split], split, metric),
        notices=notices,
        split=split,
        folds=pluralize(len(metadata.folds), "fold") if metadata.folds else None,
        splits=_splits_table(run),
        curves=picture(run_figures.learning_curves(run.metrics, metric, kept_passes)),
        model_name=settings.model,
        model_text=run.model_text,
        settings=settings_table(run),
        **sections,
    )


def dataset_names(run: RunReader) -> str:
    """Return the names of the datasets that a run was trained on, or else those of its stores."""
    identity = run.metadata.store
    return identity.dataset or ", ".join(url.rpartition("/")[2] for url in identity.urls)


def _heading(key: str) -> str:
    """Return the name of a metric or a baseline with a capital first letter."""
    name = display_name(key)
    return name[:1].upper() + name[1:]


def _headline_figures(scores: dict[str, Any], split: str, metric: str) -> dict[str, str]:
    return {
        f"{split.capitalize()} {display_name(metric)}": format_score(metric, scores[metric]),
        **{_heading(name): format_score(metric, value) for name, value in scores["baselines"].items()},
        "Subjects scored": f"{scores['subjects']:,}",
        "Epochs scored": f"{scores['epochs']:,}",
    }


def settings_table(run: RunReader) -> Table:
    settings = {name: value for name, value in run.metadata.settings.flags().items() if value not in (None, [], {})}
    rows = []
    for name, value in (settings | run.metadata.versions).items():
        text = ", ".join(map(str, value)) if isinstance(value, list) else str(value)
        rows.append([Cell(name.lstrip("-")), Cell(text)])
    return Table(("Setting", "Value"), rows)


def _main_score_cells(scores: dict[str, Any], metric: str) -> list[Cell]:
    """Return a cell for the network's main score, followed by one for each baseline's."""
    return [Cell(format_score(metric, value), value) for value in (scores[metric], *scores["baselines"].values())]


def _splits_table(run: RunReader) -> Table:
    metric = run.objective.metric
    baselines = next(iter(run.scores.values()))["baselines"]
    rows = [
        [Cell(split), number(scores["epochs"]), number(scores["subjects"]), *_main_score_cells(scores, metric)]
        for split, scores in run.scores.items()
    ]
    return Table(("Split", "Epochs", "Subjects", _heading(metric), *map(_heading, baselines)), rows)


def _evaluation_sections(result: dict[str, Any], metric: str) -> dict[str, Any]:
    """Return the tables and figures that show a result of `evaluate`, by their names in the template."""
    confusion = None
    if "confusion_matrix" in result:
        confusion = picture(run_figures.confusion_matrix(result["classes"], np.array(result["confusion_matrix"])))
    return {
        "scores": _scores_table(result),
        "confusion": confusion,
        "by_subject": picture(run_figures.scores_by_subject(result["by_subject"], metric, result["model"])),
        "subjects": _subjects_table(result, metric),
    }


def _scores_table(result: dict[str, Any]) -> Table:
    """Return every metric with its interval, for the network and each baseline, per epoch and per subject."""
    metrics = list(result["intervals"])
    levels = {"epoch": result}
    if "per_subject" in result:
        levels["subject"] = result["per_subject"]
    rows = []
    for level, network_scores in levels.items():
        baselines = {display_name(name): scores for name, scores in network_scores["baselines"].items()}
        for method, scores in ({result["model"]: network_scores} | baselines).items():
            cells = [Cell(with_interval(metric, scores), scores[metric]) for metric in metrics]
            rows.append([Cell(level), Cell(method), *cells])
    return Table(("Per", "Method", *map(_heading, metrics)), rows)


def _subjects_table(result: dict[str, Any], metric: str) -> Table:
    rows = [
        [Cell(scores["subject"]), number(scores["epochs"]), *_main_score_cells(scores, metric)]
        for scores in result["by_subject"]
    ]
    return Table(("Subject", "Epochs", result["model"], *map(_heading, result["baselines"])), rows)


def _explanation_figures(run: RunReader, store: StoredEpochs) -> dict[str, str | None]:
    """Return each explanation method's figure. There are none for positions, or for more classes than colours."""
    if isinstance(run.objective, Localize) or len(run.classes or ()) > len(COLOURS):
        return {}
    with suppress_messages():
        methods = explain_run(run, store, fold=0, seed=0, progress=False)
    first = explained_store(store, methods)
    return {method: picture(run_figures.explanation(method, arrays, first)) for method, arrays in methods.items()}
