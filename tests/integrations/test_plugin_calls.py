"""How the EEGLAB plug-in finds and calls bidsdl. A stand-in for the program records what it is given."""

import json
import re
import subprocess
import sys
import zipfile

import pytest
import typer

import bidsdl
from bidsdl.cli import app
from bidsdl.preprocess.pipeline_file import presets
from tests.support.octave import PLUGIN, ROOT, Octave, literal, needs_octave

pytestmark = needs_octave

ECHO = """cat "${1#@}" >> "$HOME/calls"; echo >> "$HOME/calls"; echo "$0" > "$HOME/program"
printf %s "$LD_LIBRARY_PATH" > "$HOME/libraries"; ls -ld "$BIDSDL_FOLDER" > "$HOME/mode"
echo '{"url": "made", "epochs": 4, "channels": ["Cz"]}'"""
TEXTS = [
    "two  words ",
    "it's $(touch ran) `touch ran` $HOME",
    'say "a" && touch ran || b | c; d > ran',
    "100% %PATH% %s !x! ^ ~ *",
    "--overwrite",
    "-",
    "geöffnet 開眼 😀",
    "C:\\new\\table\\",
    "two\nlines\t'",
    "@file",
]
CATCH = "try, {}; result = 'no error'; catch problem, result = {{problem.identifier, problem.message}}; end"


@pytest.fixture
def octave(tmp_path):
    octave = Octave(tmp_path)
    octave.write_program(octave.bin / "bidsdl", ECHO)
    return octave


def calls(octave):
    """Return the arguments of each call as the real command line parses them."""
    convert = typer.main.get_command(app).commands["convert"]
    listed = [json.loads(line) for line in (octave.folder / "calls").read_text(encoding="utf-8").splitlines()]
    assert {words[0] for words in listed} == {"convert"}
    return [convert.make_context("convert", words[1:]).params for words in listed]


def test_text_stays_text_and_the_history_repeats_the_call(octave):
    call = "result{{end + 1}} = pop_bidsdl({0}, 'hed', {{{0}; 'x'}}, 'output', {0}); eval(result{{end}});"
    history = octave.run("result = {};" + "\n".join(call.format(literal(text)) for text in TEXTS))
    received = [(call["dataset"], list(call["hed"]), call["output"], call["overwrite"]) for call in calls(octave)]
    assert received == [(text, [text, "x"], text, False) for text in TEXTS for _ in range(2)]
    assert history[0] == "pop_bidsdl('two  words ', 'hed', {'two  words ', 'x'}, 'output', 'two  words ');"
    assert not any("\n" in line for line in history)
    assert not (octave.folder / "ran").exists()


def test_numbers_lists_and_switches_become_flags(octave):
    octave.run(
        "eval(pop_bidsdl('ds', 'tmin', -0.2, 'tmax', 1/3, 'baseline', [-0.2; -0.1], 'jobs', int8(2), 'label', [],"
        "'Split_By', 'run', 'participant_columns', {'age', 'sex'}, 'storage_options', 'anon=true', 'where', {},"
        "'overwrite', 'on', 'strict', true, 'dry_run', 0, 'auto_annotate', 'off'));"
    )
    first, repeated = calls(octave)
    expected = {"tmin": -0.2, "tmax": 1 / 3, "baseline": (-0.2, -0.1), "jobs": 2, "label": None, "split_by": "run"}
    expected |= {"overwrite": True, "strict": True, "dry_run": False}
    assert first == repeated == first | expected | {"auto_annotate": False, "as_json": True}
    assert list(first["storage_options"]) == ["anon=true"]
    assert list(first["participant_columns"]) == ["age,sex"]


def test_every_switch_of_convert_can_be_set(octave):
    flags = typer.main.get_command(app).commands["convert"].params
    values = {flag.name: not flag.default for flag in flags if getattr(flag, "is_flag", False)}
    del values["as_json"]
    octave.run(f"pop_bidsdl('ds', {', '.join(f'{name!r}, {value:d}' for name, value in values.items())});")
    assert calls(octave)[0].items() >= values.items()


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ("'ds', 'hed'", "in pairs"),
        ("'ds', 3, 4", "Argument 2 must be the name of an option"),
        ("'ds', 'overwrite', 'yes'", "must be 'on', 'off'"),
        ("'ds', 'hed', struct()", "must be text"),
        ("{'ds'}, 'hed', 'x'", "folder or a URL"),
        ("[], 'hed', 'x'", "no saved STUDY is open"),
    ],
)
def test_wrong_arguments_are_an_error(octave, arguments, phrase):
    identifier, message = octave.run(CATCH.format(f"pop_bidsdl({arguments})"))
    assert (identifier, phrase in message) == ("bidsdl:input", True)


def test_an_error_is_shown_as_it_is_after_the_warnings(octave):
    message = 'No "é" in C:\\new: 100%s.\nError: second line.'
    (octave.folder / "said").write_text(f"Warning: 5% \\n é\nError: {message}\n", encoding="utf-8")
    octave.write_program(octave.bin / "bidsdl", 'cat "$HOME/said" >&2; exit 2')
    assert octave.run(CATCH.format("pop_loadbidsdl('made')")) == ["bidsdl:failed", message]
    assert octave.printed == "Warning: 5% \\n é\n"
    assert list(octave.temporary.iterdir()) == []


def test_a_crash_is_an_error_with_all_that_the_program_said(octave):
    octave.write_program(octave.bin / "bidsdl", "echo Traceback >&2; exit 1")
    assert octave.run(CATCH.format("pop_loadbidsdl('made')"))[1].endswith("exit status 1.\nTraceback")


def test_failed_recordings_are_a_warning_and_not_an_error(octave):
    octave.write_program(octave.bin / "bidsdl", f"{ECHO}; echo 'Warning: 1 recording failed' >&2; exit 3")
    assert octave.run("[~, info] = pop_bidsdl('ds', 'hed', 'x'); result = info.epochs;") == 4
    assert "Warning: 1 recording failed" in octave.printed


def test_temporary_files_are_private_and_removed(octave):
    octave.run("pop_bidsdl('ds', 'hed', 'x');")
    assert (octave.folder / "mode").read_text().startswith("drwx------")
    assert list(octave.temporary.iterdir()) == []


def test_a_script_is_told_how_to_install_a_missing_program(octave):
    identifier, message = octave.run("setenv('PATH', 'nowhere');" + CATCH.format("pop_bidsdl('ds', 'hed', 'x')"))
    assert identifier == "bidsdl:missing"
    assert "pip install" in message
    assert "setpref('bidsdl', 'program'" in message


def test_a_dialog_asks_once_for_a_missing_program(octave):
    program = octave.folder / "my $(env) 'a' \"b\" é" / "bidsdl"
    octave.write_program(program, ECHO)
    octave.replace("answer = questdlg(varargin)", "disp('asked'); answer = 'Locate';")
    octave.replace("[file, folder] = uigetfile(varargin)", f"file = 'bidsdl'; folder = {literal(program.parent)};")
    octave.replace("fig = figure(varargin)", "error('The dialog opens.');")
    opening = "setenv('PATH', 'nowhere');" + CATCH.format("pop_bidsdl")
    assert (octave.run(opening)[1], octave.printed) == ("The dialog opens.", "asked\n")
    assert (octave.run(opening)[1], octave.printed) == ("The dialog opens.", "")
    octave.run("pop_bidsdl('ds', 'hed', 'x');")
    assert (octave.folder / "program").read_text(encoding="utf-8") == f"{program}\n"


def test_matlabs_libraries_are_hidden_from_the_program_only(octave):
    root = octave.folder / "R2024b"
    (root / "toolbox").mkdir(parents=True)
    octave.replace("root = matlabroot()", f"root = {literal(root)};")
    path = f"{root}/sys/os/glnxa64:/opt/mine:{root}/bin/glnxa64:{root}-mine"
    assert octave.run("pop_bidsdl('ds', 'hed', 'x'); result = getenv('LD_LIBRARY_PATH');", LD_LIBRARY_PATH=path) == path
    assert (octave.folder / "libraries").read_text() == f"/opt/mine:{root}-mine"


def test_on_windows_the_line_has_no_text_of_the_user(octave):
    octave.write_program(octave.bin / "bidsdl.exe", "")
    octave.replace("answer = ispc()", "answer = true;")
    octave.replace(
        "[status, output] = system(line)",
        "global seen; folder = getenv('BIDSDL_FOLDER'); status = 2; output = 'Error: stop';"
        "seen = {line, getenv('BIDSDL_PROGRAM'), fileread([folder '/arguments.json'])};",
    )
    queries = ", ".join(map(literal, TEXTS))
    line, program, listed = octave.run(f"global seen; try, pop_bidsdl('ds', 'hed', {{{queries}}}); end; result = seen;")
    assert json.loads(listed) == ["convert", *(f"--hed={text}" for text in TEXTS), "--json", "--", "ds"]
    assert program == str(octave.bin / "bidsdl.exe")
    # cmd.exe expands a variable once, and takes & ^ ( ) as text between quotes, which no Windows path contains.
    assert re.sub(r'"@?%BIDSDL_(PROGRAM%|FOLDER%\\\w+\.\w+)"', "PATH", line) == (
        "set PYTHONIOENCODING=utf-8&& PATH PATH <NUL >PATH 2>PATH"
    )


@pytest.mark.parametrize(
    ("study", "expected"),
    [("ds", "ds"), ("ds/derivatives/eeglab", "ds"), ("ds/code/mine", "ds"), ("derivatives/b", "derivatives/b")],
)
def test_the_default_dataset_is_the_one_that_holds_the_open_study(octave, study, expected):
    for name in ("ds", "ds/derivatives/eeglab", "derivatives/b"):
        (octave.folder / name).mkdir(parents=True)
        (octave.folder / name / "dataset_description.json").write_text("{}")
    octave.run(f"global STUDY; STUDY.filepath = {literal(octave.folder / study)}; pop_bidsdl([], 'hed', 'x');")
    assert calls(octave)[0]["dataset"] == str(octave.folder / expected)


def test_tags_keep_their_spelling(octave):
    tags = ["Eyes-closed", "Def/Ä{1}", 'a": {\\', "Eyes_closed"]
    report = {"name": "tags", "other": {"tags": {"x": 1}}, "tags": {tag: {"from": ["}"]} for tag in tags}, "none": {}}
    text = literal(json.dumps(report, indent=2))
    code = f"addpath({literal(PLUGIN / 'private')}); result = {{json_keys({text}, 'tags'), json_keys({text}, 'none')}};"
    assert octave.run(code) == [tags, []]


def test_the_dialog_offers_every_preset():
    (listed,) = re.findall(r"presets = \{(.*)\}", (PLUGIN / "private" / "convert_dialog.m").read_text())
    assert re.findall(r"'(.*?)'", listed) == ["default", *presets()]


def test_the_zip_has_the_plugin_in_a_folder_with_its_version(tmp_path):
    subprocess.run(["make", "eeglab", f"DIST={tmp_path}", f"PYTHON={sys.executable}"], cwd=ROOT, check=True)
    name = f"bidsdl{bidsdl.__version__}"
    with zipfile.ZipFile(tmp_path / f"{name}.zip") as archive:
        assert set(archive.namelist()) > {f"{name}/{path.relative_to(PLUGIN)}" for path in PLUGIN.rglob("*.m")}
        assert f"vers = '{name}';" in archive.read(f"{name}/eegplugin_bidsdl.m").decode()


def test_every_file_parses_without_octaves_extensions_of_the_language(octave):
    names = ", ".join(literal(path) for path in PLUGIN.rglob("*.m"))
    code = "warning('error', 'Octave:language-extension'); __parse_file__(name{1}); result(end + 1) = 1;"
    assert len(octave.run(f"for name = {{{names}}}, {code} end")) > 10
