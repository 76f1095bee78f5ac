"""What a program can use of bidsdl: commands and flags, and Python names and arguments."""

import dataclasses
import inspect
import typing

import typer.main

import bidsdl
import bidsdl.models
import bidsdl.preprocess
from bidsdl.cli import bids_app
from bidsdl.cli.app import app
from bidsdl.core.bundled import ANNOTATIONS, PRESETS
from bidsdl.preprocess.registry import STEPS
from bidsdl.stream.iterable import OPTIONS
from bidsdl.stream.loader import TORCH_OPTIONS, Loader

MODULES = (bidsdl, bidsdl.models, bidsdl.preprocess)
MADE_BY_BIDSDL = (bidsdl.Store, bidsdl.Run, Loader, bidsdl.preprocess.Signal)
"""Users are handed these, so their constructors are not public."""
FOR_PLUGINS = {
    bidsdl.preprocess.Signal: ("data", "rate", "channels", "bad", "metrics", "eeg", "good_eeg", "stretches", "with_"),
    bidsdl.preprocess.Step: ("apply", "methods_text", "reported_metrics", "cited_works"),
    bidsdl.preprocess.Metric: ("label", "format", "description", "outlier_spread"),
}
SET_WHEN_MADE = {bidsdl.EpochStream: ("store",), bidsdl.EpochDataset: ("store",), Loader: ("stream",)}


def commands():
    """Return each command's flags and arguments."""
    return {name: command.params for name, command in typer.main.get_command(app).commands.items()}


def members(kind):
    ours = (vars(base) for base in kind.__mro__ if base.__module__.startswith("bidsdl"))
    names = FOR_PLUGINS.get(kind) or {name for each in ours for name in each if not name.startswith("_")}
    return sorted({*names, *SET_WHEN_MADE.get(kind, ())})


def _arguments(name, function):
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.kind is argument.VAR_KEYWORD:
            typed = typing.get_args(argument.annotation)
            more = (*OPTIONS, *TORCH_OPTIONS) if function is bidsdl.loader else typed and typed[0].__annotations__
            yield from (f"{name}(*, {each})" for each in more)
        elif argument.name != "self":
            place = "*" if argument.kind is argument.KEYWORD_ONLY else position
            default = "" if argument.default is argument.empty else f"={argument.default!r}"
            yield f"{name}({place}, {argument.name}{default})"


def _python(name, thing):
    yield name
    if thing not in MADE_BY_BIDSDL and callable(thing):
        yield from _arguments(name, thing)
    if inspect.isclass(thing):
        fields = {field.name for field in dataclasses.fields(thing)} if dataclasses.is_dataclass(thing) else ()
        for member in members(thing):
            if member in fields or member in SET_WHEN_MADE.get(thing, ()):
                yield f"{name}.{member}"
            else:
                yield from _python(f"{name}.{member}", getattr(thing, member))


def _command_line():
    for name, parameters in commands().items():
        yield f"bidsdl {name}"
        for position, each in enumerate(own for own in parameters if own.param_type_name == "argument"):
            yield f"bidsdl {name} {position}:{each.name}"
        for each in (own for own in parameters if own.param_type_name == "option"):
            yield from (f"bidsdl {name} {flag}" for flag in (*each.opts, *each.secondary_opts))
    for action in bids_app._parser()._actions:
        yield from (f"bidsdl-app {flag}" for flag in action.option_strings or [action.dest])


def surface():
    """Return a line for each. An argument has its position, or `*` if it needs its name, and its default."""
    lines = list(_command_line())
    for module in MODULES:
        for name in module.__all__:
            thing, name = getattr(module, name), f"{module.__name__}.{name}"
            lines += [name] if name.endswith(("Error", "Warning")) else _python(name, thing)
    lines += _python("bidsdl.loader()", Loader)
    lines += [f"model {model['name']}" for model in bidsdl.models.catalogue()]
    lines += [f"step {name}" for name in STEPS]
    lines += [f"step {name}.{option}" for name, step in STEPS.items() for option in step.model_fields]
    lines += [f"preset {path.stem}" for path in PRESETS.glob("*.yaml")]
    lines += [f"annotation {path.stem}" for path in ANNOTATIONS.glob("*.json")]
    return set(lines)
