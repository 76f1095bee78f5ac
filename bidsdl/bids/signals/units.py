"""Settles the unit of each channel, from the signal file and channels.tsv, with the amplitude as the judge."""

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from statistics import mode

import numpy as np

from bidsdl.bids.recording import Recording
from bidsdl.bids.tables.table import read_table
from bidsdl.core.formatting import join_truncated
from bidsdl.core.hints import option
from bidsdl.errors import RecordingError
from bidsdl.montage.channel import Channel

MICROVOLTS = {"µV": 1.0, "mV": 1e3, "V": 1e6, "nV": 1e-3}
"""The number of µV in each unit."""
_SPELLINGS = {
    # A micro sign that passed through the wrong encoding becomes other characters that are not ASCII, or a "?".
    "µV": r"(u|mc|mu|mi[ck]ro|[^ -~]+|\?+)",
    "mV": "(m|mill?i)",
    "nV": "(n|nano)",
    "V": "",
}
_USUAL = (1.0, 500.0)
"""The amplitude of nearly all EEG, in µV. The range is so narrow that at most one unit puts a signal into it."""
_POSSIBLE = (0.1, 3000.0)
_WINDOWS = 20
_OTHER_BIOPOTENTIALS = ("eog", "ecg", "emg")
_MAX_MARKER_LEVELS = 16
_MIN_CORRELATION = 0.5
_MAX_DECADES_APART = 0.7
"""The amplitudes of working electrodes differ from their median by up to this power of ten."""


@lru_cache
def voltage_unit(text: str) -> str | None:
    """Return "µV", "mV", "nV" or "V" for any spelling of them, and None for a blank or any other unit."""
    word = re.sub(r"[\s\-_.\[\]()]", "", text).lower()
    return next((unit for unit, prefix in _SPELLINGS.items() if re.fullmatch(f"{prefix}v(olts?)?", word)), None)


def unusual_table_units(recording: Recording) -> dict[str, str]:
    """Return the unit of each channel that channels.tsv gives in a voltage other than µV."""
    path = recording.nearest("channels.tsv")
    rows = read_table(path, ["name"]).rows if path else []
    units = {row["name"]: voltage_unit(row["units"]) for row in rows if "name" in row and "units" in row}
    return {name: unit for name, unit in units.items() if unit and unit != "µV"}


@dataclass(frozen=True)
class StatedUnits:
    """What is said about the unit of one channel. Each unit is a key of `MICROVOLTS`, or None."""

    header: str | None
    usual: str | None
    """The unit that the file's format implies where the header states none."""
    table: str | None
    is_fixed: bool = False
    """Whether the format allows only the header's unit. Another unit in the table then contradicts nothing."""

    @property
    def as_read(self) -> str:
        """The unit that `SignalFile.read` assumes."""
        return self.header or self.usual or "µV"

    @property
    def candidates(self) -> list[str]:
        return list(dict.fromkeys(filter(None, (self.header or self.usual, self.table))))


def settle_units(
    data: np.ndarray, rate: float, channels: Sequence[Channel], stated: Sequence[StatedUnits]
) -> list[str]:
    """Rescale, in place, the channels whose unit is not the one in which they were read. Return notes for the user.

    EEG channels about which the same is said are judged together, so that a dead or noisy one keeps its scale.

    Raises:
        RecordingError: If the header and the table give different units, and the amplitude fits neither.
    """
    windows = _sample_windows(data, rate)
    amplitudes = _amplitudes(windows)
    groups: dict[StatedUnits, list[int]] = defaultdict(list)
    for row, channel in enumerate(channels):
        if channel.type == "eeg":
            groups[stated[row]].append(row)
    n_eeg = sum(map(len, groups.values()))

    notes, chosen = [], {}
    for units, rows in groups.items():
        is_minority = len(rows) < n_eeg / 2
        has_electrodes = any(_is_electrode(row, channels, windows) for row in rows)
        if is_minority and not has_electrodes and (units.header or not units.table):
            continue
        names = "its EEG" if len(rows) == n_eeg else join_truncated(channels[row].name for row in rows)
        chosen[units], note = _choose(units, _median(amplitudes[rows]) / MICROVOLTS[units.as_read], names)
        notes += [note] if note else []

    settled = []
    for row, (channel, units) in enumerate(zip(channels, stated, strict=True)):
        unit = units.as_read
        if units in chosen and (channel.type in ("eeg", *_OTHER_BIOPOTENTIALS) or units.header or units.table):
            unit = chosen[units]
        elif channel.type in _OTHER_BIOPOTENTIALS:
            unit = _first_within(units.candidates, amplitudes[row] / MICROVOLTS[unit], _POSSIBLE) or unit
        if unit != units.as_read:
            data[row] *= np.float32(MICROVOLTS[unit] / MICROVOLTS[units.as_read])
        settled.append(unit)
    return notes + _check_lone_channels(data, rate, channels, settled)


def undo_units_for_scale(data: np.ndarray, rate: float, stated: Sequence[StatedUnits], factor: float) -> None:
    """Prepare, in place, for a `scale.factor` that was chosen when an unknown unit in an EDF header counted as volts.

    Pipelines with such a factor are in use. It is off by a million or more from the right one, so the amplitude tells.
    """
    rows = [row for row, units in enumerate(stated) if not units.usual and units.header in (None, "nV")]
    if not rows:
        return
    factors = np.array([1e6 / MICROVOLTS[stated[row].as_read] for row in rows])
    amplitude = _median(_amplitudes(_sample_windows(data, rate))[rows] * factors) * factor
    if _POSSIBLE[0] <= amplitude <= _POSSIBLE[1]:
        data[rows] *= factors[:, None].astype(np.float32)


def _choose(units: StatedUnits, amplitude: float, names: str) -> tuple[str, str | None]:
    """Return the unit of the EEG channels `names`, whose stored values have this amplitude, and a note or None."""
    candidates = units.candidates
    if not candidates:
        unit = _first_within(["µV", "mV", "V"], amplitude, _USUAL) or _first_within(MICROVOLTS, amplitude, _POSSIBLE)
        if unit in (None, "µV"):
            return "µV", None
        return unit, f"no unit is stated for {names}; by the amplitude it is {unit}"
    if len(candidates) == 1 or not amplitude:
        return candidates[0], None

    conflict = f"the unit of {names} is {candidates[0]} by its signal file and {units.table} by channels.tsv"
    if unit := _first_within(candidates, amplitude, _USUAL) or _first_within(candidates, amplitude, _POSSIBLE):
        is_expected = units.is_fixed and unit == units.header
        return unit, None if is_expected else f"{conflict}; the amplitude shows that it is {unit}"
    as_read = amplitude * MICROVOLTS[units.as_read]
    if units.is_fixed or any(_USUAL[0] <= as_read * factor <= _USUAL[1] for factor in (1e6, 1e-6)):
        return units.as_read, None  # Screening corrects a mix-up of V and µV, and reports any other odd amplitude.
    first, second = (f"{amplitude * MICROVOLTS[unit]:.2g} µV" for unit in candidates)
    raise RecordingError(
        f"{conflict[0].upper()}{conflict[1:]}, but neither gives the amplitude of EEG ({first} or {second}). Correct "
        f"channels.tsv, or multiply the values in {units.as_read} with {option('set', 'scale.factor=F')}."
    )


def _first_within(units: Iterable[str], amplitude: float, limits: tuple[float, float]) -> str | None:
    return next((unit for unit in units if limits[0] <= amplitude * MICROVOLTS[unit] <= limits[1]), None)


def _is_electrode(row: int, channels: Sequence[Channel], windows: np.ndarray) -> bool:
    """Return False for a marker or sensor that is typed EEG. Its amplitude says nothing about its unit."""
    is_placed = bool(channels[row].position or channels[row].approximate_position)
    has_place = is_placed or all(channel.position is None for channel in channels)
    return has_place and len(np.unique(windows[row])) > _MAX_MARKER_LEVELS


def _check_lone_channels(data: np.ndarray, rate: float, channels: Sequence[Channel], units: list[str]) -> list[str]:
    """Find EEG channels that carry the same activity as the others on another scale, although nothing says so.

    A factor of a million is corrected. A faulty electrode can be off by a thousand, so that factor is corrected only if
    the unit of the other channels, in place of the channel's own in `units`, would remove it.
    """
    windows = _sample_windows(data, rate)
    amplitudes = _amplitudes(windows)
    eeg = [row for row, channel in enumerate(channels) if channel.type == "eeg" and amplitudes[row]]
    if len(eeg) < 3:
        return []
    typical = _median(amplitudes[eeg])
    decades = {row: math.log10(amplitudes[row] / typical) for row in eeg}
    ordinary = [row for row in eeg if abs(decades[row]) < 1]
    if not ordinary:
        return []
    usual_unit = mode(units[row] for row in ordinary)

    rows_by_note = defaultdict(list)
    for row in eeg:
        power = 3 * round(decades[row] / 3)
        if not power or abs(decades[row] - power) > _MAX_DECADES_APART or not _is_electrode(row, channels, windows):
            continue
        if _best_correlation(windows, row, ordinary) < _MIN_CORRELATION:
            continue
        if abs(power) == 6 or math.isclose(MICROVOLTS[units[row]] / MICROVOLTS[usual_unit], 10.0**power):
            data[row] *= np.float32(10.0**-power)
            rows_by_note[f"is on another scale than the rest; it was multiplied by {10.0**-power:g}"].append(row)
        elif power == -3:
            rows_by_note["is a thousandth of the rest; if its unit differs, say so in channels.tsv"].append(row)
    return [
        f"the EEG in {join_truncated(channels[row].name for row in rows)} {note}" for note, rows in rows_by_note.items()
    ]


def _best_correlation(windows: np.ndarray, row: int, others: list[int]) -> float:
    centred = np.nan_to_num(windows - windows.mean(2, keepdims=True), posinf=0, neginf=0).reshape(len(windows), -1)
    norms = np.linalg.norm(centred, axis=1)
    return float((np.abs(centred[others] @ centred[row]) / np.maximum(norms[others] * norms[row], 1e-300)).max())


def _sample_windows(data: np.ndarray, rate: float) -> np.ndarray:
    """Return [channel, window, time]: windows of 1 s, spread over the times at which anything was recorded."""
    size = min(max(round(rate), 2), data.shape[1])
    starts = np.arange(0, data.shape[1] - size + 1, size)
    first, middle = data[:, starts], data[:, starts + size // 2]
    is_live = ((first != middle) & np.isfinite(first) & np.isfinite(middle)).mean(0) > 0.25
    starts = starts[is_live] if is_live.any() else starts
    starts = starts[:: max(len(starts) // _WINDOWS, 1)]
    return np.stack([data[:, start : start + size] for start in starts], axis=1).astype(float)


def _amplitudes(windows: np.ndarray) -> np.ndarray:
    """Return each channel's median standard deviation in a window, or 0 if it is flat or holds no numbers."""
    with warnings.catch_warnings(action="ignore"):
        return np.nan_to_num(np.nanmedian(windows.std(2), axis=1), posinf=0)


def _median(amplitudes: np.ndarray) -> float:
    live = amplitudes[amplitudes > 0]
    return float(np.median(live)) if live.size else 0.0
