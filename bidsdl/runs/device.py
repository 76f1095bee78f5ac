"""Chooses the device that a network runs on."""

import os

import torch


def default_device() -> torch.device:
    """Return the GPU of this process's local rank, or the CPU if there is no GPU."""
    if torch.cuda.is_available():
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
    return torch.device("cpu")


def is_fast_in_bfloat16(device: torch.device) -> bool:
    """Return whether the device supports bfloat16 natively. Emulating it is many times slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())
