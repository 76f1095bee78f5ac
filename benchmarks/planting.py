"""Seeded, simulated artifacts and brain responses, to be added to real recordings."""

from dataclasses import dataclass

import numpy as np
import scipy.signal

KINDS = ("burst", "pop", "muscle")


@dataclass
class Artifact:
    kind: str
    onset: float
    description: str
    size: float
    """From peak to peak, in µV."""
    data: np.ndarray
    """[channel, time], one second long."""


def field(positions, centre, width):
    """Return a Gaussian over the scalp that is 1 at a channel. `width` is its standard deviation in metres."""
    return np.exp(-0.5 * (np.linalg.norm(positions - positions[centre], axis=1) / width) ** 2)


def burst(rng, positions, times, rate):
    """An oscillation or a chirp of 1 to 35 Hz: on one channel, in a region, travelling, or on scattered channels."""
    hertz = np.exp(rng.uniform(np.log(1), np.log(35)))
    phase = 2 * np.pi * hertz * times * (1 + rng.choice([0, -0.3]) * times) + rng.uniform(0, 2 * np.pi)
    place = rng.choice(["single", "region", "region", "travelling", "scattered"])
    weights = field(positions, rng.integers(len(positions)), 0.001 if place == "single" else rng.uniform(0.02, 0.07))
    if place == "scattered":
        weights = rng.normal(size=len(positions))
    delays = positions @ rng.normal(size=3) * 10 * (place == "travelling")
    envelope = scipy.signal.windows.tukey(len(times), rng.choice([0, 0.3, 1]))
    return f"{hertz:.1f} Hz, {place}", weights[:, None] * np.sin(phase + delays[:, None]) * envelope


def pop(rng, positions, times, rate):
    """A jump of one to three electrodes that decays, holds, or repeats."""
    shape = rng.choice(["decay", "decay", "box", "train"])
    if shape == "decay":
        course = np.exp(-times / rng.uniform(0.03, 0.4))
    elif shape == "box":
        course = 1.0 * (times < rng.uniform(0.2, 1))
    else:
        course = np.exp(-(times % rng.uniform(0.15, 0.4)) / 0.04)
    weights = np.zeros(len(positions))
    count = rng.choice([1, 1, 1, 2, 3])
    weights[rng.choice(len(positions), count, replace=False)] = rng.choice([-1, 1], count) * rng.uniform(0.5, 1, count)
    return f"{shape}, {count}", weights[:, None] * course


def muscle(rng, positions, times, rate):
    """Noise from 15 or 20 Hz upwards, from a few sources or independent on each channel of a region."""
    region = field(positions, rng.integers(len(positions)), rng.uniform(0.02, 0.06))
    n_sources = rng.choice([1, 3, len(positions)])
    band = scipy.signal.butter(4, [rng.choice([15, 20]), min(rng.uniform(40, 100), 0.45 * rate)], "band", fs=rate)
    noise = scipy.signal.lfilter(*band, rng.normal(size=(n_sources, len(times))))
    mixed = noise if n_sources == len(positions) else rng.normal(1, 0.7, (len(positions), n_sources)) @ noise
    return f"{n_sources} sources", region[:, None] * mixed * scipy.signal.windows.tukey(len(times), rng.uniform(0, 1))


def other_burst(rng, positions, times, rate):
    """A square, sawtooth, spiky or noisy wave, with a dipolar or a whole-head field, or at the front or the back."""
    hertz = np.exp(rng.uniform(np.log(1), np.log(25)))
    phase = 2 * np.pi * hertz * times + rng.uniform(0, 2 * np.pi)
    band = scipy.signal.butter(2, [hertz / 1.5, hertz * 1.5], "band", fs=rate)
    courses = {
        "square": scipy.signal.square(phase),
        "sawtooth": scipy.signal.sawtooth(phase),
        "spiky": np.sin(phase) ** 7,
        "noisy": scipy.signal.lfilter(*band, rng.normal(size=len(times))),
    }
    centre, direction, width = rng.integers(len(positions)), rng.normal(size=3), rng.uniform(0.02, 0.08)
    fields = {
        "dipolar": field(positions, centre, width) * ((positions - positions[centre]) @ direction),
        "whole head": (positions - positions.mean(0)) @ direction,
        "frontal": field(positions, rng.choice(np.argsort(positions[:, 1])[-8:]), width),
        "occipital": field(positions, rng.choice(np.argsort(positions[:, 1])[:8]), width),
    }
    shape, place = rng.choice(list(courses)), rng.choice(list(fields))
    envelope = scipy.signal.windows.tukey(len(times), rng.uniform(0, 0.5))
    return f"{hertz:.1f} Hz, {shape}, {place}", fields[place][:, None] * courses[shape] * envelope


def other_pop(rng, positions, times, rate):
    """A step without decay, a ramp that snaps back, a jump that rings, or a flicker, on one to four neighbours."""
    courses = {
        "step": np.ones(len(times)),
        "ramp": times,
        "ringing": np.exp(-times / 0.2) * np.cos(2 * np.pi * rng.uniform(2, 8) * times),
        "flicker": np.cumsum(rng.random(len(times)) < 6 / rate) % 2 - 0.5,
    }
    shape, count = rng.choice(list(courses)), rng.choice([1, 1, 2, 4])
    distances = np.linalg.norm(positions - positions[rng.integers(len(positions))], axis=1)
    weights = np.zeros(len(positions))
    weights[np.argsort(distances)[:count]] = rng.choice([-1, 1]) * rng.uniform(0.6, 1, count)
    return f"{shape}, {count}", weights[:, None] * courses[shape]


def other_muscle(rng, positions, times, rate):
    """Trains of motor-unit spikes at both temples, the forehead or the neck, which are steady or come in pulses."""
    x, y = positions[:, 0], positions[:, 1]
    centres = {"temples": [x.argmin(), x.argmax()], "forehead": [y.argmax()], "neck": [y.argmin()]}
    place, pulses = rng.choice(list(centres)), rng.choice([1, 2, 3])
    region = sum(field(positions, centre, 0.04) for centre in centres[place])
    units = rng.choice(len(positions), 6, p=region / region.sum())
    spikes = scipy.signal.lfilter([1, 1, -1, -1], 1, 1.0 * (rng.random((len(units), len(times))) < 25 / rate))
    fields = np.array([field(positions, unit, 0.025) for unit in units]).T
    return f"{place}, {pulses} pulses", fields @ spikes * np.abs(np.sin(np.pi * pulses * times))


SHAPES = {"usual": (burst, pop, muscle), "other": (other_burst, other_pop, other_muscle)}
"""One function for each of `KINDS`. The other shapes played no part in choosing the method or its constants."""


def make_artifacts(rng, positions, rate, seconds, shapes="usual"):
    """Return one artifact for each 9 s, of 300 to 700 µV from peak to peak, at no fixed place within an epoch."""
    times, artifacts = np.arange(round(rate)) / rate, []
    for i, start in enumerate(np.arange(5, seconds - 8, 9)):
        description, data = SHAPES[shapes][i % 3](rng, positions, times, rate)
        size = rng.uniform(300, 700)
        data *= size / np.ptp(np.pad(data, ((0, 0), (1, 0))), axis=1).max()
        artifacts.append(Artifact(KINDS[i % 3], start + rng.uniform(0, 3), description, size, data))
    return artifacts


def evoked(positions, centre, rate):
    """Return one second of a response around a channel: -8 µV at 170 ms and 15 µV at 400 ms."""
    times = np.arange(round(rate)) / rate
    course = 15 * np.exp(-0.5 * ((times - 0.4) / 0.06) ** 2) - 8 * np.exp(-0.5 * ((times - 0.17) / 0.025) ** 2)
    return field(positions, centre, 0.05)[:, None] * course


def add(signal, waves):
    """Return the signal with each (onset, data) added."""
    data = signal.data.copy()
    for onset, wave in waves:
        start = round(onset * signal.rate)
        data[: len(wave), start : start + wave.shape[1]] += wave
    return signal.with_(data=data)
