"""Looks up models by name, builds them and lists them."""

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
    covariance_net,
    eegnet,
    montage_net,
    multi_scale_cnn,
    scnn_vgg,
    shallow_fbcsp,
    source_nets,
    spectrum_net,
)
from bidsdl.models.base import Accepts, Inputs, Network
from bidsdl.models.external import build_external, import_model
from bidsdl.models.recipe import Recipe

MODELS: dict[str, type[Network]] = {
    "covariance-net": covariance_net.CovarianceNet,
    "spectrum-net": spectrum_net.SpectrumNet,
    "montage-net": montage_net.MontageNet,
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
DEFAULT = "covariance-net"
FIRST_DEFAULT = "spectrum-net"
"""The default of the first release, whose runs must still resume when no model is named."""
DEFAULT_LOCALIZER = "source-rnn"


def is_import_path(name: str) -> bool:
    """Return whether a model name has the form `package.module:Class`, so that building it imports that module."""
    return ":" in name


def model_class(name: str) -> Callable[..., nn.Module]:
    """Return the constructor of a bundled model, of a plug-in's model, or of `package.module:Class`."""
    if is_import_path(name):
        return import_model(name)
    if name.casefold() in MODELS:
        return MODELS[name.casefold()]
    if name.casefold() in plugins.offered("models"):
        return plugins.load_class("models", name.casefold(), nn.Module)
    choices = suggest_choices(name, [*MODELS, *plugins.offered("models")])
    raise BidsdlError(f'There is no model "{name}". {choices} For a model of your own, write package.module:Class.')


def get_recipe(name: str) -> Recipe:
    """Return a model's default training settings, or generic ones if it declares none."""
    recipe = getattr(model_class(name), "recipe", None)
    return recipe if isinstance(recipe, Recipe) else Recipe()


def get_accepts(name: str) -> Accepts:
    """Return how a model's input may differ from its training data. A model that does not say accepts no difference."""
    accepts = getattr(model_class(name), "accepts", None)
    return accepts if isinstance(accepts, Accepts) else Accepts()


def describe_model(name: str) -> str | None:
    """Return a paragraph on a bundled model for a report. Other models give None, and are not imported."""
    model = MODELS.get(name.casefold())
    if model is None:
        return None
    return f"{model.description()} Source: {model.source}. {model.note}".rstrip()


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
    """Build an untrained network for epochs of a given shape.

    Args:
        name: Name of a model in `catalogue()`, such as "r-vgg", or "package.module:Class" for your own.
        channels: Names of the input channels, in order.
        sfreq: Sampling rate in Hz.
        n_times: Number of samples in an epoch.
        n_outputs: Number of classes, or of values to predict.
        positions: Electrode positions of shape [channel, 3], as (right, front, up) from the centre of the head.
            Models that use scalp images need them unless all channels have standard names. A row of NaN leaves that
            channel out of the images.
        tmin: Time of the first sample relative to the event, in seconds. None if the epochs are not locked to events.
        **options: Options of the chosen model, such as `divisor` for "r-vgg". `catalogue()` lists them.

    Returns:
        A module in training mode that maps [batch, channel, time] to [batch, n_outputs].

    Raises:
        BidsdlError: If the model or an option is unknown, an argument is invalid, or the epochs have too few channels
            or samples for the model.

    Examples:
        >>> import torch
        >>> network = bidsdl.models.build("eegnet", channels=["C3", "Cz", "C4"], sfreq=128, n_times=256, n_outputs=2)
        >>> network(torch.randn(8, 3, 256)).shape
        torch.Size([8, 2])
    """
    if n_outputs < 1:
        raise BidsdlError(f"n_outputs must be 1 or more, not {n_outputs}.")
    return build_for(name, make_inputs(name, channels, sfreq, n_times, positions, tmin), n_outputs, options)


def make_inputs(
    name: str, channels: Sequence[str], sfreq: float, n_times: int, positions: Any, tmin: float | None
) -> Inputs:
    """Check the arguments of `build` that describe the epochs, for the model `name`."""
    if positions is not None:
        if np.shape(positions) != (len(channels), 3):
            raise BidsdlError(f"positions must have the shape [{len(channels)}, 3], not {list(np.shape(positions))}.")
        positions = [row.tolist() if np.isfinite(row).all() else None for row in np.asarray(positions, float)]
    try:
        return Inputs(channels=tuple(channels), sfreq=sfreq, n_times=n_times, positions=positions, tmin=tmin)
    except ValidationError as error:
        first = error.errors()[0]
        raise BidsdlError(f"Cannot build {name} with {first['loc'][0]}={first['input']!r}. {first['msg']}.") from None


def build_for(name: str, inputs: Inputs, n_outputs: int, options: dict[str, Any]) -> nn.Module:
    """Build an untrained network, like `build`, from inputs that are already validated."""
    constructor = model_class(name)
    if not (isinstance(constructor, type) and issubclass(constructor, Network)):
        return build_external(name, model_class(name), inputs, n_outputs, options)
    known_options = _default_options(constructor)
    for key in options:
        if key not in known_options:
            raise BidsdlError(f'{name} has no option "{key}". Its options are: {join_truncated(known_options)}.')
    return constructor(inputs, n_outputs, **options)


def _default_options(model: type[Network]) -> dict[str, Any]:
    """Return the constructor's arguments after `inputs` and `n_outputs`, with their defaults."""
    parameters = list(inspect.signature(model).parameters.values())
    return {parameter.name: parameter.default for parameter in parameters[2:]}


def catalogue() -> list[dict[str, Any]]:
    """List the bundled models and those of installed plug-ins.

    Returns:
        One JSON-serialisable dict per model, with its `name`, `description` and `source`. A bundled model also has
        `parameters` (their number at the sizes in `parameters_at`), `smallest_input` (the minimum `channels` and
        `n_times`), `options` (with their defaults), `training` (its default training settings) and `default` (whether
        `train` chooses it when no model is given).

    Examples:
        >>> models = {model["name"]: model for model in bidsdl.models.catalogue()}
        >>> models["r-vgg"]["options"]
        {'input': 'raw', 'divisor': 4}
    """
    # Counting parameters builds each model, which must not advance the caller's random number generator.
    with torch.random.fork_rng([]):
        bundled = [_catalogue_entry(name, model) for name, model in MODELS.items()]
    from_plugins = [
        {"name": name, "description": "From a plug-in.", "source": plugins.package("models", name)}
        for name in plugins.offered("models")
        if name not in MODELS
    ]
    return bundled + from_plugins


def _catalogue_entry(name: str, model: type[Network]) -> dict[str, Any]:
    size = model.reference_size
    network = build(
        name,
        channels=[f"E{i}" for i in range(size.channels)],
        sfreq=size.sfreq,
        n_times=size.n_times,
        n_outputs=size.n_outputs,
        # Random positions give the same number of parameters as the standard ones, which take a second to load.
        positions=np.random.default_rng(0).random((size.channels, 3)),
    )
    min_channels, min_times = model.min_shape
    return {
        "name": name,
        "description": model.description(),
        "source": model.source,
        "parameters": sum(parameter.numel() for parameter in network.parameters()),
        "parameters_at": size._asdict(),
        "smallest_input": {"channels": min_channels, "n_times": min_times},
        "options": _default_options(model),
        "training": model.recipe.model_dump(mode="json"),
        "default": name in (DEFAULT, DEFAULT_LOCALIZER),
    }
