import contextlib
import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidsdl.errors import BidsdlError, BidsdlWarning
from bidsdl.preprocess.pipeline_file import load_pipeline, presets
from bidsdl.preprocess.registry import STEPS

MANUAL = Path(__file__).parents[2] / "docs" / "pipelines.md"


def test_resting_is_the_chain_of_the_study():
    steps = load_pipeline("resting").as_dict()["steps"]
    assert list(steps) == ["baseline", "filter", "resample", "bad_channels", "reference", "asr", "channels", "epochs"]
    assert steps["filter"] == {"highpass": 0.25, "lowpass": 25}


@pytest.mark.parametrize("name", presets())
def test_the_pipeline_saved_in_a_store_loads_as_a_pipeline_file(name, tmp_path):
    (tmp_path / "p.json").write_text(json.dumps(load_pipeline(name).as_dict()))
    assert load_pipeline(tmp_path / "p.json") == load_pipeline(name)


def test_set_changes_or_adds_a_step_and_skip_removes_one():
    changes = {"ASR.Cutoff": "5", "notch.frequencies": "50", "reject.max-amplitude": 99, "filter.lowpass": "null"}
    steps = load_pipeline("resting", changes, ["bad-channels", "baseline"]).as_dict()["steps"]
    assert list(steps) == ["filter", "resample", "notch", "reference", "asr", "channels", "epochs", "reject"]
    assert (steps["asr"]["cutoff"], steps["notch"]["frequencies"], steps["filter"]["lowpass"]) == (5, [50], None)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"asr.cutof": 1}, "Did you mean cutoff"),
        ({"filtr.lowpass": 1}, "Did you mean filter"),
        ({"cutoff": 1}, "STEP.OPTION"),
        ({"asr.cutoff": "high"}, "asr.cutoff cannot be 'high'"),
        ({"resample.rate": "nan"}, "resample.rate cannot be"),
        ({"filter.highpass": 30}, "must be below lowpass"),
        ({"epochs.overlap": 2}, "shorter than length"),
        ({"epochs.tmin": 0}, "both tmin and tmax"),
        ({"epochs.tmin": 0, "epochs.tmax": 1, "epochs.baseline": "-1,0"}, "within the epoch"),
        ({"channels.names": "Cz,CZ"}, "twice"),
        ({"reject.min_amplitude": 300}, "must be below max_amplitude"),
    ],
)
def test_a_wrong_setting_is_explained(changes, cause):
    with pytest.raises(BidsdlError, match=cause):
        load_pipeline("resting", changes)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("format_version: 2\nsteps: {}", "Upgrade bidsdl"),
        ("steps:\n  asr:\n  asr:\n", "line 3.*twice"),
        ("steps:\n  epochs:\n  asr:\n", "must be the last"),
        ("steps:\n  reject:\n  epochs:\n", "must be the last"),
        ("steps:\n  channels:\n  bad_channels:\n", "must come before channels"),
        ("steps:\n  asr: 20\n", "option: value"),
        ("steps:\n\tasr:\n", "not valid YAML"),
        ("steps:\n  asr: &a {}\n  filter: *a\n", "aliases"),
        ("steps: " + "[" * 5000, "levels"),
        ("steps: {}\nasr: {}", "Indent steps"),
        ("#" * 70_000, "larger than the limit"),
    ],
    ids=range(11),
)
def test_the_error_for_an_invalid_file_names_the_file_and_the_cause(tmp_path, text, cause):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(BidsdlError, match=f"mine.yaml.*{cause}"):
        load_pipeline(tmp_path / "mine.yaml")


@pytest.mark.parametrize("name", ["restin", "~nobody-here/p.yaml", "x" * 5000, "a\0b"], ids=range(4))
def test_an_unknown_pipeline_name_raises_an_error_that_lists_the_presets(name):
    with pytest.raises(BidsdlError, match=r"neither a file nor a preset.*motor-imagery"):
        load_pipeline(name)


def test_a_tiling_option_that_locked_epochs_ignore_gives_a_warning():
    with pytest.warns(BidsdlWarning, match=r"epochs\.length has no effect"):
        load_pipeline("erp", {"epochs.length": 2})


def _documented(value):
    if isinstance(value, list):
        return ",".join(map(_documented, value))
    return "null" if value is None else value if isinstance(value, str) else f"{value:g}"


def test_the_manual_lists_every_step_and_option_as_the_code_has_it():
    manual = MANUAL.read_text(encoding="utf-8")
    expected = []
    for name, step in STEPS.items():
        expected.append(f"| **`{name}`** | | {step.__doc__.splitlines()[0]} |")
        defaults = step().model_dump(mode="json", warnings=False)
        for option, field in step.model_fields.items():
            expected.append(f"| `{name}.{option}` | `{_documented(defaults[option])}` | {field.description} |")
    table = manual.split("| Step or option | Default | Meaning |\n|---|---|---|\n")[1].split("\n\n")[0]
    assert table.splitlines() == expected
    assert all(f"| `{name}` |" in manual for name in presets())


def test_the_manuals_example_is_a_pipeline_file(tmp_path):
    (tmp_path / "mine.yaml").write_text(
        MANUAL.read_text(encoding="utf-8").split('```yaml title="mine.yaml"')[1].split("```")[0]
    )
    assert load_pipeline(tmp_path / "mine.yaml").epochs.overlap == 2


WORDS = [*STEPS, *{option for step in STEPS.values() for option in step.model_fields}]
PIECES = [
    *WORDS,
    *"{}[]:,-&*!?|>'\"#%\n",
    ": ",
    "\n  ",
    "\n    ",
    "steps:",
    "1e999",
    "-1",
    "0",
    "null",
    "!!binary ",
    '"\\U99999999"',
]
OPTIONS = st.sampled_from([(name, option) for name, step in STEPS.items() for option in step.model_fields])
NOISE = st.lists(st.sampled_from(PIECES) | st.text(max_size=3), max_size=12).map("".join)


@settings(max_examples=400)
@given(NOISE | st.builds(lambda place, value: "steps:\n  {}:\n    {}: ".format(*place) + value, OPTIONS, NOISE))
def test_random_text_is_a_pipeline_or_a_clear_error(tmp_path, text):
    (tmp_path / "p.yaml").write_text(text, encoding="utf-8")
    with contextlib.suppress(BidsdlError):
        assert "epochs" in load_pipeline(tmp_path / "p.yaml").steps
