"""A progress bar on stderr."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

_SECONDS_BETWEEN_LINES = 60
"""A log file shows no bar until the end, so it gets a line now and then."""


@contextmanager
def progress_bar(title: str, total: int, show: bool) -> Iterator[Callable[..., None]]:
    """Yield a function to call with how many `more` of the `total` things are done, or with how many are in all."""
    if not show:
        yield lambda *_, **__: None
        return
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
        TextColumn("{task.fields[remark]}"),
    )
    console, logged = Console(stderr=True), time.monotonic()
    with Progress(*columns, console=console, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total, remark="")

        def advance(more: int = 1, *, done: int | None = None, remark: str = "") -> None:
            nonlocal logged
            bar.update(task, advance=more if done is None else None, completed=done, remark=remark)
            if not (console.is_terminal or console.is_jupyter) and time.monotonic() > logged + _SECONDS_BETWEEN_LINES:
                logged = time.monotonic()
                console.print(f"{title}: {bar.tasks[0].percentage:.0f} % {remark}", highlight=False)

        yield advance
