"""Figures of a store's epochs, drawn from a sample of each label."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

from bidsdl.store.reader import StoreReader
from bidsdl.viz.scalp import map_points
from bidsdl.viz.style import COLOURS, caption

_MAX_EPOCHS_PER_LABEL = 300
_MAX_SAMPLE_BYTES = 200 * 2**20
_BANDS = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 25)}
_MAX_TRACES = 32
_MAX_TIME_POINTS = 1024
_MAX_EXAMPLE_LABELS = 3


@dataclass(frozen=True)
class Sample:
    """Evenly spaced epochs of each of a store's most frequent labels."""

    store: StoreReader
    picks: list[int]
    """The indices of the EEG channels, or of all channels if the store has no EEG."""
    rows: dict[str, np.ndarray]
    """The sampled rows of each label."""
    epochs: dict[str, np.ndarray]
    """The sampled epochs of each label, as [epoch, picked channel, time]."""

    @classmethod
    def from_store(cls, store: StoreReader) -> "Sample":
        """Read a sample of bounded size, with at most as many labels as there are colours."""
        channels, labels = store.manifest.channels, store.index["label"]
        picks = [i for i, channel in enumerate(channels) if channel.type == "eeg"] or list(range(len(channels)))
        frequent = set(labels.value_counts().index[: len(COLOURS)])
        epochs_that_fit = _MAX_SAMPLE_BYTES // (len(frequent) * store.manifest.epoch_bytes)
        max_epochs = int(np.clip(epochs_that_fit, 1, _MAX_EPOCHS_PER_LABEL))
        rows, epochs = {}, {}
        for label in store.classes:
            if label in frequent:
                label_rows = np.flatnonzero(labels == label)
                positions = np.linspace(0, len(label_rows) - 1, min(len(label_rows), max_epochs)).astype(int)
                rows[label] = label_rows[positions]
                epochs[label] = store.read(rows[label])[:, picks]
        return cls(store, picks, rows, epochs)

    @property
    def colours(self) -> dict[str, str]:
        """The colour of each sampled label."""
        return dict(zip(self.rows, COLOURS, strict=False))

    def spectra(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the frequencies in Hz, and each label's Welch power spectra as [epoch, channel, frequency]."""
        sfreq = self.store.sfreq
        window = min(self.store.n_times, round(2 * sfreq))
        frequencies = np.fft.rfftfreq(window, 1 / sfreq)
        shown = (frequencies > 0) & (frequencies <= max_plot_frequency(self.store))
        power = {label: signal.welch(x, sfreq, nperseg=window)[1][..., shown] for label, x in self.epochs.items()}
        return frequencies[shown], power


def max_plot_frequency(store: StoreReader) -> float:
    """Return the frequency at which plots of spectra end: a little above the low-pass cutoff, and at most 70 Hz."""
    lowpass = store.manifest.pipeline.get("steps", {}).get("filter", {}).get("lowpass")
    return min(1.2 * (lowpass or store.sfreq), 70)


def decibels(power: np.ndarray) -> np.ndarray:
    """Convert power to dB. A power of zero gives a finite value."""
    return 10 * np.log10(power + 1e-20)


def spectra_by_label(sample: Sample) -> Figure | None:
    """Plot each label's median spectrum and interquartile range. Return None if the epochs are too short for that."""
    frequencies, power = sample.spectra()
    if len(frequencies) < 2:
        return None
    figure = Figure((5.2, 3.1))
    axes = figure.subplots()
    for label, colour in sample.colours.items():
        low, median, high = np.percentile(decibels(power[label].mean(1)), [25, 50, 75], axis=0)
        axes.fill_between(frequencies, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.plot(frequencies, median, color=colour, label=caption(label))
    axes.set(xlabel="Frequency (Hz)", ylabel="Power (dB)", xlim=(0, frequencies[-1]))
    axes.legend(loc="lower left")
    return figure


def scalp_maps(sample: Sample) -> Figure | None:
    """Plot a topomap of the median power for each label and band. Return None if there are too few positions."""
    from mne.viz import plot_topomap

    channels = [sample.store.manifest.channels[i] for i in sample.picks]
    placed = map_points(np.array([channel.position or (np.nan,) * 3 for channel in channels]))
    frequencies, power = sample.spectra()
    band_masks = {name: (frequencies >= low) & (frequencies < high) for name, (low, high) in _BANDS.items()}
    band_masks = {name: mask for name, mask in band_masks.items() if mask.any()}
    if placed is None or not band_masks:
        return None
    positioned, points = placed

    figure = Figure((2.3 * len(band_masks) + 1, 1.75 * len(power) + 0.3))
    grid = figure.subplots(len(power), len(band_masks), squeeze=False)
    for column, (name, in_band) in zip(grid.T, band_masks.items(), strict=True):
        band_power = [spectra[:, positioned][..., in_band].mean(2) for spectra in power.values()]
        maps = [np.median(decibels(values), 0) for values in band_power]
        limits = (np.min(maps), np.max(maps) + 1e-6)
        for axes, values in zip(column, maps, strict=True):
            image, _ = plot_topomap(values, points, axes=axes, vlim=limits, cmap="viridis", contours=0, show=False)
        low, high = _BANDS[name]
        column[0].set_title(f"{name}, {low}–{high} Hz")
        colorbar = figure.colorbar(image, ax=list(column), shrink=0.8 / len(power) ** 0.5, aspect=15)
        colorbar.outline.set_visible(False)
    for axes, label in zip(grid[:, 0], power, strict=True):
        axes.set_ylabel(caption(label, 20))
    return figure


def example_epochs(sample: Sample) -> Figure:
    """Plot the epoch of median amplitude for each of the first labels, and the sample's highest-amplitude epoch."""
    store = sample.store
    amplitudes = {label: x.std((1, 2)) for label, x in sample.epochs.items()}
    # Each example is a title, a label, and a position among that label's sampled epochs.
    examples = [(label, label, np.argsort(values)[len(values) // 2]) for label, values in amplitudes.items()]
    examples = examples[:_MAX_EXAMPLE_LABELS]
    peak_label = max(amplitudes, key=lambda label: amplitudes[label].max())
    examples.append((f"largest: {peak_label}", peak_label, amplitudes[peak_label].argmax()))

    traces = np.unique(np.linspace(0, len(sample.picks) - 1, _MAX_TRACES).round().astype(int))
    typical_amplitude = np.median(np.concatenate(list(amplitudes.values())))
    spacing = float(f"{5 * typical_amplitude:.1g}") or 1  # Rounded to one significant digit.
    offsets = -spacing * np.arange(len(traces))
    times = ((store.manifest.tmin or 0) + np.arange(store.n_times) / store.sfreq)[:_MAX_TIME_POINTS]
    marker = "." if len(times) == 1 else ""

    figure = Figure((10.5, 1.3 + 0.17 * max(len(traces), 8)))
    panels = figure.subplots(1, len(examples), sharey=True)
    for axes, (title, label, position) in zip(panels, examples, strict=True):
        x = sample.epochs[label][position, traces, :_MAX_TIME_POINTS]
        axes.plot(times, x.T + offsets, color=sample.colours[label], linewidth=0.6, marker=marker)
        entry = store.index.iloc[sample.rows[label][position]]
        axes.set_title(f"{caption(title, 28)}\nsubject {caption(entry['subject'], 14)}, row {entry['row']}")
        axes.set_xlabel("Time (s)")
        axes.margins(x=0)
    panels[0].set_yticks(offsets, [caption(store.channels[sample.picks[i]], 12) for i in traces])
    panels[0].set(ylim=(-spacing * len(traces), spacing), ylabel=f"{spacing:g} µV between traces")
    panels[0].tick_params("y", labelsize=8)
    return figure
