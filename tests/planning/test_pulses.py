"""A pulse that is planted at a known time lands on the right sample of the right epoch."""

import numpy as np
import pytest

import bidsdl
from tests.support.datasets import FAST

NAMES = ["C3", "Cz", "C4", "Pz"]
BREAK = 6.372
"""Between two samples at the store's rate, which exposes a stretch that is resampled on its own grid."""
CHAIN = {**FAST, "skip": ["bad_channels", "asr", "reference"], "pipeline": "own-channels"}


def pulse_at(time, rate):
    """Return data with a Gaussian pulse that is narrow, but wide enough that filtering does not move its peak."""
    x = np.random.default_rng(0).normal(0, 2, (len(NAMES), 20 * rate))
    x[1] = 300 * np.exp(-(((np.arange(20 * rate) / rate - time) / 0.03) ** 2))
    return x


def centre(epoch):
    """Return where the peak is, to a fraction of a sample."""
    peak = epoch.argmax()
    before, top, after = epoch[peak - 1 : peak + 2]
    return peak + (before - after) / (before - 2 * top + after) / 2


@pytest.mark.parametrize("broken", [None, "table", "file"])
@pytest.mark.parametrize("rate", [128, 160, 250, 500, 512])
@pytest.mark.parametrize("format", ["edf", "bdf", "set", "vhdr"])
def test_a_pulse_lands_on_its_sample(ds, tmp_path, format, rate, broken):
    time = round(BREAK * rate) / rate
    events = [(3, 1, "open"), (9, 10, "closed"), (14.75, 0.1, "open")]
    if broken == "table":
        events.append((time, 3, "boundary"))
    markers = [(time, 0, "New Segment" if format == "vhdr" else "boundary")] if broken == "file" else []
    ds.add(events, data=pulse_at(14.75, rate), rate=rate, names=NAMES, format=format, markers=markers)

    tiled = bidsdl.convert(ds, tmp_path / "a", hed="Eyes-closed", **CHAIN)
    assert tiled.index["onset"].tolist() == [12, 14]
    assert np.unravel_index(tiled.read().argmax(), (2, 4, 256)) == (1, 1, 96)
    assert centre(tiled.read()[1, 1]) == pytest.approx(96, abs=0.02)

    locked = bidsdl.convert(ds, tmp_path / "b", hed="Eyes-open", tmin=-0.5, tmax=4, **CHAIN)
    assert locked.index["event_onset"].tolist() == ([14.75] if broken else [3, 14.75])
    assert centre(locked.read()[-1, 1]) == pytest.approx(64, abs=0.02)


@pytest.mark.parametrize("rate", [160, 250, 500])
def test_without_resampling_a_pulse_of_one_sample_is_at_its_event(ds, out, rate):
    samples = np.array([3, 5, 8, 13]) * rate + [1, 7, 33, 71]
    x = np.random.default_rng(0).normal(0, 2, (len(NAMES), 20 * rate))
    x[1, samples] = 300
    ds.add([(round(sample / rate, 3), 0, "open") for sample in samples], data=x, rate=rate, names=NAMES)
    options = CHAIN | {"skip": [*CHAIN["skip"], "filter", "resample"]}
    store = bidsdl.convert(ds, out, hed="Eyes-open", tmin=-0.1, tmax=0.4, **options)
    assert store.read()[:, 1].argmax(1).tolist() == [rate // 10] * 4
