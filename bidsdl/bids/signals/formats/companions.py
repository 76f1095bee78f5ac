"""Decides which file holds the samples or markers of a header, when the name in the header may be out of date."""

from pathlib import Path, PureWindowsPath

from bidsdl.bids.signals.formats.base import Reader, check_not_placeholder
from bidsdl.core.text import FETCH_HINT
from bidsdl.errors import RecordingError

_OTHER_EXTENSIONS = {".eeg": (".dat",), ".fdt": (".dat",)}
HEADER_EXTENSIONS = (".vhdr", ".set")


def base_name(written: str) -> str:
    """Return the file name in a header's entry. The folder is that of the computer which wrote it, and is ignored."""
    return PureWindowsPath(written.strip()).name


def own_file(header: Path, extension: str, named: str) -> Path | None:
    """Return the companion that has the header's own name, if there is one."""
    extensions = (Path(named).suffix, extension, extension.upper(), *_OTHER_EXTENSIONS.get(extension, ()))
    paths = (header.with_suffix(each) for each in extensions if each)
    return next((path for path in paths if path != header and path.is_file()), None)


def find_companion(reader: Reader, extension: str, named: str) -> Path:
    """Return the companion with the header's own name, or else the file that the header names.

    Renaming files for BIDS leaves the old names in headers, and those may be the names of another recording by now.

    Args:
        reader: The reader of the header. It receives a note if the header's entry is not followed.
        extension: The usual extension of the companion.
        named: The name in the header, or an empty string.

    Raises:
        RecordingError: If neither file exists, or the named one belongs to another recording.
    """
    header = reader.path
    if own := own_file(header, extension, named):
        check_not_placeholder(own)
        if named and Path(named).stem != header.stem:
            reader.notes.append(f"its {header.suffix} file names other files; those with its own name were read")
        return own
    missing = f"{header.with_suffix(extension).name} is missing"
    if not named or Path(named).stem == header.stem:
        raise RecordingError(f"Cannot read {header}: {missing}. {FETCH_HINT}")
    if not header.with_name(named).is_file():
        raise RecordingError(f"Cannot read {header}: {missing}, and so is {named}, which it names. {FETCH_HINT}")
    if owner := _other_owner(reader, named):
        raise reader.error(
            f"{missing}, and it names {named}, which belongs to {owner.name}. Add the recording's own {extension} file."
        )
    return header.with_name(named)


def _other_owner(reader: Reader, named: str) -> Path | None:
    """Return the header of another recording that has the name of a file, or names it too."""
    for other in sorted(reader.path.parent.glob("sub-*")):
        if other == reader.path or other.suffix.lower() not in HEADER_EXTENSIONS:
            continue
        if other.stem == Path(named).stem:
            return other
        if other.suffix == reader.path.suffix and other.is_file() and named in reader.named_files(other).values():
            return other
    return None
