from bidsdl.core.formatting import format_drop_counts


def test_what_was_dropped_is_counted_in_full():
    dropped = {"epochs": 1_234_567, "seconds": 0.1 + 0.2, "events": 12.0}
    assert format_drop_counts(dropped) == ["1,234,567 epochs", "0.3 seconds", "12 events"]
