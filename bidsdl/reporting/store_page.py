"""The report of a store."""

import pandas as pd

from bidsdl.core.formatting import format_drop_counts, pluralize
from bidsdl.errors import CorruptedStoreError
from bidsdl.reporting.methods import methods
from bidsdl.reporting.page import Cell, Table, number, picture, render
from bidsdl.reporting.quality import OUTLIER_DISTANCE, recordings_table
from bidsdl.store.details import Details, iter_details
from bidsdl.store.manifest import RESTORE, SPLITS
from bidsdl.store.reader import StoreReader
from bidsdl.store.summary import summarize
from bidsdl.store.tables import DETAILS, read_table
from bidsdl.viz import epoch_figures, recording_figures

_TIMELINES = 12
_MAX_LABELS = 200


def store_page(store: StoreReader) -> str:
    manifest, summary, sample = store.manifest, summarize(store), epoch_figures.Sample.from_store(store)
    recordings = recordings_table(store)
    timelines, spectra = _details(store)
    paragraph, references = methods(summary, manifest)
    failed, outliers = (recordings.kinds.count(kind) for kind in ("failed", "outlier"))
    notices = [f"{pluralize(failed, 'recording')} failed. The table of recordings says why."] * bool(failed)
    notices += [f"Worth a look: {pluralize(outliers, 'outlier')} among the recordings."] * bool(outliers)
    about = [manifest.source.get(name) for name in ("doi", "license")]
    return render(
        "store.html",
        title=manifest.source.get("name") or store.url.rpartition("/")[2],
        subtitle=" · ".join(str(each) for each in (store.url.rpartition("/")[2], manifest.format, *about) if each),
        facts={
            "Epochs": f"{len(store):,}",
            "Subjects": f"{summary['subjects']:,}",
            "Recordings": f"{store.index['recording'].nunique():,}",
            "Channels × samples": f"{len(store.channels)} × {store.n_times}",
            "Rate": f"{store.sfreq:g} Hz",
        },
        notices=notices,
        cleaning=picture(recording_figures.cleaning(spectra)),
        spectra=picture(epoch_figures.spectra_by_label(sample)),
        sampled=f"{sum(map(len, sample.rows.values())):,} of the {pluralize(len(store), 'epoch')}",
        maps=picture(epoch_figures.scalp_maps(sample)),
        labels=_labels_table(store),
        dropped=format_drop_counts(manifest.dropped),
        subjects=picture(recording_figures.epochs_by_subject(store.index, sample.colours)),
        timeline=picture(recording_figures.timeline(timelines, manifest, sample.colours)),
        examples=picture(epoch_figures.example_epochs(sample)),
        recordings=recordings,
        outlier_distance=OUTLIER_DISTANCE,
        methods=paragraph,
        references=references,
    )


def _details(store: StoreReader) -> tuple[dict[str, Details], dict[str, list[list[float]]]]:
    """Return a few recordings, which between them have the most labels, and the spectra of all."""
    pairs = store.index.drop_duplicates(["label", "recording"])
    turns = pairs.assign(turn=pairs.groupby("label").cumcount()).sort_values("turn", kind="stable")
    wanted = set(turns["recording"].drop_duplicates()[:_TIMELINES])
    few: dict[str, Details] = {}
    spectra: dict[str, list[list[float]]] = {"as recorded": [], "cleaned": []}
    stored = store.manifest.details
    try:
        for name, details in iter_details(read_table(store.location, DETAILS, stored)) if stored else ():
            few |= {name: details} if name in wanted else {}
            spectra["as recorded"].append(details.observed.before)
            spectra["cleaned"].append(details.observed.after)
    except (KeyError, ValueError):
        raise CorruptedStoreError(f"{store.location.url(DETAILS)} does not fit the store. {RESTORE}") from None
    return few, spectra


def _labels_table(store: StoreReader) -> Table:
    index = store.index
    counts = pd.crosstab(index["label"], index["split"]).reindex(store.classes[:_MAX_LABELS], fill_value=0)
    counts = counts.reindex(columns=SPLITS, fill_value=0)
    subjects = index.groupby("label")["subject"].nunique()
    rows = [
        [Cell(label), *(number(int(n)) for n in (*own, own.sum(), subjects.get(label, 0)))]
        for label, own in counts.iterrows()
    ]
    return Table(("Label", *SPLITS, "all", "Subjects"), rows)
