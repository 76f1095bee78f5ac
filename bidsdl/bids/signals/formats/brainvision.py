"""Reads BrainVision recordings: a .vhdr header, a data file and a .vmrk marker file."""

import codecs
import re
from functools import cached_property
from pathlib import Path

import numpy as np

from bidsdl.bids.signals.formats.base import Annotation, Reader, read_blocks, to_float
from bidsdl.bids.signals.formats.companions import base_name, find_companion
from bidsdl.core.timeline import classify_marker
from bidsdl.errors import RecordingError

_DTYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4", "IEEE_FLOAT_64": "f8"}
_UNSUPPORTED_ENTRIES = ("ChannelOffset", "SegmentHeaderSize")
_EXPORT_HINT = "Export it as multiplexed binary data in the time domain."


class BrainVisionReader(Reader):
    """Reads binary and text data, in either orientation."""

    usual_unit = "µV"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        sections = _read_sections(path)
        self._entries = entries = _general_entries(sections)
        n_channels, interval = int(self._number("NumberOfChannels")), self._number("SamplingInterval")
        if n_channels < 1 or interval <= 0:
            raise ValueError("it is not a BrainVision header with NumberOfChannels and SamplingInterval")
        if entries.get("datatype", "TIMEDOMAIN").upper() != "TIMEDOMAIN":
            raise self.error(f"its DataType is {entries['datatype']}, which is not supported. {_EXPORT_HINT}")
        if unsupported := next(filter(self._number, _UNSUPPORTED_ENTRIES), None):
            raise self.error(f"it has a {unsupported}, which is not supported. {_EXPORT_HINT}")
        self._read_channel_infos(sections.get("channel infos", {}), n_channels)
        self._rate = 1e6 / interval
        self.rates = [self._rate] * n_channels
        self._is_text = entries.get("dataformat", "").upper() == "ASCII"
        self._is_vectorized = entries.get("dataorientation", "").upper() == "VECTORIZED"
        named = base_name(entries.get("datafile", ""))
        self._data_path = find_companion(self, ".eeg", named)
        is_doubtful = named != self._data_path.name or f"ch{n_channels + 1}" in sections["channel infos"]
        self._n_times = self._text_values.shape[1] if self._is_text else self._count_binary_samples(is_doubtful)
        self.length = self._n_times / self._rate
        segment = int(self._number("SegmentDataPoints"))
        if segment > 1 and entries.get("segmentationtype", "NOTSEGMENTED").upper() != "NOTSEGMENTED":
            self.joins = [start / self._rate for start in range(segment, self._n_times, segment)]

    @classmethod
    def named_files(cls, path: Path) -> dict[str, str]:
        entries = _general_entries(_read_sections(path))
        return {".eeg": base_name(entries.get("datafile", "")), ".vmrk": base_name(entries.get("markerfile", ""))}

    @classmethod
    def header_needs_samples(cls, path: Path) -> bool:
        return _general_entries(_read_sections(path)).get("dataformat", "").upper() == "ASCII"

    def _number(self, name: str) -> float:
        return to_float(self._entries.get(name.lower(), ""), 0)

    def _read_channel_infos(self, infos: dict[str, str], n_channels: int) -> None:
        n_listed = sum(1 for key in infos if re.fullmatch(r"ch\d+", key))
        if n_listed < n_channels or any(f"ch{number}" not in infos for number in range(1, n_channels + 1)):
            raise self.error(f"it has {n_channels} channels, but [Channel Infos] lists {n_listed}. Correct the header.")
        self.names, self.units, self._resolutions = [], [], []
        for number in range(1, n_channels + 1):
            name, _, resolution, unit, *_ = _split(infos[f"ch{number}"])
            self.names.append(name)
            self.units.append(unit.strip())
            self._resolutions.append(to_float(resolution.strip() or "1"))

    def _count_binary_samples(self, is_doubtful: bool) -> int:
        """A last sample that is incomplete is left out, unless the header may not be that of this data file."""
        kind = self._entries.get("binaryformat", "INT_16").upper()
        if kind not in _DTYPES:
            raise self.error(f"its BinaryFormat is {kind}, which is not supported. Export it as IEEE_FLOAT_32.")
        # The format's specification applies the byte order to integers only.
        is_big_endian = self._entries.get("usebigendianorder", "").upper() == "YES" and "INT" in kind
        self._dtype = (">" if is_big_endian else "<") + _DTYPES[kind]
        self._offset = int(self._number("DataOffset"))
        size = self._data_path.stat().st_size - self._offset - int(self._number("TrailerSize"))
        n_times, remainder = divmod(size, np.dtype(self._dtype).itemsize * len(self.names))
        if remainder and is_doubtful:
            raise self.error(
                f"its {len(self.names)} channels do not fit the size of {self._data_path.name}. "
                "Check its NumberOfChannels and DataFile, and that both files are of one recording."
            )
        is_short = n_times < self._number("DataPoints")
        # Each channel of vectorized data starts where the one before it ends, so a wrong size would shift them.
        if n_times < 1 or (self._is_vectorized and (remainder or is_short)):
            raise ValueError(f"the {size:,} bytes of {self._data_path.name} do not fit its channels and length")
        if is_short:
            self.notes.append("its data file is shorter than its header says; the part that is there was read")
        return n_times

    @cached_property
    def _text_values(self) -> np.ndarray:
        """The content of a data file in ASCII format, as [channel, time]."""
        lines = self._data_path.read_text("latin-1").splitlines()[int(self._number("SkipLines")) :]
        comma = "." if self._entries.get("decimalsymbol") == "," else " "
        n_skipped = int(self._number("SkipColumns"))
        table = np.array([line.replace(",", comma).split()[n_skipped:] for line in lines if line.strip()], float)
        values = table if self._is_vectorized else table.T
        if len(values) != len(self.names):
            raise ValueError(f"{self._data_path.name} has {len(values)} channels, not {len(self.names)}")
        return values

    def annotations(self) -> list[Annotation]:
        named = base_name(self._entries.get("markerfile", ""))
        try:
            path = find_companion(self, ".vmrk", named)
        except RecordingError:
            if named:
                self.notes.append("it has no .vmrk file of its own, so only events.tsv can show its breaks")
            return []
        markers = []
        for entry in _read_sections(path).get("marker infos", {}).values():
            kind, description, position, size, *_ = map(str.strip, _split(entry))
            onset, duration = (to_float(position) - 1) / self._rate, to_float(size, 0) / self._rate
            if not np.isnan(onset):
                markers.append(Annotation(onset, duration, _marker_text(kind, description)))
        return markers

    def read(self, rows: list[int], rate: float) -> np.ndarray:
        resolutions = np.array([[self._resolutions[row]] for row in rows])
        if unscaled := [self.names[row] for row in rows if np.isnan(self._resolutions[row])]:
            raise self.error(f"the resolution of {unscaled[0]} is not a number. Correct it in [Channel Infos].")
        if self._is_text:
            return (self._text_values[rows] * resolutions).astype(np.float32)
        data = np.empty((len(rows), self._n_times), np.float32)
        if self._is_vectorized:
            for i, row in enumerate(rows):
                offset = self._offset + row * self._n_times * np.dtype(self._dtype).itemsize
                data[i] = np.fromfile(self._data_path, self._dtype, self._n_times, offset=offset) * resolutions[i]
            return data
        for start, block in read_blocks(self._data_path, self._dtype, self._offset, self._n_times, len(self.names)):
            data[:, start : start + len(block)] = block.T[rows] * resolutions
        return data


def _marker_text(kind: str, description: str) -> str:
    """Join a marker's type and description as MNE does. Exporters put a break or a bad segment in either field."""
    text = f"{kind}/{description}"
    if classify_marker(text):
        return text
    if classify_marker(kind):
        return kind
    meaning = classify_marker(description)
    return description if meaning and (meaning.certain or description.startswith("BAD")) else text


def _read_sections(path: Path) -> dict[str, dict[str, str]]:
    """Return the entries of a header or marker file by section. The names of both are in lower case."""
    content = path.read_bytes()
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeError:
        text = content.decode("cp1252", "replace")
    sections: dict[str, dict[str, str]] = {}
    entries: dict[str, str] = {}
    for line in map(str.strip, re.split("[\r\n]", text)):
        if line.startswith("[") and line.endswith("]"):
            entries = sections.setdefault(line[1:-1].strip().lower(), {})
        elif "=" in line and not line.startswith(";"):
            key, _, value = line.partition("=")
            key = key.strip().lower()
            # Markers that were pasted in by hand may repeat a number.
            entries[f"{key} {len(entries)}" if key in entries else key] = value.strip()
    return sections


def _general_entries(sections: dict[str, dict[str, str]]) -> dict[str, str]:
    return sections.get("ascii infos", {}) | sections.get("binary infos", {}) | sections.get("common infos", {})


def _split(entry: str) -> list[str]:
    """Return at least four fields of a channel or marker. A comma within a field is written as `\\1`."""
    return [field.replace("\\1", ",") for field in f"{entry},,,".split(",")]
