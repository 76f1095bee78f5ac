"""The steps of `bidsdl demo`: simulate, convert, stream, train and report."""

from dataclasses import dataclass
from pathlib import Path

import bidsdl
from bidsdl.errors import BidsdlError
from bidsdl.runs.api import Run
from bidsdl.store.api import Store

_MARKER = "README.txt"
_MARKER_TEXT = "Made by `bidsdl demo`, from simulated data. Running the demo again replaces what it made.\n"


@dataclass(frozen=True)
class Demo:
    """Runs the steps of the demo in one local folder."""

    folder: Path

    def simulate(self) -> Path:
        """Write the simulated dataset. The folder must be new, empty, or left by an earlier demo."""
        from bidsdl.cli.demo_dataset import simulate_dataset

        marker = self.folder / _MARKER
        is_demo_folder = marker.is_file() and marker.read_bytes() == _MARKER_TEXT.encode()
        if not is_demo_folder and self.folder.exists() and (self.folder.is_file() or any(self.folder.iterdir())):
            raise BidsdlError(f"{self.folder} contains files that the demo did not write. Use a new or empty folder.")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            marker.write_bytes(_MARKER_TEXT.encode())
        except OSError as error:
            raise BidsdlError(f"Cannot write into {self.folder}: {error.strerror}. Use another folder.") from None
        simulate_dataset(self.folder / "dataset")
        return self.folder / "dataset"

    def convert(self) -> Store:
        queries = {"open": "Eyes-open", "closed": "Eyes-closed"}
        return bidsdl.convert(self.folder / "dataset", self.folder / "store", hed=queries, jobs=1, overwrite=True)

    def stream(self) -> list[tuple[int, ...]]:
        """Return the shape of each batch in one pass over the training split."""
        return [tuple(x.shape) for x, _ in bidsdl.loader(self.folder / "store", split="train", shuffle=True)]

    def train(self) -> Run:
        return bidsdl.train(self.folder / "store", self.folder / "run", overwrite=True)

    def report(self) -> list[str]:
        return [bidsdl.report(self.folder / name, self.folder / f"{name}.html") for name in ("store", "run")]
