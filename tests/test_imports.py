"""Imports run down the flow of data and never back, and nothing loads a large library that it does not need."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import bidsdl
from tests.support.commands import python
from tests.support.stores import make_store

PACKAGE = Path(bidsdl.__file__).parent
ALWAYS = {"errors", "_version", "core"}
READING = {"montage", "bids", "selection", "preprocess", "planning", "conversion"}
MAY_IMPORT = {
    "_version": set(),
    "errors": set(),
    "core": set(),
    "fs": set(),
    "montage": set(),
    "bids": {"fs", "montage"},
    "hed": {"bids"},
    "selection": {"bids", "hed"},
    "catalogue": {"hed", "selection"},
    "preprocess": {"montage"},
    "planning": {"montage", "bids", "hed", "selection", "preprocess"},
    "store": {"fs"},
    "conversion": {"fs", "montage", "bids", "selection", "preprocess", "planning", "store"},
    "stream": {"store"},
    "models": {"montage"},
    "dipoles": {"fs", "montage", "store"},
    "viz": {"montage", "store"},
    "runs": {"fs", "store", "stream", "models"},
    "inference": {"fs", "montage", "store", "stream", "models", "dipoles", "viz", "runs"},
    "training": {"fs", "store", "stream", "models", "runs", "inference"},
    "prediction": {"fs", "store", "stream", "models", "runs", "inference"} | READING,
    "reporting": {"fs", "preprocess", "store", "stream", "models", "viz", "runs", "inference"},
    "exporting": {"fs", "store", "stream", "models", "runs", "prediction"},
}
"""Each package may import only those listed for it, which stand above it. The command line may import anything."""
ENTRY_POINTS = {"__init__", "__main__", "cli"}
HEAVY = {"torch", "mne", "hed", "bids", "pandas", "numpy", "zarr", "distributed", "matplotlib", "scipy.signal"}


def loaded_by(source, *arguments):
    listing = "import atexit, sys; atexit.register(lambda: print(*sys.modules))\n"
    result = python("-c", listing + source, *arguments, check=True)
    return HEAVY & set(result.stdout.splitlines()[-1].split())


def nodes_in(package):
    paths = [path for path in (PACKAGE / f"{package}.py", *(PACKAGE / package).rglob("*.py")) if path.is_file()]
    assert paths
    return [node for path in paths for node in ast.walk(ast.parse(path.read_bytes()))]


def imports_in(package):
    """Return the dotted name of everything that a package imports, as a list of its parts."""
    names = []
    for node in nodes_in(package):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute, so that this test can follow them."
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    return [name.split(".") for name in names]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_every_package_is_listed():
    present = {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")}
    assert present == MAY_IMPORT.keys() | ENTRY_POINTS


def test_the_manual_shows_the_same_order():
    page = (PACKAGE.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(\w+)` \|.*\|(.*)\|$", page, re.MULTILINE)
    shown = [(package, set(re.findall(r"`(\w+)`", allowed))) for package, allowed in rows if package != "cli"]
    assert shown == [row for row in MAY_IMPORT.items() if (PACKAGE / row[0]).is_dir()]


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_no_import_runs_back(package):
    above = set(list(MAY_IMPORT)[: list(MAY_IMPORT).index(package)])
    assert MAY_IMPORT[package] <= above
    imported = {(*parts, "__init__")[1] for parts in imports_in(package) if parts[0] == "bidsdl"}
    assert imported <= MAY_IMPORT[package] | (ALWAYS & above) | {package}


@pytest.mark.parametrize("package", [*MAY_IMPORT, "cli"])
def test_no_package_uses_private_names_of_another_or_of_a_library(package):
    nodes = nodes_in(package)
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"}
    own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    own |= {"_asdict", "_replace"}  # These are the public methods of a named tuple.
    own |= {"_exit"}  # os._exit is documented, and is the only way for a thread to end its process at once.
    assert {ast.unparse(node) for node in attributes if is_private(node.attr) and node.attr not in own} == set()
    foreign = [parts for parts in imports_in(package) if parts[:2] not in (["bidsdl", package], ["bidsdl", "_version"])]
    assert [".".join(parts) for parts in foreign if any(map(is_private, parts))] == []


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [line for name, lines in project["optional-dependencies"].items() if name != "dev" for line in lines]
    requirements = [Requirement(line) for line in (*project["dependencies"], *extras)]
    declared = {canonicalize_name(name) for each in requirements for name in (each.name, *each.extras)}
    imported = {parts[0] for package in (*MAY_IMPORT, "cli") for parts in imports_in(package)}
    providers = packages_distributions()
    libraries = imported - sys.stdlib_module_names - {"bidsdl"}
    assert {name for name in libraries if not declared & set(map(canonicalize_name, providers[name]))} == set()


def test_the_public_subpackages_load_on_first_use():
    source = "import bidsdl; assert 'torch' not in sys.modules; bidsdl.models.build, bidsdl.preprocess.Step"
    assert "torch" in loaded_by(source)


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
