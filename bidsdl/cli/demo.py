"""The demo's steps: simulate, convert, stream, train and report, in one folder on local disk."""

from dataclasses import dataclass
from pathlib import Path

import bidsdl
from bidsdl.errors import BidsdlError
from bidsdl.runs.api import Run
from bidsdl.store.api import Store

_MARKER = "README.txt"
_ABOUT = "Made by `bidsdl demo`, from simulated data. Running the demo again replaces what it made.\n"


@dataclass(frozen=True)
class Demo:
    folder: Path

    def simulate(self) -> Path:
        from bidsdl.datasets.simulated import simulate_dataset

        marker = self.folder / _MARKER
        ours = marker.is_file() and marker.read_bytes() == _ABOUT.encode()
        if not ours and self.folder.exists() and (self.folder.is_file() or any(self.folder.iterdir())):
            raise BidsdlError(f"{self.folder} holds files that are not the demo's. Name a new or empty folder.")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            marker.write_bytes(_ABOUT.encode())
        except OSError as error:
            raise BidsdlError(f"Cannot write into {self.folder}: {error.strerror}. Name another folder.") from None
        simulate_dataset(self.folder / "dataset")
        return self.folder / "dataset"

    def convert(self) -> Store:
        queries = {"open": "Eyes-open", "closed": "Eyes-closed"}
        return bidsdl.convert(self.folder / "dataset", self.folder / "store", hed=queries, jobs=1, overwrite=True)

    def stream(self) -> list[tuple[int, ...]]:
        """Return the shape of each batch of a pass."""
        return [tuple(x.shape) for x, _ in bidsdl.loader(self.folder / "store", split="train", shuffle=True)]

    def train(self) -> Run:
        return bidsdl.train(self.folder / "store", self.folder / "run", overwrite=True)

    def report(self) -> list[str]:
        return [bidsdl.report(self.folder / name, self.folder / f"{name}.html") for name in ("store", "run")]
