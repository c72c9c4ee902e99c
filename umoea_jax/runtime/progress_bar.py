"""A progress bar on stderr, for work that turns out to be long."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

_DELAY_SECONDS = 1.0


@contextmanager
def progress_bar(label: str, show: bool | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done. With `show` None, a bar appears after a second."""
    if not (_is_watched() if show is None else show):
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
    if show:
        bar.start()
    else:
        timer.start()
    try:
        yield lambda share: bar.update(task, completed=share)
    finally:
        timer.cancel()
        if timer.is_alive():
            timer.join()
        if bar.live.is_started:
            bar.stop()


def _is_watched() -> bool:
    """In a terminal, or in a notebook that has the ipywidgets that rich draws with."""
    if "ipykernel" in sys.modules:
        return find_spec("ipywidgets") is not None
    return sys.stderr is not None and sys.stderr.isatty()
