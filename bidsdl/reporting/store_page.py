"""Builds the HTML report of a store."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bidsdl.core.formatting import format_drop_counts, pluralize, source_details
from bidsdl.errors import CorruptedStoreError
from bidsdl.reporting.cleaning import RECORDING_METRICS, CleaningSummary, RecordingQuality
from bidsdl.reporting.methods import write_methods
from bidsdl.reporting.page import Cell, Table, number, picture, render
from bidsdl.reporting.quality import OUTLIER_Z_SCORE, metric_columns, recordings_table
from bidsdl.reporting.stored_steps import stored_steps
from bidsdl.store.details import MANIFEST_METRIC, Details, iter_details
from bidsdl.store.manifest import SPLITS, restore_hint
from bidsdl.store.reader import StoreReader
from bidsdl.store.summary import summarize
from bidsdl.store.tables import DETAILS, read_table
from bidsdl.viz import cleaning_figures, epoch_figures, recording_figures

_MAX_TIMELINES = 12
_MAX_LABELS = 200


@dataclass(frozen=True)
class _ReportDetails:
    """The part of the recordings' details that the report uses. All details together may be too large to keep."""

    timelines: dict[str, Details]
    """The full details of the few recordings whose timelines are drawn."""
    spectra: dict[str, list[list[float]]]
    """The spectra of all recordings, before and after cleaning."""
    metrics: defaultdict[str, dict[str, float]]
    """The metrics of each recording, by the recording's name."""
    rates: dict[str, float | None]
    """The sampling rate of each recording's signal file, by the recording's name."""
    quality: dict[str, RecordingQuality]
    """The quality of each recording for which the store has it."""


def store_page(store: StoreReader) -> str:
    """Return the HTML report of a store."""
    manifest, summary, sample = store.manifest, summarize(store), epoch_figures.Sample.from_store(store)
    steps, details = stored_steps(manifest), _read_details(store)
    columns = metric_columns(steps, details.metrics)
    paragraph, references = write_methods(summary, manifest, steps, details.metrics, details.rates)
    # An older store has no quality measures, or has them only for the recordings that were added later.
    is_measured = sum(len(each.values) for each in details.quality.values()) == len(store)
    cleaning = CleaningSummary(store, details.quality) if is_measured else None
    if cleaning:
        for measure, metric in RECORDING_METRICS.items():
            key = f"share {measure}"  # This keeps them apart from the steps' own metrics.
            columns[key] = metric
            for name, value in cleaning.by_recording[measure].dropna().items():
                details.metrics[name][key] = value
    recordings = recordings_table(store, columns, details.metrics)
    folder_name = store.url.rpartition("/")[2]
    subtitle_parts = (folder_name, manifest.format, *source_details(manifest.source))
    return render(
        "store.html",
        title=manifest.source.get("name") or folder_name,
        subtitle=" · ".join(str(part) for part in subtitle_parts if part),
        facts={
            "Epochs": f"{len(store):,}",
            "Subjects": f"{summary['subjects']:,}",
            "Recordings": f"{store.index['recording'].nunique():,}",
            "Channels × samples": f"{len(store.channels)} × {store.n_times}",
            "Rate": f"{store.sfreq:g} Hz",
        },
        notices=_notices(recordings) + (cleaning.notices() if cleaning else []),
        cleaned=_cleaning_section(store, cleaning, recordings) if cleaning else None,
        cleaning=picture(recording_figures.cleaning(details.spectra)),
        spectra=picture(epoch_figures.spectra_by_label(sample)),
        sampled=f"{sum(map(len, sample.rows.values())):,} of the {pluralize(len(store), 'epoch')}",
        maps=picture(epoch_figures.scalp_maps(sample)),
        labels=_labels_table(store),
        dropped=format_drop_counts(manifest.dropped),
        subjects=picture(recording_figures.epochs_by_subject(store.index, sample.colours)),
        timeline=picture(recording_figures.timeline(details.timelines, manifest, sample.colours)),
        examples=picture(epoch_figures.example_epochs(sample)),
        recordings=recordings,
        outlier_z_score=OUTLIER_Z_SCORE,
        outlier_metrics=[metric.label for metric in columns.values() if metric.outlier_spread],
        methods=paragraph,
        references=references,
    )


def _cleaning_section(store: StoreReader, cleaning: CleaningSummary, recordings: Table) -> dict[str, Any]:
    outliers = {row[0].text for row, kind in zip(recordings.rows, recordings.kinds, strict=True) if kind == "outlier"}
    return {
        "excerpts": picture(cleaning_figures.before_and_after(cleaning.excerpts())),
        "channels": picture(cleaning_figures.removed_by_channel(cleaning.removed_by_channel(), store.channels)),
        "recordings": picture(cleaning_figures.recordings(cleaning.by_recording, outliers)),
        "labels": cleaning.labels_table(_MAX_LABELS),
    }


def _notices(recordings: Table) -> list[str]:
    notices = []
    if n_failed := recordings.kinds.count("failed"):
        notices.append(f"{pluralize(n_failed, 'recording')} failed. The table of recordings says why.")
    if n_outliers := recordings.kinds.count("outlier"):
        notices.append(f"Worth a look: {pluralize(n_outliers, 'outlier')} among the recordings.")
    return notices


def _read_details(store: StoreReader) -> _ReportDetails:
    manifest, timeline_names = store.manifest, _timeline_recordings(store)
    report = _ReportDetails(
        timelines={}, spectra={"as recorded": [], "cleaned": []}, metrics=defaultdict(dict), rates={}, quality={}
    )
    for outcome in manifest.recordings:
        if outcome.asr_changed is not None:
            report.metrics[outcome.name][MANIFEST_METRIC] = outcome.asr_changed
    if not manifest.details:
        return report
    n_epochs = {outcome.name: outcome.epochs for outcome in manifest.recordings}
    try:
        for name, details in iter_details(read_table(store.location, DETAILS, manifest.details)):
            if name in timeline_names:
                report.timelines[name] = details
            report.spectra["as recorded"].append(details.observed.before)
            report.spectra["cleaned"].append(details.observed.after)
            report.metrics[name] |= details.observed.metrics
            report.rates[name] = details.observed.sfreq
            if quality := details.observed.quality:
                report.quality[name] = RecordingQuality.from_stored(quality, n_epochs[name], len(manifest.channels))
    except (KeyError, ValueError):
        raise CorruptedStoreError(
            f"{store.location.url(DETAILS)} does not match the rest of the store. {restore_hint()}"
        ) from None
    return report


def _timeline_recordings(store: StoreReader) -> set[str]:
    """Choose the recordings to draw: the first of each label, then the second of each label, and so on."""
    pairs = store.index.drop_duplicates(["label", "recording"])
    ranked = pairs.assign(rank=pairs.groupby("label").cumcount()).sort_values("rank", kind="stable")
    return set(ranked["recording"].drop_duplicates()[:_MAX_TIMELINES])


def _labels_table(store: StoreReader) -> Table:
    """Return the number of epochs of each label in each split, and its number of subjects."""
    index = store.index
    counts = pd.crosstab(index["label"], index["split"]).reindex(store.classes[:_MAX_LABELS], fill_value=0)
    counts = counts.reindex(columns=SPLITS, fill_value=0)
    subjects = index.groupby("label")["subject"].nunique()
    rows = [
        [Cell(label), *(number(int(n)) for n in (*split_counts, split_counts.sum(), subjects.get(label, 0)))]
        for label, split_counts in counts.iterrows()
    ]
    return Table(("Label", *SPLITS, "all", "Subjects"), rows)
