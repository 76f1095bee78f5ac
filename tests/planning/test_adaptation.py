"""The default pipeline is adapted to the cap, once for a whole store."""

import json
import shlex

import numpy as np
import pytest

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from bidsdl.montage import standard
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.datasets import CAP, FAST, STUDY_CHANNELS, eeg, tsv
from tests.support.plain_epochs import BIPOLAR, continuous, only_cut, outcome, with_status

pytestmark = pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")

FULL = {"jobs": 0, "progress": False}
NO_MASTOIDS, SPARSE = CAP[:-2], ["F3", "F4", "C3", "C4", "O1", "O2"]
NUMBERED = [f"Ch{number}" for number in range(1, 17)]


def add(ds, names, subject="01", entities="", **metadata):
    x = eeg(12, names=names) if set(names) <= set(CAP) else eeg(12)[: len(names)]
    ds.add(stem=f"sub-{subject}_task-rest{entities}", data=x, names=names, **metadata)
    return x


@pytest.mark.parametrize(
    ("names", "stated", "reference", "channels", "phrases"),
    [
        (CAP, "Cz", ["M1", "M2"], STUDY_CHANNELS, []),
        (CAP, "linked ears", ["M1", "M2"], STUDY_CHANNELS, []),
        (CAP[:-1], "M2", ["M1", "M2"], STUDY_CHANNELS, []),
        (NO_MASTOIDS, "linked ears", [], STUDY_CHANNELS, ["as recorded", "linked"]),
        (CAP[:-1], "nose", ["average"], STUDY_CHANNELS, ["average", "no pair of mastoids"]),
        (SPARSE, "nose", ["average"], SPARSE, ["own channels", "too few", "average"]),
        ([*SPARSE, "M1", "M2"], "nose", ["M1", "M2"], [*SPARSE, "M1", "M2"], ["own channels"]),
        (NUMBERED, "nose", ["average"], NUMBERED, ["own channels", "average"]),
        (BIPOLAR, "n/a", [], BIPOLAR, ["own channels", "bipolar", "as recorded"]),
        (["C3-M2", "C4-M1", "O1-M2"], "n/a", [], ["C3-M2", "C4-M1", "O1-M2"], ["different references"]),
        (["Cz"], "nose", [], ["Cz"], ["too few channels for an average"]),
    ],
)
def test_each_kind_of_cap_converts_with_no_options(ds, out, caplog, names, stated, reference, channels, phrases):
    add(ds, names, EEGReference=stated)
    estimate = bidsdl.convert(ds, out, dry_run=True)
    caplog.clear()
    store = bidsdl.convert(ds, out, **FULL)
    assert (outcome(store)["reference"], store.channels) == (reference, channels)
    assert store.read().std((0, 2)).min() > 0.1
    lines = [message for message in caplog.messages if message.startswith("Adapted")]
    assert lines == ([estimate["adaptation"]] if phrases else [])
    assert all(phrase in estimate["adaptation"] for phrase in phrases)


def test_the_adapted_epochs_are_those_of_the_stored_pipeline(ds, tmp_path):
    x = add(ds, NO_MASTOIDS)
    store = bidsdl.convert(ds, tmp_path / "a", **only_cut())
    np.testing.assert_allclose(continuous(store), x[:24] - x.mean(0), atol=1e-3)
    (tmp_path / "p.json").write_text(json.dumps(bidsdl.info(store)["pipeline"]))
    again = bidsdl.convert(ds, tmp_path / "b", pipeline=tmp_path / "p.json", **FULL)
    np.testing.assert_array_equal(again.read(), store.read())


@pytest.mark.parametrize(
    ("names", "flags", "cause"),
    [
        (NO_MASTOIDS, ["--pipeline", "resting"], "no pair of mastoids"),
        (NO_MASTOIDS, ["--set", "Reference.to=mastoids"], "no pair of mastoids"),
        (CAP, ["--pipeline", "common", "--set", "reference.to=mastoids"], "only what `channels` has kept"),
        (SPARSE, ["--set", f"channels.names={','.join(STUDY_CHANNELS)}"], "max_filled"),
    ],
)
def test_what_the_user_names_is_never_adapted(ds, out, names, flags, cause):
    add(ds, names)
    assert_refused(bidsdl_command("convert", ds, "-o", out, "--jobs", 0, *flags), cause)
    assert bidsdl_command("convert", ds, "-o", out, "--jobs", 0, "--set", "asr.cutoff=10").returncode == 0


def test_one_reference_serves_the_whole_store(ds, out):
    add(ds, CAP, "01"), add(ds, NO_MASTOIDS, "02", EEGReference="linked ears")
    store = bidsdl.convert(ds, out, **FAST)
    assert [outcome(store, number)["reference"] for number in (0, 1)] == [["average"]] * 2


def test_one_odd_recording_in_ten_does_not_change_the_reference_of_the_others(ds, out):
    for number in range(10):
        add(ds, CAP if number else NO_MASTOIDS, f"0{number}")
    estimate = bidsdl.convert(ds, out, dry_run=True)
    assert (estimate["adaptation"], list(estimate["failures"])) == ("", ["sub-00_task-rest_eeg"])


@pytest.mark.parametrize(("first", "stated"), [(NO_MASTOIDS, "nose"), (NO_MASTOIDS, "linked ears"), (SPARSE, "nose")])
def test_a_store_keeps_its_adaptation_when_it_grows(ds, out, first, stated):
    add(ds, first, EEGReference=stated)
    before = bidsdl.info(bidsdl.convert(ds, out, **FAST))
    for number in range(2, 12):
        add(ds, CAP, f"{number:02d}")
    store = bidsdl.convert(ds, out, **FAST)
    assert len(store) == 11 * before["epochs"]
    assert bidsdl.info(store)["pipeline"] == before["pipeline"]
    with pytest.raises(BidsdlError, match="other data or settings"):
        bidsdl.convert(ds, out, pipeline="resting", **FAST)


def test_a_store_that_needed_no_adaptation_gets_none_when_it_grows(ds, out):
    add(ds, CAP)
    bidsdl.convert(ds, out, **FAST)
    add(ds, NO_MASTOIDS, "02")
    store = bidsdl.convert(ds, out, **FAST)
    assert (outcome(store)["reference"], outcome(store, 1)["status"]) == (["M1", "M2"], "failed")


def test_growing_a_store_of_linked_ears_with_another_reference_gives_a_warning(ds, out):
    add(ds, NO_MASTOIDS, EEGReference="linked ears")
    bidsdl.convert(ds, out, **FAST)
    add(ds, NO_MASTOIDS, "02", EEGReference="AFz")
    with pytest.warns(BidsdlWarning, match="as recorded, which differs.*AFz"):
        bidsdl.convert(ds, out, **FAST)


def test_a_cap_with_just_half_of_the_sites_survives_a_bad_channel(ds, out):
    x = eeg(12, names=CAP[:12])
    x[3] = 0
    assert bidsdl.convert(ds.add(data=x, names=CAP[:12]), out, **FULL).channels == CAP[:12]


@pytest.mark.parametrize("rate", [32, 50, 100])
def test_a_low_rate_does_not_stop_the_default(ds, out, rate):
    ds.add(data=eeg(30, rate, SPARSE), names=SPARSE, rate=rate, channels=with_status(SPARSE, "F3"))
    assert bidsdl.convert(ds, out, **FULL).read().shape == (12, 6, 256)


@pytest.fixture
def two_caps(ds):
    for subject in ("01", "02"):
        add(ds, ["Band1", "Band2"], subject, "_acq-band"), add(ds, SPARSE, subject, "_acq-psg")
    return ds


def test_of_two_caps_the_default_takes_one_and_says_how_to_get_the_other(two_caps, tmp_path, caplog):
    store = bidsdl.convert(two_caps, tmp_path / "a", strict=True, **FAST)
    assert store.channels == SPARSE
    assert bidsdl.info(store)["dropped"] == {"recordings of another cap": 2}
    assert 'Band1, Band2. Convert them into a store of their own, with where="acquisition=band"' in caplog.text
    assert bidsdl.convert(two_caps, tmp_path / "b", where="acquisition=band", **FAST).channels == ["Band1", "Band2"]

    add(two_caps, ["Band1", "Band2"], "03", "_acq-band"), add(two_caps, ["Band1", "Band2"], "04", "_acq-band")
    add(two_caps, SPARSE, "03", "_acq-psg")
    assert len(bidsdl.convert(two_caps, tmp_path / "a", strict=True, **FAST)) == 9


def test_own_channels_names_the_caps_with_a_command_for_each(two_caps, tmp_path):
    flags = ["--pipeline", "own-channels", "--skip", "asr", "--where", "acq=band", "--where", "acq=psg"]
    result = bidsdl_command("convert", two_caps, "-o", tmp_path / "a", "--jobs", 0, *flags)
    assert_refused(result, "2 different caps", "2 recordings with F3, F4, C3 and 3 more", "Band1, Band2")
    commands = [shlex.split(line)[1:] for line in result.stderr.splitlines() if line.startswith("  bidsdl convert")]
    for command, names in zip(commands, (SPARSE, ["Band1", "Band2"]), strict=True):
        assert bidsdl_command(*command, "-o", tmp_path / names[0], "--jobs", 0).returncode == 0
        assert bidsdl.open_store(tmp_path / names[0]).channels == names


@pytest.mark.parametrize("system", ["CapTrak", "Other"])
def test_own_channels_that_a_recording_lacks_are_interpolated_where_the_others_have_them(ds, out, system):
    # C3 is the name of a frontal electrode here, as on BioSemi's caps.
    names = ["C3", *(f"Q{number}" for number in range(1, len(CAP)))]
    positions, x = np.array([standard.standard_positions()[name] for name in CAP]), eeg(12)
    for subject, absent in (("01", 0), ("02", 10), ("03", 20)):
        # Axes that are unknown may differ between recordings.
        points = positions[:, [1, 0, 2]] * [1, -1, 1] if (subject, system) == ("01", "Other") else positions
        kept = [i for i in range(len(CAP)) if i != absent]
        ds.add(stem=f"sub-{subject}_task-rest", data=x[kept], names=[names[i] for i in kept])
        table = tsv([(names[i], *points[i]) for i in kept], ("name", "x", "y", "z"))
        ds.write(f"sub-{subject}/eeg/sub-{subject}_electrodes.tsv", table)
        ds.write(f"sub-{subject}/eeg/sub-{subject}_coordsystem.json", {"EEGCoordinateSystem": system})
    store = bidsdl.convert(ds, out, pipeline="own-channels", strict=True, **only_cut())
    assert sorted(store.channels) == sorted(names)
    for number, absent in enumerate((0, 10, 20)):
        assert outcome(store, number)["filled_channels"] == [names[absent]]
        expected = x[absent] - np.delete(x, absent, 0).mean(0)
        actual = continuous(store, f"0{number + 1}")[store.channels.index(names[absent])]
        assert np.linalg.norm(actual - expected) < 0.3 * np.linalg.norm(expected)


def test_an_own_channel_that_a_recording_lacks_is_zero_if_it_has_no_position(ds, out):
    add(ds, NUMBERED, "01"), add(ds, NUMBERED[1:], "02")
    with pytest.warns(BidsdlWarning, match=r"stored as zeros: Ch1 \(sub-02"):
        store = bidsdl.convert(ds, out, **FAST)
    assert (np.abs(continuous(store, "02")).max(1) > 0).tolist() == [False, *[True] * 15]
