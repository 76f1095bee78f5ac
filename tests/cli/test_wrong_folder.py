"""A dataset, a store or a run that is given in the place of another is recognized, and the error says what to do."""

from tests.support.commands import assert_refused, bidsdl_command


def test_a_dataset_in_the_place_of_a_store_gets_the_command_that_converts_it(resting, out):
    assert_refused(bidsdl_command("train", resting, "-o", out), "not a bidsdl store", f"bidsdl convert {resting}")


def test_a_store_and_a_run_in_the_wrong_order_are_told_apart(alpha, alpha_run, out):
    assert_refused(bidsdl_command("evaluate", alpha, alpha_run.url), "not a bidsdl run", "It is a store.")
    assert_refused(bidsdl_command("info", alpha_run.url), "not a bidsdl store", "It is a run.")
    assert_refused(bidsdl_command("info", out), "not a bidsdl store", "Check the path.")
