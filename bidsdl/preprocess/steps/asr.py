"""The `asr` step."""

import numpy as np
from pydantic import Field

from bidsdl.preprocess.algorithms.asr.calibration import CannotCalibrateError
from bidsdl.preprocess.algorithms.asr.subspace import clean_in_place
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Step


class Asr(Step):
    """Remove bursts from the good EEG channels by artifact subspace reconstruction."""

    cutoff: float = Field(20, gt=0, le=1e6, description="In standard deviations of clean EEG. Lower removes more.")

    def apply(self, signal: Signal) -> Signal:
        rows = signal.good_eeg()
        # Referencing ties the channels together. The one that weighs most follows from the others.
        weights = np.array([signal.reference_weights.get(name, 0.0) for name in signal.names(rows)], np.float32)
        tied = int(np.abs(weights).argmax()) if weights.any() else None
        free = [row for i, row in enumerate(rows) if i != tied]
        cleaned = signal.data[free]
        try:
            changed = clean_in_place(cleaned, signal.rate, self.cutoff, signal.stretches())
        except CannotCalibrateError as error:
            return signal.with_(f"ASR could not run: {error}")
        data = signal.data.copy()
        data[free] = cleaned
        if tied is not None:
            data[rows[tied]] = -(np.delete(weights, tied) / weights[tied]) @ cleaned
        return signal.with_(data=data, asr_changed=changed)
