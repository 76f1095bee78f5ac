"""Lines and columns of text that are safe to print."""

from collections.abc import Sequence

from bidsdl.core.tsv import printable


def join_lines(lines: list[str]) -> str:
    """Join lines, and make control characters harmless, because names can come from untrusted files."""
    return "\n".join(map(printable, lines))


def align_columns(rows: Sequence[tuple[str, ...]], indent: str = "  ") -> list[str]:
    """Return one line per row, with the cells padded so that the columns line up."""
    widths = [max(len(row[i]) for row in rows) for i in range(len(rows[0]) - 1)] if rows else []
    return [(indent + "  ".join([*map(str.ljust, row, widths), row[-1]])).rstrip() for row in rows]
