import pytest

from bidsdl.bids.tables import read_table
from bidsdl.core import limits
from bidsdl.core.text import read_json
from bidsdl.errors import BidsdlError


def read(tmp_path, content):
    path = tmp_path / "events.tsv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, ["onset"])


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


def test_stray_quotes_do_not_merge_rows(tmp_path):
    table = read(tmp_path, 'onset\tvalue\n1\t"a\n2\tb\n3\tc"\n')
    assert table.numbers("onset") == [1, 2, 3]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("onset value\n1 a\n", "tabs between"),
        ("onset,duration,value\n1,5,2,a\n", "line 2.*4 cells where the header has 3"),
        ("onset\tvalue\n1\ta\n2 b\n", "line 3"),
        ("onset\tvalue\n1\ta\ntotal\t1\n", 'line 3: the onset "total" is not a number'),
        ("onset\tvalue\n1,234\ta\n", "decimal comma or a thousands separator"),
        ("onset\tvalue\n2,5\ta\n1.234\ta\n", "line 3.*decimal comma or a thousands separator"),
        ("onset" + "\tx" * 20_000, "more columns than the limit"),
        ("onset\tvalue\n1,234.5\ta\n", "is not a number"),
        ("onset\tOnset\n1\t2\n", "two columns"),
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
        ('{"a": 1,}', "not valid JSON.*line 1"),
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
