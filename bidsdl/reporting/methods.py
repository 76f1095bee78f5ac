"""Writes the methods paragraph of a store's report. Each step supplies its own sentences."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from bidsdl.core.formatting import join_with_and, pluralize, source_details
from bidsdl.errors import warn
from bidsdl.preprocess.metrics import RecordingSummary
from bidsdl.preprocess.steps.resample import Resample
from bidsdl.reporting.stored_steps import StoredStep
from bidsdl.store.manifest import Manifest

_CITED_WORKS = {
    "Pernet et al., 2019": "Pernet, C. R., et al. (2019). EEG-BIDS, an extension to the brain imaging data structure "
    "for electroencephalography. Scientific Data, 6, 103. doi:10.1038/s41597-019-0104-8",
    "Robbins et al., 2021": "Robbins, K., Truong, D., Appelhoff, S., Delorme, A., and Makeig, S. (2021). Capturing the "
    "nature of events and event context using hierarchical event descriptors (HED). NeuroImage, 245, 118766. "
    "doi:10.1016/j.neuroimage.2021.118766",
}
_SPLIT_NAMES = {"train": "training", "val": "validation", "test": "test"}
_MAX_LISTED_LABELS = 12


def write_methods(
    summary: dict[str, Any],
    manifest: Manifest,
    steps: Sequence[StoredStep],
    metrics: Mapping[str, Mapping[str, float]],
    rates: Mapping[str, float | None],
) -> tuple[str, list[str]]:
    """Return the methods paragraph, and the references that it cites in alphabetical order.

    Args:
        summary: The description of the store that `info` returns.
        manifest: The store's manifest.
        steps: The steps that made the store.
        metrics: The metrics of each recording, by the recording's name.
        rates: The sampling rate of each recording's signal file, where the store has it.
    """
    software = f"bidsdl {manifest.versions.get('bidsdl', '')}".strip()
    if steps:
        sentences = [_source_text(manifest, software), _selection_text(manifest)]
    else:
        sentences = [f"The epochs of “{manifest.source.get('name') or 'this store'}” were made with {software}."]
    recordings = [
        RecordingSummary(
            outcome.reference,
            outcome.bad_channels,
            outcome.filled_channels,
            metrics[outcome.name],
            outcome.notes,
            rates.get(outcome.name),
        )
        for outcome in manifest.recordings
        if outcome.epochs
    ]
    works = dict(_CITED_WORKS)
    for stored in steps:
        sentences += [_settings_text(stored), stored.step.results_text(recordings)]
        if isinstance(stored.step, Resample):
            recordings = [replace(recording, rate=stored.step.rate) for recording in recordings]
        works |= stored.step.cited_works
    sentences.append(_outcome_text(summary, manifest))
    paragraph = " ".join(filter(None, sentences))
    return paragraph, sorted(work for citation, work in works.items() if citation in paragraph)


def _source_text(manifest: Manifest, software: str) -> str:
    source = manifest.source
    name = f"“{source.get('name') or source.get('folder')}”"
    if details := "; ".join(source_details(source)):
        name += f" ({details})"
    return f"The EEG-BIDS dataset (Pernet et al., 2019) {name} was processed with {software}."


def _selection_text(manifest: Manifest) -> str:
    selection = manifest.selection
    queries = [f"“{entry['query']}”" for entry in selection.get("hed", ())]
    criteria = []
    if queries:
        noun = "queries" if len(queries) > 1 else "query"
        criteria.append(f"by the HED (Robbins et al., 2021) {noun} {join_with_and(queries)}")
    if during := selection.get("during"):
        criteria.append(f"within the spans of “{during}”")
    if where := selection.get("where"):
        criteria.append(f"where {join_with_and(where)}")

    sentences = [f"Data were selected {', '.join(criteria)}."] if criteria else []
    if selection.get("label") or not queries:
        sentences.append(f"Labels were the values of “{selection.get('label') or 'task'}”.")
    if queries:
        for annotation in manifest.source.get("annotations", ()):
            labelled_by = f", which is {annotation['labels']}" if annotation["labels"] else ""
            sentences.append(f"HED tags were added from {annotation['file']}{labelled_by}.")
        if inferred := manifest.source.get("inferred_hed"):
            pairs = dict.fromkeys(f"“{tag['hed']}” for the {tag['column']} “{tag['value']}”" for tag in inferred)
            sentences.append(f"HED tags were inferred from the dataset's own words: {join_with_and(pairs)}.")
    return " ".join(sentences)


def _settings_text(stored: StoredStep) -> str:
    """Return the step's own sentence. If it has none, list its name and its options."""
    try:
        text = stored.step.methods_text()
    except Exception as error:
        warn(
            f"methods_text() of the step {stored.name} raised {type(error).__name__}: {error}. Its options are listed."
        )
        text = None
    if isinstance(text, str):
        return text
    settings = ", ".join(f"{option} = {value}" for option, value in stored.options.items())
    details = f" ({settings})" if settings else ""
    return f"The step “{stored.name}” was applied{details}."


def _outcome_text(summary: dict[str, Any], manifest: Manifest) -> str:
    statuses = Counter(outcome.status for outcome in manifest.recordings)
    text = f"This gave {pluralize(summary['epochs'], 'epoch')}"
    if 1 < len(summary["labels"]) <= _MAX_LISTED_LABELS:
        label_counts = [f"{count:,} “{label}”" for label, count in summary["labels"].items()]
        text += f" ({join_with_and(label_counts)})"
    if statuses:
        text += f" from {pluralize(statuses['converted'], 'recording')} of {pluralize(summary['subjects'], 'subject')}"
    if statuses["failed"]:
        text += f"; {pluralize(statuses['failed'], 'recording')} could not be processed"
    split_counts = [f"{split['epochs']:,} {_SPLIT_NAMES[name]}" for name, split in summary["splits"].items()]
    splits = manifest.splits
    unit = f"subject, keeping together those with the same “{splits.column}”," if splits.column else splits.by
    return f"{text}. They were split by {unit} into {join_with_and(split_counts)} epochs."
