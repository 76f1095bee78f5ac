import pytest

from bidsdl.bids.tables.table import read_table
from bidsdl.core import limits
from bidsdl.core.text import read_json
from bidsdl.errors import BidsdlError


def read(tmp_path, content, notes=None, sidecar=None):
    path = tmp_path / "events.tsv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, ["onset"], notes, sidecar)


@pytest.mark.parametrize(
    "content",
    [
        "onset\tvalue\n1.5\tfermé\n20\tb\n",
        "onset;value\n1,5;fermé\n20;b\n",
        "sep=;\nonset;value\n1,5;fermé\n20;b\n",
        'onset,value\n"1,5",fermé\n20,b',
        "Onset\n\nEvents of the study\t\nonset\tvalue\n1.5\tfermé\n\t\n20\tb\n",
        '"onset"\t"value"\r"1.5"\t"ferme\u0301"\r"20.0"\t"b"\r',
        "onset\tvalue\n1.5\tfermé\nonset\tvalue\n2e1\tb\n",
        "\tonset\tvalue\n0\t1.5\tfermé\n1\t20\tb\n",
        "onset\tvalue\r\n1.5\tfermé\r\n" + "\0" * 20 + "\t\0\0\r\n20\tb\0\0\r\n",
        "onset value\n1.5 fermé\n20 b\n",
        "Events by onset\nonset   value\n1.5   'fermé'\n 20   'b'\n",
        "onset\tvalue\n1.5\tfermé\n20 b\n",
        "onset\tvalue\n# Block 1\n1.5\tfermé\n20;b\n",
        "onset\tvalue\n1.5\tfermé\tcoughed\n20\tb\n",
        "onset\tvalue\n1.5\t\tfermé\n20\tb\n",
        "onset\t\tvalue\t\n1.5\tx\tfermé\ty\n20\tx\tb\ty\n",
        '"onset"\t"value"\n"1"\t1.5\t"fermé"\n"2"\t20\t"b"\n',
        "onset\tvalue\tonset\tValue\n1.5\tfermé\t1.5\tfermé\n20\tb\t20.0\tb\n",
        "Onset\tValue\tonset\tvalue\n1500\t1\t1.5\tfermé\n20000\t2\t20\tb\n",
        "onset\tvalue\n1.5\tfermé\n20\tb\n".encode("utf-16-be"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    table = read(tmp_path, content)
    assert table.numbers("onset") == [1.5, 20]
    assert [row["value"] for row in table.rows] == ["fermé", "b"]


@pytest.mark.parametrize(
    "content", ["onset\tHED\n1\t(Def/A, Onset, (Red)), Cue\n", "Onset, by row\nonset\tHED\n1\tx\n"]
)
def test_neither_a_row_nor_a_title_that_says_onset_is_taken_for_the_header(tmp_path, content):
    table = read(tmp_path, content)
    assert (list(table.columns), table.numbers("onset")) == (["onset", "hed"], [1])


def test_an_aligned_table_keeps_single_spaces_within_its_cells(tmp_path):
    table = read(tmp_path, "onset  trial type\n1      eyes open\n")
    assert table.rows == [{"onset": "1", "trial type": "eyes open"}]


def test_a_long_row_is_read_so_that_its_cells_fit_their_columns(tmp_path):
    notes = []
    table = read(tmp_path, "onset\tduration\tvalue\n1\t2\ta\n2\t\t3\tb\n3\t\tc\tlate\n4\n", notes)
    assert [list(row.values()) for row in table.rows] == [["1", "2", "a"], ["2", "3", "b"], ["3", "c"], ["4"]]
    assert table.numbers("duration") == [2, 3, None, None]
    assert ["doubled separators" in notes[0], "last cells were left out" in notes[1]] == [True, True]


def test_onsets_that_count_from_one_are_not_taken_for_row_numbers(tmp_path):
    table = read(tmp_path, "onset\tduration\n1\t0.5\ta\n2\t0.5\tb\n3\t0.5\tc\n")
    assert table.numbers("onset") == [1, 2, 3]


def test_twin_columns_with_different_cells_are_all_kept(tmp_path):
    notes = []
    table = read(tmp_path, "onset\tRT\tRt\tcue\tcue\n1\t2\t3\ta\tb\n", notes)
    assert table.rows == [{"onset": "1", "rt": "2", "Rt": "3", "cue": "a", "cue_2": "b"}]
    assert (list(table.columns.values()), table.twins) == (["onset", "RT", "Rt", "cue", "cue_2"], ["Rt"])
    assert ["another is called cue_2" in note for note in notes] == [True]


def test_columns_that_spaces_joined_are_split_only_if_the_sidecar_names_each(tmp_path):
    content = "onset\tside level\n1\tleft   2\n"
    assert read(tmp_path, content, sidecar={"side": {}, "level": {}}).rows == [
        {"onset": "1", "side": "left", "level": "2"}
    ]
    assert read(tmp_path, content).rows == [{"onset": "1", "side level": "left   2"}]


@pytest.mark.parametrize(
    "missing", ["N/A", "NaN", "NA", "<NA>", "#NULL!", "n.a.", "None", "null", ".", "--", "?", "[]"]
)
def test_any_spelling_of_a_missing_number_is_missing(tmp_path, missing):
    table = read(tmp_path, f"onset\tduration\n1\t{missing}\n{missing}\t2\n")
    assert (table.numbers("onset"), table.numbers("duration")) == ([1, None], [None, 2])


@pytest.mark.parametrize(
    ("duration", "cell", "levels", "is_real"),
    [
        ("1", "NA", None, True),
        ("NA", "NA", None, False),
        ("NA", "NA", {"NA": "Negative affect", "PA": "Positive affect"}, True),
        ("1", "NA", {"PA": "Positive affect"}, False),
        ("1", "NA", {"NA": "Not available", "PA": "Positive affect"}, False),
        ("None", "None", {"PA": "Positive affect"}, True),
        ("-", "-", None, True),
        ("1", "nan", None, False),
        ("1", "nan", {"nan": "A syllable"}, True),
        ("1", "n/a", {"n/a": "No response"}, False),
    ],
)
def test_a_word_is_a_missing_value_only_on_evidence(tmp_path, duration, cell, levels, is_real):
    content = f"onset\tduration\tmood\n1\t{duration}\t{cell}\n2\t1\tPA\n"
    table = read(tmp_path, content, sidecar={"mood": {"levels": levels}})
    assert table.rows[0].get("mood") == (cell if is_real else None)


@pytest.mark.parametrize("content", ["", " \n", "[]", "null", "{}", "[{}]"])
def test_a_sidecar_with_nothing_in_it_is_empty(tmp_path, content):
    (tmp_path / "x.json").write_text(content)
    assert read_json(tmp_path / "x.json") == {}


def test_comments_and_a_last_comma_in_a_sidecar_are_skipped_but_not_within_its_text(tmp_path):
    (tmp_path / "x.json").write_text('// Edited\n{"a": "http://x, ]", "b": ["Label/#", "\\"",], # Note\n}')
    assert read_json(tmp_path / "x.json") == {"a": "http://x, ]", "b": ["Label/#", '"']}


@pytest.mark.parametrize(
    "cells",
    [
        ("1,234.5", "2,000", "7.5"),
        ("1.234,5", "2.000", "7,5"),
        ("1\u00a0234,5", "2\u00a0000", "7,5"),
        ("1234.5", "2000", "\uff17\uff0e\uff15"),
    ],
)
def test_thousands_separators_are_removed_if_one_number_shows_what_they_are(tmp_path, cells):
    assert read(tmp_path, "onset\tvalue\n" + "".join(f"{cell}\ta\n" for cell in cells)).numbers("onset") == [
        1234.5,
        2000,
        7.5,
    ]


def test_a_list_of_codes_is_not_taken_for_a_grouped_number(tmp_path):
    assert read(tmp_path, "onset\tvalue\n1\t101,102,103\n2\t101\n").rows[0]["value"] == "101,102,103"


def test_stray_quotes_do_not_merge_rows(tmp_path):
    table = read(tmp_path, 'onset\tvalue\n1\t"a\n2\tb\n3\tc"\n')
    assert table.numbers("onset") == [1, 2, 3]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("onset\tvalue\n1\ta\n2\tb\n3\tc\n\0\0\0", "not text, or is corrupted"),
        ("time\tvalue\n1\ta\n", 'no column named "onset"'),
        ("onset duration value\n1 2 a\n2 b\n", "line 3: split at spaces, it has 2 cells where the header has 3"),
        ("onset,duration,value\n1,5,2,a\n", "line 2.*4 cells where the header has 3"),
        ("onset\tvalue\n1\ta\n2 b c\n", "line 3"),
        ("onset\trt\tkind\tvalue\n1\t0.3\tgo\t1\n2\tgo\t1\n", 'line 3.*3 cells.*"go" is not in its usual column'),
        ("onset\tnote\tkind\n1\tok\tgo\n2\tvery\tlate\tgo\n", 'line 3.*4 cells.*"go" is not in its usual column'),
        ("onset\tvalue\n1\ta\ntotal\t1\n", 'line 3: the onset "total" is not a number'),
        ("onset\tvalue\n1,234\ta\n", "decimal comma or a thousands separator"),
        ("onset\tvalue\n2,5\ta\n1.234\ta\n", "line 3.*decimal comma or a thousands separator"),
        ("onset" + "\tx" * 20_000, "more columns than the limit"),
        ("onset\tvalue\n1,234.5\ta\n2,5\tb\n", "is not a number"),
        (b"PK\x03\x04\x00\x00\x08\x01\x02\x03\x04\x05\x06\x07", "not text"),
    ],
    ids=lambda value: value[:30],
)
def test_an_ambiguous_or_malformed_table_names_the_file_and_the_cause(tmp_path, content, cause):
    with pytest.raises(BidsdlError, match=f"events.tsv.*{cause}"):
        read(tmp_path, content).numbers("onset")


def test_a_table_past_the_limits_is_an_error(tmp_path):
    with pytest.raises(BidsdlError, match="more rows than the limit"):
        read(tmp_path, "onset\n" + "1\n" * (limits.TABLE_ROWS + 5))
    with (tmp_path / "events.tsv").open("wb") as file:
        file.truncate(limits.TABLE_BYTES + 1)
    with pytest.raises(BidsdlError, match="larger than the limit"):
        read_table(tmp_path / "events.tsv", ["onset"])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"a": 1,\n"b": 2 "c": 3,}', "not valid JSON.*line 2 column 8"),
        ("[1]", "one JSON object"),
        ('{"a":' * 100 + "1" + "}" * 100, "nested deeper"),
        ("[" * 100_000, "nested deeper"),
        (" " * (limits.SIDECAR_BYTES + 1), "larger than the limit"),
    ],
    ids=["comma", "list", "deep", "very deep", "large"],
)
def test_a_bad_sidecar_names_the_file_and_the_cause(tmp_path, content, cause):
    (tmp_path / "x.json").write_text(content)
    with pytest.raises(BidsdlError, match=f"x.json.*{cause}"):
        read_json(tmp_path / "x.json")


def test_a_table_that_only_says_na_is_empty(tmp_path):
    assert read(tmp_path, "n/a\n").rows == []
