"""The unit of work that a worker runs: convert one recording, and save its epochs in the scratch folder."""

import traceback
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import numpy as np

from bidsdl.bids.signals.files import PortableRecording
from bidsdl.conversion.lease import Lease
from bidsdl.conversion.quality import count_dropped_by_label, measure_quality
from bidsdl.conversion.results import Block, Result, scratch_name
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, StorageError
from bidsdl.planning.plan import RecordingPlan
from bidsdl.planning.recording_epochs import RecordingEpochs, compute_epochs
from bidsdl.preprocess.pipeline import Pipeline
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.spectrum import median_spectrum
from bidsdl.store.details import MANIFEST_METRIC, SPECTRUM_STEP, RecordingDiagnostics, StoredSegment
from bidsdl.store.layouts.base import checksum
from bidsdl.store.manifest import RecordingOutcome
from bidsdl.store.samples import to_stored_type
from bidsdl.store.writer import compute_statistics


@dataclass(frozen=True)
class Task:
    """The conversion of one recording. It can be pickled and run in another process or on another machine."""

    plan: RecordingPlan
    portable: PortableRecording
    pipeline: Pipeline
    key: str
    lease: Lease
    dtype: str
    strict: bool = False
    """Whether an unexpected exception stops the conversion, with its traceback."""
    earlier: tuple[Result, list[Block], int] | None = None
    """If the store being overwritten has this very result: the result, its epochs' blocks, and the bytes per epoch."""

    @property
    def name(self) -> str:
        return self.plan.recording.name

    def __call__(self) -> Result:
        """Convert the recording, and save the result under its key.

        An error in the recording is returned as a failed result. A storage error is raised, since it affects all.
        """
        try:
            result, samples = self._read_earlier() or self._convert()
        except StorageError:
            raise
        except MemoryError:
            reason = f"It does not fit in memory. Give each job more memory, or lower {option('jobs')}."
            return Result.failure(self.name, reason)
        except BidsdlError as error:
            return Result.failure(self.name, str(error))
        except Exception as error:
            reason = f"Unexpected {type(error).__name__}: {error}"
            if self.strict:
                # The cause does not survive the way back from a worker process, so the message has the traceback too.
                message = f"{strict_error(self.name, f'{reason}.')}\n{traceback.format_exc().rstrip()}"
                raise BidsdlError(message) from error
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = f"{Path(frame.filename).name}, line {frame.lineno}"
            return Result.failure(self.name, f"{reason} ({place}). {option('strict', True)} shows the traceback.")
        self.lease.write(scratch_name(self.key, "f32"), samples)
        self.lease.location.write(scratch_name(self.key, "json"), result.model_dump_json().encode())
        return result

    def _read_earlier(self) -> tuple[Result, bytes] | None:
        """Return the result and samples from the store being overwritten, if they are there and intact."""
        if self.earlier is None:
            return None
        result, blocks, epoch_bytes = self.earlier
        parts = [block.read(self.lease.location, epoch_bytes) for block in blocks]
        if None in parts:
            return None
        return result, b"".join(epoch for part in parts for epoch in part or ())

    def _convert(self) -> tuple[Result, bytes]:
        raw_spectrum: list[float] = []
        with self.portable.opened() as recording:
            epochs = compute_epochs(
                replace(self.plan, recording=recording),
                self.pipeline,
                on_screened=lambda signal: raw_spectrum.extend(self._spectrum(signal)),
            )
        data = to_stored_type(epochs.data, self.dtype, [channel.name for channel in epochs.signal.channels])
        result = self._result(epochs, data, raw_spectrum)
        del epochs  # Free the continuous signal before the epochs are copied.
        return result, data.tobytes()

    def _result(self, epochs: RecordingEpochs, data: np.ndarray, raw_spectrum: list[float]) -> Result:
        signal, n_epochs = epochs.signal, len(epochs.data)
        metrics = {name: float(value) for name, value in signal.metrics.items()}
        outcome = RecordingOutcome(
            name=self.name,
            status="converted" if n_epochs else "empty",
            key=self.key,
            epochs=n_epochs,
            reference=signal.reference,
            bad_channels=signal.ever_bad(),
            filled_channels=signal.interpolated,
            asr_changed=metrics.pop(MANIFEST_METRIC, None),
            dropped=dict(epochs.dropped),
            notes=signal.notes,
            dropped_by_label=count_dropped_by_label(epochs, self.plan, self.pipeline.epochs),
        )
        diagnostics = RecordingDiagnostics(
            seconds=epochs.timeline.length,
            gaps=list(epochs.timeline.gaps),
            spoilt=list(epochs.timeline.bad_segments),
            segments=_stored_segments(epochs),
            before=raw_spectrum,
            after=self._spectrum(signal),
            metrics=metrics,
            sfreq=signal.recorded_rate,
            quality=measure_quality(epochs, self.pipeline.epochs) if n_epochs else None,
        )
        return Result(
            outcome=outcome,
            observed=diagnostics,
            checksums=[checksum(epoch.tobytes()) for epoch in data],
            statistics=compute_statistics(self.name, data) if n_epochs else {},
            seconds=epochs.step_seconds,
        )

    def _spectrum(self, signal: Signal) -> list[float]:
        """Return the signal's spectrum at the times of the planned epochs."""
        onsets = [start / self.plan.rate for starts in self.plan.epoch_positions.starts for start in starts or ()]
        return median_spectrum(signal, onsets, SPECTRUM_STEP)


def strict_error(name: str, reason: str | None) -> BidsdlError:
    return BidsdlError(
        f"{name} failed: {reason} Fix that, or convert without {option('strict', True)}. Finished recordings are kept."
    )


def _stored_segments(epochs: RecordingEpochs) -> list[StoredSegment]:
    """Describe the segments in which epochs are left."""
    stored = []
    for number, origins in groupby(epochs.origins, lambda origin: origin.segment):
        segment = epochs.segments[number]
        stored.append(
            StoredSegment(
                number=number,
                label=segment.label,
                span=(segment.onset, segment.stop),
                event_onset=segment.event_onset,
                cells=segment.cells,
                starts=[origin.start for origin in origins],
            )
        )
    return stored
