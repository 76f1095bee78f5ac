import pytest

from bidsdl.core.conditions import compile_test, parse_conditions
from bidsdl.core.hints import command_line
from bidsdl.errors import BidsdlError, BidsdlWarning


def passing(where, values, is_entity=False):
    test = compile_test(list(parse_conditions(where)), values, is_entity)
    return [value for value in values if test(value)]


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ("age<10", ["9"]),
        ("age<=10", ["9", "10"]),
        ("age>10", ["10,5", "100"]),
        ("age>=10", ["10", "10,5", "100"]),
        ("age=10.5", ["10,5"]),
        ("age!=10", ["9", "10,5", "100", None]),
        ("age=n/a", [None]),
        (["age=9", "age=100"], ["9", "100"]),
        (["age=9", "age=100", "age>9"], ["100"]),
    ],
)
def test_conditions_compare_numbers_by_value(where, expected):
    assert passing(where, ["9", "10", "10,5", "100", None]) == expected


def test_an_entity_matches_exactly_if_it_can_and_otherwise_as_a_number():
    assert passing("subject=sub-01", ["01", "1", "002"], is_entity=True) == ["01"]
    assert passing("subject=2", ["01", "1", "002"], is_entity=True) == ["002"]


def test_a_value_that_never_occurs_is_a_warning_if_another_alternative_matches():
    with pytest.warns(BidsdlWarning, match='task is never "rst". Did you mean rest'):
        assert passing(["task=rst", "task=oddball"], ["rest", "oddball"]) == ["oddball"]


def test_an_error_quotes_the_condition_as_the_caller_wrote_it():
    with pytest.raises(BidsdlError, match=r'^where="age>ten"'):
        parse_conditions("age>ten")
    with command_line(), pytest.raises(BidsdlError, match=r"^--where 'age>ten'"):
        parse_conditions("age>ten")
