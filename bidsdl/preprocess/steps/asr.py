"""The `asr` step."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
from pydantic import Field

from bidsdl.core.formatting import pluralize
from bidsdl.preprocess.algorithms.asr.calibration import CannotCalibrateError
from bidsdl.preprocess.algorithms.asr.subspace import clean_in_place
from bidsdl.preprocess.metrics import Metric, RecordingSummary
from bidsdl.preprocess.set_aside import note_set_aside
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Step


class Asr(Step):
    """Remove high-amplitude artifacts from the good EEG channels by artifact subspace reconstruction."""

    cutoff: float = Field(
        20, gt=0, le=1e6, description="The threshold, in standard deviations of clean EEG. A lower value removes more."
    )

    reported_metrics: ClassVar[Mapping[str, Metric]] = {
        "asr_changed": Metric(
            "ASR changed", format=".1%", description="fraction of changed samples", outlier_spread=0.05
        )
    }
    cited_works: ClassVar[Mapping[str, str]] = {
        "Mullen et al., 2015": "Mullen, T. R., et al. (2015). Real-time neuroimaging and cognitive monitoring using "
        "wearable dry EEG. IEEE Transactions on Biomedical Engineering, 62(11), 2553–2567. "
        "doi:10.1109/TBME.2015.2481482"
    }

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
        return note_set_aside(signal).with_(data=data, metrics={"asr_changed": changed_fraction})

    def methods_text(self) -> str:
        # ASR cannot run on every recording, so `results_text` has the whole sentence.
        return ""

    def results_text(self, recordings: Sequence[RecordingSummary]) -> str:
        n_skipped = sum("asr_changed" not in recording.metrics for recording in recordings)
        if n_skipped == len(recordings):
            return "Artifact subspace reconstruction could not run on any recording."
        text = f"Artifact subspace reconstruction (Mullen et al., 2015) was applied with a cutoff of {self.cutoff:g}. "
        text += super().results_text(recordings)
        return f"{text} ASR could not run on {pluralize(n_skipped, 'recording')}." if n_skipped else text
