"""Reads a preset or a pipeline file, and applies `--set` and `--skip` to it."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from bidsdl.core import bundled, cells, limits, plugins
from bidsdl.core.formatting import join_truncated, suggest_choices
from bidsdl.core.text import normalize_name, read_text
from bidsdl.errors import BidsdlError, warn
from bidsdl.preprocess.pipeline import FORMAT_VERSION, STEPS, Pipeline, added_steps, step_class
from bidsdl.preprocess.step import StepConfig

Options = dict[str, Any]
_TOP_KEYS = ("format_version", "description", "steps")
_TILING = ("epochs.length", "epochs.trim", "epochs.overlap")
_DEEPEST = 8


def presets() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled.PRESETS.glob("*.yaml"))}


def load_pipeline(source: str | Path, changes: Mapping[str, Any] | None = None, skip: Iterable[str] = ()) -> Pipeline:
    """Load a preset by name, or a file. `changes` maps `step.option` to a value, and adds the step if need be."""
    path = _path_of(source)
    steps = _steps(_parse(path), path)
    origins = dict.fromkeys(steps, str(path))
    for setting, value in (changes or {}).items():
        name, dot, option = setting.partition(".")
        if not dot:
            raise BidsdlError(f'The setting "{setting}" must be written STEP.OPTION=VALUE, as in asr.cutoff=10.')
        name = _known_step(name, f"--set {setting}")
        steps = _including(steps, name)
        steps[name][_known_option(name, option, f"--set {setting}")] = value
        origins[name] = f"The settings of {name}"
    for name in [_known_step(name, "--skip") for name in skip]:
        if name == "epochs":
            raise BidsdlError("--skip epochs: a store holds epochs, so that step must stay. Change it with --set.")
        steps.pop(name, None)
    steps = _including(_including(steps, "epochs"), "channels")
    late = [name for name in list(steps)[list(steps).index("epochs") + 1 :] if name != "reject"]
    if late or ("reject" in steps and list(steps)[-1] != "reject"):
        raise BidsdlError(f"{path}: epochs must be the last step, or be followed by reject alone. Reorder the steps.")
    if "bad_channels" in list(steps)[list(steps).index("channels") :]:
        raise BidsdlError(f"{path}: bad_channels must come before channels, which fills them in. Reorder the steps.")
    built = Pipeline({name: _build(name, options, origins.get(name, str(path))) for name, options in steps.items()})
    tiling = [setting for setting in changes or () if _name(setting) in _TILING]
    if tiling and built.epochs.window:
        warn(
            f"{tiling[0]} has no effect on epochs that are locked to events. Give their length with --tmin and --tmax, "
            "or tile with --set epochs.tmin=null --set epochs.tmax=null --set epochs.baseline=null."
        )
    return built


def _path_of(source: str | Path) -> Path:
    path, added = Path(os.path.expanduser(source)), {_name(name): name for name in plugins.offered("presets")}
    if not (isinstance(source, Path) and os.path.isfile(path)):
        path = presets().get(_name(source).replace("_", "-"), path)
    if os.path.isfile(path):
        return path
    if _name(source) in added:
        return plugins.load_file("presets", added[_name(source)])
    known = suggest_choices(str(source), [*presets(), *added.values()])
    raise BidsdlError(f'The pipeline "{source}" is neither a file nor a preset. {known}')


def _name(text: object) -> str:
    return normalize_name(str(text)).replace("-", "_")


def _known_step(name: object, where: str) -> str:
    known = [*STEPS, *added_steps()]
    if _name(name) not in known:
        raise BidsdlError(f'{where}: there is no step "{name}". {suggest_choices(str(name), known)}')
    return _name(name)


def _known_option(step: str, option: object, where: str) -> str:
    known = step_class(step).model_fields
    if _name(option) not in known:
        hint = suggest_choices(str(option), known) if known else "It has no options."
        raise BidsdlError(f'{where}: the step {step} has no option "{option}". {hint}')
    return _name(option)


def _including(steps: dict[str, Options], name: str) -> dict[str, Options]:
    """Add a step that is absent, before the first one that usually follows it. A plug-in's usually follows `asr`."""
    if name in steps:
        return steps
    usual, items = list(STEPS), list(steps.items())
    usual[usual.index("channels") : usual.index("channels")] = added_steps()
    place = next((i for i, other in enumerate(steps) if usual.index(other) > usual.index(name)), len(items))
    return dict([*items[:place], (name, {}), *items[place:]])


def _build(name: str, options: Options, where: str) -> StepConfig:
    given = {key: None if _name(value) in ("null", "none", "~", "") else value for key, value in options.items()}
    try:
        return step_class(name).model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Value error, ")
        if not first["loc"]:
            raise BidsdlError(f"{where}: {cause}.") from None
        option = str(first["loc"][0])
        raise BidsdlError(
            f"{where}: {name}.{option} cannot be {options[option]!r}. {cause[0].upper()}{cause[1:]}. "
            f"({step_class(name).model_fields[option].description})"
        ) from None


def _parse(path: Path) -> Any:
    """Return the file's content with every value as text, so that YAML guesses no types: `no` stays a name."""
    text = read_text(path, limits.PIPELINE_BYTES).replace("\N{NO-BREAK SPACE}", " ")
    try:
        depth = 0
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if isinstance(event, yaml.AliasEvent) or depth > _DEEPEST:
                raise BidsdlError(f"{path} has aliases, or over {_DEEPEST} levels. Write each step's options plainly.")
        return _content(yaml.compose(text, yaml.BaseLoader), path)
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        cause = " ".join(str(error).replace('in "<unicode string>", ', "at ").split())[:300]
        raise BidsdlError(f"{path} is not valid YAML: {cause}. Correct that place; indent with spaces.") from None


def _content(node: yaml.Node | None, path: Path) -> Any:
    if isinstance(node, yaml.SequenceNode):
        return [_content(item, path) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        content: dict[str, Any] = {}
        for key, value in node.value:
            name = _name(_content(key, path))
            if name in content:
                raise BidsdlError(f'{path}, line {key.start_mark.line + 1}: "{name}" comes twice. Keep one.')
            content[name] = _content(value, path)
        return content
    return node.value if node else ""


def _steps(content: Any, path: Path) -> dict[str, Options]:
    if isinstance(content, dict) and cells.number(content.get("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise BidsdlError(
            f"{path} has format_version {content['format_version']}, and this bidsdl reads {FORMAT_VERSION}. "
            "Upgrade bidsdl."
        )
    if not isinstance(content, dict) or not isinstance(content.get("steps"), dict):
        raise BidsdlError(
            f"{path} is not a pipeline file: it needs `steps:` and, indented below, a line for each step, such as "
            f"`asr: {{cutoff: 20}}`. Start from a copy of {presets()['resting']}."
        )
    if unknown := [key for key in content if key not in _TOP_KEYS]:
        raise BidsdlError(
            f'{path}: "{unknown[0]}" is not one of {join_truncated(_TOP_KEYS)}. Indent steps below `steps:`.'
        )
    steps = {}
    for name, options in content["steps"].items():
        name = _known_step(name, str(path))
        if not isinstance(options, dict) and _name(options) not in ("", "null", "~"):
            raise BidsdlError(f"{path}: write the options of {name} as {{option: value}}, not as {options!r}.")
        pairs = options.items() if isinstance(options, dict) else ()
        steps[name] = {_known_option(name, option, str(path)): value for option, value in pairs}
    return steps
