"""Imports run down the flow of data and never back, and nothing loads a large library that it does not need."""

import ast
from pathlib import Path

import pytest

import bidsdl
from tests.support.commands import python
from tests.support.stores import make_store

MAY_IMPORT = {
    "storage": set(),
    "bids": {"storage"},
    "selection": {"bids"},
    "preprocess": {"bids"},
    "store": {"storage"},
    "conversion": {"storage", "bids", "selection", "preprocess", "store"},
    "stream": {"storage", "store"},
    "models": {"bids"},
    "sources": {"storage", "bids", "store"},
    "training": {"storage", "store", "stream", "models", "sources"},
    "reporting": {"storage", "preprocess", "store", "training"},
}
HEAVY = {"torch", "mne", "hed", "bids", "pandas", "numpy", "zarr", "distributed", "matplotlib", "scipy.signal"}


def loaded_by(source, *arguments):
    listing = "import atexit, sys; atexit.register(lambda: print(*sys.modules))\n"
    result = python("-c", listing + source, *arguments, check=True)
    return HEAVY & set(result.stdout.splitlines()[-1].split())


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_no_import_runs_back(package):
    imported = set()
    for path in (Path(bidsdl.__file__).parent / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [f"{getattr(node, 'module', '')}.{alias.name}".strip(".") for alias in node.names]
                imported |= {name.split(".")[1] for name in names if name.startswith("bidsdl.")}
    assert imported
    assert imported & {*MAY_IMPORT, "cli"} <= MAY_IMPORT[package] | {package}


@pytest.mark.parametrize("arguments", [["--help"], ["convert", "--help"], ["--version"]])
def test_help_loads_no_large_library(arguments):
    assert loaded_by("import bidsdl, bidsdl.cli; bidsdl.cli.main()", *arguments) == set()


def test_selecting_and_converting_never_load_torch(resting, out):
    source = "import bidsdl; bidsdl.inspect(sys.argv[1]); bidsdl.convert(*sys.argv[1:], hed='Eyes-open', jobs=0)"
    loaded = loaded_by(source, resting, out)
    assert {"mne", "hed"} <= loaded
    assert "torch" not in loaded


def test_only_the_workers_load_the_filters(resting, out):
    source = "import bidsdl; bidsdl.convert(*sys.argv[1:], label='value', jobs=1)"
    assert "scipy.signal" not in loaded_by(source, resting, out)


def test_streaming_never_loads_mne_or_hedtools(out):
    loaded = loaded_by("import bidsdl; list(bidsdl.loader(sys.argv[1], shuffle=True))", make_store(out))
    assert "torch" in loaded
    assert not {"mne", "hed", "bids"} & loaded
