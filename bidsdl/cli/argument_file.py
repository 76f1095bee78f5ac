"""`bidsdl @FILE` takes its arguments from a file, so that a calling program need not quote them for a shell."""

import json
from pathlib import Path

from bidsdl.errors import BidsdlError


def arguments_from_file(arguments: list[str]) -> list[str] | None:
    """Return the arguments in the file if the only argument is `@FILE`, and otherwise None."""
    if len(arguments) != 1 or not arguments[0].startswith("@"):
        return None
    path = Path(arguments[0][1:])
    try:
        listed = json.loads(path.read_bytes())
    except OSError as error:
        raise BidsdlError(f"Cannot read the arguments in {path}: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError):
        listed = None
    if not isinstance(listed, list) or not all(isinstance(each, str) and "\0" not in each for each in listed):
        raise BidsdlError(f'{path} must hold a JSON list of strings in UTF-8, such as ["info", "rest.bidsdl"].')
    return listed
