"""The length of a recording, and onsets that contradict it."""

import numpy as np
import pytest

import bidsdl
from bidsdl import BidsdlError
from bidsdl.bids.dataset import open_dataset
from bidsdl.planning.plan import make_plan
from bidsdl.planning.recording_epochs import compute_epochs
from bidsdl.planning.request import Request
from tests.support.datasets import EYES, FAST, eeg

TIMES = [3.5, 9, 14.25, 22, 27, 35.5]
WITH_SAMPLES = ("onset", "duration", "value", "sample")
UNTRIMMED = {"set": "epochs.trim=0", **FAST}


def onsets(ds, **selection):
    return bidsdl.select(ds, hed="Eyes-open", tmin=0, tmax=1, **selection)["event_onset"].round(6).tolist()


class TestLength:
    @pytest.mark.parametrize("stated", [10, 0.67, 40_000, None])
    def test_the_signal_file_outranks_recording_duration(self, ds, spans, caplog, stated):
        ds.add([(time, 1, "open") for time in TIMES], data=True, seconds=40, RecordingDuration=stated)
        assert onsets(ds) == TIMES
        assert spans(ds) == [(0, 40)]
        assert caplog.text.count("longer than its RecordingDuration") == (2 if stated in (10, 0.67) else 0)

    def test_a_duration_that_leaves_out_the_last_sample_loses_no_epoch(self, ds, out, caplog):
        ds.add(data=True, seconds=20, rate=250, RecordingDuration=19.996)
        assert len(bidsdl.convert(ds, out, **UNTRIMMED)) == 10
        assert "RecordingDuration" not in caplog.text

    def test_a_plan_from_the_sidecar_alone_gives_the_epochs_of_the_whole_file(self, ds):
        ds.add([(2, None, "open")], data=True, seconds=20, RecordingDuration=10)
        header = ds.path(".vhdr")
        hidden = header.rename(ds.root / "elsewhere")
        request = Request.from_options({"hed": "Eyes-open", "set": "epochs.trim=0", "skip": FAST["skip"]})
        header.symlink_to("absent")
        (plan,) = make_plan(open_dataset(ds), request).recordings
        hidden.replace(header)
        assert (plan.epoch_positions.count, len(compute_epochs(plan, request.pipeline).data)) == (4, 9)


class TestEpochedRecordings:
    @pytest.mark.parametrize("stated", [{"EpochLength": 3}, {"EpochLength": 383 / 128, "RecordingDuration": 3}])
    def test_no_epoch_or_filter_crosses_from_one_trial_to_the_next(self, ds, out, stated):
        steps = np.repeat(np.arange(10) % 2 * 2000, 3 * 128) * (np.arange(32) < 9)[:, None]
        ds.add(data=eeg(30) + steps, RecordingType="epoched", **stated)
        store = bidsdl.convert(ds, out, **UNTRIMMED)
        assert store.index["onset"].tolist() == list(range(0, 30, 3))
        assert abs(store.read()).max() < 200

    def test_the_duration_of_one_trial_is_not_taken_for_the_recordings(self, ds):
        ds.add([(1 + 3 * i, 0, "open") for i in range(50)], seconds=3, RecordingType="epoched", EpochLength=3)
        assert bidsdl.select(ds, hed="Eyes-open", tmin=-1, tmax=2)["epochs"].tolist() == [1] * 50
        assert bidsdl.select(ds, hed="Eyes-open", tmin=0, tmax=2.5)["epochs"].tolist() == [0] * 50

    def test_an_epoch_length_of_a_continuous_recording_is_ignored(self, ds, spans):
        assert spans(ds.add(RecordingType="continuous", EpochLength=3)) == [(0, 100)]

    @pytest.mark.parametrize("length", [None, 2500, 320], ids=["none", "ms", "samples"])
    def test_without_an_epoch_length_in_seconds_the_joins_must_be_marked(self, ds, spans, length):
        ds.add(data=True, seconds=10, RecordingType="epoched", EpochLength=length)
        with pytest.raises(BidsdlError, match=r"nothing says where its trials are joined\. Give EpochLength"):
            spans(ds)
        assert spans(ds.add([(5, 0, "boundary")], data=True, seconds=10, RecordingType="epoched")) == [(0, 5), (5, 10)]


class TestOnsets:
    def test_onsets_far_past_the_signal_are_an_error_whose_fixes_work(self, ds):
        ds.add([(5 * time, 1, "open") for time in TIMES], data=True, seconds=40)
        with pytest.raises(BidsdlError, match=r'up to 177.5, but the signal lasts 40 s.*sampling rate.*"Scale": 0.2\}'):
            onsets(ds)
        assert onsets(ds, annotate=ds.write("code/a.json", {"onset": {"Scale": 0.2}})) == TIMES
        assert onsets(ds, annotate=ds.write("code/a.json", {"onset": {"Scale": 1}})) == [5 * time for time in TIMES]

    def test_they_do_not_stop_a_selection_of_whole_recordings(self, ds, spans):
        ds.add([(5 * time, 1, "open") for time in TIMES], seconds=40)
        assert spans(ds) == [(0, 40)]
        with pytest.raises(BidsdlError, match=r"RecordingDuration is 40 s\. If that is wrong.*4\.4 times too large"):
            spans(ds, during="Eyes-open")

    def test_one_stray_row_is_only_counted(self, ds, spans, caplog):
        assert spans(ds.add([(10, 5, "open"), (9999, 5, "open")]), "Eyes-open") == [(10, 15)]
        assert "1 events that lie outside" in caplog.text

    @pytest.mark.parametrize(("factor", "shift"), [(5, 0), (1000, 0), (128, 0), (1, 1.7e9)])
    def test_the_sample_column_gives_the_times_if_only_it_fits(self, ds, spans, caplog, factor, shift):
        rows = [(factor * time + shift, factor * 2, "open", time * 128) for time in TIMES]
        ds.add(rows, columns=WITH_SAMPLES, seconds=40)
        assert spans(ds, "Eyes-open") == [(time, time + 2) for time in TIMES]
        assert "taken from the sample column" in caplog.text

    def test_a_sample_column_of_another_rate_is_ignored_if_the_onsets_fit(self, ds):
        assert (
            onsets(ds.add([(time, 1, "open", time * 512) for time in TIMES], columns=WITH_SAMPLES, seconds=40)) == TIMES
        )

    def test_a_sample_column_that_numbers_the_trials_is_no_evidence(self, ds):
        ds.add([(100 * i, 1, "open", i) for i in range(1, 9)], columns=WITH_SAMPLES, seconds=40)
        with pytest.raises(BidsdlError, match="onsets up to 800"):
            onsets(ds)

    def test_onsets_and_samples_that_differ_and_both_fit_are_an_error(self, ds):
        ds.add([(time / 4, 1, "open", time * 128) for time in TIMES], columns=WITH_SAMPLES, seconds=40)
        with pytest.raises(BidsdlError, match=r'Both fit.*"Scale": 4\}'):
            onsets(ds)

    @pytest.mark.parametrize("factor", [4, 1000])
    def test_the_markers_of_the_signal_file_give_the_factor(self, ds, caplog, factor):
        markers = [(time, 0, "S 1") for time in TIMES]
        ds.add([(factor * time, None, "open") for time in TIMES], data=True, seconds=40, rate=500, markers=markers)
        assert onsets(ds) == TIMES
        assert f"Multiplied by {1 / factor:g} they meet its own markers" in caplog.text

    @pytest.mark.parametrize(
        ("entry", "factor"),
        [
            ({"Units": "samples (at 128 Hz)"}, 128),
            ({"Units": "miliseconds"}, 1000),
            ({"Description": "Onset in milliseconds"}, 1000),
            ({"Description": "Onset in milliseconds"}, 1),
        ],
    )
    def test_a_unit_is_understood_in_free_text(self, ds, spans, entry, factor):
        ds.write("events.json", EYES | {"onset": entry})
        ds.add([(factor * time, factor * 2, "open") for time in TIMES], seconds=40)
        assert spans(ds, "Eyes-open") == [(time, time + 2) for time in TIMES]

    def test_fractional_onsets_of_a_few_hundred_are_not_ms_even_if_the_length_is_unknown(self, ds):
        ds.write("events.json", EYES | {"onset": {"Units": "ms"}})
        assert onsets(ds.add([(23.318, 1, "open"), (276.068, 1, "open")], RecordingDuration=None)) == [23.318, 276.068]


class TestDurations:
    @pytest.mark.parametrize(("duration", "seconds"), [(10, 10), (0.5, 0.5), (500, 0.5), (20, 0.02)])
    def test_durations_stated_in_ms_are_seconds_if_the_events_show_it(self, ds, spans, duration, seconds):
        ds.write("events.json", EYES | {"duration": {"Units": "ms"}})
        ds.add([(time, duration, "open") for time in range(0, 50, 10)])
        assert spans(ds, "Eyes-open") == [(time, time + seconds) for time in range(0, 50, 10)]

    def test_one_duration_in_samples_stops_only_the_selection_that_uses_it(self, ds, spans):
        ds.add([(0, 2560, "open"), *[(time, 5, "closed") for time in (20, 30, 40)]])
        assert len(spans(ds, "Eyes-closed")) == 3
        with pytest.raises(BidsdlError, match="may be samples or ms"):
            spans(ds, "Eyes-open")
        assert spans(ds, "Eyes-open", extent="next") == [(0, 20)]
