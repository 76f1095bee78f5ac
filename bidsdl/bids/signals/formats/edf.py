"""Reads EDF, BDF, and their EDF+ and BDF+ extensions."""

import re
from bisect import bisect_right
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np

from bidsdl.bids.signals.formats.base import Annotation, Pause, Reader, read_blocks, to_float

BDF_SIGNATURE = b"\xffBIOSEMI"
EDF_SIGNATURE = b"0       "
_FIELD_WIDTHS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical_min": 8,
    "physical_max": 8,
    "digital_min": 8,
    "digital_max": 8,
    "prefilter": 80,
    "samples": 8,
}
"""The header gives each of these fields for all signals in turn."""
_ANNOTATION_LABEL = re.compile(r"[EB]DF[ _]Annotations", re.IGNORECASE)
_ANNOTATION = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\x00]*)")
_TRIGGER_LABELS = ("status", "trigger")
_TRIGGER_MASK = 2**17 - 1
_NEW_EPOCH_BIT = 1 << 16
_SPEED_MODE_BITS = 0b101110 << 16
_STAMP_PRECISION = 0.002
"""Writers round the start times of records, some to whole milliseconds."""


class EdfReader(Reader):
    """A *signal* is an entry in the header: a channel, or a place for annotations. A *record* holds a bit of each."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as file:
            head = file.read(256)
            n_signals = int(to_float(_text(head[252:]), 0))
            fields = file.read(256 * max(n_signals, 0))
        if n_signals < 1 or len(fields) < 256 * n_signals:
            raise ValueError("it does not start with a whole EDF or BDF header")
        self._fields: dict[str, list[str]] = {}
        for (name, width), offset in zip(_FIELD_WIDTHS.items(), accumulate([0, *_FIELD_WIDTHS.values()]), strict=False):
            starts = range(offset * n_signals, (offset + width) * n_signals, width)
            self._fields[name] = [_text(fields[start : start + width]) for start in starts]
        self._counts = [int(to_float(text, -1)) for text in self._fields["samples"]]
        if min(self._counts) < 0:
            raise ValueError("its header does not give the number of samples of every channel")

        labels = self._fields["label"]
        self._annotation_signals = [i for i, label in enumerate(labels) if _ANNOTATION_LABEL.match(label)]
        self._signals = [i for i in range(n_signals) if i not in self._annotation_signals and self._counts[i]]
        if not self._signals:
            raise self.error("it holds annotations, but no channels. Put the file with the signals in its place.")
        self._record_seconds = to_float(_text(head[244:252]), 0) or 1
        self._find_records(head, 256 * (n_signals + 1))
        self.names = [labels[i] for i in self._signals]
        self.units = ["" if self._is_trigger(i) else self._fields["unit"][i] for i in self._signals]
        self.rates = [self._counts[i] / self._record_seconds for i in self._signals]
        self.length = self._n_records * self._record_seconds
        self._pieces: list[tuple[float, float]] = []
        """For EDF+D, the start of each continuous run of records: on the file's clock, and among the stored samples."""
        if _may_have_pauses(head) and self._annotation_signals:
            self._find_pauses()

    @classmethod
    def header_needs_samples(cls, path: Path) -> bool:
        with path.open("rb") as file:
            return _may_have_pauses(file.read(256))

    def _find_records(self, head: bytes, header_bytes: int) -> None:
        """Work out the size of a sample and the number of records. The file's size outranks what the header says."""
        size, stated_records = self.path.stat().st_size, int(to_float(_text(head[236:244]), -1))
        stated_header_bytes = max(int(to_float(_text(head[184:192]), 0)), header_bytes)
        width = 3 if head.startswith(b"\xff") or self.path.suffix.lower() == ".bdf" else 2
        layouts = [(offset, each) for offset in (header_bytes, stated_header_bytes) for each in (2, 3)]
        n_values = stated_records * sum(self._counts)
        fitting = [(offset, each) for offset, each in layouts if offset + each * n_values == size]
        if not fitting and head.startswith(EDF_SIGNATURE) and not head[192:].startswith((b"24BIT", b"BDF")):
            width = 2 if max(to_float(text, 0) for text in self._fields["digital_max"]) < 2**15 else width
        self._offset, self._width = fitting[0] if fitting else (header_bytes, width)
        self._starts = [self._width * count for count in accumulate([0, *self._counts])]
        self._n_records = (size - self._offset) // self._starts[-1]
        if not self._n_records:
            raise ValueError("it has a header, but no samples")
        if self._n_records < stated_records:
            self.notes.append("its signal file is shorter than its header says; the part that is there was read")
        content, other_extension = ("BDF", ".edf") if self._width == 3 else ("EDF", ".bdf")
        if self.path.suffix.lower() == other_extension:
            self.notes.append(f"its {self.path.suffix} file holds {content}, and was read as that")

    def _find_pauses(self) -> None:
        """Compare the start time of each record, which is its first annotation, with that of the record before."""
        stamps = [_ANNOTATION.match(record.tobytes()) for record in self._signal_bytes(self._annotation_signals[0])]
        starts = [(float(stamp[1]), i * self._record_seconds) for i, stamp in enumerate(stamps) if stamp]
        if len(starts) < len(stamps):
            raise self.error(
                "it may have pauses (EDF+D), but not all of its records have a start time. "
                "Export it as a continuous file, with a `boundary` event at each pause."
            )
        tolerance = max(_STAMP_PRECISION, 0.9 / max(self.rates))
        self._pieces = starts[:1]
        for (previous, _), (clock, stored) in pairwise(starts):
            skipped = clock - previous - self._record_seconds
            if abs(skipped) > tolerance:
                self._pieces.append((clock, stored))
                self.pauses.append(Pause(stored, max(skipped, 0)))

    def annotations(self) -> list[Annotation]:
        text = b"\0".join(self._signal_bytes(signal).tobytes() for signal in self._annotation_signals)
        entries = _ANNOTATION.findall(text)
        # The first entry has no text, and gives the fraction of a second at which the first record starts.
        first = float(entries[0][0]) if entries and entries[0][2].startswith(b"\x14") else 0
        pieces = sorted(self._pieces) or [(first, 0)]
        edges = [*(pause.at for pause in self.pauses), self.length]

        def stored_time(time: float) -> float:
            clock, stored = pieces[max(bisect_right(pieces, time, key=lambda piece: piece[0]) - 1, 0)]
            return min(stored + time - clock, edges[bisect_right(edges, stored)])

        markers = self._restarts()
        for onset, duration, texts in entries:
            start, stop = stored_time(float(onset)), stored_time(float(onset) + float(duration or 0))
            # MNE appends "@@" and a channel's name to an annotation of that channel.
            words = [word.partition("@@")[0] for word in texts.decode("utf-8", "replace").split("\x14") if word]
            markers += [Annotation(start, max(stop - start, 0), word) for word in words]
        return markers

    def _restarts(self) -> list[Annotation]:
        """Return the times at which BioSemi's ActiView resumed saving. Only a bit of the Status channel shows them."""
        last = self._signals[-1]
        if self._width != 3 or self._fields["transducer"][last] != "Triggers and Status":
            return []
        status = self._decode(self._signal_bytes(last)).ravel()
        if np.ptp(status & _SPEED_MODE_BITS):  # Another program has rescaled the channel.
            return []
        rises = np.flatnonzero(np.diff(status & _NEW_EPOCH_BIT) > 0) + 1
        return [Annotation(sample / self.rates[-1], 0, "boundary") for sample in rises.tolist()]

    def read(self, rows: list[int], rate: float) -> np.ndarray:
        signals = [self._signals[row] for row in rows]
        scales = [self._scale(signal) for signal in signals]
        per_record = round(rate * self._record_seconds)
        data = np.empty((len(rows), self._n_records * per_record), np.float32)
        for first, records in read_blocks(self.path, "u1", self._offset, self._n_records, self._starts[-1]):
            for row, signal, (gain, offset) in zip(data, signals, scales, strict=True):
                values = self._decode(records[:, self._starts[signal] : self._starts[signal + 1]]).ravel()
                row[first * self._counts[signal] :][: len(values)] = values * gain + offset
        for row, signal in zip(data, signals, strict=True):
            values = row[: self._n_records * self._counts[signal]]
            if self._is_trigger(signal):
                row[:] = (values.astype(int) & _TRIGGER_MASK)[np.arange(len(row)) * len(values) // len(row)]
            elif len(values) < len(row):
                row[:] = self._upsample(values, per_record)
        return data

    def _is_trigger(self, signal: int) -> bool:
        return self._fields["label"][signal].lower() in _TRIGGER_LABELS

    def _scale(self, signal: int) -> tuple[float, float]:
        """Return the gain and the offset that turn a signal's integers into its unit."""
        if self._width == 3 and self._is_trigger(signal):
            return 1, 0
        fields = ("physical_min", "physical_max", "digital_min", "digital_max")
        low, high, digital_low, digital_high = limits = [to_float(self._fields[name][signal]) for name in fields]
        if np.isnan(limits).any():
            raise self.error(
                f"its header gives no range for {self._fields['label'][signal]}, so that channel cannot be scaled. "
                "Export it again, or give the channel the type MISC in channels.tsv."
            )
        gain = ((high - low) or 1) / ((digital_high - digital_low) or 1)
        return gain, low - digital_low * gain

    def _upsample(self, values: np.ndarray, per_record: int) -> np.ndarray:
        from mne.filter import resample

        edges = [round(pause.at / self._record_seconds) for pause in self.pauses]
        pieces = np.split(values.astype(float).reshape(self._n_records, -1), edges)
        return np.concatenate(
            [resample(piece.ravel(), len(piece) * per_record, piece.size, npad=0, verbose="error") for piece in pieces]
        )

    def _signal_bytes(self, signal: int) -> np.ndarray:
        """Return [record, byte] of one signal."""
        blocks = read_blocks(self.path, "u1", self._offset, self._n_records, self._starts[-1])
        return np.concatenate([block[:, self._starts[signal] : self._starts[signal + 1]].copy() for _, block in blocks])

    def _decode(self, content: np.ndarray) -> np.ndarray:
        """Turn [record, byte] into [record, sample]."""
        if self._width == 2:
            return np.ascontiguousarray(content).view("<i2")
        low, middle, high = content[:, 0::3], content[:, 1::3], content[:, 2::3].view(np.int8)
        return high.astype(np.int32) << 16 | middle.astype(np.int32) << 8 | low


def _text(field: bytes) -> str:
    return field.partition(b"\0")[0].strip().decode("latin-1")


def _may_have_pauses(head: bytes) -> bool:
    return head[192:197] in (b"EDF+D", b"BDF+D")
