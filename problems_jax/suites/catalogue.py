"""Every built-in problem by its full name, with what is known about it.

Best known values live here and not on the `Problem`, so that no solver can read them.
"""

from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache

from problems_jax.problem import Problem
from problems_jax.suites import cec2006, cec2010, engineering
from problems_jax.suites.definition import check_dim

_FIXED_SIZE = {"cec2006": cec2006.PROBLEMS, "engineering": engineering.PROBLEMS}


@dataclass(frozen=True)
class Entry:
    """One built-in problem."""

    name: str  # "suite/problem"
    dims: tuple[int, ...]
    best_known: float | None  # None if it varies with the dimension, or no feasible point is known
    source: str
    description: str

    def load(self, dim: int | None = None) -> Problem:
        """The problem with `dim` variables: by default 10 if it is scalable, else its only size."""
        suite, name = self.name.split("/")
        if suite == "cec2010":
            return cec2010.cec2010(name) if dim is None else cec2010.cec2010(name, dim)
        if dim is not None:
            check_dim(self.name, dim, self.dims)
        return _FIXED_SIZE[suite][name].problem(self.name)


@cache
def catalogue() -> tuple[Entry, ...]:
    """All built-in problems: CEC 2010, CEC 2006, then the engineering designs."""
    scalable = [
        Entry(f"cec2010/{name}", spec.dims, spec.best_known, cec2010.SOURCE, spec.description)
        for name, spec in cec2010.PROBLEMS.items()
    ]
    fixed = [
        Entry(f"{suite}/{name}", (len(spec.lower),), spec.best_known, spec.source, spec.description)
        for suite, problems in _FIXED_SIZE.items()
        for name, spec in problems.items()
    ]
    return (*scalable, *fixed)


def load(name: str, dim: int | None = None) -> Problem:
    """A built-in problem by its full name, such as "cec2010/C07", in any letter case."""
    wanted = str(name).lower()
    for entry in catalogue():
        if entry.name.lower() == wanted:
            return entry.load(dim)
    raise ValueError(f"unknown problem {name!r}; {_options(wanted)}")


def _options(wanted: str) -> str:
    """The names that the user may have meant: those of the suite if that is right, else the nearest."""
    suite, _, problem = wanted.rpartition("/")
    names = [entry.name for entry in catalogue()]
    if siblings := [name.partition("/")[2] for name in names if name.startswith(f"{suite}/")]:
        return f"{suite} has {', '.join(siblings)}"
    by_short_name = {name.partition("/")[2].lower(): name for name in names}
    hint = "".join(
        f"; did you mean {by_short_name[near]}?" for near in get_close_matches(problem, by_short_name, 1)
    )
    return f"a name is suite/problem, and the suites are cec2010, {', '.join(_FIXED_SIZE)}{hint}"
