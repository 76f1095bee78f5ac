"""Converts one recording, in whichever process: from its signal file to its epochs in the scratch folder."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
from threadpoolctl import threadpool_limits

from bidsdl.bids.channels import read_channels
from bidsdl.bids.dataset import Recording
from bidsdl.bids.signal_files import PortableRecording
from bidsdl.bids.signals import SignalFile, open_signal
from bidsdl.conversion.lease import Lease
from bidsdl.conversion.results import Block, Result, scratch_name
from bidsdl.core.timeline import Timeline, union
from bidsdl.errors import BidsdlError, RecordingError, StorageError
from bidsdl.planning.plan import RecordingPlan
from bidsdl.preprocess.pipeline import Pipeline
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.spectrum import typical_spectrum
from bidsdl.preprocess.steps.reject import Reject
from bidsdl.selection.cutting import EpochPositions, overlaps, place_epochs
from bidsdl.store.details import SPECTRUM_STEP, RecordingDiagnostics, StoredSegment
from bidsdl.store.layouts.base import checksum
from bidsdl.store.manifest import RecordingOutcome
from bidsdl.store.writer import compute_statistics

NOT_IN_FILE = "epochs lost to breaks, BAD spans or an early end that only the signal file shows"
NO_SIGNAL = "epochs where the signal is NaN or flat"
REJECTED = "epochs rejected for their amplitude"
_RATE_TOLERANCE = 1e-3


class _OneThread:
    """Keeps BLAS to one thread while any task of this process runs, so that values do not depend on the cores."""

    def __init__(self) -> None:
        self._lock, self._users, self._limits = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limits.enter_context(threadpool_limits(1))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limits.close()


_one_thread = _OneThread()


@dataclass(frozen=True)
class Task:
    planned: RecordingPlan
    portable: PortableRecording
    pipeline: Pipeline
    key: str
    lease: Lease
    earlier: tuple[Result, list[Block], int] | None = None
    """The same result in a store that is to be replaced: where its epochs lie, and the bytes of each."""

    @property
    def name(self) -> str:
        return self.planned.recording.name

    def __call__(self) -> Result:
        """Convert the recording, and save the result under its key. A fault of the recording becomes its fate."""
        try:
            result, values = self._recovered() or self._converted()
        except StorageError:
            raise
        except MemoryError:
            return Result.failure(self.name, "It does not fit in memory. Give jobs more, or run fewer with --jobs.")
        except BidsdlError as error:
            return Result.failure(self.name, str(error))
        except Exception as error:
            return Result.failure(self.name, f"Unexpected {type(error).__name__}: {error}")
        self.lease.write(scratch_name(self.key, "f32"), values)
        self.lease.location.write(scratch_name(self.key, "json"), result.model_dump_json().encode())
        return result

    def _recovered(self) -> tuple[Result, bytes] | None:
        if self.earlier is None:
            return None
        result, blocks, size = self.earlier
        parts = [block.read(self.lease.location, size) for block in blocks]
        return None if None in parts else (result, b"".join(epoch for part in parts for epoch in part or ()))

    def _converted(self) -> tuple[Result, bytes]:
        with _one_thread(), self.portable.opened() as recording:
            result, epochs = self._convert(recording)
        return result, epochs.astype("<f4", copy=False).tobytes()

    def _convert(self, recording: Recording) -> tuple[Result, np.ndarray]:
        planned, pipeline = self.planned, self.pipeline
        seconds: dict[str, float] = {}
        signal, timeline, before = self._clean(recording, seconds)
        if not np.isclose(signal.rate, planned.rate, rtol=1e-6, atol=0):
            raise RecordingError(
                f"Its rate is {signal.rate} Hz, and the store's is {planned.rate}. "
                f"Use --set resample.rate={planned.rate:g}."
            )
        epoch_positions = place_epochs(planned.matches, timeline, pipeline.epochs, signal.rate)
        dropped = (
            epoch_positions.dropped
            if epoch_positions.count >= planned.epoch_positions.count
            else planned.epoch_positions.dropped
        )
        dropped = dropped + Counter({NOT_IN_FILE: planned.epoch_positions.count - epoch_positions.count})

        places = [(number, start) for number, starts in enumerate(epoch_positions.starts) for start in starts or ()]
        lost, n_times = union(signal.lost), pipeline.epochs.n_times(signal.rate)
        places = [(number, start) for number, start in places if not overlaps(start, n_times, lost, signal.rate)]
        dropped[NO_SIGNAL] = epoch_positions.count - len(places)
        epochs = pipeline.epochs.cut(signal, [start for _, start in places])
        if not np.isfinite(epochs).all():
            raise RecordingError("Its values are too large to compute with. Check its units, or export it again.")
        if reject := pipeline.find(Reject):
            passing = reject.passing(epochs[:, signal.eeg()])
            dropped[REJECTED] = int((~passing).sum())
            epochs, places = epochs[passing], [place for place, kept in zip(places, passing, strict=True) if kept]

        observed = RecordingDiagnostics(
            seconds=timeline.length,
            gaps=list(timeline.gaps),
            spoilt=list(timeline.bad_segments),
            segments=_segments(epoch_positions, places),
            before=before,
            after=self._spectrum(signal),
        )
        outcome = RecordingOutcome(
            name=self.name,
            status="converted" if places else "empty",
            key=self.key,
            epochs=len(places),
            reference=signal.reference,
            bad_channels=dict(signal.bad),
            filled_channels=signal.filled,
            asr_changed=signal.asr_changed,
            dropped=dict(+dropped),
            notes=signal.notes,
        )
        result = Result(
            outcome=outcome,
            observed=observed,
            checksums=[checksum(epoch.astype("<f4", copy=False).tobytes()) for epoch in epochs],
            statistics=compute_statistics(outcome.name, epochs) if places else {},
            seconds=seconds,
        )
        return result, epochs

    def _clean(self, recording: Recording, seconds: dict[str, float]) -> tuple[Signal, Timeline, list[float]]:
        """Return the cleaned signal, its timeline, and its spectrum before cleaning."""
        began = time.perf_counter()
        file = open_signal(recording)
        timeline = self.planned.timeline.with_file(file.timeline, file.rate)
        # The list is the only owner of the raw samples, and hands them over, so that they are freed once resampled.
        raw = [_load(recording, file, timeline, self.pipeline, self.planned.timeline.length)]
        del file
        seconds["read"] = time.perf_counter() - began
        before: list[float] = []
        signal = self.pipeline.run(raw.pop(), seconds, lambda screened: before.extend(self._spectrum(screened)))
        return signal, timeline, before

    def _spectrum(self, signal: Signal) -> list[float]:
        times = [start / self.planned.rate for starts in self.planned.epoch_positions.starts for start in starts or ()]
        return typical_spectrum(signal, times, SPECTRUM_STEP)


def _segments(epoch_positions: EpochPositions, places: list[tuple[int, int]]) -> list[StoredSegment]:
    """Return the segments in which epochs are left, given each epoch's segment and first sample."""
    return [
        StoredSegment(
            number=number,
            label=(segment := epoch_positions.segments[number]).label,
            span=(segment.onset, segment.stop),
            event_onset=segment.event_onset,
            cells=segment.cells,
            starts=[start for _, start in own],
        )
        for number, own in groupby(places, lambda place: place[0])
    ]


def _load(recording: Recording, file: SignalFile, timeline: Timeline, pipeline: Pipeline, length: float) -> Signal:
    stated_rate = recording.stated("SamplingFrequency")
    if stated_rate and abs(stated_rate / file.rate - 1) > _RATE_TOLERANCE:
        note = f"its sidecar says {stated_rate:g} Hz; the signal file's {file.rate:g} Hz was used"
    elif abs(length - file.timeline.length) > 1:
        note = (
            f"its signal lasts {file.timeline.length:.1f} s where its sidecar says {length:g} s; the shorter was used"
        )
    else:
        note = None
    channels = read_channels(recording, file.names)
    pipeline.check(channels)
    rows = pipeline.needed_rows(channels)
    reference = str(recording.metadata().get("eegreference", ""))
    signal = Signal(file.read(rows), file.rate, tuple(channels[row] for row in rows), timeline.gaps)
    return replace(signal, recorded_reference=reference).with_(note)
