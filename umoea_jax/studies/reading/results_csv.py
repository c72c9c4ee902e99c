"""Another algorithm's results, from a CSV file with one row a run or one row a problem."""

import math
import os
import re
from pathlib import Path

import numpy as np

from umoea_jax.studies.reading.spreadsheet import Field, decimal_mark, read_rows
from umoea_jax.studies.statistics.cells import problem_name
from umoea_jax.studies.statistics.published import Cell, Figures
from umoea_jax.studies.statistics.runs import Runs

CsvRow = dict[str, Field]

# Headers are matched in lower case, by their letters and digits alone. The first spelling found wins.
HEADERS = {
    "problem": ("problem", "problemname", "prob", "function"),
    "dim": ("dim", "dimension", "dimensions", "d"),
    "algorithm": ("algorithm", "alg", "method", "solver"),
    "seed": ("seed", "run"),
    "f": ("f", "fx", "objective", "fitness"),
    "violation": ("violation", "constraintviolation", "cv"),
    "feasible": ("feasible", "isfeasible"),
    "maximize": ("maximize", "maximise"),
    "best": ("best",),
    "mean": ("mean", "average", "avg"),
    "std": ("std", "stdev", "stddev", "sd", "standarddeviation"),
    "feasible_share": ("feasibleshare", "feasiblerate", "feasibilityrate", "feasibilityratio"),
    "note": ("note",),
}
NUMBERS = ("dim", "f", "violation", "best", "mean", "std", "feasible_share")
TOTALS = ("total", "totals", "grandtotal", "subtotal", "sum", "average", "mean")
WANTED = "the columns problem and dim, and either f (one row a run) or best and mean (one row a problem)"


def read_results(
    path: str | os.PathLike[str],
    *,
    algorithm: str | None = None,
    problem: str | None = None,
    dim: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    suite: str | None = None,
) -> dict[str, dict[Cell, Runs | Figures]]:
    """Read another algorithm's results from a CSV file.

    One row a run has the columns problem, dim and f, and may have algorithm, seed, violation, feasible and
    maximize. One row a problem has problem, dim, best and mean, and may have algorithm, std, feasible_share
    and note.

    Args:
        path: the file.
        algorithm, problem, dim: stand in for columns that it lacks. The first is by default the file's name.
        decimal, encoding: "." or ",", and a code page. They are needed only when an error asks for them.
        suite: whether a name such as C07 is of "cec2010" or "cec2017". By default it is the second only in a
            file that has one of C19 to C28.

    Returns:
        Runs or `Figures`, by algorithm and then by (problem, dim), as the comparisons take them.

    Raises:
        ValueError: which names the line, the value and the fix, if the file cannot be read without a guess.
    """
    if suite not in (None, "cec2010", "cec2017"):
        raise ValueError(f"suite must be 'cec2010' or 'cec2017', which share their names, not {suite!r}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    path = Path(path)
    separator, rows = _read(path, encoding, {"algorithm": algorithm, "problem": problem, "dim": dim})
    decimal = decimal or decimal_mark(
        (row[name] for row in rows for name in NUMBERS if name in row), separator
    )
    problems = _problem_names([_name(row["problem"]) for row in rows], suite)
    groups: dict[str, dict[Cell, list[CsvRow]]] = {}
    spellings: dict[str, str] = {}
    for row in rows:
        name = _name(row["algorithm"]) if "algorithm" in row else path.stem
        if (first := spellings.setdefault(name.casefold(), name)) != name:
            raise row["algorithm"].error(
                f"an earlier row has {first!r}; spell them alike, or name them apart"
            )
        if _key(row["problem"].text) in TOTALS:
            raise row["problem"].error("this row sums up the others; delete it")
        size = _number(row["dim"], decimal)
        if not (size >= 1 and size.is_integer()):
            raise row["dim"].error("write the number of variables, such as 10")
        groups.setdefault(name, {}).setdefault((problems[row["problem"].text], int(size)), []).append(row)
    gather = _runs if "f" in rows[0] else _figures
    return {name: {c: gather(group, decimal) for c, group in cells.items()} for name, cells in groups.items()}


def _problem_names(written: list[str], suite: str | None) -> dict[str, str]:
    """Our spelling of each name."""
    names = {text: problem_name(text) for text in written}
    bare = {text: name for text, name in names.items() if re.fullmatch(r"C\d\d", name) and "/" not in text}
    if suite == "cec2017" or (suite is None and any("C19" <= name <= "C28" for name in bare.values())):
        names |= {text: f"cec2017/{name}" for text, name in bare.items()}
    return names


def _read(path: Path, encoding: str | None, given: dict[str, object]) -> tuple[str, list[CsvRow]]:
    """The separator, and each row's fields under our own names for the columns."""
    separator, ((header_line, header), *body) = read_rows(path, _is_header, WANTED, encoding)
    given = {name: value for name, value in given.items() if value is not None}
    # With dim given, a column such as d is something else: one of the problem's variables, say.
    columns = {
        name: i for name, i in _columns(header).items() if name not in given or _key(header[i]) == name
    }
    if fault := _header_fault(header, columns, set(given)):
        raise ValueError(f"{path}, line {header_line}: {fault}")
    width = max(index for index, name in enumerate(header) if name) + 1
    needed = max(index for name, index in columns.items() if name not in ("std", "note")) + 1
    rows = []
    for line, cells in body:
        if cells == header or (cells[0].startswith("#") and not any(cells[1:])):
            continue
        if len(cells) < needed or any(cells[width:]):
            raise Field(path, line, "the row", separator.join(cells)).error(
                f"it has {len(cells)} values under {width} headers; "
                f"complete it, delete it, or put quotes around a value that holds {separator!r}"
            )
        row = {name: Field(path, line, name, cells[i]) for name, i in columns.items() if i < len(cells)}
        rows.append(row | {name: Field(path, line, name, str(value)) for name, value in given.items()})
    if not rows:
        raise ValueError(f"{path}: there are no rows under the header on line {header_line}")
    return separator, rows


def _key(header: str) -> str:
    return re.sub(r"[\W_]", "", header.casefold())


def _columns(header: list[str]) -> dict[str, int]:
    keys = [_key(name) for name in header]
    return {
        name: keys.index(key) for name, known in HEADERS.items() for key in reversed(known) if key in keys
    }


def _is_header(cells: list[str]) -> bool:
    # Two names, so that a title such as "Results, mean" is not taken for the header.
    return len(columns := _columns(cells)) >= 2 and ("f" in columns or {"best", "mean"} <= columns.keys())


def _header_fault(header: list[str], columns: dict[str, int], given: set[str]) -> str | None:
    keys = [_key(name) for name in header]
    for name, index in columns.items():
        rivals = [text for text, key in zip(header, keys, strict=True) if key in HEADERS[name]]
        # Beside a column of our own name, another spelling (run beside seed, say) is something else.
        if keys.count(keys[index]) > 1 or (len(rivals) > 1 and keys[index] != HEADERS[name][0]):
            return f"the columns {rivals} could each be {name}: rename all but one"
        if name in given:
            return f"the file has the column {header[index]!r}: do not give {name} as well"
    for name in ("problem", "dim"):
        if name not in columns.keys() | given:
            return f"no column {name} among {header}: add one, or give {name}=… for the whole file"
    if {"f", "best", "mean"} <= columns.keys():
        return "f means one row a run, but best and mean one row a problem: rename the columns not to be read"
    # Passing over such a column would count infeasible runs as feasible.
    understood = ("violation", "feasible") if "f" in columns else ("feasible_share",)
    suspects = [name for name in header if re.search("feas|viol", name, re.IGNORECASE)]
    if suspects and not columns.keys() & understood:
        return f"the column {suspects[0]!r} is unclear: name it {' or '.join(understood)}, or delete it"
    return None


def _name(field: Field) -> str:
    if not field.text:
        raise field.error("fill it in, or delete the row")
    return field.text


def _number(field: Field, decimal: str | None) -> float:
    if field.text.endswith(("*", "%")):
        raise field.error(f"write a plain number, without {field.text[-1]}")
    return field.number(decimal)


def _runs(rows: list[CsvRow], decimal: str | None) -> Runs:
    seen: dict[str, int] = {}
    for seed in (row["seed"] for row in rows if "seed" in row and row["seed"].text):
        if seen.setdefault(seed.text, seed.line) != seed.line:
            raise seed.error(f"line {seen[seed.text]} has the same run; keep one row a run")
    f, violation, feasible = map(np.array, zip(*(_run(row, decimal) for row in rows), strict=True))
    return Runs(f, violation, feasible, any(row["maximize"].flag() for row in rows if "maximize" in row))


def _run(row: CsvRow, decimal: str | None) -> tuple[float, float, bool]:
    f = _number(row["f"], decimal)
    violation = _number(row["violation"], decimal) if "violation" in row else math.nan
    if violation < 0 or ("violation" in row and "feasible" not in row and math.isnan(violation)):
        raise row["violation"].error("write 0 for a feasible run, and a positive number for another")
    feasible = row["feasible"].flag() if "feasible" in row else not violation > 0
    if feasible and math.isnan(f) and row["f"].text.casefold() != "nan":
        raise row["f"].error("write the run's value, or nan for a failed run")
    if math.isfinite(f) and not math.isnan(violation) and feasible != (violation == 0):
        raise row["feasible"].error(f"the violation is {violation:g}; correct one, or delete either column")
    feasible = feasible and math.isfinite(f)
    return f, 0.0 if feasible else violation, feasible


def _figures(rows: list[CsvRow], decimal: str | None) -> Figures:
    row, *repeats = rows
    if repeats:
        raise repeats[0]["problem"].error(
            f"line {row['problem'].line} has the same problem, dim and algorithm; keep one of the rows"
        )
    best, mean = (_starred(row[name], decimal) for name in ("best", "mean"))
    std = _number(row["std"], decimal) if "std" in row else math.nan
    share = _share(row["feasible_share"], decimal) if "feasible_share" in row else math.nan
    noted = "note" in row and re.search(r"(?<!not )includ\w* infeasible", row["note"].raw, re.IGNORECASE)
    if share < 1 or noted or mean == math.inf:
        return Figures(math.inf if share == 0 else best, math.inf)
    return Figures(best, mean, std)


def _starred(field: Field, decimal: str | None) -> float:
    """A figure; papers star one that includes infeasible runs."""
    if field.text.endswith("*") and field.readings():
        return math.inf
    return _number(field, decimal)


def _share(field: Field, decimal: str | None) -> float:
    share = field.number(decimal) / (100 if field.text.endswith("%") else 1)
    if share < 0 or share > 1:
        raise field.error("write a share from 0 to 1, or a percentage with its % sign")
    return share
