"""Follows a page of the manual as a reader would."""

import contextlib
import re
import shlex
from pathlib import Path

from bidsdl.cli import bids_app, main
from bidsdl.conversion import api
from bidsdl.conversion.executors.base import InProcess
from tests.support.commands import bidsdl_command

ROOT = Path(__file__).parents[2]
PROGRAMS = {"bidsdl": main, "bidsdl-app": bids_app.main}
_BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def blocks(path, languages=("sh", "python")):
    found = _BLOCK.findall(path.read_text(encoding="utf-8"))
    return [(language, text) for language, _, text in found if language in languages]


def follow(path, folder):
    """Run the `sh` and `python` blocks in a folder, and save each block with a title as that file.

    Return what the commands printed.
    """
    names, printed = {"__name__": "__main__"}, ""
    with contextlib.chdir(folder):
        for language, title, text in _BLOCK.findall(path.read_text(encoding="utf-8")):
            if title:
                Path(title).write_text(text, encoding="utf-8")
            elif language == "python":
                exec(compile(text, str(path), "exec"), names)
            elif language == "sh":
                for line in text.splitlines():
                    program, *arguments = shlex.split(line, comments=True)
                    result = bidsdl_command(*arguments, program=PROGRAMS[program])
                    assert result.returncode == 0, f"{line}\n{result.stderr}"
                    printed += result.stdout
    return printed


def convert_in_process(monkeypatch):
    """Workers take longer to start than small recordings take to convert. `--jobs` still starts them."""
    usual = api._executor
    monkeypatch.setattr(
        api,
        "_executor",
        lambda scheduler, jobs, count: usual(scheduler, jobs, count) if jobs else contextlib.nullcontext(InProcess()),
    )
