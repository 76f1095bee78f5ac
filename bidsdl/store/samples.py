"""The number types in which a store can hold its samples."""

import numpy as np

from bidsdl.core.formatting import suggest_choices
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, RecordingError

DTYPES: dict[str, np.dtype] = {"float32": np.dtype("<f4"), "float16": np.dtype("<f2")}


def check_dtype(dtype: object) -> str:
    """Return the name of a sample type, given that name or a NumPy type."""
    name = np.dtype(dtype).name if isinstance(dtype, np.dtype | type) else str(dtype)
    if name not in DTYPES:
        raise BidsdlError(f'{option("dtype")} cannot be "{name}". {suggest_choices(name, DTYPES)}')
    return name


def to_stored_type(epochs: np.ndarray, dtype: str, channels: list[str]) -> np.ndarray:
    """Round float32 epochs [epoch, channel, time] to a store's type. A value that does not fit is an error."""
    with np.errstate(over="ignore"):
        stored = epochs.astype(DTYPES[dtype], copy=False)
    if dtype != "float32" and (overflows := np.isinf(stored).any((0, 2))).any():
        channel = int(overflows.argmax())
        raise RecordingError(
            f"{channels[channel]} reaches {np.abs(epochs[:, channel]).max():,.0f} µV, and {dtype} ends at "
            f"{float(np.finfo(dtype).max):,.0f}. Use {option('dtype', 'float32')}, a high-pass filter if that is an "
            f"offset, or {option('set', 'reject.max_amplitude=5000')} to drop such epochs."
        )
    return stored
