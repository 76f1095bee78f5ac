"""`Windows`: longer or shorter epochs, cut at read time from the neighbouring epochs of a segment.

A *stretch* is a series of epochs of one segment that touch or overlap. The stretches of a source are laid end to end
on a *tape*, so that one number, a position in samples, says where an epoch or a window starts.
"""

import copy
import math
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from itertools import tee
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from bidsdl.core import limits
from bidsdl.core.formatting import join_truncated
from bidsdl.core.hints import option
from bidsdl.core.shared_array import SharedArray
from bidsdl.errors import BidsdlError, warn
from bidsdl.store.index import factorize
from bidsdl.store.manifest import StoreMetadata
from bidsdl.store.quality import QUALITY_COLUMNS
from bidsdl.store.reader import StoreReader
from bidsdl.stream.rng import StableRNG
from bidsdl.stream.sources.base import epoch_bytes, read_rows
from bidsdl.stream.sources.pool import Pool

_CHUNK_BYTES = 8 * 2**20
_RNG_KEY = 0x7177E4
"""Keeps these random numbers apart from those that shuffle the same pass."""
_OWN_COLUMNS = ("row", "epoch", "onset", "checksum")
"""The columns that are computed for a window. It has the highest quality measures of its epochs, and in all other
columns the value of its first epoch."""


class Windows:
    """An `EpochSource` whose rows are windows. Its index is like that of a store with epochs of that length.

    Args:
        source: The epochs to cut windows from.
        length: The length of a window, in seconds.
        stride: The time between the starts of neighbouring windows, in seconds. Defaults to `length`.
    """

    def __init__(self, source: StoreReader | Pool, length: float, stride: float | None = None) -> None:
        self.source = source
        self.channels, self.sfreq, self.columns = source.channels, source.sfreq, source.columns
        self.n_times = _in_samples("window", length, source.sfreq)
        self.stride = self.n_times if stride is None else _in_samples("stride", stride, source.sfreq)
        self.manifest: StoreMetadata = source.manifest.model_copy(update={"n_times": self.n_times})

        positions, starts_stretch = _lay_out(source)
        begins, ends = _spans(positions, starts_stretch, source.n_times)
        counts = np.maximum((ends - begins - self.n_times) // self.stride + 1, 0)
        if not counts.any():
            raise BidsdlError(
                f"No window of {length:g} s fits in {source.url}: its longest stretch without a gap lasts "
                f"{(ends - begins).max() / source.sfreq:g} s. Use a shorter {option('window')}."
            )
        if epoch_bytes(self) > limits.EPOCH_BYTES:
            raise BidsdlError(
                f"A window of {length:g} s is larger than the limit of {limits.EPOCH_BYTES // 2**20} MiB. "
                f"Use a shorter {option('window')}."
            )
        labels = source.column("label")[starts_stretch]
        if lost := set(labels.unique()) - set(labels[counts > 0].unique()):
            warn(
                f"No window of {length:g} s has the label {join_truncated(sorted(lost))}, whose stretches without a "
                f"gap are too short. Use a shorter {option('window')}."
            )
        self._positions = SharedArray(positions)
        self._starts_stretch = SharedArray(starts_stretch)
        self._starts = SharedArray(np.repeat(begins, counts) + self.stride * _counting(counts))

    def __len__(self) -> int:
        return len(self._starts.array)

    @property
    def url(self) -> str:
        return self.source.url

    def first_from(self, rows: np.ndarray) -> np.ndarray:
        """Return for each of the source's rows the first window that starts in that epoch or in a later one."""
        return np.searchsorted(self._starts.array, self._positions.array[rows])

    def within(self, is_kept: np.ndarray) -> np.ndarray:
        """Return a mask of the windows that need no epochs but those in a mask over the source's rows."""
        first, last = self._epoch_ranges(self._starts.array)
        left_out = np.flatnonzero(~is_kept)
        return np.searchsorted(left_out, first) == np.searchsorted(left_out, last, "right")

    def jittered(self, is_kept: np.ndarray, seed: int, pass_index: int) -> "Windows":
        """Return a copy in which the windows of each stretch have moved by one random offset, of less than a stride.

        A window that would leave its stretch stops at the edge, so the number of windows stays the same. An epoch
        that is not in the mask `is_kept` ends a stretch, as a gap does.
        """
        positions, starts = self._positions.array, self._starts.array
        starts_stretch = self._starts_stretch.array | np.diff(is_kept, prepend=is_kept[0])
        begins, ends = _spans(positions, starts_stretch, self.source.n_times)
        # With overlapping epochs, a window that starts in the next epoch would be read from that epoch.
        latest = np.minimum(ends - self.n_times, np.append(begins[1:], ends[-1]) - 1)
        stretches = np.searchsorted(begins, starts, "right") - 1
        fits = starts <= latest[stretches]
        starts, stretches = starts[fits], stretches[fits]
        used, firsts, counts = np.unique(stretches, return_index=True, return_counts=True)
        before, after = starts[firsts] - begins[used], latest[used] - starts[firsts + counts - 1]
        # A single window can go anywhere in its stretch. Several move by up to half a stride in either direction.
        n_offsets = np.where(counts == 1, before + after + 1, self.stride)
        lowest = (after - before + 1 - n_offsets) // 2
        offsets = lowest + (StableRNG(seed, pass_index, _RNG_KEY).uniform(len(used)) * n_offsets).astype(np.int64)
        moved, all_starts = copy.copy(self), self._starts.array.copy()
        all_starts[fits] = np.clip(starts + np.repeat(offsets, counts), begins[stretches], latest[stretches])
        moved._starts = SharedArray(all_starts)
        return moved

    def shifts_from(self, fixed: "Windows") -> np.ndarray:
        """Return by how many seconds `jittered` has delayed each of the `fixed` windows."""
        return (self._starts.array - fixed._starts.array) / self.sfreq

    def column(self, name: str) -> pd.Series:
        starts = self._starts.array
        if name == "row":
            return pd.Series(np.arange(len(self)), name=name, copy=False)
        first, last = self._epoch_ranges(starts)
        if name not in _OWN_COLUMNS:
            column = self.source.column(name)
            if name.endswith(QUALITY_COLUMNS) and column.dtype.kind == "f":
                bounds = np.column_stack([first, last + 1]).ravel()
                return pd.Series(np.maximum.reduceat(np.append(column, 0), bounds)[::2], name=name)
            return column.iloc[first].reset_index(drop=True)
        values, offsets = self.source.column(name).to_numpy(), starts - self._positions.array[first]
        if name == "onset":
            values = (np.rint(values[first] * self.sfreq) + offsets) / self.sfreq
        elif name == "epoch":
            recordings = np.cumsum(_starts_recording(self.source))[first]
            values = _counting(np.unique(recordings, return_counts=True)[1])
        else:
            # The checksums of the epochs are verified when they are read. This one only identifies the window.
            sums = np.cumsum(values, dtype=np.uint32)
            values = sums[last] - sums[first] + values[first] + (offsets * 65_537 + self.n_times).astype(np.uint32)
        return pd.Series(values, name=name, copy=False)

    def frame(self, rows: np.ndarray | None = None) -> pd.DataFrame:
        chosen = np.arange(len(self)) if rows is None else rows
        frame = self.source.frame(self._epoch_ranges(self._starts.array[chosen])[0]).reset_index(drop=True)
        measured = [name for name in frame if name.endswith(QUALITY_COLUMNS) and frame[name].dtype.kind == "f"]
        computed = [name for name in (*_OWN_COLUMNS, *measured) if name in frame]
        frame = frame.assign(**{name: self.column(name).to_numpy()[chosen] for name in computed})
        return frame if rows is None else frame.set_axis(rows)

    def target_columns(self, target: str) -> list[str]:
        return self.source.target_columns(target)

    def classes_of(self, column: str) -> list[str] | None:
        return self.source.classes_of(column)

    def class_numbers(self, column: str) -> np.ndarray:
        return self.source.class_numbers(column)[self._epoch_ranges(self._starts.array)[0]]

    def statistics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        recordings, means, variances = self.source.statistics()
        return recordings[self._epoch_ranges(self._starts.array)[0]], means, variances

    def read(self, rows: np.ndarray) -> np.ndarray:
        return read_rows(self, rows)

    def fetch(
        self, pieces: Iterable[np.ndarray], avoid: np.ndarray | None, read_ahead: int
    ) -> Generator[np.ndarray, None, None]:
        """Yield the windows of the pieces. Windows that are near each other in a piece share their epochs."""
        if avoid is not None:
            avoid = np.unique(self._epoch_ranges(self._starts.array[avoid])[0])
        to_fetch, to_cut = tee(self._plan_chunks(pieces))
        epoch_length = self.source.n_times
        with closing(self.source.fetch((rows for _, rows in to_fetch), avoid, read_ahead)) as chunks:
            for starts, rows in to_cut:
                # Copy the epochs to a short tape of their own, on which the gaps between them are closed.
                positions = self._positions.array[rows]
                places = np.cumsum(np.minimum(np.diff(positions, prepend=positions[0]), epoch_length))
                tape = np.empty((len(self.channels), places[-1] + epoch_length), np.float32)
                slots, n_copied = _slices(tape, epoch_length), 0
                while n_copied < len(rows):
                    chunk = next(chunks)
                    slots[places[n_copied : n_copied + len(chunk)]] = chunk
                    n_copied += len(chunk)
                first = np.searchsorted(positions, starts, "right") - 1
                yield _slices(tape, self.n_times)[places[first] + starts - positions[first]]

    def _plan_chunks(self, pieces: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Cut pieces into chunks of limited size. Yield the starts of a chunk's windows, and the rows they need."""
        size = max(_CHUNK_BYTES // max(epoch_bytes(self), epoch_bytes(self.source)), 1)
        for piece in pieces:
            for begin in range(0, len(piece), size):
                starts = self._starts.array[piece[begin : begin + size]]
                first, last = self._epoch_ranges(starts)
                counts = last - first + 1
                yield starts, np.unique(np.repeat(first, counts) + _counting(counts))

    def _epoch_ranges(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the source's rows of the first and the last epoch of the windows that start at these positions."""
        positions = self._positions.array
        first = np.searchsorted(positions, starts, "right") - 1
        return first, np.maximum(np.searchsorted(positions, starts + self.n_times - self.source.n_times), first)


def _in_samples(name: str, seconds: Any, sfreq: float) -> int:
    is_number = isinstance(seconds, Real) and not isinstance(seconds, bool) and math.isfinite(seconds)
    if not is_number or not 1 <= round(seconds * sfreq) < 2**40:
        raise BidsdlError(
            f"{option(name)} must be a number of seconds, and at least one sample ({1 / sfreq:.3g} s), not {seconds!r}."
        )
    return round(seconds * sfreq)


def _lay_out(source: StoreReader | Pool) -> tuple[np.ndarray, np.ndarray]:
    """Return each epoch's position on the tape, and a mask of the epochs that start a stretch."""
    for store in source.stores if isinstance(source, Pool) else [source]:
        if store.manifest.tmin is not None:
            raise BidsdlError(
                f"{option('window')} joins the tiled epochs of a segment, but those of {store.url} are locked to "
                f"events. Convert with another {option('tmin')} and {option('tmax')}, or with neither."
            )
        if store.manifest.position_columns or not {"segment", "onset"} <= set(store.columns):
            raise BidsdlError(
                f"The epochs of {store.url} are not cut from continuous recordings. Leave out {option('window')}."
            )
    steps = np.diff(np.rint(source.column("onset").to_numpy(float) * source.sfreq), prepend=np.nan)
    touches = (steps > 0) & (steps <= source.n_times)
    starts_stretch = ~touches | _starts_recording(source) | _changes(source.column("segment"))
    steps[starts_stretch] = source.n_times
    return np.cumsum(steps.astype(np.int64)) - source.n_times, starts_stretch


def _starts_recording(source: StoreReader | Pool) -> np.ndarray:
    starts = _changes(source.column("recording"))
    if isinstance(source, Pool):
        starts[source.bounds[:-1]] = True
    return starts


def _changes(column: pd.Series) -> np.ndarray:
    """Return a mask of the first row, and of each row whose value differs from the one before."""
    codes, _ = factorize(column)
    return np.append(True, codes[1:] != codes[:-1])


def _spans(positions: np.ndarray, starts_stretch: np.ndarray, epoch_length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions at which the stretches begin and end."""
    return positions[starts_stretch], positions[np.roll(starts_stretch, -1)] + epoch_length


def _counting(counts: np.ndarray) -> np.ndarray:
    """Count from 0 up to each of the counts: [2, 3] gives [0, 1, 0, 1, 2]."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _slices(tape: np.ndarray, length: int) -> np.ndarray:
    """View a tape [channel, time] as all its slices of one length: [start, channel, time]."""
    return sliding_window_view(tape, length, axis=1, writeable=True).transpose(1, 0, 2)
