"""Finds how long a recording is, and where the trials of an epoched one are joined, without reading its samples."""

import math
from dataclasses import dataclass

from bidsdl.bids.recording import Recording
from bidsdl.bids.signals.signal_file import SignalHeader, read_header
from bidsdl.core import limits
from bidsdl.core.text import normalize_name
from bidsdl.core.timeline import Span
from bidsdl.errors import RecordingError

_UNREMARKABLE_SECONDS = 1.0
"""Sidecars round the length, or leave out the last sample. A difference up to this is corrected without a note."""
_MIN_TRIAL_SAMPLES = 100


@dataclass(frozen=True)
class Length:
    """What the sidecar and the signal file's header say about a recording's time."""

    stated: float | None
    """`RecordingDuration`, unless that is missing or is the length of one trial."""
    stated_rate: float | None
    is_epoched: bool
    trial_seconds: float | None
    """The `EpochLength` of an epoched recording."""
    header: SignalHeader | None
    """None if the signal file was not opened, or is missing or unreadable."""

    @property
    def seconds(self) -> float:
        """The length. It is infinite if unknown."""
        return self.header.timeline.length if self.header else self.stated or math.inf

    @property
    def rate(self) -> float | None:
        return self.header.rate if self.header else self.stated_rate

    @property
    def notes(self) -> list[str]:
        # A file that is shorter than stated may be truncated. Conversion warns about that, and stores the warning.
        if self.stated and self.seconds > self.stated + _UNREMARKABLE_SECONDS:
            return ["The signal file lasts longer than its RecordingDuration, so the file's length was used"]
        return []

    def joins(self, last_onset: float) -> list[Span]:
        """Return the discontinuities between trials, and the pauses that the signal file's header gives."""
        if self.header and self.header.timeline.gaps:
            return list(self.header.timeline.gaps)
        if not self.trial_seconds:
            return []
        step = self.trial_seconds
        if math.isfinite(self.seconds) and self.rate:
            # Some programs give the time from a trial's first sample to its last, which is one sample short.
            n_samples, per_trial = round(self.seconds * self.rate), max(round(step * self.rate), 1)
            if self.header and n_samples % per_trial and not n_samples % (per_trial + 1):
                per_trial += 1
            step = per_trial / self.rate
        n_trials = round(self.seconds / step + 0.49) if math.isfinite(self.seconds) else int(last_onset / step) + 2
        if n_trials > limits.RECORDING_EPOCHS:
            raise RecordingError(
                f"An EpochLength of {self.trial_seconds:g} s gives more trials than the limit of "
                f"{limits.RECORDING_EPOCHS:,}. Write it in seconds."
            )
        return [(i * step, i * step) for i in range(1, n_trials)]


def find_length(recording: Recording, trust_sidecar: bool) -> Length:
    """Read a recording's length. With `trust_sidecar`, the signal file is opened only if eeg.json does not give it."""
    is_epoched = normalize_name(str(recording.metadata().get("recordingtype"))) == "epoched"
    stated = recording.stated("RecordingDuration")
    trial_seconds = recording.stated("EpochLength") if is_epoched else None
    # EEGLAB's exporter gives the length of one trial as the duration.
    is_one_trial = stated and trial_seconds and math.isclose(stated, trial_seconds, rel_tol=0.05)
    if is_one_trial:
        stated = None
    try:
        header = None if trust_sidecar and stated and not is_epoched else read_header(recording)
    except RecordingError:
        header = None
    if header and trial_seconds and not is_one_trial and not _may_be_seconds(trial_seconds, header.timeline.length):
        trial_seconds = None
    return Length(stated, recording.stated("SamplingFrequency"), is_epoched, trial_seconds, header)


def _may_be_seconds(trial_length: float, seconds: float) -> bool:
    """Return False for an `EpochLength` that is as large as one in samples or ms, and does not divide `seconds`."""
    n_trials = max(round(seconds / trial_length), 1)
    return trial_length < _MIN_TRIAL_SAMPLES or abs(seconds - n_trials * trial_length) <= _UNREMARKABLE_SECONDS
