"""Builds the HTML report of a pre-trained encoder."""

from typing import Any

import numpy as np
import pandas as pd

from bidsdl.core.score_text import format_score, with_interval
from bidsdl.errors import BidsdlError, warn
from bidsdl.inference.probes import BAND_POWER
from bidsdl.reporting.encoder_sample import ENCODER, MAX_EPOCHS, MAX_SUBJECTS, UNTRAINED, EncoderSample
from bidsdl.reporting.page import Cell, Table, number, picture, render
from bidsdl.reporting.run_page import dataset_names, settings_table
from bidsdl.runs.folds import used_rows
from bidsdl.runs.reader import RunReader
from bidsdl.stream.sources.opening import member_stores, split_by_store
from bidsdl.viz import encoder_figures

_MAX_STORES = 4
_METRIC = "balanced_accuracy"


def encoder_page(run: RunReader) -> str:
    """Return the HTML of an encoder's report. If its stores cannot be read, show only its saved results."""
    settings, (result,) = run.metadata.settings, run.metadata.results
    notices: list[str] = []
    try:
        samples = _sample_stores(run, notices)
    except BidsdlError as error:
        samples = []
        notices.append(f"The report shows only the results that are saved in the run. {error}")
        warn(notices[-1])
    rows = [
        [Cell(split), number(scores["epochs"]), number(scores["subjects"]), number(scores["loss"], ".4g")]
        for split, scores in run.scores.items()
    ]
    return render(
        "encoder.html",
        title=run.url.rpartition("/")[2],
        subtitle=f"{settings.model}, pre-trained without labels · {dataset_names(run)}",
        facts={
            **{f"{split.capitalize()} loss": f"{scores['loss']:.4g}" for split, scores in run.scores.items()},
            "Passes": f"{len(result.history):,}",
            "Training subjects": f"{run.scores['train']['subjects']:,}",
            "Training epochs": f"{run.scores['train']['epochs']:,}",
        },
        notices=notices,
        curves=picture(encoder_figures.loss_curves(run.metrics, result.kept_pass)),
        splits=Table(("Split", "Epochs", "Subjects", "Loss"), rows),
        embedding_map=_map(samples) if samples else None,
        probes=_probes_table(samples),
        max_epochs=f"{MAX_EPOCHS:,}",
        max_subjects=MAX_SUBJECTS,
        model_name=settings.model,
        model_text=run.model_text,
        settings=settings_table(run),
    )


def _sample_stores(run: RunReader, notices: list[str]) -> list[EncoderSample]:
    """Sample the run's first stores, and add to `notices` what a reader should know about them."""
    store, metadata = run.open_store(None, None), run.metadata
    members = member_stores(store)
    if metadata.store.is_prefix_of(store, metadata.settings):
        rows = used_rows(store, metadata.settings, len(store))
    else:
        rows = np.arange(len(store))
        notices.append("The stores have changed since the encoder was trained on them.")
    if all("simulation" in member.manifest.source for member in members):
        notices.append("The data are simulated.")
    names = [member.url.rpartition("/")[2] for member in members]
    if len(set(names)) < len(names):
        names = [f"{position} {name}" for position, name in enumerate(names, 1)]
    parts = [(name, own) for name, own in zip(names, split_by_store(store, rows), strict=True) if len(own)]
    if len(parts) > _MAX_STORES:
        notices.append(f"The map and the probes use the first {_MAX_STORES} of the {len(parts):,} stores.")
    return [EncoderSample.from_rows(run, store, name, own) for name, own in parts[:_MAX_STORES]]


def _map(samples: list[EncoderSample]) -> str | None:
    index = pd.concat([sample.index.assign(store=sample.name) for sample in samples], ignore_index=True)
    embeddings = np.concatenate([sample.features[ENCODER] for sample in samples])
    shown = np.random.default_rng(0).permutation(len(index))[:MAX_EPOCHS]
    columns = [column for column in ("store", "label") if index[column].nunique() > 1]
    colourings = {column: index[column].iloc[shown] for column in (*columns, "subject")}
    return picture(encoder_figures.embedding_map(embeddings[shown], colourings))


def _probes_table(samples: list[EncoderSample]) -> Table | None:
    def score(scores: dict[str, Any]) -> Cell:
        return Cell(with_interval(_METRIC, scores).replace(" [", "\n["), scores[_METRIC])

    rows = []
    for sample in samples:
        n_trained = sample.index.loc[sample.index["split"] == "train", "subject"].nunique()
        subjects = f"{sample.index['subject'].nunique()} ({n_trained})"
        for title, result in sample.probes().items():
            methods, chance = result["methods"], result["chance"]
            scores = [score(methods[method]) for method in (ENCODER, UNTRAINED, BAND_POWER)]
            comparisons = [score(methods[ENCODER]["difference"]), Cell(format_score(_METRIC, chance), chance)]
            rows.append([Cell(sample.name), Cell(title), Cell(subjects), *scores, *comparisons])
    header = ("Store", "Target", "Subjects", "Encoder", "Untrained", "Band power", "Encoder − band power", "Chance")
    return Table(header, rows) if rows else None
