"""Locates the bundled presets and annotation files: inside the package if installed, beside it in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
PRESETS = _PACKAGE / "pipelines" if (_PACKAGE / "pipelines").is_dir() else _PACKAGE.parent / "pipelines"
ANNOTATIONS = PRESETS / "annotations"
