"""The `asr` step."""

import numpy as np
from pydantic import Field

from bidsdl.preprocess.algorithms.asr.calibration import CannotCalibrateError
from bidsdl.preprocess.algorithms.asr.subspace import clean_in_place
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Step


class Asr(Step):
    """Remove high-amplitude artifacts from the good EEG channels by artifact subspace reconstruction."""

    cutoff: float = Field(
        20, gt=0, le=1e6, description="The threshold, in standard deviations of clean EEG. A lower value removes more."
    )

    def apply(self, signal: Signal) -> Signal:
        rows = signal.good_eeg()
        # Re-referencing makes one channel a linear combination of the others, and ASR needs full rank. So the channel
        # with the largest weight is left out, and computed from the cleaned channels afterwards.
        weights = np.array([signal.reference_weights.get(name, 0.0) for name in signal.names(rows)], np.float32)
        dependent = int(np.abs(weights).argmax()) if weights.any() else None
        independent_rows = [row for i, row in enumerate(rows) if i != dependent]
        cleaned = signal.data[independent_rows]
        try:
            changed_fraction = clean_in_place(cleaned, signal.rate, self.cutoff, signal.stretches())
        except CannotCalibrateError as error:
            return signal.with_(f"ASR could not run: {error}")
        data = signal.data.copy()
        data[independent_rows] = cleaned
        if dependent is not None:
            data[rows[dependent]] = -(np.delete(weights, dependent) / weights[dependent]) @ cleaned
        return signal.with_(data=data, asr_changed=changed_fraction)
