"""The `bidsdl-app` program, which offers `convert` and `report` through the interface of a BIDS App."""

import argparse
import sys
import time

import bidsdl
from bidsdl.cli import options, run
from bidsdl.cli.app import EXIT_SOME_FAILED, app
from bidsdl.errors import BusyError

_WAIT_SECONDS = 5


def main() -> None:
    run(_run_app)


def _parser() -> argparse.ArgumentParser:
    # BIDS Apps accept several values after one flag, which Typer cannot parse.
    parser = argparse.ArgumentParser(
        "bidsdl-app",
        description="Convert a BIDS dataset into a store that is a BIDS derivative.",
        epilog="The flags of `bidsdl convert` are also accepted, such as --hed Eyes-closed.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"bidsdl {bidsdl.__version__}")
    parser.add_argument("bids_dir", help="root folder of a BIDS dataset")
    parser.add_argument("output_dir", help="path or URL of the store")
    parser.add_argument(
        "analysis_level", choices=("participant", "group"), help="participant converts; group writes report.html"
    )
    parser.add_argument(
        "--participant-label", "--participant_label", nargs="+", action="extend", default=[], metavar="LABEL",
        help="subjects to add to the store (default: all)",
    )  # fmt: skip
    parser.add_argument(
        "--storage-option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="option for the file system of a URL",
    )
    return parser


def _run_app() -> None:
    args, convert_flags = _parser().parse_known_args()
    from bidsdl.conversion import derivative
    from bidsdl.fs.location import Location

    output = Location(args.output_dir, **options.to_keywords({"storage_options": args.storage_option}))
    storage_flags = [f"--storage-option={pair}" for pair in args.storage_option]
    if args.analysis_level == "group":
        sys.exit(_run_command("report", args.output_dir, "-o", f"{args.output_dir}/report.html", *storage_flags))
    derivative.check_description(output)
    labels = [f"--participant-label={label}" for label in args.participant_label]
    while True:
        try:
            status = _run_command(
                "convert", args.bids_dir, *convert_flags, *labels, *storage_flags, "-o", args.output_dir
            )
            break
        except BusyError:
            # Cluster schedulers start one job per participant at the same time, and expect all of them to succeed.
            print(f"Waiting for another conversion into {output}.", file=sys.stderr)
            time.sleep(_WAIT_SECONDS)
    if status in (0, EXIT_SOME_FAILED) and "--dry-run" not in convert_flags:
        derivative.write_description(output)
    sys.exit(status)


def _run_command(*words: str) -> int | str:
    """Run a `bidsdl` command in this process, and return its exit status."""
    try:
        app(list(words), prog_name="bidsdl")
    except SystemExit as stop:
        return stop.code or 0
    return 0


if __name__ == "__main__":
    main()
