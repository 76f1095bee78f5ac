"""`info`: a summary of a store, and the table that a notebook shows for one."""

from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from bidsdl.core.formatting import format_drop_counts, join_truncated, pluralize
from bidsdl.core.notebook import html_table
from bidsdl.store.api import Store, get_reader, open_store
from bidsdl.store.manifest import SPLITS
from bidsdl.store.reader import StoreReader


def info(store: str | Path | Store, *, storage_options: dict[str, Any] | None = None) -> dict[str, Any]:
    """Summarize what a store contains and how it was made, without reading any epochs.

    Args:
        store: Path or fsspec URL of the store, or an open `Store`.
        storage_options: Options passed to the fsspec file system.

    Returns:
        A dict that can be serialized as JSON, with these keys.

        - `url`, `format`, `dtype` and `format_version`: where and how the store is saved.
        - `channels`, `sfreq` (Hz), `n_times`, `tmin` (s, or None for tiled epochs) and `units`: what an epoch holds.
        - `epochs` and `subjects`: their numbers. `splits` has the same two numbers for each split.
        - `classes`: the labels, in the order of their class numbers. `labels` has the number of epochs of each.
        - `columns`: the column names of the index.
        - `filled_channels`: for each interpolated channel, the number of recordings in which it was interpolated.
        - `dropped`: how much data was left out, by reason.
        - `selection`, `pipeline`, `source` and `versions`: the settings, the dataset and the libraries that were used.
        - `recordings`: the outcome of converting each recording.

    Raises:
        BidsdlError: If the location cannot be read or does not contain a store, or the store is corrupted.

    Examples:
        >>> bidsdl.info("rest.bidsdl")["labels"]
        {'open': 12, 'closed': 15}
    """
    return summarize(get_reader(open_store(store, storage_options=storage_options)))


def summarize(store: StoreReader) -> dict[str, Any]:
    """Return the summary that `info` documents."""
    manifest = store.manifest.model_dump(mode="json")
    index = pd.DataFrame({name: store.column(name) for name in ("label", "split", "subject")})
    label_counts = index["label"].value_counts()
    splits = {name: index[index["split"] == name] for name in SPLITS}
    interpolated = Counter(channel for outcome in manifest["recordings"] for channel in outcome["filled_channels"])
    return {
        "url": store.url,
        "epochs": len(store),
        "channels": store.channels,
        **{name: manifest[name] for name in ("format", "format_version", "sfreq", "n_times", "tmin", "units")},
        "dtype": store.manifest.dtype,
        "classes": store.classes,
        "labels": {label: int(label_counts.get(label, 0)) for label in store.classes},
        "subjects": int(index["subject"].nunique()),
        "splits": {name: {"epochs": len(rows), "subjects": rows["subject"].nunique()} for name, rows in splits.items()},
        "columns": list(store.columns),
        "filled_channels": dict(interpolated.most_common()),
        **{name: manifest[name] for name in ("dropped", "selection", "pipeline", "source", "versions", "recordings")},
    }


def contents(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """Describe the labels, splits and channels of the result of `info`, as rows of a title and a text."""
    splits = [
        f"{name} {split['epochs']:,} ({pluralize(split['subjects'], 'subject')})"
        for name, split in summary["splits"].items()
    ]
    return [
        ("Labels", join_truncated((f"{label} {count:,}" for label, count in summary["labels"].items()), 20)),
        ("Splits", ", ".join(splits)),
        ("Channels", join_truncated(summary["channels"], 32)),
    ]


def notebook_summary(store: StoreReader) -> str:
    """Return the HTML that a notebook shows for a store."""
    summary = summarize(store)
    shape = f"{pluralize(len(store.channels), 'channel')} × {store.n_times:,} samples"
    failed = [outcome["name"] for outcome in summary["recordings"] if outcome["status"] == "failed"]
    rows = [
        ("Dataset", summary["source"].get("name") or ""),
        ("Epochs", f"{len(store):,} of {shape} ({store.n_times / store.sfreq:g} s at {store.sfreq:g} Hz)"),
        *contents(summary),
        ("Steps", ", ".join(summary["pipeline"].get("steps", ()))),
        ("Dropped", "; ".join(format_drop_counts(summary["dropped"]))),
        ("Failed", join_truncated(failed) if failed else ""),
        ("Index columns", join_truncated(summary["columns"], 32)),
        ("Format", f"{summary['format']}, {summary['dtype']}"),
    ]
    return html_table([row for row in rows if row[1]], caption=f"Store {store.url}")
