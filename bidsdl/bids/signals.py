"""Opens EDF, BDF, EEGLAB and BrainVision files, and reads them as float32 microvolts."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bidsdl.bids.dataset import Recording
from bidsdl.bids.signal_files import PortableRecording, signal_files
from bidsdl.core.timeline import Timeline, is_bad_marker, parse_gap
from bidsdl.errors import RecordingError

_BLOCK_VALUES = 2**21


@dataclass(frozen=True)
class SignalFile:
    """An opened signal file: its header is read, its samples are not."""

    path: Path
    names: list[str]
    rate: float
    timeline: Timeline
    _raw: Any

    def read(self, rows: list[int]) -> np.ndarray:
        """Return the channels at `rows` as float32 [channel, time], in µV where they are voltages."""
        with _reading(self.path):
            if self.path.suffix.lower() == ".set":
                data = _read_eeglab(self._raw)
                if data is not None:
                    return data if rows == list(range(len(data))) else data[rows]
            return self._read_with_mne(rows)

    def _read_with_mne(self, rows: list[int]) -> np.ndarray:
        from mne.io.constants import FIFF

        raw = self._raw
        scale = np.array([[1e6 if raw.info["chs"][row]["unit"] == FIFF.FIFF_UNIT_V else 1.0] for row in rows])
        # MNE resamples an EDF's slower channels block by block, which would leave a seam at each join.
        mixed = self.path.suffix.lower() in (".edf", ".bdf") and _has_mixed_rates(self.path)
        block = raw.n_times if mixed else max(_BLOCK_VALUES // len(rows), 1)
        data = np.empty((len(rows), raw.n_times), np.float32)
        for start in range(0, raw.n_times, block):
            stop = min(start + block, raw.n_times)
            data[:, start:stop] = raw.get_data(rows, start, stop, verbose="error") * scale
        return data


def open_signal(recording: Recording) -> SignalFile:
    """Open a signal file. Of one at a URL only the header is fetched: to read it, open its `PortableRecording` first."""
    if not (mirror := recording.mirror):
        return _open(recording)
    if recording.name not in mirror.headers:
        with PortableRecording.from_recording(recording).opened(only_header=True) as local:
            mirror.headers[recording.name] = replace(_open(local), _raw=None)
    return mirror.headers[recording.name]


def _open(recording: Recording) -> SignalFile:
    path = next(iter(signal_files(recording)))
    raw = _read_raw(path)
    rate = float(raw.info["sfreq"])
    gaps, bad_segments = [], []
    for annotation in raw.annotations:
        marker, onset, duration = annotation["description"], float(annotation["onset"]), float(annotation["duration"])
        duration = duration if duration > 0 else 0.0
        name = marker.removeprefix("Comment/")
        if gap := parse_gap(name, onset, duration):
            gaps.append(gap)
        elif is_bad_marker(name):
            bad_segments.append((onset, onset + duration))
    timeline = Timeline(int(raw.n_times) / rate, tuple(gaps), tuple(bad_segments))
    return SignalFile(path, list(raw.ch_names), rate, timeline, raw)


def _read_raw(path: Path) -> Any:
    """Open a signal file with MNE's reader for its format, without loading the samples."""
    # `mne_bids.read_raw_bids` is not used: it applies channels.tsv by position, and needs every sidecar to be valid.
    from mne.io import read_raw_bdf, read_raw_brainvision, read_raw_edf, read_raw_eeglab

    readers = {".edf": read_raw_edf, ".bdf": read_raw_bdf, ".vhdr": read_raw_brainvision, ".set": read_raw_eeglab}
    extension = path.suffix.lower()
    options = {}
    with _reading(path):
        if extension in (".edf", ".bdf"):
            _refuse_interrupted_edf(path)
            options["encoding"] = "latin-1"
        return readers[extension](path, preload=False, verbose="error", **options)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Name the file in whatever a reader raises: a damaged file can make it raise anything."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (RecordingError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise RecordingError(
            f"Cannot read {path}: {cause}. It may be damaged or cut short; fetch or export it again."
        ) from error


def _read_edf_header(path: Path) -> Any:
    import edfio

    return edfio.read_bdf(path) if path.suffix.lower() == ".bdf" else edfio.read_edf(path, lazy_load_data=True)


def _refuse_interrupted_edf(path: Path) -> None:
    """MNE joins the records of an EDF+D file end to end, which would shift every event after a pause."""
    with path.open("rb") as file:
        may_pause = file.read(256)[192:197] in (b"EDF+D", b"BDF+D")
    if may_pause and not _read_edf_header(path).is_continuous:
        raise RecordingError(
            f"{path} has pauses between its records (EDF+D), so event times cannot be placed in it. "
            "Export it as a continuous file, with a `boundary` event at each pause."
        )


def _has_mixed_rates(path: Path) -> bool:
    with path.open("rb") as file:
        count = int(file.read(256)[252:])
        header = file.read(256 * count)
    labels = [header[16 * i : 16 * i + 16] for i in range(count)]
    samples = [header[216 * count + 8 * i :][:8].strip() for i in range(count)]
    return len({size for label, size in zip(labels, samples, strict=True) if b"Annotations" not in label}) > 1


def _read_eeglab(raw: Any) -> np.ndarray | None:
    """Read EEGLAB's float32 µV as they lie, or return None for a layout that is left to MNE.

    Going through MNE's float64 volts takes five times as long, and four times the memory.
    """
    from scipy.io import loadmat

    source, shape = Path(raw.filenames[0]), (len(raw.ch_names), raw.n_times)
    if source.suffix.lower() == ".fdt":
        values = np.fromfile(source, "<f4")
        if values.size != shape[0] * shape[1]:
            raise ValueError(f"{source.name} holds {values.size:,} values, not {shape[0]} × {shape[1]:,}")
        return values.reshape(shape, order="F")
    if raw.preload:
        return None
    try:
        data = loadmat(source, variable_names=["data"])["data"]
    except NotImplementedError:  # MATLAB 7.3
        return None
    if data.shape != shape:
        raise ValueError(f"its data are {data.shape}, where its header says {shape}")
    return data.astype(np.float32, copy=False)
