"""The Typer application, on which the other modules register their commands."""

from typing import Annotated, Any

import typer
from typer import Option
from typer.core import TyperGroup

import bidsdl

EXIT_CORRUPTED = 1
EXIT_ERROR = 2
EXIT_SOME_FAILED = 3

_SECTIONS = {
    "Get started": ("demo",),
    "Make a store from a dataset": ("datasets", "inspect", "select", "convert"),
    "Work with stores": ("info", "verify", "simulate-sources"),
    "Train a model": ("models", "train", "pretrain"),
    "Use a trained run": ("evaluate", "predict", "embed", "explain"),
    "Share a store or a run": ("report", "export"),
}
"""The commands in the order of the work, as `--help` lists them."""


class _Commands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """List the commands in sections, each with the whole first line of its docstring."""
        width = max(map(len, self.commands))
        for title, names in _SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl(
                    [(name.ljust(width), str(self.commands[name].help).split("\n")[0]) for name in names]
                )


app = typer.Typer(
    cls=_Commands,
    help="Turn a BIDS EEG dataset into a store that streams into PyTorch: select by HED, preprocess, shard and train.",
    epilog="`bidsdl COMMAND --help` describes a command and its flags.",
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
