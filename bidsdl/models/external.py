"""A user's own model, named as `package.module:Class`."""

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
from bidsdl.errors import BidsdlError
from bidsdl.models.base import Inputs


def is_installed(name: str) -> bool:
    """Tell whether a name is of a network in an installed package, without running any code from elsewhere."""
    module = name.partition(":")[0]
    here = Path.cwd().resolve()
    elsewhere = [folder for folder in sys.path if Path(folder).resolve() != here]
    spec = PathFinder.find_spec(top := module.partition(".")[0], elsewhere)
    if not spec or PathFinder.find_spec(top, [str(here)]) or "__main__" in module:
        return False
    found = import_model(name)
    return isinstance(found, type) and issubclass(found, nn.Module)


def import_model(name: str) -> Callable[..., nn.Module]:
    """Import a class, from the installed packages or the current folder."""
    module_name, _, attribute = name.partition(":")
    if not all(part.isidentifier() for part in (*module_name.split("."), attribute)):
        raise BidsdlError(f'Name your own model as package.module:Class, such as my_models:Net; not "{name}".')
    sys.path.append(folder := str(Path.cwd()))
    try:
        module = import_module(module_name)
    except ImportError as error:
        raise BidsdlError(f'Cannot import "{name}": {error}. Install it, or run bidsdl in its folder.') from None
    finally:
        sys.path.remove(folder)
    if not callable(found := getattr(module, attribute, None)):
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        raise BidsdlError(f'{module_name} has no class "{attribute}". {suggest_choices(attribute, classes)}')
    return found


def build_imported(
    name: str, make: Callable[..., nn.Module], inputs: Inputs, n_outputs: int, options: dict[str, Any]
) -> nn.Module:
    """Call a class with those facts about the epochs that it asks for by name, and try it out."""
    parameters = inspect.signature(make).parameters
    usual: dict[str, Any] = {"channels": list(inputs.channels), "sfreq": inputs.sfreq, "n_times": inputs.n_times}
    usual["n_outputs"] = n_outputs
    placed = inputs.positions and np.array([position or (np.nan,) * 3 for position in inputs.positions])
    facts = usual | {"n_channels": len(inputs.channels), "n_chans": len(inputs.channels), "positions": placed}
    arguments = {key: value for key, value in facts.items() if key in parameters} | options
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        arguments = usual | arguments
    try:
        inspect.signature(make).bind(**arguments)
    except TypeError as error:
        raise BidsdlError(
            f"Cannot build {name}: {error}. It may ask for {', '.join(facts)}; give all else with --model-option."
        ) from None
    network = make(**arguments)
    if not isinstance(network, nn.Module) or not list(network.parameters()):
        raise BidsdlError(f"{name} must be a torch.nn.Module with parameters to train.")
    with torch.no_grad():
        output = network.eval()(torch.ones(2, *inputs.shape))
    if (shape := list(getattr(output, "shape", ()))) != [2, n_outputs]:
        raise BidsdlError(
            f"{name} must turn [2, {len(inputs.channels)}, {inputs.n_times}] into [2, {n_outputs}], and gives "
            f"{shape or type(output).__name__}. Let it take n_outputs."
        )
    return network.train()


def last_hidden_layer(network: nn.Module, x: torch.Tensor) -> torch.Tensor:
    """Return what the network's `embed` does or, without one, the input of the last layer with weights to run."""
    if callable(embed := getattr(network, "embed", None)) and not isinstance(embed, nn.Module):
        return embed(x).flatten(1)
    seen = [x]
    layers = [layer for layer in network.modules() if list(layer.parameters(recurse=False))]
    hooks = [layer.register_forward_pre_hook(lambda _, given: seen.extend(given[:1])) for layer in layers]
    try:
        network(x)
    finally:
        for hook in hooks:
            hook.remove()
    return seen[-1].reshape(len(x), -1)
