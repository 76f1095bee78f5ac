"""The command that writes a run or a store in the format of another program."""

from typing import Annotated

from typer import Argument, Option

import bidsdl
from bidsdl.cli import options, text
from bidsdl.cli.app import app


@app.command()
def export(
    source: Annotated[str, Argument(metavar="RUN", help="Path or URL of a run.")],
    output: Annotated[str, Option("-o", "--output", metavar="FILE", help="Path or URL of the file: .onnx for a run.")],
    fold: Annotated[
        int | None, Option(metavar="N", help="Cross-validation fold of a run. By default all folds are averaged.")
    ] = None,
    trust_code: options.TrustCode = False,
    storage_options: options.StorageOptions = None,
) -> None:
    """Write a run as an ONNX model."""
    print(text.join_lines([f"Wrote {bidsdl.export(**options.to_keywords(locals()))}."]))
