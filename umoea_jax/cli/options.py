"""The options that several commands share."""

from enum import StrEnum
from typing import Annotated

from typer import Option

from umoea_jax.cli import parsing
from umoea_jax.cli.output import Format


class Gradients(StrEnum):
    auto = "auto"
    finite = "finite"
    off = "off"


AlgorithmName = Annotated[
    str, Option("--algorithm", "-a", metavar="NAME", help="united, paper, local or file.py:name.")
]
SettingsOption = Annotated[
    list[str] | None,
    Option(
        "--set", metavar="PATH=VALUE", help="Change a parameter; `umoea list united` shows them. Repeatable."
    ),
]
BudgetOption = Annotated[
    int | None, Option("--max-evals", parser=parsing.count, metavar="N", help="Evaluations for each run.")
]
Dim = Annotated[
    int | None, Option("--dim", parser=parsing.count, metavar="D", help="The number of variables.")
]
DimsOption = Annotated[
    list[str] | None, Option("--dim", metavar="D,...", help="Dimensions of scalable problems.")
]
ProgressOption = Annotated[
    bool | None, Option("--progress/--no-progress", help="On stderr; by default, only on a terminal.")
]
Form = Annotated[Format, Option("--format", case_sensitive=False, help="How to print.")]
JsonOption = Annotated[bool, Option("--json", help="The same as --format json.")]
TableName = Annotated[str | None, Option("--table", metavar="NAME", help="Print this table alone.")]
