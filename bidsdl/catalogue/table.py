"""Reads and writes the catalogue: one line of JSON for each dataset, sorted by accession number."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

BUNDLED = Path(__file__).with_name("openneuro.jsonl")

Entry = dict[str, Any]
"""The facts about one dataset. A dataset that is not covered has only its `id`, and the reason under `left_out`."""


def read_entries(path: Path) -> list[Entry]:
    with path.open(encoding="utf-8") as file:
        return [json.loads(line) for line in file]


def write_entries(path: Path, entries: Iterable[Entry]) -> None:
    """Replace the file in one step, so that an interrupted build leaves a whole table."""
    lines = [json.dumps(entry, ensure_ascii=False) + "\n" for entry in sorted(entries, key=lambda entry: entry["id"])]
    partial = path.with_suffix(".partial")
    partial.write_text("".join(lines), encoding="utf-8", errors="backslashreplace", newline="\n")
    partial.replace(path)
