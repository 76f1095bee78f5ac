"""Reads the tables that notebooks show."""

from xml.etree import ElementTree


def table_rows(html):
    """Return the cells of each row by its first cell. Text that was not escaped fails to parse."""
    rows = [[cell.text or "" for cell in row] for row in ElementTree.fromstring(f"<div>{html}</div>").iter("tr")]
    return {title: cells for title, *cells in rows}
