"""The manual names every command, flag, public name and model."""

import re
from pathlib import Path

import pytest

import bidsdl
from bidsdl.models import catalogue
from bidsdl.stream.iterable import OPTIONS
from bidsdl.stream.loader import Loader
from tests.support.commands import python
from tests.support.surface import MODULES, commands, members

ROOT = Path(__file__).parents[2]


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")


def section(name, heading):
    return re.split(r"\n#+ ", page(name).split(f"# {heading}\n")[1])[0]


def words(text):
    """Return the words that are set as code."""
    return {word for code in re.findall(r"`([^`\n]+)`", text) for word in re.findall(r"[\w-]+", code)}


@pytest.mark.parametrize("command", commands())
def test_every_flag_is_documented(command):
    overview, shared = section("reference", "Commands"), section("reference", "Shared flags")
    (text,) = re.findall(rf"^\| `{command}[ `].*", overview, re.MULTILINE)
    for heading in re.findall(r"\(#([\w-]+)\)", text):
        text += section("reference", heading)
    if "selecting" in text:
        text += section("selecting", "Flags")
    flags = [own.secondary_opts or own.opts for own in commands()[command] if own.param_type_name == "option"]
    assert {flag for spellings in flags for flag in spellings} <= words(text + shared)


def test_the_reference_has_no_flag_that_the_program_lacks():
    flags = {flag for own in commands().values() for each in own for flag in (*each.opts, *each.secondary_opts)}
    assert {word for word in words(page("reference")) if word.startswith("--")} - flags == {"--version", "--help"}


def test_every_public_name_is_documented():
    text = section("reference", "Python")
    assert {name for module in MODULES for name in module.__all__} <= words(text)
    for kind in (bidsdl.Store, bidsdl.EpochStream, bidsdl.EpochDataset, bidsdl.Run, Loader):
        title = "What `loader` returns" if kind is Loader else f"`{kind.__name__}`"
        (row,) = re.findall(rf"^\| {title} \|(.*)", text, re.MULTILINE)
        assert sorted(re.findall(r" `(\w+)", row)) == members(kind)
    assert set(OPTIONS) <= words(section("streaming", "Options"))


def test_every_model_is_documented_with_its_size():
    rows = dict(re.findall(r"^\| `([\w-]+)` \|.*\| ([\d,]+) at ", page("models"), re.MULTILINE))
    assert rows == {model["name"]: f"{model['parameters']:,}" for model in catalogue() if model.get("parameters")}


def test_the_manual_builds_with_no_broken_link(out):
    result = python("-m", "mkdocs", "build", "--strict", "--site-dir", out, cwd=ROOT)
    assert result.returncode == 0, result.stderr
    api = (out / "api" / "index.html").read_text(encoding="utf-8")
    names = [f"{module.__name__}.{name}" for module in MODULES for name in module.__all__]
    assert [name for name in [*names, "bidsdl.EpochDataModule"] if f'id="{name}"' not in api] == []
    assert "<code>A || B</code>" in (out / "selecting" / "index.html").read_text(encoding="utf-8")


def test_the_readmes_links_lead_somewhere():
    links = re.findall(r"\]\(([^)#]+)", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert links
    assert [link for link in links if not (ROOT / link).is_file()] == []
