"""The `ica` step."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from bidsdl.core.formatting import join_with_and, pluralize
from bidsdl.core.hints import option
from bidsdl.errors import RecordingError
from bidsdl.montage.channel import Channel
from bidsdl.preprocess.algorithms import ica
from bidsdl.preprocess.filtering import filter_and_resample
from bidsdl.preprocess.metrics import Metric, RecordingSummary, count_with_note
from bidsdl.preprocess.set_aside import note_set_aside
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import CommaSeparated, Step
from bidsdl.preprocess.steps.filter import Filter

Artifact = Literal["eye", "muscle", "heart", "line_noise", "channel_noise"]

_BAND = (1, 100)
"""The passband of the data that ICLabel was trained on, in Hz."""
_MAX_RATE = 256
_MIN_RATE = 64
_MIN_CHANNELS = 8
_MIN_COMPONENTS = 4
_MIN_SECONDS = 20
_MAX_SECONDS = 1200
"""A longer recording is fitted on evenly spaced pieces, which limits the time and memory of the fit."""
_PIECE_SECONDS = 10
_SAMPLES_PER_WEIGHT = 20
"""By the usual rule, N components need this many times N² samples."""

_FEWER_COMPONENTS = "it has too little data for one ICA component per channel, so fewer components were fitted"


class Ica(Step):
    """Remove the independent components that ICLabel classifies as artifacts. It needs `bidsdl[ica]`."""

    remove: Annotated[tuple[Artifact, ...], CommaSeparated] = Field(
        ("eye", "muscle", "heart", "line_noise", "channel_noise"),
        min_length=1,
        description="The classes of ICLabel to remove.",
    )
    threshold: float = Field(
        0.8, gt=0, lt=1, description="A component is removed if one of those classes has at least this probability."
    )
    components: int | None = Field(
        None,
        ge=_MIN_COMPONENTS,
        description="The number of components, up to the rank of the data, or null for as many as the data support.",
    )
    seed: int = Field(0, ge=0, lt=2**32, description="The seed of the decomposition.")

    reported_metrics: ClassVar[Mapping[str, Metric]] = {
        "ica_components": Metric("ICA components", format="g", description="number of components"),
        "ica_removed": Metric("ICA removed", format="g", description="number of removed components", outlier_spread=2),
    }
    cited_works: ClassVar[Mapping[str, str]] = {
        "Ablin et al., 2018": "Ablin, P., Cardoso, J.-F., and Gramfort, A. (2018). Faster independent component "
        "analysis by preconditioning with Hessian approximations. IEEE Transactions on Signal Processing, 66(15), "
        "4040–4049. doi:10.1109/TSP.2018.2844203",
        "Gramfort et al., 2013": Filter.cited_works["Gramfort et al., 2013"],
        "Li et al., 2022": "Li, A., Feitelberg, J., Saini, A. P., Höchenberger, R., and Scheltienne, M. (2022). "
        "MNE-ICALabel: Automatically annotating ICA components with ICLabel in Python. Journal of Open Source "
        "Software, 7(76), 4484. doi:10.21105/joss.04484",
        "Pion-Tonachini et al., 2019": "Pion-Tonachini, L., Kreutz-Delgado, K., and Makeig, S. (2019). ICLabel: An "
        "automated electroencephalographic independent component classifier, dataset, and website. NeuroImage, 198, "
        "181–197. doi:10.1016/j.neuroimage.2019.05.026",
    }

    def check(self, channels: tuple[Channel, ...]) -> None:
        n_placed = sum(channel.type == "eeg" and _is_placed(channel) for channel in channels)
        if n_placed < _MIN_CHANNELS:
            raise RecordingError(
                f"ICLabel needs the positions of at least {_MIN_CHANNELS} EEG channels, and {n_placed} are known. "
                f"Add electrodes.tsv and coordsystem.json, or use {option('skip', 'ica')}."
            )

    def with_training_copy(self, signal: Signal) -> Signal:
        """Give an unfiltered signal the copy that `apply` is fitted on, so that no other step can narrow its band."""
        if signal.rate < _MIN_RATE:
            return signal
        rate = min(math.floor(signal.rate), _MAX_RATE)
        copy = filter_and_resample(_without_bad_segments(signal), rate, *_BAND)
        pieces = _spread_pieces(copy)
        data = np.concatenate([copy.data[:, :0], *(copy.data[:, piece] for piece in pieces)], axis=1)
        return signal.with_(broadband=Signal(data, rate, signal.channels))

    def apply(self, signal: Signal) -> Signal:
        copy, signal = signal.broadband, signal.with_(broadband=None)
        if copy is None:
            return _skipped(signal, f"its sampling rate is under {_MIN_RATE} Hz")
        if signal.recorded_against.kind == "bipolar":
            return _skipped(signal, "its channels are bipolar derivations")
        rows = _recorded_rows(signal, copy)
        if len(rows) < _MIN_CHANNELS:
            return _skipped(signal, f"it has under {_MIN_CHANNELS} good channels with positions")
        x = copy.data[list(rows.values())]
        if x.shape[1] < _MIN_SECONDS * copy.rate:
            return _skipped(signal, f"it has too little data, under {_MIN_SECONDS} s outside bad segments")
        if (rank := ica.rank_after_average(x)) < _MIN_COMPONENTS:
            return _skipped(signal, "its channels are copies of each other")

        supported = math.isqrt(x.shape[1] // _SAMPLES_PER_WEIGHT)
        n_components = min(self.components or supported, rank)
        if n_components > supported:
            signal = signal.with_("it has too little data for ica.components, so its components may be unreliable")
        elif not self.components and supported < rank:
            signal = signal.with_(_FEWER_COMPONENTS)
        positions = np.array([signal.channels[row].position for row in rows])
        found = ica.decompose(x, copy.rate, positions, n_components, self.seed)
        if not found.converged:
            signal = signal.with_("ICA did not converge, so its components may be unreliable")

        classes = [ica.CLASSES.index(name) for name in self.remove]
        is_artifact = found.probabilities[:, classes].max(1) >= self.threshold
        if is_artifact.any():
            projector = found.mixing[:, is_artifact] @ found.unmixing[is_artifact]
            signal = signal.with_(data=_subtract(signal, list(rows), projector))
        metrics = {"ica_components": n_components, "ica_removed": int(is_artifact.sum())}
        return note_set_aside(signal).with_(metrics=metrics)

    def methods_text(self) -> str:
        # ICA cannot run on every recording, so `results_text` has the whole sentence.
        return ""

    def results_text(self, recordings: Sequence[RecordingSummary]) -> str:
        n_skipped = sum("ica_components" not in recording.metrics for recording in recordings)
        if n_skipped == len(recordings):
            return "Independent component analysis could not run on any recording."
        classes = join_with_and([name.replace("_", " ") for name in self.remove])
        sentences = [
            "Independent components were fitted with MNE-Python (Gramfort et al., 2013), by extended Infomax with "
            f"Picard (Ablin et al., 2018; seed {self.seed}), on a copy of the good channels that was filtered from 1 "
            "to 100 Hz (or to the Nyquist frequency), was re-referenced to the average and had no bad segments.",
            "They were classified by ICLabel (Pion-Tonachini et al., 2019; Li et al., 2022), and "
            f"{classes} components with a probability of at least {self.threshold:g} were removed.",
        ]
        if count := count_with_note(recordings, _FEWER_COMPONENTS):
            sentences.append(
                f"In {pluralize(count, 'recording')}, principal component analysis first reduced the data to the "
                f"largest number N of components for which there were {_SAMPLES_PER_WEIGHT} N² samples."
            )
        sentences.append(super().results_text(recordings))
        if n_skipped:
            sentences.append(f"ICA could not run on {pluralize(n_skipped, 'recording')}.")
        return " ".join(sentences)


def _skipped(signal: Signal, reason: str) -> Signal:
    return signal.with_(f"ICA could not run: {reason}")


def _is_placed(channel: Channel) -> bool:
    return bool(channel.position and channel.oriented)


def _without_bad_segments(signal: Signal) -> Signal:
    """Return the signal with its bad segments as breaks, so that no filter spreads their artifacts."""
    return signal.with_(lost=signal.lost + signal.bad_segments)


def _spread_pieces(signal: Signal) -> list[slice]:
    """Return all pieces of the signal, or evenly spaced ones that together last about `_MAX_SECONDS`."""
    pieces = _pieces(signal)
    seconds = sum(piece.stop - piece.start for piece in pieces) / signal.rate
    if seconds <= _MAX_SECONDS:
        return pieces
    return [pieces[i] for i in np.linspace(0, len(pieces) - 1, round(len(pieces) * _MAX_SECONDS / seconds), dtype=int)]


def _recorded_rows(signal: Signal, copy: Signal) -> dict[int, int]:
    """Map the row of each good, recorded channel that has a position to its row in the copy.

    They are matched by position, because `channels` may have renamed them. Channels that share one are left out.
    """
    positions = [channel.position for channel in copy.channels]
    estimated = {*signal.interpolated, signal.added_reference}
    return {
        row: positions.index(channel.position)
        for row in signal.good_eeg()
        if _is_placed(channel := signal.channels[row])
        and channel.name not in estimated
        and positions.count(channel.position) == 1
    }


def _subtract(signal: Signal, fitted: list[int], projector: np.ndarray) -> np.ndarray:
    """Return the data without the artifacts that `projector` extracts from the average-referenced `fitted` rows.

    The signal may have any reference, and good channels that were not fitted. Regressing every good channel on the
    fitted ones carries the artifacts over to them, and is exact for a reference or an interpolation from those.
    """
    rows = signal.good_eeg()
    to_average = (np.eye(len(fitted)) - 1 / len(fitted)) @ np.eye(len(rows))[[rows.index(row) for row in fitted]]
    pieces = _pieces(_without_bad_segments(signal))
    n_samples = sum(piece.stop - piece.start for piece in pieces)
    mean = sum(signal.data[rows, piece].sum(1, dtype=float, keepdims=True) for piece in pieces) / n_samples
    covariance = np.zeros((len(rows), len(rows)))
    for piece in pieces:
        centred = signal.data[rows, piece] - mean
        covariance += centred @ centred.T
    inverse = np.linalg.pinv(to_average @ covariance @ to_average.T, rtol=1e-11, hermitian=True)
    artifacts = covariance @ to_average.T @ inverse @ projector @ to_average
    data = signal.data.copy()
    for piece in _pieces(signal):
        data[rows, piece] -= artifacts @ (signal.data[rows, piece] - mean)
    return data


def _pieces(signal: Signal) -> list[slice]:
    """Cut the continuous stretches into pieces of at most `_PIECE_SECONDS`."""
    size = math.ceil(_PIECE_SECONDS * signal.rate)
    return [
        slice(start, min(start + size, part.stop))
        for part in signal.stretches()
        for start in range(part.start, part.stop, size)
    ]
