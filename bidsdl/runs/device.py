"""Chooses the device that a network runs on."""

import os
import re
from pathlib import Path

import torch

from bidsdl.core.formatting import pluralize
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError


def choose_device(name: str | torch.device | None) -> torch.device:
    """Return the device that the user has named, or by default a CUDA GPU if there is one.

    Raises:
        BidsdlError: If the name is unknown, or this machine has no such device.
    """
    if name is None:
        return default_device()
    match = re.fullmatch(r"(cpu|mps)(?::0)?|cuda(?::([0-9]+))?", str(name).strip().lower())
    if not match:
        raise BidsdlError(f'{option("device")} must be cpu, cuda, cuda:N (such as cuda:0) or mps, not "{name}".')
    if match[1] == "cpu":
        return torch.device("cpu")
    if not (torch.backends.mps.is_available() if match[1] else torch.cuda.is_available()):
        needed = "a Mac with a Metal GPU" if match[1] else "a GPU, its driver and a build of PyTorch with CUDA"
        raise BidsdlError(
            f'The device "{name}" is not available: it needs {needed} (this is PyTorch {torch.__version__}). '
            f"Use {option('device', 'cpu')}."
        )
    if match[1]:
        return torch.device("mps")
    if match[2] is None:
        return default_device()
    if int(match[2]) >= (count := torch.cuda.device_count()):
        raise BidsdlError(
            f'The device "{name}" is not available: PyTorch sees {pluralize(count, "GPU")}, numbered from 0. '
            f"Use {option('device', f'cuda:{count - 1}')}, or check CUDA_VISIBLE_DEVICES."
        )
    return torch.device("cuda", int(match[2]))


def default_device() -> torch.device:
    """Return the GPU of this process's local rank, or the CPU if there is no GPU."""
    if torch.cuda.is_available():
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
    return torch.device("cpu")


def is_fast_in_bfloat16(device: torch.device) -> bool:
    """Return whether the device supports bfloat16 natively. Emulating it is many times slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if device.type != "cpu":
        return False
    if hasattr(torch.cpu, "get_capabilities"):
        return bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    # Older versions of PyTorch have no public way to ask.
    try:
        return b"avx512_bf16" in Path("/proc/cpuinfo").read_bytes()
    except OSError:
        return False
