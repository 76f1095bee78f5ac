"""Random changes to a training batch, [batch, channel, time], that leave its targets true."""

from collections.abc import Callable

import torch

from bidsdl.models.base import Inputs
from bidsdl.models.layers.spectra import fourier_resample

_DECIMATED_RATE = 62.5
_PIVOT_HZ = 10


def noise(x: torch.Tensor, inputs: Inputs) -> torch.Tensor:
    """Add white noise of a tenth of the epoch's amplitude."""
    return x + 0.1 * x.square().mean((1, 2), keepdim=True).sqrt() * torch.randn_like(x)


def decimate(x: torch.Tensor, inputs: Inputs) -> torch.Tensor:
    """Take every k-th sample from a random phase, and resample to the epoch's length."""
    step = max(min(int(inputs.sfreq / _DECIMATED_RATE), inputs.n_times // 2), 1)
    phases = torch.randint(step, (len(x), 1, 1), device=x.device)
    kept = phases + step * torch.arange(inputs.n_times // step, device=x.device)
    return fourier_resample(x.take_along_dim(kept, 2), inputs.n_times)


def stretch(x: torch.Tensor, inputs: Inputs) -> torch.Tensor:
    """Play the epoch up to 12 % faster or slower, as people's rhythms differ. An event keeps its place."""
    last, draws = inputs.n_times - 1, torch.rand(2, len(x), 1, 1, device=x.device)
    speed = torch.exp(0.12 * (2 * draws[0] - 1))
    samples = torch.arange(inputs.n_times, device=x.device)
    if inputs.tmin is None:
        places = samples * speed + draws[1] * inputs.n_times / 4
    else:
        event = min(max(-inputs.tmin * inputs.sfreq, 0), last)
        places = event + (samples - event) * speed
    places = last - (places % (2 * last or 1) - last).abs()
    before = places.floor().long().expand_as(x).clamp(0, last)
    return torch.lerp(x.gather(2, before), x.gather(2, (before + 1).clamp(max=last)), places.frac())


def gain(x: torch.Tensor, inputs: Inputs) -> torch.Tensor:
    """Scale each channel by about 10 %, as skulls and contacts differ."""
    return x * torch.exp(0.1 * torch.randn_like(x[..., :1]))


def tilt(x: torch.Tensor, inputs: Inputs) -> torch.Tensor:
    """Change the slope of the spectrum, about 10 Hz."""
    hertz = torch.fft.rfftfreq(inputs.n_times, 1 / inputs.sfreq, device=x.device).clamp(min=1)
    gains = (hertz / _PIVOT_HZ) ** (0.15 * torch.randn_like(x[:, :1, :1]))
    return torch.fft.irfft(torch.fft.rfft(x) * gains, inputs.n_times)


AUGMENTATIONS: dict[str, Callable[[torch.Tensor, Inputs], torch.Tensor]] = {
    each.__name__: each for each in (noise, decimate, stretch, gain, tilt)
}
