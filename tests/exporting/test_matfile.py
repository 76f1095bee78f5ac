"""The MAT-files that bidsdl writes are those of SciPy, apart from text outside ASCII."""

import io

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from bidsdl.exporting.matfile import StructArray, encode_file, field_names

CUBE = np.arange(30, dtype=np.float32).reshape(2, 3, 5)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (3, 3.0),
        ("", ""),
        ("Cz", "Cz"),
        ("Eyes-closed", "Eyes-closed"),
        (None, np.empty((0, 0))),
        (np.arange(3), np.arange(3.0)),
        (CUBE, CUBE),
        (CUBE[:1, :1, :1], CUBE[:1, :1, :1]),
        (["open", 2.5, ""], np.array([["open"], [2.5], [""]], object)),
        ({"a": {"longer_name": "x"}, "b": 1}, {"a": {"longer_name": "x"}, "b": 1.0}),
        (
            StructArray({"type": ["a", "bb"], "n": [1.0, 2.0]}),
            np.array([("a", 1.0), ("bb", 2.0)], [("type", "O"), ("n", "O")]),
        ),
    ],
)
def test_the_bytes_are_scipys(ours, theirs):
    file = io.BytesIO()
    scipy.io.savemat(file, {"x": theirs, "second": theirs})
    assert encode_file({"x": ours, "second": ours})[116:] == file.getvalue()[116:]


def test_text_outside_ascii_is_read_back():
    assert scipy.io.loadmat(io.BytesIO(encode_file({"x": "geöffnet 開眼"})))["x"].item() == "geöffnet 開眼"


def test_a_column_with_a_valid_name_keeps_it():
    assert field_names(["stim-type", "stim_type", "2back", "type", "index_type", "âge"], ["type"]) == {
        "stim-type": "stim_type_2",
        "stim_type": "stim_type",
        "2back": "index_2back",
        "type": "index_type_2",
        "index_type": "index_type",
        "âge": "index__ge",
    }


@given(st.lists(st.builds("{}{}".format, st.sampled_from(["", "a" * 57]), st.text("a_2-é", max_size=3)), unique=True))
def test_field_names_are_distinct_and_valid(columns):
    names = list(field_names(columns, ["a"]).values())
    assert len({*names, "a"}) == len(columns) + 1
    assert all(name.isascii() and name.isidentifier() and name[0] != "_" and len(f"event{name}") < 64 for name in names)
