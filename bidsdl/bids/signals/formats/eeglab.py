"""Reads EEGLAB datasets: a .set file, which holds the samples or names a .fdt file that does."""

from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from bidsdl.bids.signals.formats.base import Annotation, Reader, to_float
from bidsdl.bids.signals.formats.companions import base_name, find_companion

_HEADER_FIELDS = ["nbchan", "pnts", "trials", "srate", "chanlocs", "datfile"]
_LARGE_FIELDS = """
    chaninfo comments data dipfit epoch etc event history icaact icasphere icaweights icawinv reject specdata specicaact
    stats times urchanlocs urevent
""".split()  # noqa: SIM905


class EeglabReader(Reader):
    """The trials of an epoched dataset are laid end to end, which is also how EEGLAB counts its events' latencies."""

    usual_unit = "µV"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._fields, shape = _read_header(path)
        self._rate = to_float(self._fields.get("srate"), 0)
        if self._rate <= 0:
            raise self.error("it holds no single EEGLAB dataset with a sampling rate. Save it with pop_saveset.")
        labels = [_text(label) for label in _column(self._fields.get("chanlocs"), "labels")]
        n_channels = int(to_float(self._fields.get("nbchan"), len(labels) or 1))
        n_trials = max(int(to_float(self._fields.get("trials"), 1)), 1)
        self._data_path = None
        if shape is None:
            self._data_path = find_companion(self, ".fdt", _named_data_file(self._fields))
            n_times = int(to_float(self._fields.get("pnts"), 0)) * n_trials
            n_values = self._data_path.stat().st_size // 4
            if not n_values or n_values != n_channels * n_times:
                raise ValueError(f"{self._data_path.name} holds {n_values:,} values, not {n_channels} × {n_times:,}")
        else:
            # The array outranks `nbchan`, `pnts` and `trials`, which scripts often forget to update.
            shape = (1, *shape) if n_channels == 1 and shape[:1] != (1,) else shape
            if len(shape) not in (2, 3) or shape[0] not in (n_channels, len(labels)):
                raise self.error(
                    f"it has {n_channels} channels, but data of the shape {shape}. Run eeg_checkset on it."
                )
            n_channels, n_times = shape[0], int(np.prod(shape[1:]))
            n_trials = shape[2] if len(shape) == 3 else 1 if n_times % n_trials else n_trials
        if labels and len(labels) != n_channels:
            self.notes.append("its chanlocs do not match its number of channels, and were ignored")
        self.names = labels if len(labels) == n_channels else [""] * n_channels
        self.units, self.rates = [""] * n_channels, [self._rate] * n_channels
        self.length = n_times / self._rate
        self.joins = [trial * (n_times // n_trials) / self._rate for trial in range(1, n_trials)]

    @classmethod
    def named_files(cls, path: Path) -> dict[str, str]:
        fields, shape = _read_header(path)
        return {} if shape else {".fdt": _named_data_file(fields)}

    @classmethod
    def header_needs_samples(cls, path: Path) -> bool:
        return False

    def _field(self, name: str) -> Any:
        return (self._fields if name in self._fields else _read_fields(self.path, [name])).get(name)

    def annotations(self) -> list[Annotation]:
        events = self._field("event")
        columns = (_column(events, name) for name in ("type", "latency", "duration"))
        markers = (
            Annotation((to_float(latency) - 1) / self._rate, to_float(duration, 0) / self._rate, _text(kind))
            for kind, latency, duration in zip_longest(*columns)
        )
        return [marker for marker in markers if not np.isnan(marker.onset)]

    def read(self, rows: list[int], rate: float) -> np.ndarray:
        values = np.fromfile(self._data_path, "<f4") if self._data_path else self._field("data")
        # Old versions of EEGLAB wrote a .dat file, with one channel after the other.
        is_by_channel = self._data_path is not None and self._data_path.suffix.lower() == ".dat"
        data = values.reshape((len(self.names), -1), order="C" if is_by_channel else "F")
        return (data if rows == list(range(len(data))) else data[rows]).astype(np.float32, copy=False)


def _read_header(path: Path) -> tuple[dict[str, Any], tuple[int, ...] | None]:
    """Return the fields of a dataset's header, and the shape of its samples, or None if those are in another file."""
    if shape := _peek_at_samples(path):
        return _read_fields(path, _HEADER_FIELDS), shape
    fields = _read_fields(path, [*_HEADER_FIELDS, "data"])
    data = fields.get("data")
    return fields, data.shape if isinstance(data, np.ndarray) and data.size and data.dtype.kind in "fiu" else None


def _is_hdf5(path: Path) -> bool:
    from scipy.io.matlab import matfile_version

    return matfile_version(path, appendmat=False)[0] == 2


def _peek_at_samples(path: Path) -> tuple[int, ...] | None:
    """Return the shape of the samples in a .set file, if it has any and its layout shows them without loading."""
    if _is_hdf5(path):
        import h5py

        with h5py.File(path) as file:
            data = file.get("EEG/data", file.get("data"))
            is_numeric = isinstance(data, h5py.Dataset) and data.dtype.kind == "f"
            return data.shape[::-1] if is_numeric and data.size else None
    from scipy.io import whosmat

    variables = {name: (shape, kind) for name, shape, kind in whosmat(path, appendmat=False)}
    shape, kind = variables.get("data", ((0,), ""))
    return shape if kind in ("single", "double") and 0 not in shape and "EEG" not in variables else None


def _read_fields(path: Path, names: list[str]) -> dict[str, Any]:
    """Return at least these fields of a dataset. Older files hold all in one variable, which is loaded whole."""
    variables = [*names, "EEG", "ALLEEG"]
    if _is_hdf5(path):
        from pymatreader import read_mat

        fields = read_mat(path, variables, ignore_fields=[name for name in _LARGE_FIELDS if name not in names])
    else:
        from scipy.io import loadmat

        try:
            fields = loadmat(path, appendmat=False, variable_names=variables, squeeze_me=True)
        except TypeError:  # Some writers store accented text, such as a comment, in another encoding than they declare.
            fields = loadmat(path, appendmat=False, variable_names=variables, squeeze_me=True, uint16_codec="latin1")
    while (inner := fields.get("EEG", fields.get("ALLEEG"))) is not None:
        if isinstance(inner, np.ndarray):
            inner = {name: inner[name].item() for name in inner.dtype.names or ()} if inner.size == 1 else {}
        fields = inner
    return fields


def _named_data_file(fields: dict[str, Any]) -> str:
    names = [base_name(_text(fields.get(field))) for field in ("data", "datfile")]
    return next((name for name in names if name.lower().endswith((".fdt", ".dat"))), "")


def _column(structs: Any, name: str) -> list[Any]:
    """Return one field of each element of a MATLAB struct array, as SciPy or pymatreader loads it."""
    if isinstance(structs, dict):
        values = structs.get(name, [])
        return values if isinstance(values, list) else list(np.ravel(values))
    if isinstance(structs, np.ndarray) and structs.dtype.names:
        return list(structs[name].ravel()) if name in structs.dtype.names else []
    if isinstance(structs, list) or (isinstance(structs, np.ndarray) and structs.dtype == object):
        cells = structs if isinstance(structs, list) else structs.ravel()
        return [next(iter(_column(cell, name)), None) for cell in cells]
    return []


def _text(value: Any) -> str:
    """Return a MATLAB string or number as text, and anything else as an empty string."""
    if isinstance(value, np.ndarray | list) and np.size(value) == 1:
        value = np.ravel(value)[0]
    if isinstance(value, str):
        return str(value).strip()
    return f"{value:g}" if isinstance(value, int | float | np.number) else ""
