"""`umoea list`."""

from collections.abc import Sequence
from typing import Annotated

from typer import Argument

from umoea_jax.cli import parsing, user_files
from umoea_jax.cli.options import Form, JsonOption
from umoea_jax.cli.output import Format, print_tables


def list_(
    what: Annotated[
        str | None, Argument(help="A suite, for its problems; or an algorithm, for its parameters.")
    ] = None,
    form: Form = Format.text,
    as_json: JsonOption = False,
) -> None:
    """List the built-in problems, or an algorithm's parameters."""
    from problems_jax import catalogue
    from umoea_jax.results.table import Table

    wanted = (what or "").lower()
    if what and (wanted in ("united", "paper", "local") or user_files.is_file(what)):
        from umoea_jax.studies.experiments.parameters import parameters

        algorithm = parsing.algorithm(what)
        rows = [(path, repr(value)) for path, value in parameters(algorithm)]
        members = ", ".join(f"{index} is {member.name}" for index, member in enumerate(algorithm.members))
        note = f"Of the members, {members}. " * bool(members) + "Use --set path=value."
        table = Table(["path", "value"], rows, note=note)
    elif entries := [entry for entry in catalogue() if entry.name.lower().startswith(wanted)]:
        described = [(e.name, _dims(e.dims), e.best_known, e.description) for e in entries]
        table = Table(["name", "dims", "best_known", "description"], described)
    else:
        suites = ", ".join(dict.fromkeys(entry.name.partition("/")[0] for entry in catalogue()))
        raise ValueError(f"cannot list {what!r}; choose from {suites}, united, paper, local")
    print_tables([table], Format.json if as_json else form)


def _dims(dims: Sequence[int]) -> str:
    return ", ".join(map(str, [*dims[:2], "...", dims[-1]] if len(dims) > 4 else dims))
