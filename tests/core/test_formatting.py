from bidsdl.core.formatting import format_drop_counts


def test_drop_counts_have_all_their_digits_and_no_rounding_noise():
    dropped = {"epochs": 1_234_567, "seconds": 0.1 + 0.2, "events": 12.0}
    assert format_drop_counts(dropped) == ["1,234,567 epochs", "0.3 seconds", "12 events"]
