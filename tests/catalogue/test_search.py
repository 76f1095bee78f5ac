"""Searching the catalogue, and what the bundled one promises."""

import json
import shlex

import pytest
import typer.main

import bidsdl
from bidsdl.catalogue import table
from bidsdl.cli.app import app
from tests.support.commands import assert_refused, bidsdl_command

BLANK = dict.fromkeys(("license", "doi", "hours", "cap", "channels", "rate")) | {"recordings": 9, "checked_subjects": 1}


def entry(number, title, subjects, tasks, tags=(), inferred=(), **facts):
    lists = {"tasks": tasks, "targets": [], "tags": list(tags), "inferred_tags": list(inferred)}
    command = f"bidsdl convert openneuro:ds00000{number}"
    return {"id": f"ds00000{number}", "title": title, "subjects": subjects, "command": command} | BLANK | lists | facts


@pytest.fixture
def small(tmp_path, monkeypatch):
    entries = [
        entry(1, "Rest in Parkinson's", 50, ["rest"], inferred=["Eyes-closed", "Rest"], license="CC0", rate=500.0),
        entry(2, "Tones\x1b[2J", 51, ["oddball", "rest"], tags=["Beep", "Eyes-open"], license="CC-BY", hours=2.5),
        entry(3, "Sleep", 9, ["night"], inferred=["Sleep-stage-N2"], rate=256.0),
        {"id": "ds000004", "left_out": "It was recorded in rats."},
    ]
    table.write_entries(tmp_path / "table.jsonl", reversed(entries))
    monkeypatch.setattr(table, "BUNDLED", tmp_path / "table.jsonl")


@pytest.mark.usefixtures("small")
@pytest.mark.parametrize(
    ("arguments", "numbers"),
    [
        ({}, "123"),
        ({"words": "REST"}, "12"),
        ({"words": "rest parkins"}, "1"),
        ({"words": ["rest", "oddball"]}, "2"),
        ({"words": "openneuro:ds000003"}, "3"),
        ({"words": ["ds000003", "openneuro:DS000001"]}, "13"),
        ({"words": "ds000003 ds000001 rest"}, "1"),
        ({"words": "convert"}, ""),
        ({"where": "subjects>50"}, "2"),
        ({"where": ["subjects>9", "subjects<=50"]}, "1"),
        ({"where": {"licence": ["CC0", "CC-BY"]}}, "12"),
        ({"where": "rate=500"}, "1"),
        ({"where": "hours=n/a"}, "13"),
        ({"where": "hours>2"}, "2"),
        ({"where": "task=rest"}, "12"),
        ({"where": "tasks!=rest"}, "3"),
        ({"where": ["tasks=rest", "tasks!=oddball"]}, "1"),
        ({"hed": "eyes-closed"}, "1"),
        ({"hed": "Sound"}, "2"),
        ({"hed": '"Sound"'}, ""),
        ({"hed": "Agent-postural-state"}, "12"),
        ({"hed": "Eyes-*"}, "12"),
        ({"hed": "Sleep-and-drowsiness"}, "3"),
        ({"hed": "Beep && Eyes-closed"}, ""),
        ({"hed": "Beep || Eyes-closed"}, "12"),
        ({"hed": ["Eyes-*", "~Sound"]}, "1"),
        ({"words": "rest", "hed": "Eyes-*", "where": "subjects<51"}, "1"),
    ],
)
def test_a_search_finds_these_datasets(arguments, numbers):
    assert "".join(found["id"][-1] for found in bidsdl.datasets(**arguments)) == numbers


@pytest.mark.usefixtures("small")
@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        (["--hed", "Eyes-close"], "Did you mean Eyes-closed?"),
        (["--hed", "[Beep, Rest]"], "not their groups"),
        (["--where", "subject>5"], "Did you mean subjects?"),
        (["--where", "title>5"], "holds no numbers"),
    ],
)
def test_a_bad_search_gets_one_message(flags, phrase):
    assert_refused(bidsdl_command("datasets", *flags), phrase)


@pytest.mark.usefixtures("small")
def test_the_command_line_prints_each_command_or_json():
    text = bidsdl_command("datasets", "rest", "--where", "subjects>50").stdout
    assert text.splitlines()[-1].endswith("  bidsdl convert openneuro:ds000002")
    assert "\x1b" not in text
    assert json.loads(bidsdl_command("datasets", "rest", "--json").stdout) == bidsdl.datasets("rest")
    assert json.loads(bidsdl_command("datasets", "nothing", "--json").stdout) == []


@pytest.mark.usefixtures("small")
def test_a_dataset_that_is_left_out_is_explained():
    result = bidsdl_command("datasets", "ds000004")
    assert "No dataset" in result.stdout
    assert "It was recorded in rats." in result.stderr


@pytest.mark.usefixtures("small")
def test_an_unknown_accession_number_is_named_and_does_not_hide_the_others():
    result = bidsdl_command("datasets", "ds000009", "ds000003", "--json")
    assert [each["id"] for each in json.loads(result.stdout)] == ["ds000003"]
    assert "does not list ds000009" in result.stderr
    assert "ds000003" not in result.stderr


def test_many_datasets_get_one_line_each():
    lines = bidsdl_command("datasets", "--where", "subjects>50").stdout.splitlines()
    assert [line.split()[0] for line in lines[1:-2]] == [each["id"] for each in bidsdl.datasets(where="subjects>50")]


def test_the_bundled_catalogue_is_large_enough_and_its_commands_parse():
    entries = bidsdl.datasets()
    assert len(entries) >= 200
    assert table.BUNDLED.stat().st_size < 400_000
    convert = typer.main.get_command(app).commands["convert"]
    for each in entries:
        assert list(each) == list(entries[0])
        program, name, *arguments = shlex.split(each["command"])
        assert (program, name) == ("bidsdl", "convert")
        assert convert.make_context(name, arguments).params["dataset"] == f"openneuro:{each['id']}"
