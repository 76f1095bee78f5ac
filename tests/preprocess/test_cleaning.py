"""The steps `eyes` and `repair` remove simulated artifacts, and leave simulated brain activity."""

import json
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest

import bidsdl
from bidsdl.montage import standard
from bidsdl.montage.channel import Channel
from bidsdl.montage.lookup import standard_channel
from bidsdl.planning.recording_epochs import UNREPAIRED
from bidsdl.preprocess import Signal
from bidsdl.preprocess.algorithms.cleaning.blocks import split_into_blocks
from bidsdl.preprocess.steps.eyes import Eyes
from bidsdl.preprocess.steps.filter import Filter
from bidsdl.preprocess.steps.repair import Repair
from tests.support.datasets import CAP, eeg

RATE = 128
SECOND = np.arange(RATE) / RATE
EIGHT = ["Fp1", "Fp2", "C3", "C4", "P7", "P8", "O1", "O2"]
SLEEP = ["F3", "F4", "C3", "C4", "O1", "O2"]
BLINK = np.exp(-0.5 * ((SECOND - 0.5) / 0.07) ** 2)
BLINK_TIMES = range(4, 56, 5)


def channels_of(cap):
    if cap == "256":
        positions = list(standard.template("GSN-HydroCel-256").values())
        return tuple(Channel(f"E{i}", position=position) for i, position in enumerate(positions))
    return tuple(map(standard_channel, {"8": EIGHT, "32": CAP, "sleep": SLEEP}[cap]))


def field(channels, centre, width):
    centre = standard.standard_positions()[centre]
    weights = np.exp(
        -0.5 * (np.linalg.norm([np.subtract(each.position, centre) for each in channels], axis=1) / width) ** 2
    )
    return weights / weights.max()


def ocular_field(channels):
    """It falls with the cube of the distance from each eye, and is 1 at Fp1."""
    points = np.array([standard.standard_positions()["Fp1"], *(each.position for each in channels)])
    weights = sum((0.06**2 + np.square(points - [x, 0.08, -0.03]).sum(1)) ** -2 for x in (-0.033, 0.033))
    return weights[1:] / weights[0]


def background(channels, seconds=60):
    data = eeg(seconds, positions=np.array([channel.position for channel in channels]))
    data += np.random.default_rng(1).normal(0, 2, data.shape)
    return Signal(data.astype(np.float32), RATE, channels)


def planted(signal, weights, course, onsets):
    data = signal.data.copy()
    for onset in onsets:
        data[:, round(onset * RATE) :][:, : course.shape[-1]] += weights[:, None] * course
    return signal.with_(data=data)


def average_referenced(signal):
    return signal.with_(data=signal.data - signal.data.mean(0))


def unplaced(signal):
    return signal.with_(channels=tuple(Channel(f"X{i}") for i in range(len(signal.channels))))


def clean(signal):
    return Repair().apply(Eyes().apply(signal))


def stored_metrics(store):
    (details,) = pq.read_table(store / "details.parquet")["details"].to_pylist()
    return json.loads(details)["observed"]["metrics"]


def remaining(cleaned, dirty, truth):
    return np.abs(cleaned.data - truth.data).max() / np.abs(dirty.data - truth.data).max()


@pytest.mark.parametrize("has_positions", [True, False])
@pytest.mark.parametrize("cap", ["8", "32", "256"])
def test_blinks_are_removed_and_the_time_between_them_is_untouched(cap, has_positions):
    truth = background(channels_of(cap))
    dirty = average_referenced(planted(truth, ocular_field(truth.channels), 300 * BLINK, BLINK_TIMES))
    cleaned = Eyes().apply(dirty if has_positions else unplaced(dirty))
    assert remaining(cleaned, dirty, average_referenced(truth)) < 0.2
    between = np.concatenate([np.arange(2 * RATE) + (onset + 2) * RATE for onset in BLINK_TIMES])
    assert (cleaned.data == dirty.data)[:, between].mean() > 0.9
    assert np.abs(cleaned.data.mean(0)).max() < 0.01
    assert 0.1 < cleaned.metrics["eyes_changed"] < 0.3


def test_sharp_blinks_that_saturate_the_amplifier_are_removed():
    truth = background(channels_of("32"))
    sharp = np.exp(-0.5 * ((SECOND - 0.5) / 0.025) ** 2)
    dirty = planted(truth, ocular_field(truth.channels), 900 * sharp, BLINK_TIMES)
    dirty = average_referenced(dirty.with_(data=dirty.data.clip(-500, 500)))
    assert remaining(Eyes().apply(dirty), dirty, average_referenced(truth)) < 0.12


def test_a_response_at_the_forehead_survives_frequent_blinks():
    quiet = background(channels_of("32"))
    blinking = planted(quiet, ocular_field(quiet.channels), 400 * BLINK, np.arange(1, 58, 2.7))
    weights, onsets, row = field(quiet.channels, "Fp1", 0.05), np.arange(1, 58, 0.7), CAP.index("Fp1")
    # The high-pass filter spreads each blink over most of the time between them.
    without, responding = (
        average_referenced(Filter(highpass=0.5, lowpass=30).apply(each))
        for each in (blinking, planted(blinking, weights, 15 * BLINK, onsets))
    )
    peaks = np.round((onsets + 0.5) * RATE).astype(int)
    cleaned = Eyes().apply(without)
    assert np.ptp(cleaned.data[row]) < 0.3 * np.ptp(without.data[row])
    found = (Eyes().apply(responding).data - cleaned.data)[row, peaks].mean()
    assert found > 0.85 * (responding.data - without.data)[row, peaks].mean()


def test_blinks_under_the_minimum_amplitude_stay():
    truth = background(channels_of("32"))
    dirty = planted(truth, ocular_field(truth.channels), 300 * BLINK, BLINK_TIMES)
    np.testing.assert_array_equal(Eyes(min_amplitude=400).apply(dirty).data, dirty.data)


def with_eog(signal, course, onsets):
    eog = planted(signal.with_(data=signal.data[:1, ::-1] / 2), np.ones(1), course, onsets).data
    return signal.with_(data=np.vstack([signal.data, eog]), channels=(*signal.channels, Channel("VEOG", "eog")))


def test_eog_finds_blinks_on_a_cap_without_channels_near_the_eyes():
    truth = background(channels_of("sleep"))
    dirty = planted(truth, ocular_field(truth.channels), 300 * BLINK, BLINK_TIMES)
    assert remaining(Eyes().apply(dirty), dirty, truth) > 0.9
    recorded = with_eog(dirty, 500 * BLINK, BLINK_TIMES)
    cleaned = Eyes().apply(recorded)
    assert remaining(cleaned.with_(data=cleaned.data[:-1]), dirty, truth) < 0.3
    np.testing.assert_array_equal(cleaned.data[-1], recorded.data[-1])


ARTIFACTS = {
    "slow burst": ("C3", 0.03, np.sin(2 * np.pi * 2 * SECOND)),
    "theta burst": ("P4", 0.05, np.sin(2 * np.pi * 6 * SECOND)),
    "alpha burst": ("O1", 0.04, np.sin(2 * np.pi * 10 * SECOND) * np.hanning(RATE)),
    "beta burst": ("Fz", 0.06, np.sin(2 * np.pi * 27 * SECOND)),
    "pop": ("C4", 0.005, 2 * np.exp(-SECOND / 0.15)),
    "muscle": ("T7", 0.03, np.diff(np.random.default_rng(0).normal(0, 0.3, RATE + 1))),
}


@pytest.mark.parametrize(("cap", "kinds"), [("8", ARTIFACTS), ("32", ARTIFACTS), ("256", ["theta burst", "pop"])])
def test_bursts_pops_and_muscle_are_repaired(cap, kinds):
    truth = background(channels_of(cap), 30)
    for kind in kinds:
        centre, width, course = ARTIFACTS[kind]
        dirty = planted(truth, field(truth.channels, centre, width), 250 * course, [10.1])
        cleaned = Repair().apply(unplaced(dirty))
        assert remaining(cleaned, dirty, truth) < 0.2, kind
        assert not cleaned.unrepaired, kind
        assert 0.02 < cleaned.metrics["repaired"] < 0.08, kind
        np.testing.assert_array_equal(cleaned.data[:, 12 * RATE :], dirty.data[:, 12 * RATE :])


@pytest.mark.parametrize("hertz", [2, 5])
def test_a_wide_burst_is_repaired_although_the_average_reference_lowers_its_peak(hertz):
    truth = background(channels_of("32"), 30)
    dirty = planted(truth, field(truth.channels, "Pz", 0.09), 200 * np.sin(2 * np.pi * hertz * SECOND), [10.1])
    truth, dirty = average_referenced(truth), average_referenced(dirty)
    assert remaining(Repair().apply(dirty), dirty, truth) < 0.35


def test_the_rest_of_an_artifact_that_an_earlier_step_took_part_of_is_repaired():
    truth = background(channels_of("32"), 30)
    weights, course = field(truth.channels, "Fp1", 0.05), np.sin(2 * np.pi * 3 * SECOND)
    rest, whole = (planted(truth, weights, peak * course, [10.1]) for peak in (60, 200))
    np.testing.assert_array_equal(Repair().apply(rest).data, rest.data)
    assert remaining(Repair().apply(rest.with_(uncleaned=whole.data)), rest, truth) < 0.5


@pytest.mark.parametrize("against_average", [False, True])
def test_the_steady_noise_of_one_channel_is_damped_on_a_dense_cap(against_average):
    truth = background(channels_of("32"), 30)
    noise = np.random.default_rng(2).normal(0, 30, truth.data.shape[1])
    dirty = planted(truth, np.eye(len(CAP))[CAP.index("C3")], noise, [0])
    if against_average:
        truth, dirty = average_referenced(truth), average_referenced(dirty)
    cleaned = Repair().apply(dirty)
    assert np.linalg.norm(cleaned.data - truth.data) < 0.5 * np.linalg.norm(dirty.data - truth.data)
    assert cleaned.metrics == {"repaired": 0, "unrepaired": 0, "noisy_channels": 1}
    if against_average:
        assert np.abs(cleaned.data.mean(0)).max() < 0.01
    else:
        assert (cleaned.data != dirty.data).any(1).sum() == 1
    sparse = dirty.with_(data=dirty.data[:20], channels=dirty.channels[:20])
    np.testing.assert_array_equal(Repair().apply(sparse).data, sparse.data)


def test_the_options_of_repair_set_its_limits():
    truth = background(channels_of("32"), 30)
    centre, width, course = ARTIFACTS["theta burst"]
    dirty = planted(truth, field(truth.channels, centre, width), 250 * course, [10])
    for step in (Repair(threshold=500), Repair(min_amplitude=400)):
        np.testing.assert_array_equal(step.apply(dirty).data, dirty.data)
    ((start, stop),) = Repair(max_components=0).apply(dirty).unrepaired
    assert 9.5 < start <= 10 < 11 <= stop < 11.5


BRAIN = {
    "K-complexes": ("Fz", 0.09, -130 * np.sin(2 * np.pi * SECOND), range(5, 55, 12)),
    "slow waves": ("AFz", 0.1, 110 * np.sin(2 * np.pi * SECOND), [*range(20, 30), *range(35, 48)]),
    "spindles": ("Cz", 0.06, 45 * np.sin(2 * np.pi * 13 * SECOND) * np.hanning(RATE), range(5, 55, 7)),
    "alpha while the eyes are closed": ("Oz", 0.06, 140 * np.sin(2 * np.pi * 10 * SECOND), range(20, 35)),
    "frontal responses": ("Fpz", 0.05, 15 * BLINK, range(2, 58, 2)),
}


@pytest.mark.parametrize("cap", ["8", "32", "sleep"])
@pytest.mark.parametrize("kind", BRAIN)
def test_large_brain_activity_stays(kind, cap):
    centre, width, course, onsets = BRAIN[kind]
    quiet = background(channels_of(cap))
    signal = planted(quiet, field(quiet.channels, centre, width), course, onsets)
    size = np.linalg.norm(signal.data - quiet.data)
    eog = course * field([standard_channel("Fz"), standard_channel("AF9")], centre, width)[1]
    for each in (signal, average_referenced(signal), unplaced(signal), with_eog(signal, eog, onsets)):
        cleaned = clean(each)
        assert np.linalg.norm(cleaned.data - each.data) < 0.1 * size
        assert not cleaned.unrepaired


def test_alpha_stays_on_a_sparse_cap_where_it_shows_mostly_at_one_channel():
    quiet = background(channels_of("8"))
    weights, course = np.array([0, 0, 0, 0, 0, 0, 1, 0.6]), np.sin(2 * np.pi * 10 * SECOND)
    signal = planted(planted(quiet, weights, 20 * course, range(60)), weights, 80 * course, [10, 30, 50])
    np.testing.assert_array_equal(Repair().apply(signal).data, signal.data)


def test_nothing_is_computed_across_a_break_or_learnt_from_a_bad_segment():
    truth = background(channels_of("32")).with_(gaps=((30.0, 30.0),), bad_segments=((35.0, 58.0),))
    dirty = planted(truth, ocular_field(truth.channels), 300 * BLINK, [5, 12, 20, 29.4])
    dirty = planted(dirty, field(truth.channels, "P4", 0.04), 300 * ARTIFACTS["theta burst"][2], [29, *range(35, 58)])
    dirty.data[:, 30 * RATE : 31 * RATE] = truth.data[:, 30 * RATE : 31 * RATE] + 500
    dirty.data[:, 31 * RATE : 35 * RATE] += 500
    cleaned = clean(dirty)
    np.testing.assert_array_equal(cleaned.data[:, 30 * RATE :], dirty.data[:, 30 * RATE :])
    assert np.abs(cleaned.data - truth.data)[:, : 30 * RATE].max() < 100


def test_blocks_are_bounded_and_their_weights_add_up_to_one():
    stretches = [slice(0, 100_000), slice(100_000, 100_001), *(slice(i, i + 90) for i in range(100_100, 140_000, 100))]
    total, expected = np.zeros((2, 140_000))
    for block in split_into_blocks(stretches, 100):
        assert 3000 <= sum(len(piece.weights()) for piece in block) <= 27_000
        for piece in block:
            assert any(part.start <= piece.samples.start < piece.samples.stop <= part.stop for part in stretches)
            total[piece.samples] += piece.weights()
    for part in stretches:
        expected[part] = 1
    np.testing.assert_allclose(total, expected, atol=1e-6)


def test_thresholds_follow_a_long_recording_and_artifacts_on_a_seam_are_repaired():
    truth = background(channels_of("8"), 360)
    truth.data[:, 240 * RATE :] *= 4
    centre, width, course = ARTIFACTS["theta burst"]
    dirty = planted(truth, field(truth.channels, centre, width), 200 * course, [119.5])
    cleaned = Repair().apply(dirty)
    assert np.abs(cleaned.data - truth.data)[:, : 230 * RATE].max() < 40
    assert (cleaned.data == truth.data)[:, 242 * RATE :].mean() > 0.95


@pytest.mark.parametrize("rate", [20, 100, 1000])
def test_odd_signals_come_back_finite(rate):
    signal = replace(background(channels_of("8"), 12 * rate / RATE), rate=rate)
    signal.data[0, rate : 2 * rate] += 400
    pieces = signal.with_(gaps=tuple((time, time) for time in (1 / rate, 1.2, 1.3, 5.0)))
    for each in (signal, pieces, signal.with_(data=0 * signal.data), signal.with_(data=signal.data[[0] * 8])):
        assert np.isfinite(clean(each).data).all()


def test_too_little_data_is_left_as_it_is_with_a_note():
    signal = background(channels_of("8")[:3])
    assert [note.split(",")[0] for note in clean(signal).notes] == [
        "eye artifacts were not removed",
        "artifacts were not repaired",
    ]
    assert "10 s" in Repair().apply(background(channels_of("8"), 5)).notes[0]


@pytest.mark.parametrize(
    "options",
    [
        {"pipeline": "clean"},
        {"pipeline": "common", "skip": "asr", "set": ["eyes.min_amplitude=50", "repair.threshold=1.7"]},
    ],
    ids=["clean", "added to common"],
)
def test_a_conversion_repairs_drops_and_counts(ds, out, options):
    truth = background(channels_of("32"))
    dirty = planted(truth, ocular_field(truth.channels), 300 * BLINK, BLINK_TIMES)
    dirty = planted(dirty, field(truth.channels, "P4", 0.04), 250 * ARTIFACTS["theta burst"][2], [11.5])
    dirty = planted(dirty, np.ones(len(CAP)), np.random.default_rng(0).normal(0, 150, (len(CAP), RATE // 2)), [31.7])
    store = bidsdl.convert(ds.add(data=dirty.data), out, jobs=0, progress=False, **options)
    assert store.index["onset"].tolist() == [onset for onset in range(3, 57, 2) if onset != 31]
    assert np.ptp(store.read(), axis=2).max() < 110
    (recording,) = bidsdl.info(store)["recordings"]
    assert recording["dropped"] == {UNREPAIRED: 1}
    assert all(stored_metrics(out)[name] > 0 for name in ("eyes_changed", "repaired", "unrepaired"))


@pytest.mark.filterwarnings("ignore:Channels were set aside")
@pytest.mark.parametrize("is_broken", [False, True])
def test_a_conversion_uses_eog_without_storing_it_and_ignores_a_broken_one(ds, out, is_broken):
    truth = background(channels_of("sleep"))
    dirty = with_eog(planted(truth, ocular_field(truth.channels), 300 * BLINK, BLINK_TIMES), 500 * BLINK, BLINK_TIMES)
    if is_broken:
        dirty.data[-1, : 40 * RATE] = np.nan
    ds.add(data=dirty.data, names=[*SLEEP, "VEOG"], format="set")
    store = bidsdl.convert(ds, out, pipeline="clean", skip="bad_channels", jobs=0, progress=False)
    assert (store.channels, len(store)) == (SLEEP, 27)
    assert (stored_metrics(out)["eyes_changed"] == 0) == is_broken
