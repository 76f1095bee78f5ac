"""`bidsdl-app`: converting and reporting, by the convention of BIDS Apps."""

import argparse
import sys
import time

import bidsdl
from bidsdl.cli import options, run
from bidsdl.cli.app import app
from bidsdl.cli.commands import EXIT_SOME_FAILED
from bidsdl.errors import BusyError

_WAIT_SECONDS = 5


def main() -> None:
    run(_run_app)


def _parser() -> argparse.ArgumentParser:
    # The convention has several values follow one flag, which typer cannot parse.
    parser = argparse.ArgumentParser(
        "bidsdl-app",
        description="Convert a BIDS dataset into a store that is a BIDS derivative.",
        epilog="The flags of `bidsdl convert` may follow, such as --hed Eyes-closed.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"bidsdl {bidsdl.__version__}")
    parser.add_argument("bids_dir", help="the top folder of a BIDS dataset")
    parser.add_argument("output_dir", help="the store")
    parser.add_argument("analysis_level", choices=("participant", "group"), help="convert, or write report.html")
    parser.add_argument(
        "--participant-label", "--participant_label", nargs="+", action="extend", default=[], metavar="LABEL",
        help="the subjects to add; by default all",
    )  # fmt: skip
    parser.add_argument("--storage-option", action="append", default=[], metavar="NAME=VALUE", help="for a URL")
    return parser


def _run_app() -> None:
    given, others = _parser().parse_known_args()
    from bidsdl.conversion import derivative
    from bidsdl.fs.location import Location

    output = Location(given.output_dir, **options.to_keywords({"storage_options": given.storage_option}))
    shared = [f"--storage-option={pair}" for pair in given.storage_option]
    if given.analysis_level == "group":
        sys.exit(_run_command("report", given.output_dir, "-o", f"{given.output_dir}/report.html", *shared))
    derivative.check_description(output)
    labels = [f"--participant-label={label}" for label in given.participant_label]
    while True:
        try:
            status = _run_command("convert", given.bids_dir, *others, *labels, *shared, "-o", given.output_dir)
            break
        except BusyError:
            # Schedulers start a job for each participant at once, and expect each to succeed.
            print(f"Waiting for another conversion into {output}.", file=sys.stderr)
            time.sleep(_WAIT_SECONDS)
    if status in (0, EXIT_SOME_FAILED) and "--dry-run" not in others:
        derivative.write_description(output)
    sys.exit(status)


def _run_command(*words: str) -> int | str:
    try:
        app(list(words), prog_name="bidsdl")
    except SystemExit as stop:
        return stop.code or 0
    return 0


if __name__ == "__main__":
    main()
