"""Imports and builds models that are not bundled, which are named as `package.module:Class`."""

import inspect
import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from bidsdl.core.formatting import suggest_choices
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError
from bidsdl.models import braindecode, pretrained
from bidsdl.models.base import Inputs


def is_installed(name: str) -> bool:
    """Return whether `name` is a `torch.nn.Module` class of an installed package.

    This never imports code from the current folder, which may have come with an untrusted run.
    """
    module_name = name.partition(":")[0]
    package = module_name.partition(".")[0]
    current_folder = Path.cwd().resolve()
    other_folders = [folder for folder in sys.path if Path(folder).resolve() != current_folder]
    if not PathFinder.find_spec(package, other_folders):
        return False
    if PathFinder.find_spec(package, [str(current_folder)]) or "__main__" in module_name:
        return False
    constructor = import_model(name)
    return isinstance(constructor, type) and issubclass(constructor, nn.Module)


def import_model(name: str) -> Callable[..., nn.Module]:
    """Import `package.module:Class` from the installed packages or from the current folder."""
    module_name, _, class_name = name.partition(":")
    if not all(part.isidentifier() for part in (*module_name.split("."), class_name)):
        raise BidsdlError(f'"{name}" is not a valid model name. Write package.module:Class, such as my_models:Net.')
    current_folder = str(Path.cwd())
    sys.path.append(current_folder)
    try:
        module = import_module(module_name)
    except (ImportError, OSError) as error:
        hint = braindecode.import_hint(module_name, error)
        if not (hint or isinstance(error, ImportError)):
            raise
        hint = hint or "Install it, or run bidsdl in its folder."
        raise BidsdlError(f'Cannot import "{name}": {error}. {hint}') from None
    finally:
        sys.path.remove(current_folder)
    constructor = getattr(module, class_name, None)
    if not callable(constructor):
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        raise BidsdlError(f'{module_name} has no class "{class_name}". {suggest_choices(class_name, classes)}')
    return constructor


def build_external(
    name: str, constructor: Callable[..., nn.Module], inputs: Inputs, n_outputs: int, options: dict[str, Any]
) -> nn.Module:
    """Build a model that is not bundled, and check that it maps a batch of epochs to [batch, n_outputs]."""
    if not braindecode.is_braindecode(constructor):
        network = constructor(**_constructor_arguments(name, constructor, inputs, n_outputs, options))
        return _checked(name, network, inputs, n_outputs)
    options, folder = split_pretrained(constructor, options)

    def build(inputs: Inputs, n_outputs: int) -> nn.Module:
        resolved = braindecode.with_layer_classes(name, constructor, options)
        arguments = _constructor_arguments(name, constructor, inputs, n_outputs, resolved)
        with braindecode.reporting_errors(name, inputs):
            network = constructor(**arguments)
            braindecode.adapt_calls(network, inputs, n_outputs, arguments.get("chs_info"))
            return _checked(name, network, inputs, n_outputs)

    network = build(inputs, n_outputs)
    if folder:
        with torch.random.fork_rng([]):
            folder.load_into(network, name, inputs, n_outputs, build)
    return network


def split_pretrained(
    constructor: Callable[..., nn.Module], options: dict[str, Any]
) -> tuple[dict[str, Any], pretrained.PretrainedFolder | None]:
    """Replace the option that names a folder of weights by the options that they were saved with, and open it."""
    if options.get(pretrained.OPTION) is None or not braindecode.is_braindecode(constructor):
        return options, None
    folder = pretrained.PretrainedFolder(options[pretrained.OPTION])
    return folder.options | {key: value for key, value in options.items() if key != pretrained.OPTION}, folder


def takes_channel_info(constructor: Callable[..., nn.Module]) -> bool:
    """Return whether a model is given `chs_info`, which the runs of format version 1 were trained without."""
    return "chs_info" in inspect.signature(constructor).parameters


def _checked(name: str, network: nn.Module, inputs: Inputs, n_outputs: int) -> nn.Module:
    """Return the network in training mode, if it has parameters and gives outputs of the right shape."""
    if not isinstance(network, nn.Module) or not list(network.parameters()):
        raise BidsdlError(f"{name} must be a torch.nn.Module with parameters to train.")
    with torch.no_grad():
        output = network.eval()(torch.ones(2, *inputs.shape))
    output_shape = list(getattr(output, "shape", ()))
    if output_shape != [2, n_outputs]:
        hint = "Give its constructor an n_outputs argument."
        if braindecode.is_braindecode(type(network)):
            hint = f"Use a model, or {option('model_options')}, that gives one prediction for an epoch."
        raise BidsdlError(
            f"{name} must map an input of shape {[2, *inputs.shape]} to [2, {n_outputs}], but it returns "
            f"{output_shape or type(output).__name__}. {hint}"
        )
    return network.train()


def _constructor_arguments(
    name: str, constructor: Callable[..., nn.Module], inputs: Inputs, n_outputs: int, options: dict[str, Any]
) -> dict[str, Any]:
    """Return the model options, and those properties of the epochs that the constructor's signature names."""
    positions = None
    if inputs.positions:
        positions = np.array([position or (np.nan,) * 3 for position in inputs.positions])
    standard = {
        "channels": list(inputs.channels),
        "sfreq": inputs.sfreq,
        "n_times": inputs.n_times,
        "n_outputs": n_outputs,
    }
    available = standard | {"n_channels": len(inputs.channels), "n_chans": len(inputs.channels), "positions": positions}

    signature = inspect.signature(constructor)
    if takes_channel_info(constructor) and "chs_info" not in options:
        available["chs_info"] = braindecode.channel_info(inputs)
    if braindecode.is_braindecode(constructor):
        # Its other arguments may have these names and mean something else, such as the widths of layers.
        available = standard = {key: available[key] for key in braindecode.SIGNAL_ARGUMENTS if key in available}
    arguments = {key: value for key, value in available.items() if key in signature.parameters} | options
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values()):
        arguments = standard | arguments
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise BidsdlError(
            f"Cannot build {name}: {error}. bidsdl can supply {', '.join(available)}. "
            f"Pass any other argument with {option('model_options')}."
        ) from None
    return arguments


def last_hidden_layer(network: nn.Module, x: torch.Tensor) -> torch.Tensor:
    """Return the embeddings of a batch, [batch, feature], for any network.

    They come from the network's `embed` method. If it has none, they are the input of the last layer with parameters
    that runs in a forward pass.
    """
    embed = getattr(network, "embed", None)
    if callable(embed) and not isinstance(embed, nn.Module):
        return embed(x).flatten(1)
    layer_inputs = [x]
    layers = [layer for layer in network.modules() if list(layer.parameters(recurse=False))]
    hooks = [layer.register_forward_pre_hook(lambda _, args: layer_inputs.extend(args[:1])) for layer in layers]
    try:
        network(x)
    finally:
        for hook in hooks:
            hook.remove()
    return layer_inputs[-1].reshape(len(x), -1)
