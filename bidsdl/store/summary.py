"""What `bidsdl info` tells of a store."""

from collections import Counter
from pathlib import Path
from typing import Any

from bidsdl.store.api import Store, get_reader, open_store
from bidsdl.store.manifest import SPLITS
from bidsdl.store.reader import StoreReader


def info(store: str | Path | Store, *, storage_options: dict[str, Any] | None = None) -> dict[str, Any]:
    """Describe a store, in values that JSON can hold: its shape, its counts, and what became of each recording."""
    return summarize(get_reader(open_store(store, storage_options=storage_options)))


def summarize(store: StoreReader) -> dict[str, Any]:
    manifest, index = store.manifest.model_dump(mode="json"), store.index
    labels = index["label"].value_counts()
    splits = {name: index[index["split"] == name] for name in SPLITS}
    return {
        "url": store.url,
        "epochs": len(store),
        "channels": store.channels,
        **{name: manifest[name] for name in ("format", "format_version", "sfreq", "n_times", "tmin", "units")},
        "classes": store.classes,
        "labels": {label: int(labels.get(label, 0)) for label in store.classes},
        "subjects": int(index["subject"].nunique()),
        "splits": {name: {"epochs": len(rows), "subjects": rows["subject"].nunique()} for name, rows in splits.items()},
        "columns": list(index.columns),
        "filled_channels": dict(
            Counter(n for outcome in manifest["recordings"] for n in outcome["filled_channels"]).most_common()
        ),
        **{name: manifest[name] for name in ("dropped", "selection", "pipeline", "source", "versions", "recordings")},
    }
