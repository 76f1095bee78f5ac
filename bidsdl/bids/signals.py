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
from bidsdl.core.timeline import Timeline
from bidsdl.errors import RecordingError

_VALUES_PER_BLOCK = 2**21
"""MNE returns float64, so long recordings are read in blocks to save memory."""
_EDF_EXTENSIONS = (".edf", ".bdf")


@dataclass(frozen=True)
class SignalFile:
    """A signal file whose header has been read. `read` loads the samples."""

    path: Path
    names: list[str]
    rate: float
    """The sampling frequency, in Hz."""
    timeline: Timeline
    """The length, discontinuities and bad segments according to the file itself."""
    markers: list[tuple[str, float, float]]
    """The text, onset and duration of each of the file's markers."""
    _raw: Any

    def read(self, rows: list[int]) -> np.ndarray:
        """Return the channels with the indices `rows` as float32 [channel, time]. Voltages are in µV."""
        with _reporting_read_errors(self.path):
            if self.path.suffix.lower() == ".set":
                data = _read_eeglab(self._raw)
                if data is not None:
                    return data if rows == list(range(len(data))) else data[rows]
            return self._read_with_mne(rows)

    def _read_with_mne(self, rows: list[int]) -> np.ndarray:
        from mne.io.constants import FIFF

        raw = self._raw
        scale = np.array([[1e6 if raw.info["chs"][row]["unit"] == FIFF.FIFF_UNIT_V else 1.0] for row in rows])
        # MNE upsamples an EDF's slower channels separately for each block, which causes artifacts at the block edges.
        mixed_rates = self.path.suffix.lower() in _EDF_EXTENSIONS and _has_mixed_rates(self.path)
        block_size = raw.n_times if mixed_rates else max(_VALUES_PER_BLOCK // len(rows), 1)
        data = np.empty((len(rows), raw.n_times), np.float32)
        for start in range(0, raw.n_times, block_size):
            stop = min(start + block_size, raw.n_times)
            data[:, start:stop] = raw.get_data(rows, start, stop, verbose="error") * scale
        return data


@dataclass(frozen=True)
class SignalHeader:
    """What a signal file says about itself."""

    names: list[str]
    rate: float
    """The sampling frequency, in Hz."""
    timeline: Timeline
    """The length, and the pauses or joins between trials. The file's markers are not in it."""
    types: dict[str, str]
    """The type of each channel by name, such as "eeg" or "eog", if the format stores types that can be trusted."""


def read_header(recording: Recording) -> SignalHeader:
    """Read the header of a recording's signal file, local or remote, without its samples or markers.

    Raises:
        RecordingError: If the file is missing or cannot be read.
    """
    file = open_signal(recording)
    return SignalHeader(file.names, file.rate, Timeline(file.timeline.length), {})


def open_signal(recording: Recording) -> SignalFile:
    """Open a recording's signal file.

    For a remote recording only the header is downloaded. To read its samples, pass the recording that
    `PortableRecording.opened` yields.
    """
    if not (mirror := recording.mirror):
        return _open_local(recording)
    if recording.name not in mirror.headers:
        with PortableRecording.from_recording(recording).opened(only_header=True) as local:
            mirror.headers[recording.name] = replace(_open_local(local), _raw=None)
    return mirror.headers[recording.name]


def _open_local(recording: Recording) -> SignalFile:
    path = next(iter(signal_files(recording)))
    raw = _read_raw(path)
    sfreq = float(raw.info["sfreq"])
    markers = [(each["description"], float(each["onset"]), float(each["duration"])) for each in raw.annotations]
    timeline = Timeline.from_markers(int(raw.n_times) / sfreq, markers)
    return SignalFile(path, list(raw.ch_names), sfreq, timeline, markers, raw)


def _read_raw(path: Path) -> Any:
    """Open a signal file with MNE's reader for its format, without loading the samples."""
    # `mne_bids.read_raw_bids` is not used: it applies channels.tsv by position, and needs every sidecar to be valid.
    from mne.io import read_raw_bdf, read_raw_brainvision, read_raw_edf, read_raw_eeglab

    readers = {".edf": read_raw_edf, ".bdf": read_raw_bdf, ".vhdr": read_raw_brainvision, ".set": read_raw_eeglab}
    extension = path.suffix.lower()
    options = {}
    with _reporting_read_errors(path):
        if extension in _EDF_EXTENSIONS:
            _check_edf_is_continuous(path)
            options["encoding"] = "latin-1"
        return readers[extension](path, preload=False, verbose="error", **options)


@contextmanager
def _reporting_read_errors(path: Path) -> Iterator[None]:
    """Turn any exception into a `RecordingError` that names the file. A corrupted file can cause any exception."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (RecordingError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise RecordingError(
            f"Cannot read {path}: {cause}. It may be corrupted or truncated. Fetch or export it again."
        ) from error


def _read_edf_header(path: Path) -> Any:
    import edfio

    return edfio.read_bdf(path) if path.suffix.lower() == ".bdf" else edfio.read_edf(path, lazy_load_data=True)


def _check_edf_is_continuous(path: Path) -> None:
    """Raise an error for an EDF+D file with pauses. MNE concatenates its records, which shifts all later events."""
    with path.open("rb") as file:
        may_have_pauses = file.read(256)[192:197] in (b"EDF+D", b"BDF+D")
    if may_have_pauses and not _read_edf_header(path).is_continuous:
        raise RecordingError(
            f"{path} has pauses between its records (EDF+D), so event times cannot be placed in it. "
            "Export it as a continuous file, with a `boundary` event at each pause."
        )


def _has_mixed_rates(path: Path) -> bool:
    """Return whether the channels of an EDF or BDF file differ in their number of samples per record."""
    with path.open("rb") as file:
        n_channels = int(file.read(256)[252:])
        header = file.read(256 * n_channels)
    # The header lists each field for all channels in turn. The label is first, and the sample count follows 216 bytes.
    labels = [header[16 * i : 16 * i + 16] for i in range(n_channels)]
    counts = [header[216 * n_channels + 8 * i :][:8].strip() for i in range(n_channels)]
    return len({count for label, count in zip(labels, counts, strict=True) if b"Annotations" not in label}) > 1


def _read_eeglab(raw: Any) -> np.ndarray | None:
    """Read the samples of an EEGLAB file directly, as float32 µV. Return None if only MNE can read this variant.

    MNE converts them to float64 volts, which takes five times as long and four times the memory.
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
        raise ValueError(f"its data have the shape {data.shape}, but its header says {shape}")
    return data.astype(np.float32, copy=False)
