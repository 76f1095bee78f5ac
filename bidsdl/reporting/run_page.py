"""The report of a run."""

from typing import Any

import numpy as np

from bidsdl.core.formatting import pluralize
from bidsdl.core.score_text import display_name, format_score, with_interval
from bidsdl.errors import BidsdlError, suppress_messages, warn
from bidsdl.inference.evaluate import evaluate
from bidsdl.inference.explanation_methods import explanations
from bidsdl.reporting.page import Cell, Table, number, picture, render
from bidsdl.runs.api import Run
from bidsdl.runs.objective import Localize
from bidsdl.runs.reader import RunReader
from bidsdl.store.reader import StoreReader
from bidsdl.viz import run_figures
from bidsdl.viz.style import COLOURS


def run_page(run: RunReader) -> str:
    description, metric = run.metadata, run.objective.metric
    split = list(run.scores)[-1]
    notices = ["The run has no test split, so it was not scored on people held out to the end."] * (split != "test")
    notices += ["This is a control: its targets were shuffled."] * description.settings.shuffle_labels
    parts: dict[str, Any] = dict.fromkeys(("scores", "confusion", "by_subject", "subjects")) | {"explanations": {}}
    try:
        store = run.open_store(None, None)
        parts |= _evaluation(evaluate(Run(run), split=split, progress=False), metric)
        parts["explanations"] = _explanations(run, store)
        notices += ["The data are simulated."] * ("simulation" in store.manifest.source)
    except BidsdlError as error:
        warn(f"The report holds only what the run itself does. {error}")
        notices.append(f"This report holds only what the run itself does. {error}")
    own = run.scores[split]
    settings = {flag: value for flag, value in description.settings.flags().items() if value not in (None, [], {})}
    return render(
        "run.html",
        title=run.url.rpartition("/")[2],
        subtitle=f"{description.settings.model} for {description.settings.target} · "
        f"{description.store.dataset or description.store.url.rpartition('/')[2]}",
        facts={
            f"{split.capitalize()} {display_name(metric)}": format_score(metric, own[metric]),
            **{_capital(display_name(name)): format_score(metric, value) for name, value in own["baselines"].items()},
            "Subjects scored": f"{own['subjects']:,}",
            "Epochs scored": f"{own['epochs']:,}",
        },
        notices=notices,
        split=split,
        folds=pluralize(len(description.folds), "fold") if description.folds else None,
        splits=_splits_table(run),
        curves=picture(run_figures.learning_curves(run.metrics, metric, [n.kept_pass for n in description.networks])),
        settings=Table(
            ("Setting", "Value"),
            [
                [Cell(name.lstrip("-")), Cell(_plain(value))]
                for name, value in (settings | description.versions).items()
            ],
        ),
        **parts,
    )


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def _plain(value: Any) -> str:
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)


def _cell(metric: str, value: float | None, text: str | None = None) -> Cell:
    return Cell(text or format_score(metric, value), value)


def _splits_table(run: RunReader) -> Table:
    metric, baselines = run.objective.metric, next(iter(run.scores.values()))["baselines"]
    rows = [
        [Cell(split), number(own["epochs"]), number(own["subjects"])]
        + [_cell(metric, value) for value in (own[metric], *own["baselines"].values())]
        for split, own in run.scores.items()
    ]
    return Table(
        ("Split", "Epochs", "Subjects", *(_capital(display_name(name)) for name in (metric, *baselines))), rows
    )


def _evaluation(result: dict[str, Any], metric: str) -> dict[str, Any]:
    metrics, model, subjects = list(result["intervals"]), result["model"], result["by_subject"]
    rows = [
        [Cell(unit), Cell(name), *(_cell(each, own[each], with_interval(each, own)) for each in metrics)]
        for unit, part in (("epoch", result), ("subject", result.get("per_subject")))
        if part
        for name, own in ({model: part} | {display_name(name): own for name, own in part["baselines"].items()}).items()
    ]
    matrix = np.array(result.get("confusion_matrix", ()))
    return {
        "scores": Table(("Per", "Method", *(_capital(display_name(name)) for name in metrics)), rows),
        "confusion": picture(run_figures.confusion_matrix(result["classes"], matrix)) if matrix.size else None,
        "by_subject": picture(run_figures.scores_by_subject(subjects, metric, model)),
        "subjects": Table(
            ("Subject", "Epochs", model, *(_capital(display_name(name)) for name in result["baselines"])),
            [
                [Cell(own["subject"]), number(own["epochs"])]
                + [_cell(metric, value) for value in (own[metric], *own["baselines"].values())]
                for own in subjects
            ],
        ),
    }


def _explanations(run: RunReader, store: StoreReader) -> dict[str, str | None]:
    if isinstance(run.objective, Localize) or len(run.classes or ()) > len(COLOURS):
        return {}
    with suppress_messages():
        methods = explanations(run, store, fold=0, seed=0, progress=False)
    return {name: picture(run_figures.explanation(name, arrays, store)) for name, arrays in methods.items()}
