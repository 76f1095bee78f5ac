"""Shows a progress bar on stderr."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

_LOG_INTERVAL_SECONDS = 60
"""If stderr is not a terminal, the bar appears only at the end, so a line is printed at this interval."""


@contextmanager
def progress_bar(title: str, total: int, show: bool) -> Iterator[Callable[..., None]]:
    """Show a progress bar, and yield a function that advances it.

    Call the function with the number of newly completed items (1 by default), or with `done=` for the number completed
    so far. `remark=` sets a text that is shown after the bar.
    """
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
    console = Console(stderr=True)
    is_interactive = console.is_terminal or console.is_jupyter
    last_logged = time.monotonic()
    with Progress(*columns, console=console, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total, remark="")

        def advance(count: int = 1, *, done: int | None = None, remark: str = "") -> None:
            nonlocal last_logged
            bar.update(task, advance=count if done is None else None, completed=done, remark=remark)
            if not is_interactive and time.monotonic() > last_logged + _LOG_INTERVAL_SECONDS:
                last_logged = time.monotonic()
                console.print(f"{title}: {bar.tasks[0].percentage:.0f} % {remark}", highlight=False)

        yield advance
