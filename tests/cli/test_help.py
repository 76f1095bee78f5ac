"""`--help` shows the commands in the order of the work, and a flag means the same in every command."""

import inspect
import re
from collections import defaultdict

import pytest

import bidsdl
from tests.support.commands import bidsdl_command
from tests.support.surface import commands


def test_help_lists_each_command_once_with_a_whole_sentence():
    rows = re.findall(r"^  ([a-z-]*[a-z])  +([A-Z].*)$", bidsdl_command("--help").stdout, re.MULTILINE)
    names = [name for name, _ in rows if not name.startswith("-")]
    assert sorted(names) == sorted(commands())
    work = ["datasets", "inspect", "select", "convert", "train", "evaluate", "predict", "export"]
    assert [name for name in names if name in work] == work
    assert [text for _, text in rows if not re.search(r"\w\.$", text)] == []


def test_a_flag_has_the_same_form_in_every_command():
    forms = defaultdict(set)
    for parameters in commands().values():
        for each in (own for own in parameters if own.param_type_name == "option"):
            forms[each.opts[-1]].add((each.name, each.metavar, each.multiple))
    # What is written differs, a catalogue has no labels, and pre-training cannot scale by channel.
    assert {flag for flag, found in forms.items() if len(found) > 1} == {"--output", "--hed", "--normalize"}


@pytest.mark.parametrize("command", sorted(commands().keys() - {"demo", "models"}))
def test_a_flag_has_the_default_of_its_keyword_argument(command):
    keywords = inspect.signature(getattr(bidsdl, command.replace("-", "_"))).parameters
    same_as_none = {"split": "all"}
    for each in commands()[command]:
        if each.name in keywords and not each.required and keywords[each.name].default is not inspect.Parameter.empty:
            default = keywords[each.name].default
            assert str(each.default) == str(same_as_none.get(each.name) if default is None else default), each.name


def test_a_list_may_be_given_with_commas_or_by_repeating_its_flag(resting, out):
    flags = ["--participant-columns", "sex", "--participant-columns", "age, age", "--label", "value", "--jobs", 0]
    assert bidsdl_command("convert", resting, "-o", out, *flags).returncode == 0
    assert {"sex", "age"} <= set(bidsdl.info(out)["columns"])
