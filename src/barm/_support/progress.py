"""A progress display on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    shown: bool, title: str, total: int | None = None
) -> Iterator[Callable[[str], None]]:
    """Yields a function that advances the bar by one and shows a line of detail."""
    if not shown:
        yield lambda detail: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (
        title,
        BarColumn(16),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    with Progress(
        *columns, console=console, transient=console.is_terminal, redirect_stdout=False
    ) as bar:
        task = bar.add_task("starting (a first run compiles for a few seconds)", total=total)
        yield lambda detail: bar.update(task, advance=1, description=detail)
