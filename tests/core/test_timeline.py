import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidsdl.core.timeline import Timeline, classify_marker, clip, complement, first_sample, union

SPANS = st.tuples(st.integers(-5, 30), st.integers(1, 10)).map(lambda pair: (pair[0], pair[0] + pair[1]))


def seconds_in(spans):
    return [second for start, stop in spans for second in range(int(start), int(stop))]


@pytest.mark.parametrize("sfreq", [128, 500, 2048, 5000, 20_000])
def test_the_time_of_a_sample_gives_that_sample_at_any_sampling_frequency(sfreq):
    samples = list(range(0, 100_000, 997))
    assert [first_sample(sample / sfreq, sfreq) for sample in samples] == samples
    assert [first_sample((sample - 0.5) / sfreq, sfreq) for sample in samples] == samples


def test_an_onset_that_was_rounded_to_milliseconds_gives_its_sample():
    samples = list(range(1000))
    assert [first_sample(round(sample / 300, 3), 300) for sample in samples] == samples


@given(st.lists(SPANS, max_size=6), SPANS)
def test_span_arithmetic_agrees_with_sets(spans, window):
    covered = set(seconds_in(spans))
    assert seconds_in(union(spans)) == sorted(covered)
    assert seconds_in(complement(spans, 25)) == sorted(set(range(25)) - covered)
    assert seconds_in(clip(window, union(spans))) == sorted(covered & set(range(*window)))


def test_a_gap_belongs_to_no_continuous_part():
    timeline = Timeline(10, gaps=((2, 2), (5, 7)))
    parts = [timeline.stretch_at(time) for time in (-1, 0, 2, 5, 7, 10)]
    assert parts == [None, (0, 2), (2, 5), None, (7, 10), None]


def test_the_signal_file_adds_its_markers_but_does_not_repeat_those_of_the_table():
    table = Timeline(100, gaps=((20, 20),), bad_segments=((1, 2),))
    file = Timeline(90, gaps=((0.01, 0.01), (20.01, 20.01), (20.05, 20.05)), bad_segments=((5, 6),))
    assert table.with_file(file, 100) == Timeline(90, ((20, 20), (20.05, 20.05)), ((1, 2), (5, 6)))


MARKERS = {
    "break": "boundary|Boundary|EDGE boundary|BAD_boundary|EDGE|-99|-99.0|New Segment/|New Segment/LostSamples: 3"
    "|DC Correction/|break cnt|discontinuity|Comment/Buffer Overflow|Stimulus/boundary|9002, Amplifier reconnected",
    "skip": "BAD_ACQ_SKIP",
    "bad": "BAD|bad|Bad|BAD-muscle|BADblink|badblink|BadSegment|BAD_jump|bad 2|Bad Interval/UserDefined|Comment/BAD_x"
    "|Badmove|badjump2|UserDefined/Bad Interval",
    "status": "STATUS|Sync On|SyncStatus/Sync Off|CMS out of range|CM_in_range|Battery low|Comment/actiCAP Data On",
    "check": "0, Impedance|Impedance_test|Impedances Begin|impedance check|Net Disconnected|CAL mode|PAT 2  CAL",
    None: "badger|BADGE|badminton|bad_01.png|ledge|edge_left|99|-9|boundary_word|Stimulus/S  1|Sync(1)|break|artefact",
}


@pytest.mark.parametrize("kind", MARKERS)
def test_markers_are_known_in_every_spelling_and_similar_words_are_not(kind):
    for text in MARKERS[kind].split("|"):
        marker = classify_marker(text)
        assert (marker and marker.kind) == kind, text


def test_a_timeline_is_made_from_the_markers_that_are_not_events():
    markers = [("boundary", 1, 5), ("BAD_ACQ_SKIP", 2, 1), ("bad", 4, None), ("Comment/bad_outcome", 5, 1), ("x", 6, 1)]
    assert Timeline.from_markers(9, markers, {"bad_outcome"}) == Timeline(9, ((1, 1), (2, 3)), ((4, 4),))
