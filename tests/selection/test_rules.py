"""The seven rules that turn events into segments and epochs."""

import numpy as np
import pytest

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.datasets import FAST, tsv

BOTH = {"open": "Eyes-open", "closed": "Eyes-closed"}
BLOCK = {
    "on": "(Def/Block, Onset)",
    "off": "(Def/Block, Offset)",
    "tick": "Beep",
    "definition": "(Definition/Block, (Rest, (Red, Square)))",
}


def at(**events):
    """Return event rows for values at the given onsets, without durations."""
    return [(onset, None, value) for value, onsets in events.items() for onset in np.atleast_1d(onsets)]


def labelled(dataset, **selection):
    table = bidsdl.select(dataset, **selection)
    return [(row.label, row.onset, row.onset + row.duration) for row in table.itertuples()]


class TestWhatMatches:
    def test_a_tag_matches_its_descendants_but_not_its_ancestors(self, tagged, spans):
        ds = tagged(at(a=10, b=20, c=30), {"a": "Beep", "b": "Sound", "c": "Red"})
        assert spans(ds, "Sound") == [(10, 20), (20, 30)]
        assert spans(ds, "Beep") == [(10, 20)]
        assert spans(ds, '"Sound"') == [(20, 30)]

    def test_a_definition_matches_by_name_and_by_content_and_its_offset_matches_nothing(self, tagged, spans):
        ds = tagged(at(on=10, tick=15, off=30), BLOCK)
        for query in ("Def/Block", "def/BLOCK", "Def-expand/Block", "Rest", "{Red, Square}", "{Def/Block, Onset}"):
            assert spans(ds, query) == [(10, 30)], query
        assert spans(ds, "~Beep") == [(10, 15)]

    def test_an_event_does_not_inherit_the_tags_of_a_span_around_it(self, tagged):
        with pytest.raises(BidsdlError, match="never in that combination"):
            bidsdl.select(tagged(at(on=10, tick=15, off=30), BLOCK), hed="Beep && Rest")

    def test_a_definition_takes_a_value_and_each_value_has_its_own_span(self, tagged, spans):
        hed = {
            f"{edge}{n}": f"(Def/Load/{n}, {tag})" for n in (1, 2) for edge, tag in (("on", "Onset"), ("off", "Offset"))
        }
        ds = tagged(at(on1=10, on2=20, off1=30, off2=45), hed | {"d": "(Definition/Load/#, (Item-count/#))"})
        assert spans(ds, "Item-count/1") == spans(ds, "Def/Load/1") == [(10, 30)]
        assert spans(ds, "Item-count/2.0") == [(20, 45)]
        assert spans(ds, "Def/Load") == [(10, 45)]

    def test_an_undefined_definition_gives_a_warning(self, tagged, spans):
        with pytest.warns(BidsdlWarning, match="Nothing defines Def/Blok"):
            assert spans(tagged(at(a=10, tick=20), BLOCK | {"a": "Def/Blok"}), "Beep") == [(20, 100)]

    def test_a_value_column_stays_one_value_whatever_it_holds(self, tagged, spans):
        rows = [(10, 5, "a", "x, Red"), (20, 5, "a", "y"), (30, 5, "b", None)]
        columns = ("onset", "duration", "value", "word")
        ds = tagged(rows, {"a": "Cue", "b": "Red"}, {"word": {"HED": "Label/#"}}, columns=columns)
        assert spans(ds, "Label/y") == [(20, 25)]
        assert spans(ds, "Label") == [(10, 15), (20, 25)]
        assert spans(ds, "Red") == [(30, 35)]

    def test_a_referenced_column_appears_only_in_place_of_its_reference(self, tagged, spans):
        rows = [(10, 5, "shape", "red"), (20, 5, "shape", None), (30, 5, "tone", "red")]
        hed, colour = {"shape": "(Square, {Colour})", "tone": "Beep"}, {"colour": {"HED": {"red": "Red"}}}
        ds = tagged(rows, hed, colour, columns=("onset", "duration", "value", "colour"))
        assert spans(ds, "{Square, Red}") == spans(ds, "Red") == [(10, 15)]
        assert spans(ds, "{Square:}") == [(20, 25)]

    def test_a_hed_column_adds_to_the_sidecar(self, tagged, spans):
        rows = [(10, None, "tick", "(Def/Block, Onset, (Blue, Circle)), Cue, Green"), (30, None, "off", None)]
        ds = tagged(rows, BLOCK, columns=("onset", "duration", "value", "HED"))
        assert spans(ds, "Beep && Rest && Blue") == [(10, 30)]

    def test_the_nearest_sidecar_wins_but_inherits_the_hed_that_it_lacks(self, ds, spans):
        for number in (1, 2, 3):
            ds.add(at(open=10 * number, closed=50), stem=f"sub-0{number}_task-rest")
        ds.write("sub-02/eeg/sub-02_task-rest_events.json", {"value": {"Description": "The eyes."}})
        ds.write("sub-03/sub-03_task-rest_events.json", {"value": {"HED": {"closed": "Eyes-open"}}})
        assert spans(ds, "Eyes-open") == [(10, 50), (20, 50), (50, 100)]

    @pytest.mark.parametrize(
        ("version", "prefix"),
        [("score_2.0.0", ""), (["8.3.0", "sc:score_2.0.0"], "sc:"), (["8.1.0", "sc:score_1.0.0"], "sc:")],
    )
    def test_score_tags_match_with_or_without_a_prefix(self, tagged, spans, version, prefix):
        hed = {"a": f"{prefix}Sleep-spindles", "b": f"({prefix}K-complex, Duration/2 s)", "c": "Eyes-open"}
        ds = tagged(at(a=10, b=20, c=30), hed, version=version)
        for asked in ("", "sc:", "SC:"):
            assert spans(ds, f"{asked}Sleep-spindles") == [(10, 20)]
            assert spans(ds, f"{asked}Sleep-and-drowsiness") == [(10, 20), (20, 22)]
            assert spans(ds, f"{{{asked}K-complex, Duration}} || Eyes-open") == [(20, 22), (30, 100)]


class TestExtents:
    def test_a_hed_span_overrides_the_duration_column_which_overrides_the_next_event(self, tagged, spans):
        ds = tagged([(10, 2, "on"), (20, 3, "tick"), (30, 0, "tick"), (30, None, "off"), (50, -1, "tick")], BLOCK)
        assert spans(ds, "Rest") == [(10, 30)]
        assert spans(ds, "Beep") == [(20, 23), (30, 50), (50, 100)]
        assert spans(ds, "Beep", extent="next") == [(20, 30), (30, 50), (50, 100)]

    def test_only_the_group_that_matched_gives_its_time(self, tagged, spans):
        hed = {"a": "Cue, (Duration/4 s, (Red)), (Delay/2 s, Duration/8 s, (Blue)), (Delay/5 s, (Green))"}
        ds = tagged(at(a=10, end=40), hed)
        assert spans(ds, "Cue") == [(10, 12)]
        assert spans(ds, "Red") == spans(ds, "Red && Cue") == [(10, 14)]
        assert spans(ds, "Blue") == [(12, 20)]
        assert spans(ds, "Green") == [(15, 40)]
        assert spans(ds, "Red || Blue") == spans(ds, "Color && ~Cue && ~Green || Red") == [(10, 20)]
        assert bidsdl.select(ds, hed="Blue", tmin=0, tmax=1)["event_onset"].tolist() == [12]

    def test_two_timed_groups_of_one_event_intersect(self, tagged, spans):
        ds = tagged(at(a=10), {"a": "(Duration/4 s, (Red)), (Duration/9 s, (Blue))"})
        assert spans(ds, "Red && Blue") == [(10, 14)]

    def test_a_span_with_a_duration_ends_at_that_duration_or_at_an_earlier_offset(self, tagged, spans):
        hed = BLOCK | {"on": "(Def/Block, Onset, Duration/20 s)"}
        assert spans(tagged(at(on=[10, 40], off=[15, 90]), hed), "Rest") == [(10, 15), (40, 60)]

    def test_a_delay_moves_an_onset_and_an_offset(self, tagged, spans):
        hed = BLOCK | {"on": "(Def/Block, Onset, Delay/1 s)", "off": "(Def/Block, Offset, Delay/500 ms)"}
        assert spans(tagged(at(on=10, off=30), hed), "Rest") == [(11, 30.5)]

    @pytest.mark.parametrize("version", ["8.0.0", "8.3.0", "8.4.0"])
    def test_units_of_time_are_right_in_every_schema(self, tagged, spans, version):
        times = ["3", "3 s", "3 seconds", "3000 ms", "3000000 us", "3e6 µs", "0.05 minute"]
        hed = {f"v{i}": f"(Duration/{time}, (Red))" for i, time in enumerate(times)}
        ds = tagged([(10 * i, None, f"v{i}") for i in range(len(times))], hed, version=version)
        assert spans(ds, "Red") == [(10 * i, 10 * i + 3) for i in range(len(times))]

    def test_a_duration_without_a_time_unit_is_an_error(self, tagged):
        with pytest.raises(BidsdlError, match=r'events\.tsv.*"3 kg" is not a time'):
            bidsdl.select(tagged(at(a=1), {"a": "(Duration/3 kg, (Red))"}), hed="Red")

    def test_a_new_onset_closes_the_open_span_and_one_never_closed_warns(self, tagged, spans):
        with pytest.warns(BidsdlWarning, match="never closed.*sub-01"):
            assert spans(tagged(at(on=[10, 30, 70], off=50), BLOCK), "Rest") == [(10, 30), (30, 50), (70, 100)]

    def test_a_simultaneous_offset_and_onset_end_one_span_and_start_the_next(self, tagged, spans):
        assert spans(tagged(at(on=[10, 30], off=[30, 50]), BLOCK), "Rest") == [(10, 30), (30, 50)]

    def test_durations_that_cannot_be_seconds_stop_tiling_until_extent_is_given(self, ds, spans):
        ds.add([(0, 2560, "open"), (20, 5120, "closed"), (60, 5120, "open")])
        assert_refused(bidsdl_command("select", ds, "--hed", "Eyes-closed"), "events.tsv", "--extent next")
        assert spans(ds, "Eyes-closed", extent="next") == [(20, 60)]
        assert spans(ds, "Eyes-closed", extent="duration") == [(20, 100)]
        assert spans(ds, "Eyes-closed", tmin=0, tmax=1) == [(20, 21)]

    def test_blocks_that_touch_are_not_taken_for_wrong_durations(self, ds, spans):
        ds.add([(0.1, 0.2, "open"), (0.3, 1.1, "open"), (1.4, 0.7, "open"), (2.1, 200, "closed")])
        assert spans(ds, "Eyes-closed") == [(2.1, 100)]


class TestDiscontinuities:
    @pytest.mark.parametrize(
        "marker", ["boundary", "break cnt", "New Segment", "New Segment/", "BAD boundary", "Comment/boundary"]
    )
    def test_only_a_match_with_a_stated_end_continues_after_a_discontinuity(self, tagged, spans, marker):
        ds = tagged([(10, None, "on"), (20, None, "tick"), (40, 7, marker), (60, None, "off")], BLOCK)
        assert spans(ds, "Beep") == [(20, 40)]
        assert spans(ds, "Rest") == [(10, 40), (40, 60)]
        assert spans(ds) == [(0, 40), (40, 100)]

    def test_skipped_acquisition_is_in_no_segment(self, ds, spans):
        assert spans(ds.add([(10, 60, "open"), (30, 10, "BAD_ACQ_SKIP")]), "Eyes-open") == [(10, 30), (40, 70)]

    def test_nothing_is_filtered_across_a_discontinuity(self, ds, tmp_path):
        x = np.random.default_rng(0).normal(0, 10, (32, 40 * 128))
        options = {"set": "epochs.trim=0", **FAST}
        first = bidsdl.convert(ds.add(at(boundary=20), data=x), tmp_path / "a", **options).read()
        x[:16, 20 * 128 :] += 500
        x[:, 20 * 128 :] *= 2
        second = bidsdl.convert(ds.add(at(boundary=20), data=x), tmp_path / "b", **options).read()
        np.testing.assert_allclose(second[:10], first[:10], atol=1e-3)
        np.testing.assert_allclose(second[10:], 2 * first[10:], atol=1e-2)

    @pytest.mark.parametrize("marker", ["BAD_blink", "BAD blink", "Bad Interval/UserDefined", "Comment/BAD_move"])
    def test_a_bad_span_drops_epochs_without_moving_the_others(self, ds, out, marker):
        ds.add([(0, None, "open"), (8, 1, marker), (14, None, marker), (20, None, "closed")], data=True, seconds=30)
        assert labelled(ds, hed="Eyes-open") == [("Eyes-open", 0, 20)]
        store = bidsdl.convert(ds, out, hed="Eyes-open", **FAST)
        assert store.index["onset"].tolist() == [3, 5, 9, 11, 15]
        assert bidsdl.info(store)["dropped"] == {"epochs that overlap a BAD span": 2}

    @pytest.mark.parametrize(("column", "value"), [("trial_type", "bad_outcome"), ("word", "boundary")])
    def test_a_value_that_looks_like_a_marker_is_reported_and_hed_makes_it_an_event(
        self, ds, spans, caplog, column, value
    ):
        ds.add([(10, 5, "open", None), (30, 5, "open", value)], columns=("onset", "duration", "value", column))
        assert spans(ds, "Eyes-open") == [(10, 15)]
        assert f'"{value}" in the column {column} was taken as' in caplog.text
        annotation = ds.write("code/mine.json", {column: {"HED": {value: "Cue"}}})
        assert spans(ds, "Eyes-open", annotate=annotation) == [(10, 15), (30, 35)]


class TestOverlaps:
    def test_one_label_merges_where_it_overlaps_and_not_where_it_touches(self, ds, spans):
        ds.add([(0, 20, "open"), (10, 20, "open"), (30, 10, "open")])
        assert spans(ds, "Eyes-open") == [(0, 30), (30, 40)]

    def test_time_that_two_labels_claim_is_dropped_and_counted(self, ds, caplog):
        ds.add([(0, 60, "open"), (20, 10, "closed"), (55, 25, "closed")])
        assert labelled(ds, hed=BOTH) == [("open", 0, 20), ("open", 30, 55), ("closed", 60, 80)]
        assert "15 seconds claimed by two labels" in caplog.text

    def test_locked_epochs_never_merge_and_an_event_with_two_labels_is_dropped(self, tagged, caplog):
        ds = tagged(at(a=[10, 10.5], ab=20, b=11), {"a": "Red", "b": "Blue", "ab": "Red, Blue"})
        segments = labelled(ds, hed=["Red", "Blue"], tmin=0, tmax=2)
        assert sorted(segments) == [("Blue", 11, 13), ("Red", 10, 12), ("Red", 10.5, 12.5)]
        assert "1 events that two labels match" in caplog.text

    def test_several_queries_can_share_a_label(self, ds):
        ds.add([(0, 20, "open"), (10, 20, "closed")])
        assert labelled(ds, hed=["x=Eyes-open", "x=Eyes-closed"]) == [("x", 0, 30)]
        assert labelled(ds, hed={"x": ["Eyes-open", "Eyes-closed"]}) == [("x", 0, 30)]


class TestTiling:
    @pytest.mark.parametrize(("seconds", "epochs"), [(39.97, 16), (39.98, 17), (39.99, 17), (40.01, 17), (7.9, 0)])
    def test_a_segment_may_be_up_to_20_ms_too_short(self, ds, seconds, epochs):
        assert bidsdl.select(ds.add([(10.003, seconds, "open")]), hed="Eyes-open")["epochs"].tolist() == [epochs]

    @pytest.mark.parametrize(
        ("next_value", "length", "epochs"), [("x", 99, 5), ("boundary", 99, 4), ("closed", 99, 4), ("x", 9.99, 4)]
    )
    def test_the_tolerance_never_crosses_a_discontinuity_another_label_or_the_end(self, ds, next_value, length, epochs):
        ds.add([(0, None, "open"), (9.99, None, next_value), (-5, 1, "closed")], seconds=length)
        assert bidsdl.select(ds, hed=BOTH, set="epochs.trim=0")["epochs"][0] == epochs

    def test_the_tolerance_never_reaches_into_time_with_two_labels(self, ds):
        ds.add([(0, 20, "open"), (9.99, 10.01, "closed")])
        assert bidsdl.select(ds, hed=BOTH, set="epochs.trim=0")["epochs"].tolist() == [4]

    def test_rounding_to_a_sample_does_not_add_to_the_tolerance(self, ds):
        ds.add([(1.001, 1.981, "open")])
        assert bidsdl.select(ds, hed="Eyes-open", set="epochs.trim=0")["epochs"].tolist() == [0]

    def test_segments_without_epochs_are_listed_by_select_and_are_an_error_in_convert(self, ds, out):
        ds.add([(10, 4.1, "open"), (20, 4.1, "open")], data=True, seconds=30)
        listed = bidsdl_command("select", ds, "--hed", "Eyes-open")
        assert listed.returncode == 0
        assert [line.split("\t")[:6] for line in listed.stdout.splitlines()] == [
            ["recording", "subject", "label", "onset", "duration", "epochs"],
            ["sub-01_task-rest_eeg", "01", "Eyes-open", "10.0", "4.1", "0"],
            ["sub-01_task-rest_eeg", "01", "Eyes-open", "20.0", "4.1", "0"],
        ]
        refused = bidsdl_command("convert", ds, "--hed", "Eyes-open", "-o", out)
        assert_refused(refused, "All 2 segments (4.1 s or so)", "--set epochs.trim=0, or", "--tmin 0 --tmax 4.")
        assert not out.exists()

    def test_the_error_for_one_sample_markers_suggests_extent_next(self, ds, out):
        ds.add([(0, 0.002, "open"), (15, 0.002, "closed")], data=True, seconds=30)
        with pytest.raises(BidsdlError, match=r'Use extent="next" to .* the next one, or lock'):
            bidsdl.convert(ds, out, hed=BOTH, **FAST)


class TestWithoutHed:
    @pytest.fixture
    def study(self, ds):
        for stem in (
            "sub-01_task-rest_run-01",
            "sub-01_task-oddball_run-02",
            "sub-02_task-rest_run-01",
            "sub-03_task-rest_run-01",
        ):
            rows = [(10, None, "open", 0.4), (30, None, "closed", 1.2), (70, None, "x", None)]
            ds.add(rows, stem=stem, columns=("onset", "duration", "value", "RT"))
        rows = [("sub-01", "female", 9), ("sub-02", "male", 12), ("sub-03", None, None)]
        ds.write("participants.tsv", tsv(rows, ("participant_id", "Gender", "Age")))
        return ds

    def test_each_recording_is_one_segment_with_its_task_as_label(self, study):
        assert labelled(study) == [("oddball", 0, 100), *[("rest", 0, 100)] * 3]
        assert labelled(study, label="sex") == [("F", 0, 100), ("F", 0, 100), ("M", 0, 100)]

    def test_an_event_column_picks_events(self, study):
        assert labelled(study, where=["value=closed", "subject=02"]) == [("rest", 30, 70)]
        assert labelled(study, where=["rt<2", "sub=2"], label="value") == [("open", 10, 30), ("closed", 30, 70)]
        assert labelled(study, hed="Eyes-open || Eyes-closed", where=["RT>1", "run=2"], label="sex") == [("F", 30, 70)]

    @pytest.mark.parametrize(
        ("where", "subjects"),
        [
            (["task=rest"], "123"),
            (["task=task-rest", "subject=01", "subject=sub-03"], "13"),
            (["task!=rest"], "1"),
            (["age>9"], "2"),
            (["age>=9", "age<12"], "11"),
            (["sex!=F"], "23"),
            (["sex=n/a"], "3"),
            (["Gender=FEMALE", "run=1"], "1"),
            ({"subject": ["02", "03"], "task": "rest"}, "23"),
        ],
    )
    def test_equalities_on_one_column_are_alternatives_and_all_other_conditions_must_hold(self, study, where, subjects):
        assert "".join(subject[1] for subject in bidsdl.select(study, where=where)["subject"]) == subjects

    @pytest.mark.parametrize(
        ("selection", "cause"),
        [
            ({"where": "tsk=rest"}, "Did you mean task"),
            ({"where": "value=close"}, "Did you mean closed"),
            ({"where": "value"}, "COLUMN=VALUE"),
            ({"where": "value>3"}, "holds no numbers"),
            ({"where": "age>ten"}, "compares numbers"),
            ({"where": ["age>10", "task=oddball"]}, "No recording .* meets all of"),
            ({"where": ["value=open", "rt>1"]}, "No time .* meets all of"),
            ({"where": "session=1"}, "no recording has a session.*event_session"),
            ({"label": ""}, "label is empty"),
            ({"pipeline": ""}, "neither a file nor a preset"),
            ({"label": "valu"}, "Did you mean value"),
            ({"label": "session"}, "has a value for session"),
            ({"extent": "end"}, '"duration" or "next"'),
            ({"tmin": 0, "tmax": 1}, "picks whole recordings"),
            ({"hed": {"open": None}}, "must be text"),
            ({"hed": "=Eyes-open"}, "empty label"),
        ],
    )
    def test_a_selection_that_cannot_be_met_says_why(self, study, selection, cause):
        with pytest.raises(BidsdlError, match=cause):
            bidsdl.select(study, **selection)


class TestDuring:
    def test_segments_are_clipped_and_events_are_kept_by_their_onset(self, tagged, spans):
        ds = tagged([*at(on=10, off=30), (5, 10, "tick"), (20, 2, "tick"), (28, 10, "tick"), (30, 1, "tick")], BLOCK)
        assert spans(ds, "Beep", during="Rest") == [(10, 15), (20, 22), (28, 30)]
        assert spans(ds, "Beep", during="Def/Block", tmin=0, tmax=4) == [(20, 24), (28, 32)]
        assert spans(ds, during="Rest") == [(10, 30)]

    def test_a_recording_without_such_a_span_gives_nothing(self, tagged):
        ds = tagged(at(on=10, tick=20, off=30), BLOCK).add(at(tick=20), stem="sub-02_task-rest")
        assert bidsdl.select(ds, hed="Beep", during="Rest")["subject"].tolist() == ["01"]
        with pytest.raises(BidsdlError, match='matches "Blue"'):
            bidsdl.select(ds, hed="Beep", during="Blue")


class TestLockedEpochs:
    def test_an_epoch_is_tmin_to_tmax_untrimmed_with_both_onsets(self, ds, out):
        ds.add([(10.004, 0.1, "open")], data=True, seconds=20)
        store = bidsdl.convert(ds, out, hed="Eyes-open", tmin=-0.2, tmax=0.6, **FAST)
        assert store.read().shape == (1, 24, 102)
        assert store.index[["onset", "event_onset"]].to_numpy().tolist() == [[1255 / 128, 10.004]]

    def test_an_epoch_that_would_cross_a_discontinuity_or_an_end_is_dropped_and_counted(self, ds, out):
        ds.add(at(open=[0.5, 1, 8, 8.1, 10.9, 11, 18, 18.1, 25], boundary=10), data=True, seconds=20)
        store = bidsdl.convert(ds, out, hed="Eyes-open", tmin=-1, tmax=2, **FAST)
        assert store.index["event_onset"].tolist() == [1, 8, 11, 18]
        assert list(bidsdl.info(store)["dropped"].values()) == [5]

    @pytest.mark.parametrize(("onset", "tmin"), [(9.5, 1), (10.5, -2)])
    def test_no_break_may_lie_between_an_event_and_its_epoch(self, ds, onset, tmin):
        ds.add(at(open=[onset, 30], boundary=10))
        assert bidsdl.select(ds, hed="Eyes-open", tmin=tmin, tmax=tmin + 1)["epochs"].tolist() == [0, 1]
