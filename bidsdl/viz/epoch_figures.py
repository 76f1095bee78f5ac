"""Figures of a store's epochs, from a sample of each label's."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

from bidsdl.store.reader import StoreReader
from bidsdl.viz.style import COLOURS, caption

_MAX_EPOCHS = 300
_MAX_BYTES = 200 * 2**20
_BANDS = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 25)}
_MAX_TRACES = 32
_MAX_POINTS = 1024
_MAX_EXAMPLES = 3


@dataclass(frozen=True)
class Sample:
    """Epochs spread evenly through the store, of its commonest labels. Of EEG channels only, if it has any."""

    store: StoreReader
    picks: list[int]
    rows: dict[str, np.ndarray]
    epochs: dict[str, np.ndarray]

    @classmethod
    def from_store(cls, store: StoreReader) -> "Sample":
        channels, column = store.manifest.channels, store.index["label"]
        picks = [i for i, channel in enumerate(channels) if channel.type == "eeg"] or list(range(len(channels)))
        common = set(column.value_counts().index[: len(COLOURS)])
        most = int(np.clip(_MAX_BYTES // (len(common) * store.manifest.epoch_bytes), 1, _MAX_EPOCHS))
        rows = {label: np.flatnonzero(column == label) for label in store.classes if label in common}
        rows = {
            label: own[np.linspace(0, len(own) - 1, min(len(own), most)).astype(int)] for label, own in rows.items()
        }
        return cls(store, picks, rows, {label: store.read(own)[:, picks] for label, own in rows.items()})

    @property
    def colours(self) -> dict[str, str]:
        return dict(zip(self.rows, COLOURS, strict=False))

    def spectra(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the frequencies, and each label's [epoch, channel, frequency]."""
        rate, size = self.store.sfreq, min(self.store.n_times, round(2 * self.store.sfreq))
        frequencies = np.fft.rfftfreq(size, 1 / rate)
        shown = (frequencies > 0) & (frequencies <= highest_shown(self.store))
        power = {label: signal.welch(x, rate, nperseg=size)[1][..., shown] for label, x in self.epochs.items()}
        return frequencies[shown], power


def highest_shown(store: StoreReader) -> float:
    """Return the frequency at which spectra end: a little past the low-pass."""
    lowpass = store.manifest.pipeline.get("steps", {}).get("filter", {}).get("lowpass")
    return min(1.2 * (lowpass or store.sfreq), 70)


def decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(power + 1e-20)


def spectra_by_label(sample: Sample) -> Figure | None:
    frequencies, power = sample.spectra()
    if len(frequencies) < 2:
        return None
    figure = Figure((5.2, 3.1))
    axes = figure.subplots()
    for label, colour in sample.colours.items():
        low, middle, high = np.percentile(decibels(power[label].mean(1)), [25, 50, 75], axis=0)
        axes.fill_between(frequencies, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.plot(frequencies, middle, color=colour, label=caption(label))
    axes.set(xlabel="Frequency (Hz)", ylabel="Power (dB)", xlim=(0, frequencies[-1]))
    axes.legend(loc="lower left")
    return figure


def scalp_maps(sample: Sample) -> Figure | None:
    from mne.viz import plot_topomap

    channels = [sample.store.manifest.channels[i] for i in sample.picks]
    # Two names for one place would leave the map undefined there.
    placed = list({channel.position: i for i, channel in enumerate(channels) if channel.position}.values())
    frequencies, power = sample.spectra()
    bands = {
        name: inside
        for name, (low, high) in _BANDS.items()
        if (inside := (frequencies >= low) & (frequencies < high)).any()
    }
    if len(placed) < 4 or not bands:
        return None
    x, y, z = np.array([channels[i].position for i in placed]).T
    places = np.arctan2(np.hypot(x, y), z) / (np.pi / 2) * np.exp(1j * np.arctan2(y, x))
    if np.linalg.matrix_rank(np.c_[places.real, places.imag, np.ones(len(placed))], tol=0.05) < 3:
        return None
    figure = Figure((2.3 * len(bands) + 1, 1.75 * len(power) + 0.3))
    grid = figure.subplots(len(power), len(bands), squeeze=False)
    for column, (name, inside) in zip(grid.T, bands.items(), strict=True):
        maps = [np.median(decibels(own[:, placed][..., inside].mean(2)), 0) for own in power.values()]
        limits = (np.min(maps), np.max(maps) + 1e-6)
        for axes, values in zip(column, maps, strict=True):
            points = 0.095 * np.c_[places.real, places.imag]
            image, _ = plot_topomap(values, points, axes=axes, vlim=limits, cmap="viridis", contours=0, show=False)
        column[0].set_title("{}, {}–{} Hz".format(name, *_BANDS[name]))
        figure.colorbar(image, ax=list(column), shrink=0.8 / len(power) ** 0.5, aspect=15).outline.set_visible(False)
    for axes, label in zip(grid[:, 0], power, strict=True):
        axes.set_ylabel(caption(label, 20))
    return figure


def example_epochs(sample: Sample) -> Figure:
    store, sizes = sample.store, {label: x.std((1, 2)) for label, x in sample.epochs.items()}
    shown = [(label, label, np.argsort(own)[len(own) // 2]) for label, own in list(sizes.items())[:_MAX_EXAMPLES]]
    loudest = max(sizes, key=lambda label: sizes[label].max())
    shown.append((f"loudest: {loudest}", loudest, sizes[loudest].argmax()))
    traces = np.unique(np.linspace(0, len(sample.picks) - 1, _MAX_TRACES).round().astype(int))
    spacing = float(f"{5 * np.median(np.concatenate(list(sizes.values()))):.1g}") or 1
    times = ((store.manifest.tmin or 0) + np.arange(store.n_times) / store.sfreq)[:_MAX_POINTS]

    figure = Figure((10.5, 1.3 + 0.17 * max(len(traces), 8)))
    row = figure.subplots(1, len(shown), sharey=True)
    for axes, (title, label, i) in zip(row, shown, strict=True):
        x = sample.epochs[label][i, traces, :_MAX_POINTS]
        axes.plot(
            times,
            x.T - spacing * np.arange(len(x)),
            color=sample.colours[label],
            linewidth=0.6,
            marker="." * (len(times) == 1),
        )
        about = store.index.iloc[sample.rows[label][i]]
        axes.set_title(f"{caption(title, 28)}\nsubject {caption(about['subject'], 14)}, row {about['row']}")
        axes.set_xlabel("Time (s)")
        axes.margins(x=0)
    row[0].set_yticks(-spacing * np.arange(len(traces)), [caption(store.channels[sample.picks[i]], 12) for i in traces])
    row[0].set(ylim=(-spacing * len(traces), spacing), ylabel=f"{spacing:g} µV between traces")
    row[0].tick_params("y", labelsize=8)
    return figure
