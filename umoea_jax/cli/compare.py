"""`umoea compare`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypedDict

from typer import Argument, Option

from umoea_jax.cli.environment import check_writable
from umoea_jax.cli.options import Dim, Form, JsonOption, TableName
from umoea_jax.cli.output import Format, print_study

if TYPE_CHECKING:
    from umoea_jax.studies.statistics.published import Cell, Figures
    from umoea_jax.studies.statistics.runs import RunsLike


class _Reading(TypedDict, total=False):
    """What `read_results` needs to be told of a CSV file."""

    problem: str | None
    dim: int | None
    decimal: str | None
    encoding: str | None
    suite: str | None


def compare(
    sources: Annotated[
        list[str] | None,
        Argument(help="Folders from `umoea bench`, CSV files or saved results. LABEL=PATH names one."),
    ] = None,
    published: Annotated[
        bool | None, Option("--published/--no-published", help="Add the suites' published figures.")
    ] = None,
    alpha: Annotated[float, Option(help="The level of significance.")] = 0.05,
    atol: Annotated[float, Option(help="Values this close are equal.")] = 0.0,
    problem: Annotated[str | None, Option(help="For a CSV file without this column.")] = None,
    dim: Dim = None,
    suite: Annotated[
        str | None, Option(help="Whether a CSV file's C01, C02, ... are of cec2010 or cec2017.")
    ] = None,
    decimal: Annotated[str | None, Option(help="The CSV files' decimal mark, if an error asks.")] = None,
    encoding: Annotated[str | None, Option(help="The CSV files' encoding, if an error asks.")] = None,
    out: Annotated[Path | None, Option(help="A folder for the tables and the figure.")] = None,
    table: TableName = None,
    form: Form = Format.text,
    as_json: JsonOption = False,
) -> None:
    """Test the first algorithm's results against the others'.

    With no source, it works the UMOEAs paper's Table II out from the published figures.
    """
    from umoea_jax import studies

    if out:
        check_writable(out)
    labelled = [("", s) if Path(s).exists() else s.rpartition("=")[::2] for s in sources or ()]
    suite = suite or _suite_of_own_runs([Path(place) for _, place in labelled])
    reading = _Reading(problem=problem, dim=dim, decimal=decimal, encoding=encoding, suite=suite)
    results: dict[str, dict[Cell, RunsLike | Figures]] = {}
    for label, place in labelled:
        found = list(_read(Path(place), reading))
        if label and len({name for name, _ in found}) > 1:
            raise ValueError(f"{place} holds several algorithms, so one label cannot name them")
        for name, cells in found:
            # Under one name, other problems add to an algorithm's results, and the same ones are a rival's.
            if results.get(name := label or name, {}).keys() & cells.keys():
                name = f"{name} ({place})"
            results.setdefault(name, {}).update(cells)
    study = studies.compare(results or None, published=published, alpha=alpha, atol=atol)
    print_study(study, Format.json if as_json else form, table)
    if out:
        study.save(out)


def _suite_of_own_runs(paths: list[Path]) -> str | None:
    """A rival's C07 is CEC 2017's, if the folders and saved results hold that suite and not CEC 2010."""
    own = [path for path in paths if path.is_dir() or path.suffix.lower() == ".npz"]
    problems = {problem for path in own for _, cells in _read(path, {}) for problem, _ in cells}
    has_2017 = any(problem.startswith("cec2017/") for problem in problems)
    has_2010 = any(problem.startswith("C") for problem in problems)
    return "cec2017" if has_2017 and not has_2010 else None


def _read(path: Path, reading: _Reading) -> Iterator[tuple[str, Mapping[Cell, RunsLike | Figures]]]:
    from umoea_jax import Result
    from umoea_jax.studies import read_results
    from umoea_jax.studies.experiments.problem_selection import SUITES
    from umoea_jax.studies.statistics.cells import problem_name

    if path.is_dir():
        files = sorted(file for suite in SUITES for file in path.glob(f"{suite}-*-runs.csv"))
        if not files:
            raise ValueError(f"{path} holds no finished benchmark; name a CSV file or a saved result instead")
        for file in files:
            yield from read_results(file).items()
    elif path.suffix.lower() == ".npz":
        result = Result.load(path)
        yield result.algorithm, {(problem_name(result.name or "problem"), result.population.shape[2]): result}
    else:
        yield from read_results(path, **reading).items()
