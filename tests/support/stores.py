"""Stores of simulated epochs, written straight from arrays."""

import json
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bidsdl.fs.location import Location
from bidsdl.store.layouts.base import checksum
from bidsdl.store.manifest import FileDigest, StoreMetadata
from bidsdl.store.tables import INDEX, STATISTICS, encode_table
from bidsdl.store.writer import compute_statistics, write_store


def subject_epochs(subject, count, shape):
    """Return noise with a mean and a size of the subject's own."""
    noise = np.random.default_rng(subject).standard_normal((count, *shape), np.float32)
    return noise * np.float32(1 + subject % 5) + np.float32(subject % 7)


def all_epochs(subjects=10, each=30, shape=(3, 16)):
    return np.concatenate([subject_epochs(subject, each, shape) for subject in range(subjects)])


def alpha_epochs(subject, count, shape):
    """Return noise, with 10 Hz on the second and third channels of the first third, which a store calls `closed`."""
    rng = np.random.default_rng(subject)
    x, phases = 10 * rng.standard_normal((count, *shape)), rng.random((count // 3, 1, 1))
    x[: count // 3, 1:3] += 12 * np.sin(2 * np.pi * (10 * np.arange(shape[1]) / 128 + phases))
    return x.astype(np.float32)


def make_alpha_store(url, subjects=10, each=30, storage_options=None):
    return make_store(url, subjects, each, (6, 128), storage_options=storage_options, epochs_of=alpha_epochs)


def make_store(
    url,
    subjects=10,
    each=30,
    shape=(3, 16),
    format="zarr",
    storage_options=None,
    epochs_of=subject_epochs,
    dtype="float32",
):
    """A third of the epochs are `closed`. Every third subject is F, and the last has no sex and no age."""
    number = np.repeat(np.arange(subjects), each)
    names = [f"{subject:03d}" for subject in range(subjects)]
    splits = ["train" if subject % 10 < 6 else "val" if subject % 10 < 9 else "test" for subject in range(subjects)]
    checksums, statistics = [], []
    for subject, name in enumerate(names):
        epochs = epochs_of(subject, each, shape).astype(dtype)
        checksums += [checksum(epoch.tobytes()) for epoch in epochs]
        statistics.append(pa.table(compute_statistics(f"sub-{name}_eeg", epochs)))
    unknown = number == subjects - 1
    index = pa.table(
        {
            "row": np.arange(len(number)),
            "recording": [f"sub-{names[subject]}_eeg" for subject in number],
            "subject": [names[subject] for subject in number],
            "label": np.where(np.arange(len(number)) % each < each // 3, "closed", "open").tolist(),
            "split": [splits[subject] for subject in number],
            "sex": pa.array(np.where(number % 3, "M", "F").tolist(), mask=unknown),
            "age": pa.array(10.5 + number, mask=unknown),
            "checksum": np.array(checksums, np.uint32),
        }
    )
    classes = {
        name: sorted(set(index[name].drop_null().to_pylist())) for name in ("recording", "subject", "sex", "split")
    }
    description = StoreMetadata(
        format=format,
        dtype=dtype,
        channels=[{"name": f"E{i}", "type": "eeg", "position": None} for i in range(shape[0])],
        sfreq=128,
        n_times=shape[1],
        tmin=None,
        classes=classes | {"label": ("open", "closed")},
        splits={"by": "subject", "seed": 0, "assigned": dict(zip(names, splits, strict=True))},
    )
    values = (epoch.astype(dtype).tobytes() for subject in range(subjects) for epoch in epochs_of(subject, each, shape))
    tables = {INDEX: index, STATISTICS: pa.concat_tables(statistics)}
    write_store(Location(url, storage_options), description, tables, values)
    return str(url)


def make_sharded_store(url, format="zarr", storage_options=None):
    """The default 300 epochs, in five shards of 64."""
    with mock.patch("bidsdl.store.writer.SHARD_BYTES", 64 * 3 * 16 * 4):
        return make_store(url, format=format, storage_options=storage_options)


def store_from_arrays(url, epochs, columns, storage_options=None, channels=None, classes=None, **metadata):
    """Write epochs with these columns, and a `subject`. The other required columns have defaults."""
    epochs, subjects = epochs.astype(metadata.get("dtype", "float32")), list(columns["subject"])
    defaults = {"recording": [f"sub-{name}_eeg" for name in subjects], "label": ["rest"] * len(epochs)}
    columns = {"row": np.arange(len(epochs))} | defaults | {"split": ["train"] * len(epochs)} | columns
    index = pa.table(columns | {"checksum": np.array([checksum(each.tobytes()) for each in epochs], np.uint32)})
    recordings = np.array(columns["recording"])
    statistics = [
        pa.table(compute_statistics(name, epochs[recordings == name])) for name in dict.fromkeys(columns["recording"])
    ]
    texts = [name for name in index.column_names if index[name].type == pa.string()]
    names = channels or [f"E{i}" for i in range(epochs.shape[1])]
    defaults = {
        "format": "zarr",
        "channels": [
            {"name": name, "type": "eeg", "position": None} if isinstance(name, str) else name for name in names
        ],
        "sfreq": 128,
        "n_times": epochs.shape[2],
        "tmin": None,
        "classes": {name: index[name].drop_null().unique().to_pylist() for name in texts} | (classes or {}),
        "splits": {"by": "subject", "seed": 0, "assigned": dict(zip(subjects, columns["split"], strict=True))},
    }
    tables = {INDEX: index, STATISTICS: pa.concat_tables(statistics)}
    values = (each.tobytes() for each in epochs)
    write_store(Location(url, storage_options), StoreMetadata(**defaults | metadata), tables, values)
    return str(url)


def edit_manifest(folder, **changes):
    path = Path(folder) / "bidsdl.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def replace_table(folder, name, content):
    """Put other bytes in the place of `index` or `statistics`, with a checksum to match, as a stranger could."""
    (Path(folder) / f"{name}.parquet").write_bytes(content)
    edit_manifest(folder, **{name: FileDigest.from_content(content).model_dump()})


def rename_classes(folder, column, names):
    """Give some values of a text column other names, in the index and in the manifest."""
    table, classes = (
        pq.read_table(Path(folder) / INDEX),
        json.loads((Path(folder) / "bidsdl.json").read_text())["classes"],
    )
    values = pa.array([names.get(value, value) for value in table[column].to_pylist()])
    replace_table(folder, "index", encode_table(table.set_column(table.column_names.index(column), column, values)))
    edit_manifest(folder, classes=classes | {column: [names.get(value, value) for value in classes[column]]})


def checked_rows(batches, epochs=None):
    """Return the rows that batches with `target="row"` gave, having checked that each came with its own values."""
    epochs, rows = all_epochs() if epochs is None else epochs, []
    for x, y in batches:
        np.testing.assert_array_equal(x.numpy(), epochs[y.numpy()], strict=True)
        rows += y.reshape(-1).tolist()
    return rows
