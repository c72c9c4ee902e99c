"""A progress bar on stderr, for work that turns out to be long."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY_SECONDS = 1.0


@contextmanager
def progress_bar(label: str, show: bool | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done. With `show` None, only a terminal gets a bar, after a second."""
    if not (show or (show is None and (sys.stderr.isatty() or _in_notebook()))):
        yield lambda _: None
        return
    from rich import progress
    from rich.console import Console

    name = progress.TextColumn("{task.description}", markup=False)
    columns = (name, progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeRemainingColumn())
    console = Console(stderr=True)
    bar = progress.Progress(*columns, console=console, transient=not show, redirect_stdout=False)
    task = bar.add_task(label, total=1.0)
    timer = threading.Timer(_DELAY_SECONDS, bar.start)
    bar.start() if show else timer.start()
    try:
        yield lambda share: bar.update(task, completed=share)
    finally:
        timer.cancel()
        if timer.is_alive():
            timer.join()
        if bar.live.is_started:
            bar.stop()


def _in_notebook() -> bool:
    """rich draws in a notebook through ipywidgets."""
    from importlib.util import find_spec

    return "ipykernel" in sys.modules and find_spec("ipywidgets") is not None
