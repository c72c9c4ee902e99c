"""From the words of a command to values, problems and algorithms."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING

import typer

from umoea_jax.cli import user_files

if TYPE_CHECKING:
    from umoea_jax import Algorithm, Problem

_WORDS = {"true": True, "false": False, "none": None, "null": None, "inf": math.inf}


def count(text: str) -> int:
    """200000, 200_000 or 2e5."""
    number = value(str(text))
    if isinstance(number, bool) or not (isinstance(number, int | float) and number >= 1 and number % 1 == 0):
        raise typer.BadParameter(f"it must be a whole number of 1 or more, not {text!r}")
    return int(number)


def patience(text: str) -> int | str:
    return "auto" if str(text).strip().lower() == "auto" else count(text)


def seeds(text: str) -> int | Sequence[int]:
    """A count, a range such as 10-19, or a list such as 3,5,8."""
    if span := re.fullmatch(r"(\d+)-(\d+)", text):
        if chosen := range(int(span[1]), int(span[2]) + 1):
            return chosen
    elif re.fullmatch(r"(\d+, ?)+\d*", text) and not re.search(r",0\d", text):  # 1,000 is no list
        return [int(seed) for seed in re.findall(r"\d+", text)]
    elif text.isdecimal() and int(text):
        return int(text)
    raise typer.BadParameter(f"give a count of 1 or more, a range (10-19) or a list (3,5,8), not {text!r}")


def value(text: str) -> object:
    """A number, a fraction, true, false, none, or a list or dict of numbers. Anything else is text."""
    if (text := text.strip()).lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        return float(Fraction(text)) if "/" in text else ast.literal_eval(text)
    except (ValueError, TypeError, SyntaxError, ZeroDivisionError):
        return text


def items(texts: Sequence[str] | None) -> list[str] | None:
    """Of an option that may be repeated, or hold several values between commas."""
    return [item.strip() for text in texts for item in text.split(",") if item.strip()] if texts else None


def dims(texts: Sequence[str] | None) -> list[int] | None:
    try:
        return None if texts is None else [count(text) for text in items(texts) or [""]]
    except typer.BadParameter as error:
        raise typer.BadParameter(error.message, param_hint="'--dim'") from None


def problem(spec: str, dim: int | None = None) -> Problem:
    """A built-in problem, or one from a file."""
    import problems_jax

    if not user_files.is_file(spec):
        return problems_jax.load(spec, dim)
    found = user_files.find(spec, "problem")
    made = user_files.build(found, problems_jax.Problem, spec, *([] if dim is None else [dim]))
    if dim not in (None, made.dim):
        raise ValueError(f"{spec} has {made.dim} variables, not {dim}; leave --dim out")
    if not made.name:  # a study files its runs by name
        made.name = re.split(r"[/\\]", spec)[-1]
    return made


def problems(specs: Sequence[str] | None, sizes: list[int] | None) -> list[str | Problem]:
    """For a study, which looks up the built-in ones itself."""
    chosen: list[str | Problem] = []
    for spec in specs or ["cec2010"]:
        if not user_files.is_file(spec):
            chosen.append(spec)
        elif sizes:
            chosen += [problem(spec, size) for size in sizes]
        else:
            chosen.append(problem(spec))
    return chosen


def algorithm(spec: str, settings: Sequence[str] | None = None) -> Algorithm:
    """A built-in algorithm or one from a file, after each `path=value` of --set."""
    from umoea_jax import Algorithm
    from umoea_jax.search.algorithm import READY_MADE

    if user_files.is_file(spec):
        chosen = user_files.build(user_files.find(spec, "algorithm"), Algorithm, spec)
    elif spec.lower() in READY_MADE:
        chosen = READY_MADE[spec.lower()]()
    else:
        raise ValueError(f"unknown algorithm {spec!r}; use united, paper, local or file.py:name")
    for setting in settings or ():
        from umoea_jax.studies import with_setting  # only now, as the studies bring SciPy's statistics

        path, equals, text = setting.partition("=")
        if not equals:
            raise ValueError(f"--set takes path=value, such as cycle.length=50, not {setting!r}")
        chosen = with_setting(chosen, path.strip(), value(text))
    return chosen
