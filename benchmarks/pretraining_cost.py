"""Measures what a step of pre-training costs for each size of `montage-net`, on simulated epochs of 19 channels.

python -m benchmarks.pretraining_cost
"""

import time

import numpy as np
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

from bidsdl.models.architectures.montage_net import SIZES
from bidsdl.models.base import Inputs
from bidsdl.models.head import build_encoder
from bidsdl.models.pretraining import PretrainingModel

N_CHANNELS, SFREQ, SECONDS = 19, 128, 2
BATCH, MIN_CPU_SECONDS = 16, 2


def make_inputs():
    positions = np.random.default_rng(0).standard_normal((N_CHANNELS, 3))
    positions[:, 2] = abs(positions[:, 2])
    positions /= np.linalg.norm(positions, axis=1, keepdims=True)
    channels = [f"E{i}" for i in range(N_CHANNELS)]
    return Inputs(channels=channels, sfreq=SFREQ, n_times=SFREQ * SECONDS, positions=positions.tolist())


def measure(size, inputs):
    """Return the encoder's parameters, the operations for one epoch, and the epochs that a CPU second trains on."""
    model = PretrainingModel(build_encoder("montage-net", inputs, {"size": size}))
    optimizer, x = torch.optim.AdamW(model.parameters(), fused=True), 10 * torch.randn(BATCH, *inputs.shape)
    # The counter does not see the fused attention of the CPU.
    with sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as counter:
        model(x).mean().backward()
    began, n_epochs = time.process_time(), 0
    while (elapsed := time.process_time() - began) < MIN_CPU_SECONDS:
        optimizer.zero_grad()
        model(x).mean().backward()
        optimizer.step()
        n_epochs += BATCH
    parameters = sum(parameter.numel() for parameter in model.encoder.parameters())
    return parameters, counter.get_total_flops() / BATCH, n_epochs / elapsed


if __name__ == "__main__":
    torch.set_num_threads(1)
    for name in SIZES:
        parameters, operations, rate = measure(name, make_inputs())
        print(f"{name}: {parameters:,} parameters, {operations / 1e9:.3g} GFLOP an epoch, {rate:.3g} epochs a second")
