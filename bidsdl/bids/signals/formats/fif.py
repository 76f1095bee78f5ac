"""Reads FIF files with MNE."""

import gzip
import io
import re
from collections.abc import Iterator
from itertools import count, pairwise, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from bidsdl.bids.signals.formats.base import VALUES_PER_BLOCK, Annotation, Reader
from bidsdl.core.text import FETCH_HINT

FIF_SIGNATURE = b"\0\0\0\x64\0\0\0\x1f"
GZIP_SIGNATURE = b"\x1f\x8b"
_SPLIT_ENTITY = re.compile(r"(?<=_split-)\d+(?=_)")
_TYPES = {"mag": "meg", "grad": "meg", "ref_meg": "meg", "stim": "trig"}


def later_parts(first: Path) -> Iterator[Path]:
    """Yield, without end, the names that further parts of a split file would have in BIDS or else in MNE."""
    split = _SPLIT_ENTITY.search(first.name)
    for step in count(1):
        if split:
            yield first.with_name(_SPLIT_ENTITY.sub(f"{int(split[0]) + step:0{len(split[0])}d}", first.name))
        else:
            yield first.with_stem(f"{first.stem}-{step}")


class FifReader(Reader):
    """Reads the samples as they are stored, so a projector that is not active is not applied."""

    has_fixed_units = True

    def __init__(self, path: Path) -> None:
        from mne.io.constants import FIFF

        super().__init__(path)
        self._raws = self._open_parts()
        info = self._raws[0].info
        self.names, self.bad_channels = list(info["ch_names"]), list(info["bads"])
        kinds = info.get_channel_types()
        self.types = {name: _TYPES.get(kind, kind) for name, kind in zip(self.names, kinds, strict=True)}
        # MNE gives trigger channels the unit V, although they hold codes.
        self.units = [
            "V" if channel["unit"] == FIFF.FIFF_UNIT_V and kind != "stim" else ""
            for channel, kind in zip(info["chs"], kinds, strict=True)
        ]
        self.rates = [float(info["sfreq"])] * len(self.names)
        self._n_times = sum(int(raw.n_times) for raw in self._raws)
        self.length = self._n_times / self.rates[0]

    def _open_parts(self) -> list[Any]:
        """Open the parts that have this recording's name. MNE follows the name in each part, which may be outdated."""
        parts = [self.path, *takewhile(Path.exists, later_parts(self.path))]
        raws: list[Any] = []
        while parts:
            raw = self._open(parts[0], "ignore" if parts[1:] else "raise")
            followed = [Path(name) for name in raw.filenames[1:]]
            if [path.resolve() for path in followed] != [path.resolve() for path in parts[1 : len(followed) + 1]]:
                raise self.error(
                    f"it continues in {followed[-1].name}, which does not have this recording's name. "
                    "Load it with MNE, and save it again under its own name."
                )
            if followed and len(parts) == len(followed) + 1:
                self._open(parts[-1], "raise")
            raws.append(raw)
            parts = parts[len(followed) + 1 :]
        if any(after.first_samp != before.last_samp + 1 for before, after in pairwise(raws)):
            raise self.error("its split files do not follow each other in time. Remove those of another recording.")
        return raws

    def _open(self, path: Path, on_split_missing: str) -> Any:
        import mne

        def source() -> Path | io.BytesIO:
            with path.open("rb") as file:
                is_compressed = file.read(2) == GZIP_SIGNATURE
            if path.name.endswith(".fif.gz" if is_compressed else ".fif"):
                return path
            # MNE goes by the extension, so it gets the content instead.
            return io.BytesIO(gzip.decompress(path.read_bytes()) if is_compressed else path.read_bytes())

        opened = source()
        try:
            return mne.io.read_raw_fif(
                opened, "yes", preload=opened is not path, on_split_missing=on_split_missing, verbose="error"
            )
        except ValueError as error:
            if "Split raw file detected" in str(error):
                raise self.error(f"the part after {path.name} is missing. {FETCH_HINT}") from None
            if "No raw data" not in str(error):
                raise
        try:
            epochs = mne.read_epochs(source(), proj=False, verbose="error")
        except ValueError:
            raise self.error("it holds neither raw data nor epochs. Put the recording in its place.") from None
        self.joins = [trial * len(epochs.times) / epochs.info["sfreq"] for trial in range(1, len(epochs))]
        return mne.io.RawArray(np.hstack(list(epochs.get_data(copy=False))), epochs.info, verbose="error")

    def annotations(self) -> list[Annotation]:
        # MNE counts from the start of the acquisition, and BIDS from the first stored sample.
        start = self._raws[0].first_time
        return [
            Annotation(float(annotation["onset"] - start), float(annotation["duration"]), annotation["description"])
            for raw in self._raws
            for annotation in raw.annotations
        ]

    def read(self, rows: list[int], rate: float) -> np.ndarray:
        data = np.empty((len(rows), self._n_times), np.float32)
        step, position = max(VALUES_PER_BLOCK // len(rows), 1), 0
        for raw in self._raws:
            for start in range(0, raw.n_times, step):
                block = raw.get_data(rows, start, min(start + step, raw.n_times), verbose="error")
                data[:, position : position + block.shape[1]] = block
                position += block.shape[1]
        return data
