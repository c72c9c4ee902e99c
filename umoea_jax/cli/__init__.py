"""The `umoea` command. A command imports the studies itself, so that help does not wait for SciPy."""

import io
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from umoea_jax.cli import compare, listing, solve, studies
from umoea_jax.cli.output import INTERRUPTED, explain, say, warnings_said
from umoea_jax.runtime.interrupt import sigterm_postponed
from umoea_jax.support.release import VERSION

__all__ = ["main"]

app = typer.Typer(
    add_completion=False, rich_markup_mode=None, context_settings={"help_option_names": ["-h", "--help"]}
)
study = typer.Typer(rich_markup_mode=None, help="The paper's experiments, on any problems and algorithm.")
app.command()(solve.solve)
app.command()(solve.show)
app.command("list")(listing.list_)
app.command()(studies.bench)
app.command()(compare.compare)
app.add_typer(study, name="study")
for command in studies.STUDIES:
    study.command()(command)


@app.callback(invoke_without_command=True)
def root(
    context: typer.Context,
    show_version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Global optimisation under hard constraints. Try: umoea solve engineering/welded_beam"""
    if show_version or context.invoked_subcommand is None:
        print(f"umoea-jax {VERSION}" if show_version else context.get_help())
        raise typer.Exit


@study.callback(invoke_without_command=True)
def studies_help(context: typer.Context) -> None:
    if context.invoked_subcommand is None:
        print(context.get_help())


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. An error is one line, unless UMOEA_TRACEBACK is set."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every console has ≤ or ²
    with sigterm_postponed(_stop_as_on_ctrl_c), warnings_said():
        try:
            status = typer.main.get_command(app).main(arguments, "umoea", standalone_mode=False)
            sys.stdout.flush()
        except (KeyboardInterrupt, typer.Abort):
            return INTERRUPTED
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except Exception as error:
            if os.environ.get("UMOEA_TRACEBACK"):
                raise
            say(f"error: {explain(error)}")
            return getattr(error, "exit_code", 1)
    return status or 0


def _stop_as_on_ctrl_c() -> None:
    """So that a command saves and prints what it has before SIGTERM ends it."""
    raise KeyboardInterrupt
