"""Signal files with the traits that real ones have, and a conversion that leaves their samples as they are."""

import warnings

import edfio
import numpy as np

import bidsdl
from bidsdl.bids.dataset import open_dataset
from bidsdl.bids.signals.signal_file import open_signal
from tests.support.datasets import tsv, write_set

NAMES = ["Fp1", "Fp2", "C3", "C4", "Pz", "O1"]
UNPROCESSED = {
    "skip": ["bad_channels", "asr", "reference", "filter", "baseline", "resample"],
    "jobs": 0,
    "progress": False,
}


def add_sidecars(dataset, events=None, *, names=NAMES, units="n/a", types=None, **options):
    """Add a recording without a signal file or a stated length. Return the path of its eeg.json."""
    stem = options.setdefault("stem", "sub-01_task-rest")
    dataset.add(events, names=names, **{"RecordingDuration": None} | options)
    units = [units] * len(names) if isinstance(units, str) else units
    rows = [(name, (types or {}).get(name, "EEG"), unit) for name, unit in zip(names, units, strict=True)]
    dataset.path(f"{stem}_channels.tsv").write_text(tsv(rows, ("name", "type", "units")), encoding="utf-8")
    return dataset.path(f"{stem}_eeg.json")


def convert_unprocessed(dataset, out, settings=(), **options):
    """Return a store of the samples as they were read, and the text of the warnings."""
    settings = ["channels.names=own", *([] if "tmin" in options else ["epochs.trim=0"]), *settings]
    with warnings.catch_warnings(record=True, action="always", category=bidsdl.BidsdlWarning) as caught:
        store = bidsdl.convert(dataset, out, set=settings, **UNPROCESSED | options)
    return store, "\n".join(str(each.message) for each in caught if each.category is bidsdl.BidsdlWarning)


def joined(store):
    """Return a store's epochs end to end, as [channel, time]."""
    return np.hstack(list(store.read()))


def open_first_signal(dataset):
    return open_signal(open_dataset(dataset).recordings[0])


def write_edf(path, data, names=NAMES, units="uV", rates=128, annotations=None, bdf=False):
    """`units` and `rates` are given for all channels or for each. Annotations are (onset, duration, text)."""
    file, signal = (edfio.Bdf, edfio.BdfSignal) if bdf else (edfio.Edf, edfio.EdfSignal)
    units, rates = (np.broadcast_to(each, len(names)).tolist() for each in (units, rates))
    signals = [signal(row, rate, label=name) for row, rate, name in zip(data, rates, names, strict=True)]
    annotations = annotations and [edfio.EdfAnnotation(*each) for each in annotations]
    file(signals, annotations=annotations).write(path)
    for row, unit in enumerate(units):
        patch_signal_field(path, 96, row, unit.encode("latin-1"))
    return path


def patch(path, offset, content):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(content)


def patch_signal_field(path, preceding_bytes, row, content, width=8):
    """Overwrite one signal's field in an EDF header, given the total width of the fields that come before it."""
    n_signals = int(path.read_bytes()[252:256])
    patch(path, 256 + preceding_bytes * n_signals + width * row, content.ljust(width))


def insert_pause(path, at, seconds):
    """Turn an EDF+C or BDF+C file with records of 1 s into one that was paused. All later times keep their width."""
    content = path.read_bytes()
    content = content[:196] + b"D" + content[197:]
    for second in range(99 - seconds, at - 1, -1):
        for end in (b"\x14", b"\x15", b".5\x14", b".5\x15"):
            content = content.replace(b"+%d%s" % (second, end), b"+%d%s" % (second + seconds, end))
    path.write_bytes(content)


def write_brainvision(path, data, names=NAMES, units="µV", markers=(), dtype="<f4", resolution=1, rate=128, **entries):
    """Write a header, data and markers. Markers are the text after `Mk1=`, and `entries` override the header's."""
    entries = {
        "DataFile": f"{path.stem}.eeg",
        "MarkerFile": f"{path.stem}.vmrk",
        "DataFormat": "BINARY",
        "DataOrientation": "MULTIPLEXED",
        "NumberOfChannels": len(names),
        "SamplingInterval": 1e6 / rate,
        "BinaryFormat": "IEEE_FLOAT_32",
    } | entries
    is_binary_info = {key: key in ("BinaryFormat", "UseBigEndianOrder", "DataOffset") for key in entries}
    units = np.broadcast_to(units, len(names))
    lines = [
        "Brain Vision Data Exchange Header File Version 1.0",
        "[Common Infos]",
        *(f"{key}={value}" for key, value in entries.items() if not is_binary_info[key]),
        "[Binary Infos]",
        *(f"{key}={value}" for key, value in entries.items() if is_binary_info[key]),
        "[Channel Infos]",
        *(f"Ch{row + 1}={name},,{resolution},{units[row]}" for row, name in enumerate(names)),
    ]
    path.with_suffix(".vhdr").write_text("\n".join(lines) + "\n", encoding="utf-8")
    values = data / resolution if "f" in dtype else np.round(data / resolution)
    order = "C" if entries["DataOrientation"] == "VECTORIZED" else "F"
    path.with_suffix(".eeg").write_bytes(bytes(entries.get("DataOffset", 0)) + values.astype(dtype).tobytes(order))
    lines = ["Brain Vision Data Exchange Marker File, Version 1.0", "[Marker Infos]"]
    lines += [f"Mk{number}={text}" for number, text in enumerate(["New Segment,,1,1,0", *markers], 1)]
    path.with_suffix(".vmrk").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path.with_suffix(".vhdr")


def write_eeglab(path, samples, names=NAMES, *arguments, **options):
    return write_set(path, samples, names, *arguments, **options)
