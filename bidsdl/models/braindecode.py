"""Builds braindecode's models: gives them the channel information that they ask for, and one form of output."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import nn

from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError
from bidsdl.models.base import Inputs

SIGNAL_ARGUMENTS = ("n_outputs", "n_chans", "chs_info", "n_times", "input_window_seconds", "sfreq")
"""The arguments of every braindecode model that describe its data, and not its architecture."""

_TRUSTED_MODULES = ("torch.nn.", "braindecode.")


def is_braindecode(constructor: object) -> bool:
    """Return whether a class is a braindecode model, or derives from one. This does not import braindecode."""
    bases = getattr(constructor, "__mro__", ())
    return any(base.__name__ == "EEGModuleMixin" and base.__module__.startswith("braindecode.") for base in bases)


def import_hint(module_name: str, error: Exception) -> str | None:
    """Return the fix for a failure to import braindecode, or None if that is not what failed."""
    if isinstance(error, ModuleNotFoundError) and error.name == "braindecode":
        return 'Install it with: pip install "bidsdl[braindecode]"'
    if module_name.startswith("braindecode") and ("torchaudio" in str(error) or "libcudart" in str(error)):
        return (
            f"braindecode imports torchaudio, whose compiled libraries do not fit PyTorch {torch.__version__}. "
            "Install torchaudio from where PyTorch came from, in the same build (CPU or CUDA)."
        )
    return None


def channel_info(inputs: Inputs) -> list[dict[str, Any]]:
    """Describe the channels as `mne.Info["chs"]` does, with positions in MNE's head coordinates, in metres.

    A channel without a stored position gets the standard one of its name, and otherwise NaN.
    """
    import mne

    from bidsdl.montage import standard

    channels = mne.create_info(list(inputs.channels), inputs.sfreq, "eeg", verbose="error")["chs"]
    positions = inputs.positions or [
        standard.standard_positions().get(standard.standard_site(name) or "") for name in inputs.channels
    ]
    for channel, position in zip(channels, positions, strict=True):
        if position:
            channel["loc"] = np.concatenate([position + _head_centre(), np.zeros(3), np.full(6, np.nan)])
    return channels


@cache
def _head_centre() -> np.ndarray:
    """Return the centre of the standard head, from which bidsdl measures. MNE measures from between the ears."""
    import mne

    from bidsdl.montage import standard

    name = "colin27_1005" if "colin27_1005" in mne.channels.get_builtin_montages() else "standard_1005"
    info = mne.create_info(["Cz"], 1, "eeg").set_montage(name, verbose="error")
    return info["chs"][0]["loc"][:3] - standard.standard_positions()["Cz"]


def with_layer_classes(name: str, constructor: Callable[..., nn.Module], options: dict[str, Any]) -> dict[str, Any]:
    """Replace the name of a layer, such as "ReLU" for `activation`, by its class.

    Options come from a run's file, so they cannot name code outside PyTorch's layers and braindecode.
    """
    parameters, resolved = inspect.signature(constructor).parameters, dict(options)
    for key, text in options.items():
        if not (isinstance(text, str) and key in parameters and isinstance(parameters[key].default, type)):
            continue
        module, _, class_name = (text if "." in text else f"torch.nn.{text}").rpartition(".")
        try:
            found = getattr(import_module(module), class_name) if f"{module}.".startswith(_TRUSTED_MODULES) else None
        except (ImportError, AttributeError):
            found = None
        if not (isinstance(found, type) and issubclass(found, nn.Module)):
            raise BidsdlError(f'The option {key} of {name} cannot be "{text}". Name a layer of torch.nn, such as ReLU.')
        resolved[key] = found
    return resolved


def adapt_calls(network: nn.Module, inputs: Inputs, n_outputs: int, chs_info: list[dict[str, Any]] | None) -> None:
    """Make a model callable on epochs alone, with an output of [batch, n_outputs]. Its weights keep their names."""
    parameters, keywords = inspect.signature(network.forward).parameters, {}
    if chs_info and "ch_names" in parameters:
        from bidsdl.montage import standard

        # Models that look channels up by name know T7, but not always its old name T3.
        keywords["ch_names"] = [standard.standard_site(name) or name for name in inputs.channels]
    if keywords:
        network.register_forward_pre_hook(partial(_add_keywords, keywords), with_kwargs=True)
    network.register_forward_hook(partial(_as_rows, n_outputs))


def _add_keywords(keywords: dict[str, Any], _: nn.Module, args: tuple, given: dict[str, Any]) -> tuple[tuple, dict]:
    return args, keywords | given


def _as_rows(n_outputs: int, _: nn.Module, args: tuple, output: Any) -> Any:
    """Restore the axes of length one that some models squeeze away, and remove those that others leave."""
    if args and isinstance(output, torch.Tensor) and output.numel() == args[0].shape[0] * n_outputs:
        return output.reshape(-1, n_outputs)
    return output


@contextmanager
def reporting_errors(name: str, inputs: Inputs) -> Iterator[None]:
    """Turn what a model raises for epochs that do not suit it into a message, and keep MNE's log quiet."""
    import mne

    try:
        with warnings.catch_warnings(), mne.use_log_level("warning"):
            warnings.filterwarnings("ignore", "Using padding='same' with even kernel")
            yield
    except (BidsdlError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()).rstrip(".")[:500] or type(error).__name__
        raise BidsdlError(
            f"{name} does not work on epochs of {len(inputs.channels)} channels and {inputs.n_times} samples at "
            f"{inputs.sfreq:g} Hz: {cause}. See what its documentation asks for. Change its layers with "
            f"{option('model_options')}, or get longer epochs with {option('window')}."
        ) from error
