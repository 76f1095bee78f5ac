import pytest

from bidsdl.core import cells


@pytest.mark.parametrize(
    ("text", "expected"),
    [("1,5", 1.5), ("\u22122", -2), (" 1e3 ", 1000), ("1e999", None), ("inf", None), ("1_000", None), (None, None)],
)
def test_only_plain_finite_numbers_are_parsed(text, expected):
    assert cells.number(text) == expected


def test_a_level_is_found_in_another_spelling_only_if_that_is_unambiguous():
    levels = {"1.0": "one", "Left": "left", "ab": "lower", "AB": "upper"}
    assert [cells.level(levels, cell) for cell in ("1", "LEFT", "AB", "Ab")] == ["one", "left", "upper", None]
