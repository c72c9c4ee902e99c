"""`umoea solve` and `umoea show`."""

from __future__ import annotations

import json
import math
from enum import StrEnum
from itertools import chain, count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from umoea_jax.cli import parsing
from umoea_jax.cli.environment import check_writable, solving
from umoea_jax.cli.options import (
    AlgorithmName,
    BudgetOption,
    Dim,
    Form,
    Gradients,
    JsonOption,
    ProgressOption,
    SettingsOption,
)
from umoea_jax.cli.output import INTERRUPTED, Format, print_tables, say

if TYPE_CHECKING:
    from problems_jax.variables import PyTree
    from umoea_jax import Result

_TABLE_SUFFIXES = (".csv", ".md", ".tex")


class Dtype(StrEnum):
    float64 = "float64"
    float32 = "float32"


class Execution(StrEnum):
    threads = "threads"
    vmap = "vmap"


def solve(
    problem: Annotated[str, Argument(help="suite/name from `umoea list`, or model.py:problem.")],
    dim: Dim = None,
    seeds: Annotated[
        object | None,
        Option(parser=parsing.seeds, metavar="N", help="A count, a range (10-19) or a list (3,5,8)."),
    ] = None,
    max_evals: BudgetOption = None,
    algorithm: AlgorithmName = "united",
    settings: SettingsOption = None,
    x0: Annotated[
        str | None, Option(metavar="POINT", help="A point (1,2.5), a list of them, or a saved result.")
    ] = None,
    target: Annotated[float | None, Option(help="Stop a run at a feasible f this good.")] = None,
    patience: Annotated[
        Any,
        Option(
            parser=parsing.patience, metavar="N|auto", help="Stop a run after N evaluations without progress."
        ),
    ] = None,
    gradients: Annotated[Gradients, Option(help="Autodiff, finite differences or none.")] = Gradients.auto,
    time_limit: Annotated[float | None, Option(help="Seconds for all runs together.")] = None,
    checkpoint: Annotated[Path | None, Option(help="Keep the progress here, and resume from it.")] = None,
    dtype: Annotated[Dtype, Option(help="The precision.")] = Dtype.float64,
    execution: Annotated[Execution | None, Option(help="By default, threads on a CPU.")] = None,
    progress: ProgressOption = None,
    out: Annotated[
        Path | None, Option(help="Save the result (.npz), or export it (.json, .csv, .md, .tex).")
    ] = None,
    form: Form = Format.text,
    as_json: JsonOption = False,
) -> int:
    """Solve a problem in many independent runs."""
    from umoea_jax import minimize

    form = Format.json if as_json else form
    if out:
        _check_out(out, checkpoint)
    status = 0
    with solving(dtype == Dtype.float64):
        loaded = parsing.problem(problem, dim)
        start = _start(x0)
        try:
            result = minimize(
                loaded,
                seeds=seeds,  # type: ignore[arg-type]
                max_evals=max_evals,
                algorithm=parsing.algorithm(algorithm, settings),
                x0=start,
                target=target,
                patience=patience,
                gradients=gradients.value,
                checkpoint=checkpoint,
                progress=progress,
                time_limit=time_limit,
                dtype=dtype.value,
                execution=execution and execution.value,
            )
        except BaseException as error:
            if (so_far := getattr(error, "result", None)) is None:
                raise
            for note in getattr(error, "findings", ()):
                say(note.replace("call with checkpoint=", "command with --checkpoint "))
            if out:
                _save_aside(so_far, out)
            if not isinstance(error, KeyboardInterrupt):
                raise
            result, out, status = so_far, None, INTERRUPTED
    try:
        if out:
            (_save if math.isfinite(result.best.f) else _save_aside)(result, out)
    finally:
        _print(result, form)
    return status


def show(
    file: Annotated[Path, Argument(help="A saved result, or a checkpoint.")],
    runs: Annotated[bool, Option("--runs", help="Print one row for each run.")] = False,
    optima: Annotated[bool, Option("--optima", help="Print one row for each local optimum.")] = False,
    form: Form = Format.text,
    as_json: JsonOption = False,
) -> None:
    """Print a saved result."""
    from umoea_jax import Result

    form = Format.json if as_json else form
    if runs and optima:
        raise ValueError("--runs and --optima are two tables; choose one")
    if optima:
        print_tables([Result.load(file).optima()], form)
    else:
        _print(Result.load(file), form, runs)


def _start(text: str | None) -> PyTree | Result:
    from umoea_jax import Result

    if text is None:
        return None
    point = parsing.value(text)
    if not isinstance(point, str):
        return list(point) if isinstance(point, tuple) else point
    if not Path(text).exists():
        raise ValueError(f"--x0 takes numbers, such as 1,2.5, or the file of a saved result, not {text!r}")
    return Result.load(text)


def _check_out(out: Path, checkpoint: Path | None) -> None:
    from umoea_jax import Result
    from umoea_jax.results.storage import check_expendable

    if out.is_dir():
        raise ValueError(f"--out {out} is a folder; give a file, such as {out / 'result.npz'}")
    if checkpoint and out.resolve() == checkpoint.resolve():
        raise ValueError("--out and --checkpoint must be different files")
    check_expendable(out)
    check_writable(out.parent)
    if out.exists() and out.suffix.lower() not in (".json", *_TABLE_SUFFIXES):
        try:
            Result.load(out)
        except ValueError:
            raise ValueError(f"--out {out} exists and is not a result; choose another name") from None


def _save(result: Result, out: Path) -> None:
    from umoea_jax.results.files import write_atomically

    if out.suffix.lower() == ".json":
        write_atomically(out, _json(result).encode())
    else:
        (result.table() if out.suffix.lower() in _TABLE_SUFFIXES else result).save(out)


def _save_aside(result: Result, out: Path) -> None:
    """What a solve that failed or was stopped has found. It takes the place of no file."""
    others = (out.with_stem(f"{out.stem}.unfinished-{number}") for number in count(1))
    free = next(path for path in chain([out], others) if not path.exists())
    _save(result, free)
    say(f"the runs so far are in {free}")


def _print(result: Result, form: Format, runs: bool = False) -> None:
    if form == Format.json:
        print(_json(result))
    elif form == Format.text and not runs:
        print(result)
    else:
        print_tables([result.table()], form)


def _json(result: Result) -> str:
    names = ("f", "violation", "feasible", "evals", "status", "x", "g", "h")
    best = {name: getattr(result.best, name) for name in ("seed", *names)}
    columns = {"seed": result.seeds} | {name: getattr(result, name) for name in names}
    points = map(result._setup.variables.present, result._outcome.x)
    runs = [
        {name: x if name == "x" else column[i] for name, column in columns.items()}
        for i, x in enumerate(points)
    ]
    setup = {"problem": result.name, "dim": result.population.shape[2], "algorithm": result.algorithm}
    whole = setup | {"max_evals": result.max_evals, "maximize": result.maximize, "best": best, "runs": runs}
    whole["optima"] = result.optima().to_records()
    return json.dumps(_plain(whole), allow_nan=False)


def _plain(node: object) -> object:
    """Lists, dicts and finite numbers; null stands for the other numbers."""
    import jax

    if axes := getattr(node, "axes", ()):  # pandas' names
        return {name: _plain(node[name]) for name in axes[0]}  # type: ignore[index]
    node = node.tolist() if hasattr(node, "tolist") else node
    if isinstance(node, dict):
        return {str(key): _plain(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_plain(item) for item in node]
    if isinstance(node, float):
        return node if math.isfinite(node) else None
    return node if isinstance(node, str | int | None) else _plain(jax.tree.leaves(node))
