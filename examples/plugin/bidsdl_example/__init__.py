"""An example plug-in. This module does not import the model, so that a conversion does not load PyTorch."""

from pathlib import Path

PRESET = Path(__file__).with_name("clipped.yaml")
ANNOTATION = Path(__file__).with_name("example-lab.json")
