"""Loads a pipeline from a preset or a file, and applies the caller's changed settings and skipped steps."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from bidsdl.core import bundled, cells, hints, limits, plugins
from bidsdl.core.formatting import join_truncated, suggest_choices
from bidsdl.core.text import normalize_name, read_text
from bidsdl.errors import BidsdlError, warn
from bidsdl.preprocess.algorithms import ica
from bidsdl.preprocess.pipeline import FORMAT_VERSION, Adaptable, Pipeline
from bidsdl.preprocess.registry import STEPS, plugin_steps, step_class
from bidsdl.preprocess.step import StepConfig

Options = dict[str, Any]

_TOP_LEVEL_KEYS = ("format_version", "description", "steps")
_TILING_SETTINGS = ("epochs.length", "epochs.trim", "epochs.overlap")
_NULL_SPELLINGS = ("null", "none", "~", "")
_MAX_DEPTH = 8
_ADAPTED_SETTINGS = {
    "reference.to": Adaptable.AS_RECORDED | Adaptable.AVERAGE,
    "channels.names": Adaptable.OWN_CHANNELS,
}


def presets() -> dict[str, Path]:
    """Return the files of the bundled presets, by name."""
    return {path.stem: path for path in sorted(bundled.PRESETS.glob("*.yaml"))}


def load_pipeline(
    source: str | Path | None, changes: Mapping[str, Any] | None = None, skip: Iterable[str] = ()
) -> Pipeline:
    """Load and validate a pipeline.

    Args:
        source: The name of a preset, or the path of a pipeline file. None is `resting`, to be adapted to the cap.
        changes: New values by `step.option`. A step that the pipeline lacks is added in its usual place.
        skip: The names of steps to leave out.

    Raises:
        BidsdlError: If the file, a setting or the order of the steps is invalid.
    """
    path = _find_file("resting" if source is None else source)
    return build_pipeline(_parse_yaml(path), path, changes, skip, source)


def build_pipeline(
    content: Any,
    path: str | Path,
    changes: Mapping[str, Any] | None,
    skip: Iterable[str],
    source: str | Path | None = "resting",
) -> Pipeline:
    """Work like `load_pipeline` on the parsed content of the file `path`. By default the result is never adapted."""
    steps = _read_steps(content, path)
    changed_steps, fixed = set(), set()
    for setting, value in (changes or {}).items():
        name, dot, option = setting.partition(".")
        if not dot:
            raise BidsdlError(f'The setting "{setting}" must be written STEP.OPTION=VALUE, as in asr.cutoff=10.')
        origin = hints.option("set", setting)
        name = _resolve_step(name, origin)
        steps = _with_step(steps, name)
        option = _resolve_option(name, option, origin)
        steps[name][option] = value
        fixed.add(f"{name}.{option}")
        changed_steps.add(name)
    for name in [_resolve_step(name, hints.option("skip")) for name in skip]:
        if name == "epochs":
            raise BidsdlError(
                f"{hints.option('skip', 'epochs')}: a store holds epochs, so that step cannot be skipped. "
                f"Change its options with {hints.option('set')}."
            )
        steps.pop(name, None)
        fixed |= {setting for setting in _ADAPTED_SETTINGS if setting.startswith(f"{name}.")}
    steps = _with_step(_with_step(steps, "epochs"), "channels")
    _check_order(list(steps), path)
    if "ica" in steps:
        ica.check_installed()

    origins = {name: f"The settings of {name}" if name in changed_steps else str(path) for name in steps}
    built = {name: _build_step(name, options, origins[name]) for name, options in steps.items()}
    pipeline = Pipeline(built, _adaptable(source, fixed))
    if pipeline.epochs.window:
        _warn_of_tiling_settings(changes or ())
    return pipeline


def is_sleep_preset(source: str | Path | None) -> bool:
    """Return whether a pipeline's name or path is that of the bundled preset `sleep`."""
    return source is not None and _find_file(source) == presets()["sleep"]


def _adaptable(source: str | Path | None, fixed: set[str]) -> Adaptable:
    """Return how a pipeline may be adapted, given the settings that the caller has decided."""
    if source is not None and not is_sleep_preset(source):
        return Adaptable.NOTHING
    adaptable = Adaptable.NOTHING
    for setting in _ADAPTED_SETTINGS.keys() - fixed:
        adaptable |= _ADAPTED_SETTINGS[setting]
    # Sleep is scored against the mastoids, and the average of a few channels would cancel its slow waves.
    return adaptable if source is None else adaptable & ~Adaptable.AVERAGE


def _check_order(names: list[str], path: str | Path) -> None:
    after_epochs = names[names.index("epochs") + 1 :]
    if after_epochs != (["reject"] if "reject" in names else []):
        raise BidsdlError(f"{path}: epochs must be the last step, or be followed only by reject. Reorder the steps.")
    if "bad_channels" in names[names.index("channels") :]:
        raise BidsdlError(
            f"{path}: bad_channels must come before channels, which interpolates the bad ones. Reorder the steps."
        )
    if "ica" in names and "asr" in names[names.index("ica") :]:
        raise BidsdlError(f"{path}: asr must come before ica, which lowers the rank of the signal. Reorder the steps.")


def _warn_of_tiling_settings(settings: Iterable[str]) -> None:
    if ignored := [setting for setting in settings if _normalize(setting) in _TILING_SETTINGS]:
        unlock = hints.option("set", ["epochs.tmin=null", "epochs.tmax=null", "epochs.baseline=null"])
        warn(
            f"{ignored[0]} has no effect on epochs that are locked to events. Give their length with "
            f"{hints.option('tmin')} and {hints.option('tmax')}, or cut fixed-length epochs with {unlock}."
        )


def _find_file(source: str | Path) -> Path:
    """Return the file of a pipeline. A string names a bundled preset, or else a file, or else a plug-in's preset."""
    path, name = Path(os.path.expanduser(source)), _normalize(source)
    if not (isinstance(source, Path) and os.path.isfile(path)):
        path = presets().get(name.replace("_", "-"), path)
    if os.path.isfile(path):
        return path
    plugin_presets = {_normalize(preset): preset for preset in plugins.offered("presets")}
    if name in plugin_presets:
        return plugins.load_file("presets", plugin_presets[name])
    hint = suggest_choices(str(source), [*presets(), *plugin_presets.values()])
    raise BidsdlError(f'The pipeline "{source}" is neither a file nor a preset. {hint}')


def _normalize(text: object) -> str:
    return normalize_name(str(text)).replace("-", "_")


def _resolve_step(name: object, origin: str) -> str:
    """Return the registered spelling of a step's name. `origin` says where the name came from, for the error."""
    known = [*STEPS, *plugin_steps()]
    if _normalize(name) not in known:
        raise BidsdlError(f'{origin}: there is no step "{name}". {suggest_choices(str(name), known)}')
    return _normalize(name)


def _resolve_option(step: str, option: object, origin: str) -> str:
    """Return the registered spelling of an option's name. `origin` says where the name came from, for the error."""
    known = step_class(step).model_fields
    if _normalize(option) not in known:
        hint = suggest_choices(str(option), known) if known else "It has no options."
        raise BidsdlError(f'{origin}: the step {step} has no option "{option}". {hint}')
    return _normalize(option)


def _with_step(steps: dict[str, Options], name: str) -> dict[str, Options]:
    """Add a step if it is absent, before the first step that usually follows it.

    The usual place of a plug-in's step is just before `channels`.
    """
    if name in steps:
        return steps
    bundled_steps = list(STEPS)
    split = bundled_steps.index("channels")
    usual_order = [*bundled_steps[:split], *plugin_steps(), *bundled_steps[split:]]
    usually_later = usual_order[usual_order.index(name) + 1 :]
    position = next((i for i, other in enumerate(steps) if other in usually_later), len(steps))
    if name in bundled_steps[bundled_steps.index("asr") + 1 : split]:
        # These steps lower the rank, so they follow `reference` and `asr` even where `channels` precedes those.
        usually_earlier = bundled_steps[: bundled_steps.index(name)]
        position = max([position, *(i + 1 for i, other in enumerate(steps) if other in usually_earlier)])
    items = list(steps.items())
    items.insert(position, (name, {}))
    return dict(items)


def _build_step(name: str, options: Options, origin: str) -> StepConfig:
    values = {key: None if _normalize(value) in _NULL_SPELLINGS else value for key, value in options.items()}
    try:
        return step_class(name).model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Value error, ")
        if not first["loc"]:
            raise BidsdlError(f"{origin}: {cause}.") from None
        option = str(first["loc"][0])
        raise BidsdlError(
            f"{origin}: {name}.{option} cannot be {options[option]!r}. {cause[0].upper()}{cause[1:]}. "
            f"({step_class(name).model_fields[option].description})"
        ) from None


def _parse_yaml(path: Path) -> Any:
    """Return the file's content with every value as text. YAML must not guess types: the name `no` is not False."""
    text = read_text(path, limits.PIPELINE_BYTES).replace("\N{NO-BREAK SPACE}", " ")
    try:
        depth = 0
        for event in yaml.parse(text, yaml.BaseLoader):
            if isinstance(event, yaml.CollectionStartEvent):
                depth += 1
            elif isinstance(event, yaml.CollectionEndEvent):
                depth -= 1
            if isinstance(event, yaml.AliasEvent) or depth > _MAX_DEPTH:
                raise BidsdlError(
                    f"{path} has YAML aliases, or is nested over {_MAX_DEPTH} levels deep. "
                    "Write out the options of each step."
                )
        return _node_value(yaml.compose(text, yaml.BaseLoader), path)
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        cause = " ".join(str(error).replace('in "<unicode string>", ', "at ").split())[:300]
        raise BidsdlError(f"{path} is not valid YAML: {cause}. Fix that line, and indent with spaces.") from None


def _node_value(node: yaml.Node | None, path: Path) -> Any:
    """Convert a YAML node to lists, dicts and strings. A repeated key is an error."""
    if isinstance(node, yaml.SequenceNode):
        return [_node_value(item, path) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        mapping: dict[str, Any] = {}
        for key, value in node.value:
            name = _normalize(_node_value(key, path))
            if name in mapping:
                raise BidsdlError(f'{path}, line {key.start_mark.line + 1}: "{name}" appears twice. Keep one.')
            mapping[name] = _node_value(value, path)
        return mapping
    return node.value if node else ""


def _read_steps(content: Any, path: str | Path) -> dict[str, Options]:
    """Check the structure of a parsed pipeline file, and return the options of each step."""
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
    if unknown := [key for key in content if key not in _TOP_LEVEL_KEYS]:
        raise BidsdlError(
            f'{path}: "{unknown[0]}" is not one of {join_truncated(_TOP_LEVEL_KEYS)}. Indent steps below `steps:`.'
        )
    steps = {}
    for name, options in content["steps"].items():
        name = _resolve_step(name, str(path))
        if not isinstance(options, dict):
            if _normalize(options) not in ("", "null", "~"):
                raise BidsdlError(f"{path}: write the options of {name} as {{option: value}}, not as {options!r}.")
            options = {}
        steps[name] = {_resolve_option(name, option, str(path)): value for option, value in options.items()}
    return steps
