"""`umoea bench` and `umoea study …`. Each has its own options, and those of `_run`."""

from __future__ import annotations

import functools
import hashlib
import inspect
from collections.abc import Callable, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypedDict, Unpack, cast

from typer import Argument, Option

from umoea_jax.cli import parsing, user_files
from umoea_jax.cli.environment import check_writable, solving
from umoea_jax.cli.options import (
    AlgorithmName,
    BudgetOption,
    Dim,
    DimsOption,
    Form,
    Gradients,
    JsonOption,
    ProgressOption,
    SettingsOption,
    TableName,
)
from umoea_jax.cli.output import INTERRUPTED, Format, print_study, print_tables, say

if TYPE_CHECKING:
    from umoea_jax import Algorithm, Problem
    from umoea_jax.studies import Study
    from umoea_jax.studies.experiments.experiment import StudyOptions

ProblemsArgument = Annotated[
    list[str] | None,
    Argument(help="Suites, problems such as cec2010/C07, or model.py:problem. By default, cec2010."),
]


_TABLES = ("results", "summary", "stages", "overhead", "fit", "ranking", "cycle.length", "cycle.mixing_share",
           "tests", "statistics", "runs")  # fmt: skip


class Overhead(StrEnum):
    scaled = "scaled"
    exact = "exact"
    off = "off"


def _run(
    study: Callable[..., Study],
    *,
    algorithm: AlgorithmName = "united",
    settings: SettingsOption = None,
    runs: Annotated[
        int | None,
        Option("--runs", "--seeds", parser=parsing.count, metavar="N", help="Runs of each problem."),
    ] = None,
    first_seed: Annotated[
        int | None, Option(min=0, help="The seeds count up from this; by default 0.")
    ] = None,
    max_evals: BudgetOption = None,
    gradients: Annotated[
        Gradients | None, Option(help="By default finite on CEC 2010, 2017 and 2020, else auto.")
    ] = None,
    out: Annotated[
        Path | None, Option(help="The folder for runs and tables; by default, under runs/.")
    ] = None,
    progress: ProgressOption = None,
    table: TableName = None,
    form: Form = Format.text,
    as_json: JsonOption = False,
) -> int:
    from umoea_jax.studies.experiments.experiment import Interrupted, file_name

    form = Format.json if as_json else form
    if table not in (None, *_TABLES):
        raise ValueError(f"there is no table {table!r}; studies have {', '.join(_TABLES)}")
    given = {
        "runs": runs,
        "first_seed": first_seed,
        "max_evals": max_evals,
        "gradients": gradients and gradients.value,
    }
    options = {name: value for name, value in given.items() if value is not None}
    try:
        with solving():
            chosen = parsing.algorithm(algorithm, settings)
            # Each set of options has a folder of its own, so that trying another is never refused.
            digest = hashlib.sha256(repr((chosen, options)).encode()).hexdigest()[:6]
            folder = out or Path("runs", file_name(chosen.name) + f"-{digest}" * bool(options or settings))
            check_writable(folder)
            done = study(algorithm=chosen, out=folder, progress=progress, **options)
    except Interrupted as interruption:
        print_tables([interruption.table], form)
        say(f"interrupted; the same command resumes from {folder}")
        return INTERRUPTED
    print_study(done, form, table)
    if form == Format.text and not table:
        print(f"\nAll tables and runs are in {folder}")
    return 0


def _parameters(function: Callable[..., object]) -> list[inspect.Parameter]:
    """With their annotations evaluated, but for the studies' own types, which help does not import."""
    stand_ins = {"StudyOptions": object, "Study": object}
    return list(inspect.signature(function, eval_str=True, locals=stand_ins).parameters.values())


def _command(study: Callable[..., Study]) -> Callable[..., int]:
    """A command with `study`'s own options and `_run`'s, which reach it as its `**options`."""
    *own, _ = _parameters(study)
    _, *shared = _parameters(_run)

    @functools.wraps(study)
    def command(**given: Any) -> int:
        return _run(functools.partial(study, **{p.name: given.pop(p.name) for p in own}), **given)

    command.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
    command.__annotations__ = {p.name: p.annotation for p in (*own, *shared)}
    return command


@_command
def bench(
    suite: Annotated[str, Argument(help="cec2006, cec2010, cec2017, cec2020 or engineering.")],
    problems: Annotated[
        list[str] | None, Option("--problems", metavar="NAME,...", help="Only these, such as C01,C07.")
    ] = None,
    dims: DimsOption = None,
    overhead: Annotated[Overhead, Option(help="How CEC 2010's T2 is timed.")] = Overhead.scaled,
    **options: Unpack[StudyOptions],
) -> Study:
    """Run a suite by its protocol, beside the published figures."""
    from umoea_jax.studies import benchmark

    names = parsing.items(problems)
    sizes = parsing.dims(dims)
    return benchmark(suite, problems=names, dims=sizes, overhead=overhead.value, **options)


@_command
def scaling(
    problem: Annotated[
        str, Argument(help="A scalable problem, or model.py:function of the dimension.")
    ] = "cec2010/C07",
    dims: DimsOption = None,
    target: Annotated[float, Option(help="The value of f to reach.")] = 1e-4,
    **options: Unpack[StudyOptions],
) -> Study:
    """Evaluations to reach a target, against the dimension."""
    from umoea_jax.studies import scaling_study

    make = functools.partial(parsing.problem, problem)
    if sizes := parsing.dims(dims):
        return scaling_study(make, dims=sizes, target=target, **options)
    return scaling_study(make, target=target, **options)


@_command
def parameters(
    problems: ProblemsArgument = None, dims: DimsOption = None, **options: Unpack[StudyOptions]
) -> Study:
    """Rank the paper's cycle lengths and mixing stages."""
    from umoea_jax.studies import parameter_study

    return parameter_study(**_selection(problems, dims), **options)


@_command
def sweep(
    path: Annotated[str, Argument(help="The parameter, such as cycle.length.")],
    values: Annotated[str, Argument(help="Its values: 10,25,100. Put ; between values that are lists.")],
    problems: ProblemsArgument = None,
    dims: DimsOption = None,
    **options: Unpack[StudyOptions],
) -> Study:
    """Rank the values of any parameter."""
    from umoea_jax import studies

    swept = [parsing.value(text) for text in values.split(";" if ";" in values else ",")]
    return studies.sweep(path, swept, **_selection(problems, dims), **options)


@_command
def components(
    problems: ProblemsArgument = None,
    dims: DimsOption = None,
    only: Annotated[list[str] | None, Option(metavar="VARIANT,...", help="Only these variants.")] = None,
    **options: Unpack[StudyOptions],
) -> Study:
    """Take the algorithm's parts away, one at a time."""
    from umoea_jax.studies import component_study

    return component_study(**_selection(problems, dims), only=parsing.items(only), **options)


@_command
def algorithms(
    problems: ProblemsArgument = None,
    dims: DimsOption = None,
    against: Annotated[
        list[str] | None, Option(metavar="NAME", help="A rival of --algorithm; by default paper. Repeatable.")
    ] = None,
    **options: Unpack[StudyOptions],
) -> Study:
    """Run several algorithms on the same problems, and rank them."""
    from umoea_jax.studies import algorithm_study

    first = cast("Algorithm", options.pop("algorithm"))
    rivals = {spec: parsing.algorithm(spec) for spec in against or ["paper"]}
    if first in rivals.values():
        raise ValueError(f"--algorithm and --against are both {first.name}; change one")
    label = f"{first.name} (changed)" if first.name in rivals else first.name
    return algorithm_study({label: first} | rivals, **_selection(problems, dims), **options)


@_command
def tracking(
    problem: Annotated[str, Argument(help="suite/name, or model.py:problem.")] = "cec2010/C07",
    dim: Dim = None,
    args: Annotated[
        str | None, Option(metavar="LIST", help="The problem's args at each step: 0,0.5,1 or model.py:name.")
    ] = None,
    steps: Annotated[int, Option(min=2, help="Without --args: the steps of a random walk.")] = 10,
    drift: Annotated[float, Option(help="Without --args: a step's size, as a share of the box.")] = 0.002,
    **options: Unpack[StudyOptions],
) -> Study:
    """Follow a moving optimum, beside starting afresh."""
    from umoea_jax.studies import tracking_study

    values = args and (user_files.find(args, "args") if user_files.is_file(args) else parsing.value(args))
    if args is not None and (isinstance(values, str | dict) or not hasattr(values, "__len__")):
        raise ValueError(f"--args takes a list with a value for each step, such as 0,0.5,1, not {args!r}")
    each = cast("Sequence[object] | None", values)
    return tracking_study(parsing.problem(problem, dim), each, steps=steps, drift=drift, **options)


class _Selection(TypedDict):
    problems: list[str | Problem]
    dims: list[int] | None


def _selection(problems: list[str] | None, dims: list[str] | None) -> _Selection:
    sizes = parsing.dims(dims)
    return {"problems": parsing.problems(problems, sizes), "dims": sizes}


STUDIES = (scaling, parameters, sweep, components, algorithms, tracking)
