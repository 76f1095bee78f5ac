"""Messages spell an option as their reader would write it."""

import ast
import re
import shlex
from pathlib import Path

import pytest

import bidsdl
from bidsdl.core.hints import command, command_line, option, options


@pytest.mark.parametrize(
    ("arguments", "python", "flags"),
    [
        (("split_by",), "split_by", "--split-by"),
        (("overwrite", True), "overwrite=True", "--overwrite"),
        (("auto_annotate", False), "auto_annotate=False", "--no-auto-annotate"),
        (("where", "age>10"), 'where="age>10"', "--where 'age>10'"),
        (("skip", ["asr", "filter"]), 'skip=["asr", "filter"]', "--skip asr --skip filter"),
        (("baseline", (-0.2, 0.0)), "baseline=(-0.2, 0)", "--baseline -0.2 0"),
        (("storage_options", {"anon": True}), 'storage_options={"anon": True}', "--storage-option anon=true"),
    ],
)
def test_an_option_is_spelled_for_its_caller(arguments, python, flags):
    assert option(*arguments) == python
    with command_line():
        assert option(*arguments) == flags


def test_a_users_text_stays_text_in_a_suggested_command():
    text = 'it\'s "$(data)" \\ µ'
    call = ast.parse(command("convert", Path(text), hed=text), mode="eval").body
    assert [ast.literal_eval(node) for node in (call.args[0], call.keywords[0].value)] == [text, text]
    with command_line():
        assert shlex.split(command("convert", Path(text), hed=text)) == ["bidsdl", "convert", text, "--hed", text]
        assert options(tmin=0, tmax=1.5) == "--tmin 0 --tmax 1.5"


def test_no_message_outside_the_command_line_spells_out_a_flag():
    package, found = Path(bidsdl.__file__).parent, []
    # `inspect` returns a shell command, to Python callers too.
    exempt = (package / "cli", package / "core/hints.py", package / "planning/command_hint.py")
    for path in (path for path in package.rglob("*.py") if not any(map(path.is_relative_to, exempt))):
        texts = (node.value for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.Constant))
        found += [(path.name, text) for text in texts if re.search(r"(^|[\s`(])(--[a-z]|-o\b)", str(text))]
    assert found == []
