"""Each recording gets the right rows of participants.tsv, sessions.tsv, scans.tsv and phenotype/."""

import fsspec
import pytest

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from tests.support.datasets import tsv

STEMS = [f"sub-0{subject}_ses-{session}_task-rest" for subject in (1, 2) for session in (1, 2)]
BROKEN = "A binary\0file"


@pytest.fixture
def visits(ds):
    """Two subjects with two sessions each."""
    for stem in STEMS:
        ds.add([(0, 50, "open")], stem=stem)
    return ds


@pytest.fixture
def study(visits):
    visits.write("participants.tsv", tsv([("sub-01", 30), ("sub-02", 40)], ("participant_id", "age")))
    visits.write(
        "sub-01/sub-01_sessions.tsv", tsv([("ses-2", "b", 32), ("ses-1", "a", 31)], ("session_id", "drug", "Age"))
    )
    visits.write("sub-02/sub-02_sessions.tsv", tsv([(1, "c"), (2, "d")], ("session_id", "drug")))
    for stem, quality in zip(STEMS, "wxyz", strict=True):
        rows = [(f"anat/{stem[:12]}_T1w.nii.gz", "other"), (f"eeg/{stem}_eeg.edf", quality)]
        visits.write(f"{stem[:6]}/{stem[7:12]}/{stem[:12]}_scans.tsv", tsv(rows, ("filename", "quality")))
    visits.write("phenotype/bdi.tsv", tsv([("sub-02", 8, 1), ("sub-01", 7, 2)], ("participant_id", "mood", "total")))
    visits.write("phenotype/stai.tsv", tsv([("sub-01", 3, "p")], ("participant_id", "total", "value")))
    return visits


def labels(ds, column, **options):
    """Return the label of each recording, with None for one that has none."""
    found = bidsdl.select(ds, label=column, **options).set_index("recording")["label"]
    return [found.get(f"{stem}_eeg") for stem in STEMS]


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        ("drug", list("abcd")),
        ("session_drug", list("abcd")),
        ("quality", list("wxyz")),
        ("mood", list("7788")),
        ("bdi_total", list("2211")),
        ("stai_total", ["3", "3", None, None]),
        ("age", ["30", "30", "40", "40"]),
        ("session_age", ["31", "32", None, None]),
        ("value", ["open"] * 4),
        ("stai_value", ["p", "p", None, None]),
    ],
)
def test_every_table_gives_labels_and_a_name_that_is_taken_gets_a_prefix(study, column, expected):
    assert labels(study, column) == expected


def test_conditions_on_several_tables_hold_together(study):
    assert labels(study, "drug", where=["mood>7", "quality!=y"]) == [None, None, None, "d"]


def test_a_name_that_two_tables_have_is_an_error_that_gives_both(study):
    with pytest.raises(BidsdlError, match="Write bdi_total or stai_total"):
        labels(study, "total")


def test_a_remote_dataset_gives_the_same_columns(study):
    url = f"memory://{study.root.parent.name}"
    fsspec.filesystem("memory").put(f"{study.root}/", url, recursive=True)
    assert labels(url, "quality", where=["mood=8", "drug=c"]) == [None, None, "y", None]


def test_a_further_table_is_read_only_if_a_column_is_not_found_without_it(study, recwarn):
    for name in ("phenotype/bdi.tsv", "sub-02/sub-02_sessions.tsv"):
        study.write(name, BROKEN)
    assert labels(study, "age", where="value=open") == ["30", "30", "40", "40"]
    assert not recwarn.list


def test_a_broken_table_stops_only_what_needs_it(study):
    study.write("sub-02/sub-02_sessions.tsv", BROKEN)
    with pytest.warns(BidsdlWarning, match="sub-02_sessions.tsv is not text"):
        assert labels(study, "quality") == list("wxyz")
    assert labels(study, "drug", where="subject=01") == ["a", "b", None, None]
    with pytest.raises(BidsdlError, match=r"sub-02_sessions\.tsv is not text"):
        labels(study, "quality", where="drug!=a")


@pytest.mark.parametrize(("name", "column"), [("participants.tsv", "handedness"), ("phenotype/bdi.tsv", "mood")])
def test_an_unknown_column_is_blamed_on_a_table_that_cannot_be_read(study, name, column):
    study.write(name, BROKEN)
    assert labels(study, "drug") == list("abcd")
    with pytest.raises(BidsdlError, match=f'no column "{column}".*{name} is not text'):
        labels(study, column)


@pytest.mark.parametrize("name", ["participants.tsv", "sessions.tsv", "phenotype/visits.tsv"])
def test_rows_for_each_session_are_joined_by_session(visits, name):
    rows = [("sub-01", "ses-2", 12, "x"), ("sub-01", "ses-1", 8, "x"), ("sub-02", "ses-1", 9, "y")]
    visits.write(name, tsv(rows, ("participant_id", "session_id", "age", "site")))
    assert labels(visits, "age") == ["8", "12", "9", None]
    # What never changes in participants.tsv also holds for a session that it does not list.
    assert labels(visits, "site") == ["x", "x", "y", "y" if name == "participants.tsv" else None]


@pytest.mark.parametrize(("session", "expected"), [("ses-1", ["5", None]), ("ses-screening", ["5", "5"])])
def test_a_score_from_one_session_of_the_eeg_is_not_given_to_the_others(visits, session, expected):
    visits.write("phenotype/a.tsv", tsv([("sub-01", session, 5)], ("participant_id", "session_id", "score")))
    assert labels(visits, "score")[:2] == expected


def test_rows_that_disagree_stop_only_the_columns_in_which_they_do(visits):
    rows = [("sub-01", 8, "F"), ("sub-01", 9, "F"), ("sub-02", 7, "M"), ("sub-02", 7, "M")]
    visits.write("participants.tsv", tsv(rows, ("participant_id", "age", "sex")))
    with pytest.warns(BidsdlWarning, match="lists sub-01 more than once, with different age"):
        assert labels(visits, "sex") == list("FFMM")
    with pytest.raises(BidsdlError, match="lists sub-01 more than once, with different age"):
        labels(visits, "age")


def test_a_scans_table_for_all_sessions_matches_any_extension_and_slash(visits):
    rows = [(f"ses-1\\eeg\\{STEMS[0]}_eeg.{extension}", "a") for extension in ("vhdr", "eeg")]
    visits.write("sub-01/sub-01_scans.tsv", tsv([*rows, (f"{STEMS[1]}_eeg.set", "b")], ("filename", "quality")))
    assert labels(visits, "quality") == ["a", "b", None, None]


def test_each_sessions_table_has_the_units_of_its_own_sidecar(visits):
    for subject, units in (("01", "months"), ("02", "years")):
        visits.write(f"sub-{subject}/sub-{subject}_sessions.tsv", tsv([("ses-1", 6)], ("session_id", "age")))
        visits.write(f"sub-{subject}/sub-{subject}_sessions.json", {"age": {"Units": units}})
    assert labels(visits, "age") == ["0.5", None, "6", None]


@pytest.mark.parametrize("identifiers", [("SUB-01", "2"), ("1", "sub-002"), ("sub-SD_01", "sub-SD_02")])
def test_a_subject_is_found_in_another_spelling(visits, identifiers):
    visits.write("participants.tsv", tsv(zip(identifiers, "ab", strict=True), ("participant_id", "site")))
    assert labels(visits, "site") == list("aabb")


@pytest.mark.parametrize("identifiers", [("hc01", "pd02"), ("S01", "S03")])
def test_subjects_are_not_matched_by_number_if_that_is_in_doubt(visits, identifiers):
    visits.write("participants.tsv", tsv(zip(identifiers, "ab", strict=True), ("participant_id", "site")))
    with pytest.warns(BidsdlWarning, match="does not list sub-01, sub-02"):
        assert len(bidsdl.select(visits, where="site=n/a")) == 4


def test_a_header_in_words_is_found_and_an_ambiguous_number_is_reported(visits):
    visits.write("participants.tsv", tsv([("sub-01", "1,250"), ("sub-02", 980)], ("Participant ID", "income")))
    with pytest.warns(BidsdlWarning, match='the income "1,250" was read as 1.25'):
        assert labels(visits, "income", where="income>2") == [None, None, "980", "980"]


def test_a_similar_label_is_another_subject_if_the_table_has_both(visits):
    visits.write("participants.tsv", tsv([("sub-1", "z"), ("sub-01", "a")], ("participant_id", "site")))
    with pytest.warns(BidsdlWarning, match="does not list sub-02"):
        assert labels(visits, "site") == ["a", "a", None, None]


def test_a_missing_score_is_no_label_but_a_dose_of_none_is(visits):
    rows = [("sub-01", "?", 999, "none"), ("sub-02", 4, 5, 10)]
    visits.write("participants.tsv", tsv(rows, ("participant_id", "score", "iq", "dose")))
    visits.write("participants.json", {"iq": {"Levels": {"999": "Missing"}}})
    assert [labels(visits, name)[::2] for name in ("score", "iq", "dose")] == [[None, "4"], [None, "5"], ["none", "10"]]


def test_a_broken_sidecar_stops_the_use_of_ages_only_if_it_may_give_them_another_unit(visits):
    visits.write("participants.tsv", tsv([("sub-01", 6), ("sub-02", 30)], ("participant_id", "age")))
    visits.write("participants.json", '{"age": {"Units": "years"} "sex": {}}')
    with pytest.warns(BidsdlWarning, match="participants.json is not valid JSON"):
        assert labels(visits, "age") == ["6", "6", "30", "30"]
    visits.write("participants.json", '{"age": {"Units": "months"} "sex": {}}')
    with pytest.warns(BidsdlWarning), pytest.raises(BidsdlError, match=r"participants\.json is not valid JSON"):
        labels(visits, "age")
