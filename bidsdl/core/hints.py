"""Spells options and commands in messages as the caller would write them: as Python, or as command-line flags."""

import json
import os
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

_FLAGS = {
    "storage_options": "storage-option",
    "source_options": "source-option",
    "model_options": "model-option",
    "from_run": "from",
}
_NO_VALUE: Any = object()

# A global and not a ContextVar, because the threads that fetch files write messages too.
_command_line = False


def is_command_line() -> bool:
    """Return whether messages are being written for a user of the command line."""
    return _command_line


@contextmanager
def command_line(enabled: bool = True) -> Iterator[None]:
    """Spell options as flags inside this block. Worker processes enter it with their caller's `is_command_line()`."""
    global _command_line
    before, _command_line = _command_line, enabled
    try:
        yield
    finally:
        _command_line = before


def option(name: str, value: Any = _NO_VALUE) -> str:
    """Spell one option, given the name and the value of its keyword argument.

    | Call | Python | Command line |
    |---|---|---|
    | `option("split_by")` | `split_by` | `--split-by` |
    | `option("overwrite", True)` | `overwrite=True` | `--overwrite` |
    | `option("auto_annotate", False)` | `auto_annotate=False` | `--no-auto-annotate` |
    | `option("where", "age>10")` | `where="age>10"` | `--where 'age>10'` |
    | `option("skip", ["asr", "filter"])` | `skip=["asr", "filter"]` | `--skip asr --skip filter` |
    | `option("baseline", (-0.2, 0))` | `baseline=(-0.2, 0)` | `--baseline -0.2 0` |
    | `option("model_options", {"a": 1})` | `model_options={"a": 1}` | `--model-option a=1` |
    """
    if not _command_line:
        return name if value is _NO_VALUE else f"{name}={_as_python(value)}"
    flag = _FLAGS.get(name, name).replace("_", "-")
    if value is _NO_VALUE or isinstance(value, bool):
        return f"--no-{flag}" if value is False else f"--{flag}"
    if isinstance(value, Mapping):
        value = [f"{key}={_as_text(entry)}" for key, entry in value.items()]
    return " ".join(f"--{flag} {_as_words(each)}" for each in (value if isinstance(value, list) else [value]))


def options(**values: Any) -> str:
    """Spell several options that are given together: `tmin=0, tmax=1`, or `--tmin 0 --tmax 1`."""
    return (" " if _command_line else ", ").join(option(name, value) for name, value in values.items())


def command(name: str, *arguments: Any, **values: Any) -> str:
    """Spell a call: `bidsdl.inspect("ds", starter="FILE")`, or `bidsdl inspect ds --starter FILE`."""
    keywords = [options(**values)] if values else []
    if _command_line:
        return " ".join(["bidsdl", name.replace("_", "-"), *map(_as_words, arguments), *keywords])
    return f"bidsdl.{name}({', '.join([*map(_as_python, arguments), *keywords])})"


def _as_text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _as_words(value: Any) -> str:
    return shlex.join(map(_as_text, value if isinstance(value, tuple) else [value]))


def _as_python(value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        return json.dumps(os.fspath(value), ensure_ascii=False)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_as_python(key)}: {_as_python(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list | tuple):
        items = ", ".join(map(_as_python, value))
        return f"[{items}]" if isinstance(value, list) else f"({items})"
    return _as_text(value) if isinstance(value, float) else repr(value)
