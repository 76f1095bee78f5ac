"""Data augmentations: random changes to a training batch, [batch, channel, time], that do not change its targets."""

from collections.abc import Callable

import torch

from bidsdl.models.base import Inputs
from bidsdl.models.layers.spectra import fourier_resample

_DECIMATED_SFREQ = 62.5
_TILT_PIVOT_HZ = 10


def noise(x: torch.Tensor, inputs: Inputs) -> torch.Tensor:
    """Add white noise whose standard deviation is a tenth of the epoch's RMS amplitude."""
    rms = x.square().mean((1, 2), keepdim=True).sqrt()
    return x + 0.1 * rms * torch.randn_like(x)


def decimate(x: torch.Tensor, inputs: Inputs) -> torch.Tensor:
    """Keep every k-th sample, starting at a random offset, and resample the result to the original length."""
    step = max(min(int(inputs.sfreq / _DECIMATED_SFREQ), inputs.n_times // 2), 1)
    offsets = torch.randint(step, (len(x), 1, 1), device=x.device)
    kept_samples = offsets + step * torch.arange(inputs.n_times // step, device=x.device)
    return fourier_resample(x.take_along_dim(kept_samples, 2), inputs.n_times)


def stretch(x: torch.Tensor, inputs: Inputs) -> torch.Tensor:
    """Speed up or slow down each epoch by up to 12 %, because the frequencies of rhythms differ between subjects.

    In an event-locked epoch, the event stays at the same sample. Other epochs are also shifted at random.
    """
    last_sample = inputs.n_times - 1
    speed_draw, shift_draw = torch.rand(2, len(x), 1, 1, device=x.device)
    speed = torch.exp(0.12 * (2 * speed_draw - 1))
    samples = torch.arange(inputs.n_times, device=x.device)
    if inputs.tmin is None:
        read_at = samples * speed + shift_draw * inputs.n_times / 4
    else:
        event_sample = min(max(-inputs.tmin * inputs.sfreq, 0), last_sample)
        read_at = event_sample + (samples - event_sample) * speed

    # Reflect the positions that fall outside the epoch, and interpolate linearly between samples.
    read_at = last_sample - (read_at % (2 * last_sample or 1) - last_sample).abs()
    before = read_at.floor().long().expand_as(x).clamp(0, last_sample)
    after = (before + 1).clamp(max=last_sample)
    return torch.lerp(x.gather(2, before), x.gather(2, after), read_at.frac())


def gain(x: torch.Tensor, inputs: Inputs) -> torch.Tensor:
    """Scale each channel by a random gain of about ±10 %, to mimic differences in skulls and electrode contact."""
    return x * torch.exp(0.1 * torch.randn_like(x[..., :1]))


def tilt(x: torch.Tensor, inputs: Inputs) -> torch.Tensor:
    """Change the slope of the spectrum at random. The power at 10 Hz stays the same."""
    frequencies = torch.fft.rfftfreq(inputs.n_times, 1 / inputs.sfreq, device=x.device).clamp(min=1)
    gains = (frequencies / _TILT_PIVOT_HZ) ** (0.15 * torch.randn_like(x[:, :1, :1]))
    return torch.fft.irfft(torch.fft.rfft(x) * gains, inputs.n_times)


AUGMENTATIONS: dict[str, Callable[[torch.Tensor, Inputs], torch.Tensor]] = {
    augmentation.__name__: augmentation for augmentation in (noise, decimate, stretch, gain, tilt)
}
