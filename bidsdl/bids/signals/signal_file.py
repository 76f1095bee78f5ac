"""Opens the signal file of a recording, and reads it as float32 microvolts."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidsdl.bids.recording import Recording
from bidsdl.bids.signals.files import PortableRecording, signal_files
from bidsdl.bids.signals.formats.base import Pause, Reader
from bidsdl.bids.signals.formats.detection import open_reader, reporting_read_errors
from bidsdl.bids.signals.names import name_channels
from bidsdl.bids.signals.pauses import TimeAxis, find_time_axis, pause_spans, to_clock
from bidsdl.bids.signals.units import MICROVOLTS, StatedUnits, voltage_unit
from bidsdl.core.timeline import Timeline
from bidsdl.errors import RecordingError

_MAX_PAUSED_VALUES = 2**29
"""Pauses on the clock are held in memory as zeros. This many take 2 GiB."""


@dataclass(frozen=True)
class SignalHeader:
    """What a signal file says about itself."""

    names: list[str]
    """The names of the channels. None occurs twice."""
    rate: float
    """The sampling frequency of most channels in volts, in Hz."""
    timeline: Timeline
    """The length, and the pauses or joins between trials. The file's markers are not in it."""
    types: dict[str, str]
    """The type of each channel by name, such as "eeg" or "eog", if the format stores types that can be trusted."""


@dataclass(frozen=True)
class SignalFile:
    """A local signal file whose header has been read. `read` loads the samples.

    Times are those of events.tsv. If it counts the pauses of an EDF+D file, they are gaps that `read` fills with zeros.
    """

    reader: Reader
    rows: dict[str, int]
    """The reader's row of each channel, by name."""
    rate: float
    """The sampling frequency at which `read` returns channels, in Hz."""
    time_axis: TimeAxis | None
    """None if the file has pauses, and nothing tells whether events.tsv counts them."""

    @property
    def path(self) -> Path:
        return self.reader.path

    @property
    def names(self) -> list[str]:
        return list(self.rows)

    @property
    def rates(self) -> list[float]:
        """The sampling frequency of each channel, in Hz."""
        return [self.reader.rates[row] for row in self.rows.values()]

    @property
    def header(self) -> SignalHeader:
        pauses = self._counted_pauses
        joins = [*self.reader.joins, *([] if pauses else (pause.at for pause in self.reader.pauses))]
        gaps = (*pause_spans(pauses), *((time, time) for time in joins))
        timeline = Timeline(self.reader.length + sum(pause.seconds for pause in pauses), gaps)
        return SignalHeader(self.names, self.rate, timeline, self.reader.types)

    @property
    def _counted_pauses(self) -> list[Pause]:
        if self.time_axis != "clock":
            return []
        return [Pause(pause.at, round(pause.seconds * self.rate) / self.rate) for pause in self.reader.pauses]

    def at_rate(self, rate: float) -> "SignalFile":
        """Return a copy that reads at this rate, which must be that of the fastest channel to be read, or higher."""
        return replace(self, rate=rate)

    def stated_units(self, row: int, in_table: str = "") -> StatedUnits:
        """Return what is said about the unit of a channel, given its `units` in channels.tsv."""
        written = self.reader.units[self.rows[self.names[row]]]
        usual = None if written else self.reader.usual_unit or None
        return StatedUnits(voltage_unit(written), usual, voltage_unit(in_table), self.reader.has_fixed_units)

    @property
    def markers(self) -> list[tuple[str, float, float]]:
        """The text, onset and duration of each annotation that lies within the recording. They are read each time."""
        with reporting_read_errors(self.path):
            annotations = self.reader.annotations()
        pauses, markers = self._counted_pauses, []
        for onset, duration, text in annotations:
            start, stop = max(onset, 0), min(onset + max(duration, 0), self.reader.length)
            if start <= stop:
                markers.append((text, to_clock(start, pauses), to_clock(stop, pauses) - to_clock(start, pauses)))
        return markers

    def read_timeline(self, event_names: Collection[str] = ()) -> Timeline:
        """Return the length, discontinuities and bad segments according to the file itself.

        Annotations with a text in `event_names` are events of the experiment, whatever they look like.
        """
        header = self.header.timeline
        # A marker at a join often lies a sample away from it, as does the one with which a recording starts.
        return header.with_file(Timeline.from_markers(header.length, self.markers, event_names), self.rate)

    def read(self, rows: list[int]) -> np.ndarray:
        """Return the channels with the indices `rows` as float32 [channel, time], in µV if the header is right."""
        reader_rows = list(self.rows.values())
        with reporting_read_errors(self.path):
            data = self.reader.read([reader_rows[row] for row in rows], self.rate)
        for values, row in zip(data, rows, strict=True):
            if (factor := MICROVOLTS[self.stated_units(row).as_read]) != 1:
                with np.errstate(over="ignore"):
                    values *= np.float32(factor)
        return self._with_pauses(data) if self._counted_pauses else data

    def _with_pauses(self, data: np.ndarray) -> np.ndarray:
        pauses = self._counted_pauses
        shifts = np.cumsum([0, *(round(pause.seconds * self.rate) for pause in pauses)])
        if shifts[-1] * len(data) > _MAX_PAUSED_VALUES:
            raise RecordingError(
                f"{self.path} has {shifts[-1] / self.rate / 3600:.1f} hours of pauses, which events.tsv counts. That "
                "is too long to hold in memory. Split the recording into runs."
            )
        edges = [0, *(round(pause.at * self.rate) for pause in pauses), data.shape[1]]
        spread = np.zeros((len(data), data.shape[1] + shifts[-1]), np.float32)
        for start, stop, shift in zip(edges, edges[1:], shifts, strict=False):
            spread[:, start + shift : stop + shift] = data[:, start:stop]
        return spread


def read_header(recording: Recording) -> SignalHeader:
    """Read the header of a recording's signal file, local or remote, without its samples or markers.

    Raises:
        RecordingError: If the file is missing or cannot be read.
    """
    if not (mirror := recording.mirror):
        return open_signal(recording).header
    if recording.name not in mirror.headers:
        with PortableRecording.from_recording(recording).opened(only_header=True) as local:
            mirror.headers[recording.name] = open_signal(local).header
    return mirror.headers[recording.name]


def open_signal(recording: Recording) -> SignalFile:
    """Open the signal file of a local recording. For a remote one, pass what `PortableRecording.opened` yields."""
    reader = open_reader(next(iter(signal_files(recording))))
    rows, notes = name_channels(recording, reader)
    reader.notes += notes
    in_volts = [rate for rate, unit in zip(reader.rates, reader.units, strict=True) if voltage_unit(unit)]
    counts = Counter(in_volts or reader.rates)
    rate = max(counts, key=lambda rate: (counts[rate], rate))
    with reporting_read_errors(reader.path):
        return SignalFile(reader, rows, rate, find_time_axis(recording, reader))
