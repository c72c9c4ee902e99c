"""What the commands print: results on stdout, and everything else on stderr, a line at a time."""

from __future__ import annotations

import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import StrEnum
from typing import TYPE_CHECKING

from umoea_jax.cli.user_files import MODULE_NAME

if TYPE_CHECKING:
    from umoea_jax.results.table import Table
    from umoea_jax.studies import Study

INTERRUPTED = 130


class Format(StrEnum):
    text = "text"
    csv = "csv"
    markdown = "markdown"
    latex = "latex"
    json = "json"


def say(message: str) -> None:
    print("umoea:", *message.split(), file=sys.stderr)


@contextmanager
def warnings_said() -> Iterator[None]:
    """Say each warning in a line."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        # A cache that cannot be used costs only time.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        yield


def explain(error: Exception) -> str:
    """The cause, and where it lies if that is in the user's own file."""
    if hasattr(error, "format_message"):  # a usage error, whose class varies with typer's version
        return error.format_message()
    if isinstance(error, SyntaxError) and error.filename:
        return f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}"
    point = f" at x = {error.x}" if hasattr(error, "x") else ""
    advice = [note for note in getattr(error, "__notes__", ()) if "black_box" in note]
    message = ". ".join([f"{error}{point}", *advice])
    own = [
        f"{frame.f_code.co_filename}, line {line}: "
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == MODULE_NAME
    ]
    if not own and isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if not own and isinstance(error, ValueError | TypeError | OSError):
        return message
    return (
        f"{own[-1] if own else ''}{type(error).__name__}: {message} (UMOEA_TRACEBACK=1 shows the traceback)"
    )


def print_tables(tables: Sequence[Table], form: Format) -> None:
    """CSV and JSON hold one table: the first."""
    if form in (Format.csv, Format.json):
        print(
            tables[0].to_json() if form == Format.json else tables[0].to_csv().replace("\r\n", "\n"), end=""
        )
    else:
        print(
            "\n".join(f"{t}\n" if form == Format.text else getattr(t, f"to_{form}")() for t in tables), end=""
        )


def print_study(study: Study, form: Format, table: str | None) -> None:
    from umoea_jax.studies.experiments.study import main_tables

    if table is not None:
        if table not in study.tables:
            raise ValueError(f"there is no table {table!r}; choose from {', '.join(study.tables)}")
        print_tables([study.tables[table]], form)
    elif form == Format.json:
        print(study.to_json(), end="")
    else:
        print_tables(main_tables(study), form)
