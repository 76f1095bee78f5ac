"""The models by name."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from pydantic import ValidationError
from torch import nn

from bidsdl.core import plugins
from bidsdl.core.formatting import join_truncated, suggest_choices
from bidsdl.errors import BidsdlError
from bidsdl.models.architectures import (
    cnn22_rnn22,
    convnet_frames,
    eegnet,
    multi_scale_cnn,
    scnn_vgg,
    shallow_fbcsp,
    source_nets,
    spectrum_net,
)
from bidsdl.models.base import Inputs, Network
from bidsdl.models.external import build_imported, import_model
from bidsdl.models.recipe import Recipe

MODELS: dict[str, type[Network]] = {
    "spectrum-net": spectrum_net.SpectrumNet,
    "r-scnn": scnn_vgg.RawScnn,
    "r-vgg": scnn_vgg.RawVgg,
    "s-scnn": scnn_vgg.SpectralScnn,
    "s-vgg": scnn_vgg.SpectralVgg,
    "shallow-cnn": multi_scale_cnn.ShallowCnn,
    "single-scale-cnn": multi_scale_cnn.SingleScaleCnn,
    "multi-scale-cnn": multi_scale_cnn.MultiScaleCnn,
    "cnn-22": cnn22_rnn22.Cnn22,
    "cnn-25": cnn22_rnn22.Cnn25,
    "rnn-22": cnn22_rnn22.Rnn22,
    "spatio-temporal-cnn": cnn22_rnn22.SpatioTemporalCnn,
    "convnet-a": convnet_frames.ConvnetA,
    "convnet-b": convnet_frames.ConvnetB,
    "convnet-c": convnet_frames.ConvnetC,
    "convnet-d": convnet_frames.ConvnetD,
    "frames-maxpool": convnet_frames.FramesMaxpool,
    "frames-conv": convnet_frames.FramesConv,
    "frames-lstm": convnet_frames.FramesLstm,
    "frames-mix": convnet_frames.FramesMix,
    "eegnet": eegnet.EegNet,
    "shallow-fbcsp": shallow_fbcsp.ShallowFbcsp,
    "source-mlp": source_nets.SourceMlp,
    "source-cnn1d": source_nets.SourceCnn1d,
    "source-cnn2d": source_nets.SourceCnn2d,
    "source-rnn": source_nets.SourceRnn,
}
DEFAULT = "spectrum-net"
DEFAULT_LOCALIZER = "source-rnn"


def is_imported(name: str) -> bool:
    """Tell whether building this model runs code that its name points to."""
    return ":" in name


def model_class(name: str) -> Callable[..., nn.Module]:
    if is_imported(name):
        return import_model(name)
    if name.casefold() in MODELS:
        return MODELS[name.casefold()]
    if name.casefold() in plugins.offered("models"):
        return plugins.load_class("models", name.casefold(), nn.Module)
    known = suggest_choices(name, [*MODELS, *plugins.offered("models")])
    raise BidsdlError(f'There is no model "{name}". {known} Or name yours as package.module:Class.')


def get_recipe(name: str) -> Recipe:
    recipe = getattr(model_class(name), "recipe", None)
    return recipe if isinstance(recipe, Recipe) else Recipe()


def build(
    name: str,
    *,
    channels: Sequence[str],
    sfreq: float,
    n_times: int,
    n_outputs: int,
    positions: Any = None,
    tmin: float | None = None,
    **options: Any,
) -> nn.Module:
    """Return a network with fresh weights, from [batch, channel, time] to [batch, n_outputs].

    Args:
        name: Such as `r-vgg`, or `package.module:Class`.
        channels: The names of the input's channels.
        sfreq: The sampling rate, in Hz.
        n_times: The samples in an epoch.
        n_outputs: The number of classes, or of values to predict.
        positions: [channel, 3], right, front and up from the head's centre, for names that are not standard.
            A row of NaN leaves a channel out of scalp images.
        tmin: For epochs that are locked to events, the time of the first sample, in seconds.
        **options: The model's own, such as `divisor` for `r-vgg`.
    """
    if n_outputs < 1:
        raise BidsdlError(f"n_outputs must be 1 or more, not {n_outputs}.")
    if positions is not None:
        if np.shape(positions) != (len(channels), 3):
            raise BidsdlError(f"positions must be [{len(channels)}, 3], not {list(np.shape(positions))}.")
        positions = [row.tolist() if np.isfinite(row).all() else None for row in np.asarray(positions, float)]
    try:
        inputs = Inputs(channels=tuple(channels), sfreq=sfreq, n_times=n_times, positions=positions, tmin=tmin)
    except ValidationError as error:
        first = error.errors()[0]
        raise BidsdlError(f"Cannot build {name} with {first['loc'][0]}={first['input']!r}. {first['msg']}.") from None
    return build_for(name, inputs, n_outputs, options)


def build_for(name: str, inputs: Inputs, n_outputs: int, options: dict[str, Any]) -> nn.Module:
    make = model_class(name)
    if not (isinstance(make, type) and issubclass(make, Network)):
        return build_imported(name, model_class(name), inputs, n_outputs, options)
    if unknown := [option for option in options if option not in _options_of(make)]:
        raise BidsdlError(f'{name} has no option "{unknown[0]}". Its options are: {join_truncated(_options_of(make))}.')
    return make(inputs, n_outputs, **options)


def _options_of(model: type[Network]) -> dict[str, Any]:
    return {parameter.name: parameter.default for parameter in list(inspect.signature(model).parameters.values())[2:]}


def catalogue() -> list[dict[str, Any]]:
    """Describe every bundled model, and name those of plug-ins, in values that JSON can hold."""
    added = [name for name in plugins.offered("models") if name not in MODELS]
    with torch.random.fork_rng([]):
        return [_entry(name, model) for name, model in MODELS.items()] + [
            {"name": name, "description": "From a plug-in.", "source": plugins.package("models", name)}
            for name in added
        ]


def _entry(name: str, model: type[Network]) -> dict[str, Any]:
    example = model.example
    # Positions change no model's size, and looking up the standard ones would take a second.
    positions = np.random.default_rng(0).random((example.channels, 3))
    arguments: dict[str, Any] = example._asdict() | {
        "channels": [f"E{i}" for i in range(example.channels)],
        "positions": positions,
    }
    return {
        "name": name,
        "description": (model.__doc__ or "").partition("\n")[0],
        "source": model.source,
        "parameters": sum(parameter.numel() for parameter in build(name, **arguments).parameters()),
        "parameters_at": example._asdict(),
        "smallest_input": dict(zip(("channels", "n_times"), model.smallest, strict=True)),
        "options": _options_of(model),
        "training": model.recipe.model_dump(mode="json"),
        "default": name in (DEFAULT, DEFAULT_LOCALIZER),
    }
