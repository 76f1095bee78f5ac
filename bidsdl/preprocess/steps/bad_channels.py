"""The `bad_channels` step."""

import re
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
from pydantic import Field

from bidsdl.core.formatting import join_truncated, pluralize
from bidsdl.errors import RecordingError
from bidsdl.montage import splines, standard
from bidsdl.montage.channel import Channel
from bidsdl.preprocess.algorithms import ransac
from bidsdl.preprocess.algorithms.shared_activity import looks_intact
from bidsdl.preprocess.metrics import RecordingSummary, count_with_note, describe_distribution
from bidsdl.preprocess.screening import runs_to_spans, true_runs
from bidsdl.preprocess.set_aside import HIGH_AMPLITUDE
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Step

_WINDOW_SECONDS = 5.0
_SAMPLES_PER_WINDOW = 200
"""Windows are decimated to about this many samples, which is enough to estimate a correlation."""
_MIN_DENSE_CHANNELS = 32
"""On sparser caps, RANSAC can take most channels of an intact recording for bad."""
# Stores save these texts, and the methods paragraph looks for them, so they must not change.
_NOT_COMPARED = "channels were not compared with each other"
_CLEARED = "on this sparse cap, channels that fail RANSAC but share their activity with others were kept"
_UNLIKE = "unlike its neighbours"
_TOO_HIGH = "far too high in amplitude"
_RARE_REASONS = {"holds NaN": "had many missing values", _TOO_HIGH: f"had {HIGH_AMPLITUDE}"}


class BadChannels(Step):
    """Find the channels that are marked bad, are flat, or disagree with their RANSAC estimate from the others."""

    max_flat: float = Field(
        5, gt=0, le=1e6, description="The maximum time for which a channel may be flat, in seconds."
    )
    min_correlation: float = Field(
        0.7,
        ge=0,
        lt=1,
        description="A 5 s window is poor if its correlation with the estimate is below this. 0 turns RANSAC off.",
    )
    max_poor: float = Field(
        0.4, ge=0, lt=1, description="The maximum fraction of a channel's windows that may be poor."
    )
    seed: int = Field(0, ge=0, description="The seed for RANSAC's random subsets of channels.")

    cited_works: ClassVar[Mapping[str, str]] = {
        "Bigdely-Shamlo et al., 2015": "Bigdely-Shamlo, N., Mullen, T., Kothe, C., Su, K.-M., and Robbins, K. A. "
        "(2015). The PREP pipeline: standardized preprocessing for large-scale EEG analysis. Frontiers in "
        "Neuroinformatics, 9, 16. doi:10.3389/fninf.2015.00016"
    }

    def screen(self, signal: Signal) -> Signal:
        """Find the marked and the flat channels. Filtering would hide that a channel is flat."""
        rows, max_flat_samples = signal.eeg(), self.max_flat * signal.rate
        bad = {channel.name: "marked bad" for channel in signal.channels if channel.marked_bad} | dict(signal.bad)
        unchanged = _find_unchanged(signal.data, rows, max_flat_samples)
        candidates = [row for row in unchanged if np.count_nonzero(unchanged[row]) > max_flat_samples]

        # If all channels are flat at once, the time is marked as lost, and the channels stay good.
        if rows and len(candidates) == len(rows):
            signal = _mark_dropouts(signal, np.all(list(unchanged.values()), axis=0), max_flat_samples)
        stretches = signal.stretches()
        if not any(part.stop > part.start for part in stretches):
            raise RecordingError("Every channel is flat from start to end. Fetch or export it again.")

        flat_reference, flat_spans = None, {}
        for row in candidates:
            channel = signal.channels[row]
            parts = [unchanged[row][part.start : max(part.stop - 1, 0)] for part in stretches]
            if all(part.all() for part in parts) and _is_reference(channel, signal.recorded_reference):
                flat_reference = channel.name
                bad.pop(flat_reference, None)
            elif channel.name not in bad:
                runs = np.concatenate([true_runs(x) + part.start for x, part in zip(parts, stretches, strict=True)])
                if len(runs := _long_runs(runs, max_flat_samples)):
                    bad[channel.name], flat_spans[channel.name] = "flat", runs_to_spans(runs, signal.rate)
        return signal.with_(bad=bad, flat_reference=flat_reference, flat_spans=flat_spans)

    def apply(self, signal: Signal) -> Signal:
        """Find the channels that have a far higher amplitude than the rest, or disagree with their RANSAC estimate."""
        too_high = [name for name, reason in signal.set_aside.items() if reason == HIGH_AMPLITUDE]
        rows = [
            row for row in signal.eeg() if signal.channels[row].position and signal.channels[row].name not in signal.bad
        ]
        signal = signal.with_(bad={**signal.bad, **dict.fromkeys(too_high, _TOO_HIGH)})
        if not self.min_correlation:
            return signal
        size = max(round(_WINDOW_SECONDS * signal.rate), 1)
        stride = max(size // _SAMPLES_PER_WINDOW, 1)
        windows = [
            signal.data[rows, start : start + size : stride]
            for part in signal.stretches()
            for start in range(part.start, part.stop - size + 1, size)
        ]
        if len(rows) < ransac.MIN_CHANNELS or not windows:
            return signal.with_(
                f"{_NOT_COMPARED}, which takes {ransac.MIN_CHANNELS} good ones "
                f"with positions and {_WINDOW_SECONDS:g} s without a break"
            )
        names = signal.names(rows)
        tested = np.flatnonzero([name != signal.flat_reference for name in names])
        directions = splines.directions([signal.channels[row] for row in rows])
        known_bad = np.flatnonzero([name in too_high for name in names])
        failed = ransac.find_bad_channels(
            windows, directions, tested, known_bad, self.min_correlation, self.max_poor, self.seed
        )
        if len(failed) and _is_sparse(signal):
            stacked, usable = np.array(windows), np.setdiff1d(tested, known_bad)
            limits = self.min_correlation / 2, self.max_poor
            if cleared := [i for i in failed if looks_intact(stacked, i, usable[usable != i], *limits)]:
                signal = signal.with_(f"{_CLEARED}: {join_truncated(names[i] for i in cleared)}")
                failed = np.setdiff1d(failed, cleared)
        return signal.with_(bad={**signal.bad, **{names[i]: _UNLIKE for i in failed}})

    def withdraw_on_sparse_cap(self, signal: Signal) -> Signal:
        """Take back what RANSAC found, if the cap is too sparse for that to be a reason to fail the recording."""
        bad = {name: reason for name, reason in signal.bad.items() if reason != _UNLIKE}
        if not _is_sparse(signal) or len(bad) == len(signal.bad):
            return signal
        return signal.with_(f"{_NOT_COMPARED}, since on this sparse cap too many of them would count as bad", bad=bad)

    def methods_text(self) -> str:
        # RANSAC cannot run on every cap, so `results_text` has the whole sentence.
        return ""

    def results_text(self, recordings: Sequence[RecordingSummary]) -> str:
        criteria = f"were marked as bad or were flat for over {self.max_flat:g} s"
        reasons = {reason for recording in recordings for reason in recording.bad.values()}
        criteria += "".join(f", or {words}" for reason, words in _RARE_REASONS.items() if reason in reasons)
        n_untested = count_with_note(recordings, _NOT_COMPARED)
        exception = ""
        if self.min_correlation and n_untested < len(recordings):
            criteria += (
                f", or if their correlation with their RANSAC estimate was below {self.min_correlation:g} in over "
                f"{self.max_poor:.0%} of {_WINDOW_SECONDS:g} s windows (Bigdely-Shamlo et al., 2015)"
            )
            exception = f" RANSAC could not run on {pluralize(n_untested, 'recording')}." if n_untested else ""
        if n_cleared := count_with_note(recordings, _CLEARED):
            exception += (
                f" In {pluralize(n_cleared, 'recording')} with a sparse cap, channels that failed RANSAC were kept, "
                "since their amplitude was ordinary and a regression on the other channels predicted them."
            )
        counts = describe_distribution("number of bad channels", [len(recording.bad) for recording in recordings], "g")
        return f"Channels counted as bad if they {criteria}.{exception} {counts}"


def _is_sparse(signal: Signal) -> bool:
    return sum(1 for channel in signal.channels if channel.position) < _MIN_DENSE_CHANNELS


def _find_unchanged(x: np.ndarray, rows: list[int], max_flat_samples: float) -> dict[int, np.ndarray]:
    """Return where a sample equals the next, for each of these rows that may be flat for too long."""
    # A flat span that is too long holds several equal samples of a coarse grid, which is much quicker to search.
    stride = max(int(max_flat_samples / 8), 1)
    coarse = x[:, ::stride]
    may_be_flat = (coarse[:, 1:] == coarse[:, :-1]).sum(1) >= max_flat_samples // stride - 1
    return {row: x[row, 1:] == x[row, :-1] for row in rows if may_be_flat[row]}


def _long_runs(runs: np.ndarray, max_flat_samples: float) -> np.ndarray:
    """Return the first and stop sample of those runs of zero differences, [run, 2], that count as flat."""
    # A run of n zero differences covers n + 1 samples.
    return runs[np.diff(runs)[:, 0] > max_flat_samples] + [0, 1]


def _mark_dropouts(signal: Signal, all_unchanged: np.ndarray, max_flat_samples: float) -> Signal:
    """Mark as lost the long spans in which no EEG channel changes from one sample to the next."""
    dropouts = _long_runs(true_runs(all_unchanged), max_flat_samples)
    if not dropouts.size:
        return signal
    note = f"every channel is flat for {np.diff(dropouts).sum() / signal.rate:.3g} s, which are left out"
    return signal.with_(note, lost=signal.lost + runs_to_spans(dropouts, signal.rate))


def _is_reference(channel: Channel, description: str) -> bool:
    """Return whether the free text of the sidecar's `EEGReference` names this channel."""
    words = set(re.findall(r"[a-z0-9]+", description.casefold()))
    if words & {"vertex", "vref", "e129"}:
        words.add("cz")
    return bool(words & {standard.name_key(channel.name), standard.name_key(channel.site or channel.name)})
