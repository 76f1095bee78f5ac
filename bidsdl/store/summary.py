"""The summary of a store that `info` returns, and the table that a notebook shows for one."""

from collections import Counter
from typing import Any

import pandas as pd

from bidsdl.core.formatting import format_drop_counts, join_truncated, pluralize
from bidsdl.core.notebook import html_table
from bidsdl.store.manifest import SPLITS
from bidsdl.store.reader import StoreReader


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
