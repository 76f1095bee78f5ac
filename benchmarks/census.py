"""Tries a new user's first commands on every dataset in a folder, and counts how many work.

    python -m benchmarks.census DATASETS [--sidecars FOLDER] [--keep FOLDER]

DATASETS has one BIDS dataset in each subfolder, with signal files. Short, simulated signals under the real sidecars are
enough. Exits 1 if `inspect` fails, or if a command that `inspect` or an error suggests gives no epochs.
"""

import argparse
import json
import re
import shlex
import sys
import tempfile
from dataclasses import asdict, dataclass
from functools import cache, partial
from pathlib import Path

from benchmarks.measuring import kept, print_table
from tests.support.commands import bidsdl_command

QUERY = "Eyes-closed"


@dataclass
class Conversion:
    flags: str
    status: int
    epochs: int
    classes: int
    error: str

    @property
    def works(self):
        return self.status == 0 and self.epochs > 0

    def __str__(self):
        return f"{self.epochs:,} in {self.classes}" if self.works else f"**exit {self.status}**"


@cache
def convert(dataset, *flags):
    with tempfile.TemporaryDirectory() as folder:
        result = bidsdl_command("convert", dataset, *flags, "-o", Path(folder, "store"), "--jobs", 0, "--json")
    store = json.loads(result.stdout) if result.stdout else {"epochs": 0, "labels": {}}
    error = result.stderr if result.returncode else ""
    return Conversion(shlex.join(flags), result.returncode, store["epochs"], len(store["labels"]), error)


def suggested_flags(message):
    """Return the flags of each `bidsdl convert` command in a message."""
    commands = re.findall(r"bidsdl convert [^`\n]+", message)
    return [tuple(shlex.split(command)[3:]) for command in commands]


def examine(dataset, sidecars):
    """Return the results for one dataset, as JSON."""
    inspected = bidsdl_command("inspect", dataset, "--json")
    suggested = suggested_flags(json.loads(inspected.stdout)["command"]) if inspected.returncode == 0 else []
    plain = convert(dataset)
    queried = bidsdl_command("select", dataset, "--hed", QUERY, "--json")
    advised = suggested_flags(plain.error) + (suggested_flags(queried.stderr) if queried.returncode else [])
    if sidecars != dataset:
        queried = bidsdl_command("select", sidecars, "--hed", QUERY, "--json")
    return {
        "plain": asdict(plain),
        "suggested": [asdict(convert(dataset, *flags)) for flags in suggested],
        "advised": [asdict(convert(dataset, *flags)) for flags in advised],
        "segments": len(json.loads(queried.stdout)) if queried.returncode == 0 else 0,
    }


def print_results(results):
    """Print a row for each dataset and the totals, and return whether every suggestion worked."""
    rows, plain, suggested, advised = [], [], [], []
    for name, result in results.items():
        own = [Conversion(**each) for each in result["suggested"]]
        after_errors = [Conversion(**each) for each in result["advised"]]
        plain.append(Conversion(**result["plain"]))
        suggested += own
        advised += after_errors
        suggestion = [f"`{own[0].flags}`" if own[0].flags else "no flags", own[0]] if own else ["**fails**", ""]
        rows.append([name, plain[-1], *suggestion, result["segments"], ", ".join(map(str, after_errors))])
        for failed in (each for each in (plain[-1], *own, *after_errors) if not each.works):
            print(f"{name} {failed.flags}\n{failed.error}", file=sys.stderr)
    header = ["Dataset", "No flags: epochs in classes", "`inspect` suggests", "Which gives"]
    print_table([*header, f"{QUERY} segments", "Advice of errors gives"], rows)

    totals = [
        ("`inspect` works", len(suggested), len(results)),
        ("`convert` gives epochs with no flags", sum(each.works for each in plain), len(plain)),
        ("The command of `inspect` gives epochs", sum(each.works for each in suggested), len(suggested)),
        ("The command in an error gives epochs", sum(each.works for each in advised), len(advised)),
        (f"`--hed {QUERY}` finds segments", sum(each["segments"] > 0 for each in results.values()), len(results)),
    ]
    print_table(["Check", "Yes", "Of"], totals)
    return len(suggested) == len(results) and all(each.works for each in suggested + advised)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("datasets", type=Path)
    parser.add_argument("--sidecars", type=Path, help=f"the same datasets with uncut events, in which to find {QUERY}")
    parser.add_argument("--keep", type=Path, help="a folder for each dataset's results, from which a later run resumes")
    options = parser.parse_args(arguments)
    datasets = sorted(path.parent for path in options.datasets.glob("*/dataset_description.json"))
    if not datasets:
        parser.error(f"no subfolder of {options.datasets} has a dataset_description.json")

    with tempfile.TemporaryDirectory() as temporary:
        folder = options.keep or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        results = {}
        for dataset in datasets:
            sidecars = (options.sidecars or options.datasets) / dataset.name
            results[dataset.name] = kept(folder / f"{dataset.name}.json", partial(examine, dataset, sidecars))
    return 0 if print_results(results) else 1


if __name__ == "__main__":
    sys.exit(main())
