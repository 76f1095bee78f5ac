"""Sex, age and handedness have standard names and values, however a dataset writes them."""

import pytest

import bidsdl
from bidsdl import BidsdlWarning
from bidsdl.bids.dataset import open_dataset
from bidsdl.bids.tables.participants import read_participants
from tests.support.datasets import tsv


def read(ds, columns, rows, sidecar=None):
    """Return each subject's cells, of the columns that are stored by default."""
    for number in range(len(rows)):
        ds.add(stem=f"sub-{number}_task-rest")
    ds.write("participants.tsv", tsv([(f"sub-{i}", *row) for i, row in enumerate(rows)], ("participant_id", *columns)))
    ds.write("participants.json", sidecar or {})
    table = read_participants(open_dataset(ds))
    shown = {key: column.name for key, column in table.columns.items() if not column.is_optional}
    return [{name: row[key] for key, name in shown.items() if key in row} for _, row in sorted(table.rows.items())]


@pytest.mark.parametrize(
    ("cells", "sidecar", "expected"),
    [
        ({"Gender": "female", "Age": 9.5}, {}, {"Gender": "female", "sex": "F", "age": "9.5"}),
        ({"SEX": "m"}, {}, {"sex": "M"}),
        ({"SEX": "1"}, {}, {"sex": "1"}),
        ({"sex": "1.0"}, {"Sex": {"Levels": {"1": "Female", "2": "Male"}}}, {"sex": "F"}),
        ({"sex": "O"}, {}, {"sex": "O"}),
        ({"sex": "Non-binary (AMAB)"}, {}, {"sex": "O"}),
        ({"sex": "None"}, {}, {}),
        ({"handedness": "right_handed"}, {}, {"handedness": "R"}),
        ({"Hand": "Left"}, {}, {"Hand": "Left", "handedness": "L"}),
        ({"ehq_total": -40}, {}, {"ehq_total": "-40", "handedness": "A"}),
        ({"ehq_total": 40.1}, {}, {"ehq_total": "40.1", "handedness": "R"}),
        ({"Age": 30, "age": 31}, {}, {"Age": "30", "age": "31"}),
        ({"age": None, "Age": 31}, {}, {"Age": "31", "age": "31"}),
        ({"Gender": 26, "Age": "F"}, {}, {"Gender": "26", "sex": "F", "age": "26"}),
    ],
)
def test_columns_are_standardized_and_codes_are_not_guessed(ds, cells, sidecar, expected):
    assert read(ds, cells, [cells.values()], sidecar) == [expected]


@pytest.mark.parametrize(
    ("name", "cell", "description", "years"),
    [
        ("age", "89+", {}, 89),
        ("age", ">89", {}, 89),
        ("Age", "18", {"Units": "months"}, 1.5),
        ("age", "26", {"units": "Week"}, 26 * 7 / 365.25),
        ("age", "731", {"Units": "days"}, 731 / 365.25),
        ("age", "18", {"Description": "Age in months at the test"}, 1.5),
        ("age", "18", {"Description": "Age in years, rounded down in months"}, 18),
        ("age_months", "18", {}, 1.5),
        ("Age (days)", "365,25", {}, 1),
        ("age", "18 months", {"Units": "years"}, 1.5),
        ("age", "2 y", {"Units": "months"}, 2),
        ("age", "2y 3m", {}, 2.25),
        ("age", "018M", {}, 1.5),
        ("age", "34 years old", {}, 34),
    ],
)
def test_an_age_is_in_years_and_the_original_is_kept(ds, name, cell, description, years):
    (row,) = read(ds, [name], [[cell]], {name: description})
    assert float(row.pop("age")) == pytest.approx(years, rel=1e-5)
    assert list(row.values()) == ([] if cell == str(years) else [cell])


def test_a_cell_that_is_no_age_is_missing_with_a_warning(ds):
    with pytest.warns(BidsdlWarning, match="18-38, 999 in age cannot be read as age"):
        rows = read(ds, ["age"], [["18-38"], [999], ["unknown"], [20], [30]])
    assert [row.get("age") for row in rows] == [None, None, None, "20", "30"]


@pytest.mark.parametrize(("column", "message"), [("age", "too high for years"), ("sex", "no column has shifted")])
def test_numbers_that_do_not_fit_their_column_are_kept_with_a_warning(ds, column, message):
    with pytest.warns(BidsdlWarning, match=message):
        assert read(ds, [column], [[200 + i] for i in range(5)])[0] == {column: "200"}


def test_the_cells_can_still_be_selected_as_they_are_written(ds):
    read(ds, ["Sex", "age"], [("female", "89+"), ("other", 50)])
    for where in ("Sex=female", "sex=F", "participant_sex=female", "age>60", "participant_age=89+"):
        assert bidsdl.select(ds, where=where)["subject"].tolist() == ["0"]
    assert bidsdl.select(ds, label="sex")["label"].tolist() == ["F", "O"]
