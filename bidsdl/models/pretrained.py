"""Starts a braindecode model from the weights in a folder that its `save_pretrained` wrote."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import nn

from bidsdl.core.formatting import join_truncated, pluralize
from bidsdl.core.hints import option
from bidsdl.core.urls import local_path
from bidsdl.errors import BidsdlError, notify
from bidsdl.models.base import Inputs
from bidsdl.models.braindecode import SIGNAL_ARGUMENTS
from bidsdl.montage.standard import name_key, standard_site

OPTION = "pretrained"
"""The model option that names the folder."""

_CONFIG, _SAFETENSORS, _PICKLED = "config.json", "model.safetensors", "pytorch_model.bin"

Tensors = dict[str, torch.Tensor]


class PretrainedFolder:
    """A folder with a model's configuration and weights. The constructor reads the configuration."""

    def __init__(self, given: object) -> None:
        self.path = Path(os.path.abspath(local_path(given, "The folder of pre-trained weights")))
        try:
            self._config = json.loads((self.path / _CONFIG).read_bytes())
        except OSError:
            raise BidsdlError(
                f"{self.path} has no {_CONFIG}. For {option('model_options', {OPTION: 'FOLDER'})}, give a local folder "
                "that the model's save_pretrained wrote. bidsdl does not download weights."
            ) from None
        except ValueError:
            self._config = None
        if not isinstance(self._config, dict):
            raise BidsdlError(f"{self.path / _CONFIG} is not a model's configuration in JSON. Save the model again.")

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that describe the architecture."""
        ignored = (*SIGNAL_ARGUMENTS, "braindecode_version")
        return {key: value for key, value in self._config.items() if key not in ignored}

    def load_into(
        self, network: nn.Module, name: str, inputs: Inputs, n_outputs: int, build: Callable[[Inputs, int], nn.Module]
    ) -> None:
        """Copy the weights into a network. A head that does not fit stays as it is, and any other misfit is an error.

        Args:
            network: The network, built with `options`.
            name: The model's name.
            inputs: The epochs that the network was built for.
            n_outputs: Its number of outputs.
            build: Builds the same model for other epochs or outputs, to find which weights depend on them.
        """
        renamed = getattr(network, "mapping", None) or {}
        saved, own = {renamed.get(key, key): value for key, value in self._read().items()}, network.state_dict()
        # A file holds a tensor that several layers share only once.
        by_memory = {(own[key].data_ptr(), own[key].shape): value for key, value in saved.items() if key in own}
        saved |= {
            key: by_memory[tensor.data_ptr(), tensor.shape]
            for key, tensor in own.items()
            if key not in saved and (tensor.data_ptr(), tensor.shape) in by_memory
        }
        self._check_rate(inputs)
        misfits = [key for key in own if key not in saved or saved[key].shape != own[key].shape]
        head = _changed_shapes(own, build(inputs, n_outputs + 1)) if misfits else set()
        problems = [
            f"{key} is {list(saved[key].shape)}, not {list(own[key].shape)}" if key in saved else f"{key} is missing"
            for key in misfits
            if key not in head
        ]
        if problems := problems + [f"{key} is not in the model" for key in saved if key not in own]:
            raise BidsdlError(
                f"The weights in {self.path} do not fit {name} for {len(inputs.channels)} channels and "
                f"{inputs.n_times} samples: {join_truncated(problems, 4)}. Use the model and the options that they "
                "were saved with, and a store of the same channels and length."
            )
        self._check_channels(own, inputs, lambda other: build(other, n_outputs))
        # This bypasses the model's own renaming, which has been done above.
        nn.Module.load_state_dict(network, own | {key: saved[key] for key in own if key not in head})
        replaced = f", but for a new head of {pluralize(n_outputs, 'output')}" if head else ""
        notify(f"Starting from the weights in {self.path}{replaced}.")

    def _read(self) -> Tensors:
        file = self.path / (_SAFETENSORS if (self.path / _SAFETENSORS).exists() else _PICKLED)
        if not file.exists():
            raise BidsdlError(f"{self.path} has neither {_SAFETENSORS} nor {_PICKLED}. Save the model again.")
        try:
            if file.name == _SAFETENSORS:
                return safetensors.torch.load(file.read_bytes())
            tensors = torch.load(file, map_location="cpu", weights_only=True)
            return {key: tensor.detach() for key, tensor in tensors.items()}
        except Exception as error:  # A corrupted file can cause any exception.
            raise BidsdlError(f"{file} is corrupted, or holds more than weights. Save the model again.") from error

    def _check_rate(self, inputs: Inputs) -> None:
        rate, n_times, seconds = (self._config.get(key) for key in ("sfreq", "n_times", "input_window_seconds"))
        rate = rate or (n_times and seconds and n_times / seconds)
        if rate and abs(rate / inputs.sfreq - 1) > 1e-3:
            raise BidsdlError(
                f"The weights in {self.path} are for {rate:g} Hz, but the epochs have {inputs.sfreq:g} Hz. "
                f"Convert the dataset with {option('set', f'resample.rate={rate:g}')}."
            )

    def _check_channels(self, own: Tensors, inputs: Inputs, build: Callable[[Inputs], nn.Module]) -> None:
        """Raise an error if there is a weight for each channel, and the channels are others or in another order."""
        names = [str(channel.get("ch_name", "")) for channel in self._config.get("chs_info") or ()]
        if len(names) != len(inputs.channels) or list(map(_key, names)) == list(map(_key, inputs.channels)):
            return  # With another number of channels, the shapes have shown that the weights do not depend on them.
        fewer = {"channels": inputs.channels[:-1], "positions": inputs.positions and inputs.positions[:-1]}
        try:
            is_tied = bool(_changed_shapes(own, build(inputs.model_copy(update=fewer))))
        except BidsdlError:
            is_tied = True
        if is_tied:
            setting = option("set", f"channels.names={','.join(names)}")
            raise BidsdlError(
                f"The weights in {self.path} are for the channels {join_truncated(names)}, in that order, but the "
                f"epochs have {join_truncated(inputs.channels)}. Convert the dataset with {setting}."
            )


def _key(name: str) -> str:
    return standard_site(name) or name_key(name)


def _changed_shapes(tensors: Tensors, other: nn.Module) -> set[str]:
    others = other.state_dict()
    return {key for key, tensor in tensors.items() if key not in others or others[key].shape != tensor.shape}
