import pytest

from bidsdl.core.score_text import with_interval


@pytest.mark.parametrize(
    ("metric", "value", "interval", "expected"),
    [
        ("balanced_accuracy", 0.815, [0.75, 0.88], "81.5 % [75.0, 88.0]"),
        ("mean_error_mm", 4.5, [4, 5], "4.50 mm [4.00, 5.00]"),
        ("auc", 0.91234, None, "0.912"),
        ("auc", None, None, "n/a"),
    ],
)
def test_a_score_shows_its_unit_once_and_its_interval_if_it_has_one(metric, value, interval, expected):
    assert with_interval(metric, {metric: value, "intervals": {metric: interval}}) == expected
