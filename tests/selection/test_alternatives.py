"""The error for a query that matches nothing: what it quotes, and that each command it suggests gives epochs."""

import shlex

import pytest

import bidsdl
from bidsdl import BidsdlError
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.datasets import Bids


@pytest.fixture
def plain(tmp_path):
    return Bids(tmp_path / "ds", None)


def miss(dataset, query="Eyes-closed", *flags):
    result = bidsdl_command("convert", dataset, "--hed", query, *flags)
    assert_refused(result, "--starter")
    return result.stderr


def run_suggestion(message, out):
    """Run the one conversion that a message suggests, and return the index of its store."""
    (line,) = [line for line in message.splitlines() if "bidsdl convert" in line]
    command = shlex.split(line.split(": bidsdl ")[1])
    result = bidsdl_command(*command, "-o", out, "--jobs", 0, "--skip", "asr", "--skip", "bad_channels")
    assert result.returncode == 0, result.stderr
    return bidsdl.open_store(out).index


def test_the_error_lists_what_the_dataset_has_and_suggests_a_command_that_works(tmp_path, out):
    ds = Bids(tmp_path / "ds", {"value": {"HED": {"go": "Cue"}}})
    for task in ("counting", "eyesopen"):
        ds.add([(1, None, "go")], stem=f"sub-01_task-{task}", data=True, seconds=10)
    message = miss(ds, "Eyes-closed", "-o", out)
    for phrase in (
        "  tags: Cue\n",
        "inferred tags: Eyes-open",
        "task: counting, eyesopen",
        "value: go",
        "None of these",
    ):
        assert phrase in message
    assert not out.exists()
    assert set(run_suggestion(message, out)["label"]) == {"Cue"}


def test_events_that_are_too_short_to_tile_get_locked_epochs(plain, out):
    plain.add([(t, 0.1, ("low beep", "boop")[t % 2]) for t in range(2, 8)], stem="sub-01_task-a", data=True, seconds=10)
    assert run_suggestion(miss(plain, "Beep"), out)["onset"].tolist() == [2, 4, 6]


def test_the_command_keeps_the_conditions_of_the_user(plain, out):
    for subject in ("01", "02"):
        plain.add(stem=f"sub-{subject}_task-a", data=True, seconds=10)
    assert set(run_suggestion(miss(plain, "Eyes-closed", "--where", "subject=02"), out)["subject"]) == {"02"}


def test_no_command_is_suggested_if_none_gives_epochs(plain):
    assert "bidsdl convert" not in miss(plain.add(stem="sub-01_task-a", seconds=0.5))


@pytest.mark.parametrize("source", ["README", "README.md", "TaskDescription"])
def test_prose_is_quoted_with_a_command_and_never_applied(plain, out, source):
    sentence = "During the baseline, people kept their eyes closed."
    described = {source: sentence} if source == "TaskDescription" else {}
    plain.add(stem="sub-01_task-baseline1", data=True, seconds=10, **described)
    plain.add(stem="sub-01_task-game", data=True, seconds=10)
    if not described:
        plain.write(source, f"We recorded EEG. {sentence.replace('their ', 'their' + chr(10))} Then they played.")
    message = miss(plain)
    assert f'says: "{sentence}"' in message
    assert "this is a guess" in message
    assert set(run_suggestion(message, out)["task"]) == {"baseline1"}


@pytest.mark.parametrize(
    "sentence", ["People rested with eyes open, and then with eyes closed.", "People did not close their eyes."]
)
def test_prose_that_cannot_hold_throughout_is_quoted_without_a_guess(plain, sentence):
    plain.add(stem="sub-01_task-a").write("README", sentence)
    message = miss(plain)
    assert sentence in message
    assert "guess" not in message


def test_an_abbreviation_without_support_is_offered_as_a_guess(plain, out):
    plain.add(stem="sub-01_task-EC", data=True, seconds=10).add(stem="sub-01_task-game", data=True, seconds=10)
    message = miss(plain)
    assert 'guess from its name alone. If the task "EC" means Eyes-closed' in message
    assert set(run_suggestion(message, out)["task"]) == {"EC"}


@pytest.mark.parametrize(("query", "value"), [("Eyes-closed", "eyes open"), ("Target", "non-target")])
def test_the_opposite_of_the_query_is_never_a_guess(plain, query, value):
    message = miss(plain.add([(1, 50, value)], stem="sub-01_task-a"), query)
    assert "guess" not in message
    assert "--where" not in message


def test_the_opposite_tag_is_not_suggested(ds):
    assert "--hed" not in miss(ds.add([(1, 50, "open")], stem="sub-01_task-a"))


def test_with_inference_turned_off_the_error_says_what_it_would_give(plain, out):
    plain.add(stem="sub-01_task-eyesclosed", data=True, seconds=10)
    message = miss(plain, "Eyes-closed", "--no-auto-annotate")
    assert set(run_suggestion(message, out)["label"]) == {"Eyes-closed"}


def test_a_misspelled_query_is_pointed_to_an_inferred_tag(plain):
    with pytest.raises(BidsdlError, match=r"Did you mean Eyes-closed \(inferred from"):
        bidsdl.select(plain.add(stem="sub-01_task-eyesclosed"), hed="Eyes-close")


def test_python_callers_are_given_a_python_call_instead_of_flags(plain):
    plain.add(stem="sub-01_task-counting").add(stem="sub-01_task-EC")
    with pytest.raises(BidsdlError) as error:
        bidsdl.select(plain, hed="Eyes-closed")
    assert f'bidsdl.convert("{plain}", where="task=EC")' in str(error.value)
    assert " --" not in str(error.value)
    assert type(error.value) is BidsdlError
