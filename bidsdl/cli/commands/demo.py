"""`bidsdl demo`: simulates a dataset, and shows the main commands by running them on it."""

import contextlib
import shlex
from pathlib import Path
from typing import Annotated

import typer

import bidsdl
from bidsdl.cli.app import app
from bidsdl.cli.text.lines import join_lines
from bidsdl.core.urls import local_path
from bidsdl.errors import BidsdlError

_MARKER = "README.txt"
_MARKER_TEXT = "Made by `bidsdl demo`, from simulated data. Running the demo again replaces what it made.\n"
_CONVERT = "convert dataset --hed open=Eyes-open --hed closed=Eyes-closed --jobs 0 --overwrite"
_SIGNAL_FILE = "dataset/sub-01/eeg/sub-01_task-rest_eeg.vhdr"


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Folder to work in.")] = Path("bidsdl-demo"),
) -> None:
    """Run the main commands on a small simulated dataset.

    It converts the dataset, streams the store, trains models, applies them and writes reports.
    """
    from bidsdl.cli.demo_dataset import simulate_dataset

    folder = local_path(folder, "The folder of the demo").absolute()
    _claim(folder)
    simulate_dataset(folder / "dataset")
    print(join_lines([f"Simulated a BIDS dataset in {folder / 'dataset'}. The commands below run in {folder}."]))
    with contextlib.chdir(folder):
        _show("Find public datasets in the bundled catalogue.", "datasets --hed Eyes-closed --where 'subjects>200'")
        _show("Select by HED, remove artifacts, and write a store.", f"{_CONVERT} --pipeline clean -o store")
        shapes = [tuple(x.shape) for x, _ in bidsdl.loader("store", split="train", shuffle=True)]
        print(f"\nStreamed the training split, in batches of {' and '.join(map(str, shapes))}.")
        _show("Train the default model, beside two classical baselines.", "train store -o run --overwrite")
        _show("Apply it to a raw signal file.", f"predict run {_SIGNAL_FILE} -o predictions.tsv")
        _show(
            "Pre-train an encoder without labels, and then train a head on it.",
            "pretrain store -o encoder --epochs 10 --overwrite",
            "train store -o tuned --from encoder --freeze --overwrite",
        )
        _show(
            "That network was trained on 32 channels. Score it on 19.",
            f"{_CONVERT} --pipeline common -o store-19",
            "evaluate tuned store-19",
        )
        _show("Write the epochs for EEGLAB.", "export store -o epochs.set --overwrite")
        _show("Write reports, to open in a browser.", "report store -o store.html", "report run -o run.html")
    print("\nThe data are simulated, so the scores say nothing about real EEG.")


def _claim(folder: Path) -> None:
    """Mark a folder as the demo's. It must be new, empty, or left by an earlier demo."""
    marker = folder / _MARKER
    is_demo_folder = marker.is_file() and marker.read_bytes() == _MARKER_TEXT.encode()
    if not is_demo_folder and folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise BidsdlError(f"{folder} contains files that the demo did not write. Use a new or empty folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        marker.write_bytes(_MARKER_TEXT.encode())
    except OSError as error:
        raise BidsdlError(f"Cannot write into {folder}: {error.strerror}. Use another folder.") from None


def _show(purpose: str, *commands: str) -> None:
    """Print each command as a user would type it, and run it."""
    print(f"\n# {purpose}")
    for command in commands:
        print(f"$ bidsdl {command}", flush=True)
        if status := app(shlex.split(command), prog_name="bidsdl", standalone_mode=False):
            raise typer.Exit(status)
