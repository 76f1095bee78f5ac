"""Chooses the device that a network runs on."""

import os
from pathlib import Path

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
    if hasattr(torch.cpu, "get_capabilities"):
        return bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    # Older versions of PyTorch have no public way to ask.
    try:
        return b"avx512_bf16" in Path("/proc/cpuinfo").read_bytes()
    except OSError:
        return False
