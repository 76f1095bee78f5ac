"""A short description of a run and its scores, for the terminal and for notebooks."""

from bidsdl.core.formatting import join_truncated, pluralize
from bidsdl.core.notebook import html_table
from bidsdl.core.score_text import display_name, format_score, format_size
from bidsdl.runs.reader import RunReader


def score_title(run: RunReader) -> str:
    """Say what `score_table` shows."""
    settings, n_folds = run.metadata.settings, len(run.metadata.folds)
    if not run.has_head:
        return f"the encoder of {settings.model}, pre-trained"
    folds = f", over {pluralize(n_folds, 'fold')}" if n_folds else ""
    return f"{display_name(run.objective.metric)} for {settings.target}{folds}"


def score_table(run: RunReader) -> list[tuple[str, ...]]:
    """Return a header, and a row for each split with the main score, its baselines and the amount of data."""
    if not run.has_head:
        losses = [(split, f"{scores['loss']:.4g}", format_size(scores)) for split, scores in run.scores.items()]
        return [("", "loss", ""), *losses]
    metric = run.objective.metric
    # A split may lack a baseline that the others have.
    baselines = list(dict.fromkeys(name for scores in run.scores.values() for name in scores["baselines"]))
    rows = [("", run.metadata.settings.model, *map(display_name, baselines), "")]
    for split, scores in run.scores.items():
        values = (scores[metric], *map(scores["baselines"].get, baselines))
        rows.append((split, *(format_score(metric, value) for value in values), format_size(scores)))
    return rows


def notebook_summary(run: RunReader) -> str:
    """Return the HTML that a notebook shows for a run."""
    metadata, settings, inputs = run.metadata, run.metadata.settings, run.metadata.inputs
    trained = [metadata.encoder] if metadata.encoder else metadata.networks
    shape = f"{pluralize(len(inputs.channels), 'channel')} × {inputs.n_times:,} samples at {inputs.sfreq:g} Hz"
    rows = [
        ("Model", settings.model),
        ("Started from", settings.from_run),
        ("Trained on", join_truncated(metadata.store.urls)),
        ("Input", shape),
        ("Aligned by", settings.align),
        ("Classes", run.classes and join_truncated(run.classes, 20)),
        ("Passes", join_truncated(len(network.history) for network in trained)),
    ]
    header, *scores = score_table(run)
    title = score_title(run)
    facts = html_table([row for row in rows if row[1]], caption=f"Run {run.url}")
    return f"{facts}\n{html_table(scores, caption=title[0].upper() + title[1:], header=header)}"
