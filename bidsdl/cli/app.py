"""The Typer application, on which the other modules register their commands."""

from typing import Annotated

import typer
from typer import Option

import bidsdl

app = typer.Typer(
    help="Turn a BIDS EEG dataset into a store that streams into PyTorch: select by HED, preprocess, shard and train.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,  # Plain-text help starts in half the time.
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(requested: bool) -> None:
    if requested:
        print(f"bidsdl {bidsdl.__version__}")
        raise typer.Exit


@app.callback()
def _global_options(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass
