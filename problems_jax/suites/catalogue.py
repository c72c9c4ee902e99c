"""Every built-in problem by its full name, with what is known about it.

Best known values live here and not on the `Problem`, so that no solver can read them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache

from problems_jax.problem import Problem
from problems_jax.suites import cec2006, cec2010, cec2017, cec2020, engineering
from problems_jax.suites.definition import Definition, check_dim

_SUITES: dict[str, Callable[..., Problem]] = {
    "cec2010": cec2010.cec2010,
    "cec2006": cec2006.cec2006,
    "engineering": engineering.engineering,
    "cec2017": cec2017.cec2017,
    "cec2020": cec2020.cec2020,
}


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
        if dim is not None:
            check_dim(self.name, dim, self.dims)
        if dim is None or len(self.dims) == 1:
            return _SUITES[suite](name)
        return _SUITES[suite](name, dim)


def _scalable(
    suite: str, problems: Mapping[str, cec2010.Cec2010Problem | cec2017.Cec2017Problem], source: str
) -> list[Entry]:
    return [
        Entry(f"{suite}/{name}", spec.dims, spec.best_known, source, spec.description)
        for name, spec in problems.items()
    ]


def _fixed(suite: str, problems: Mapping[str, Definition]) -> list[Entry]:
    return [
        Entry(f"{suite}/{name}", (len(spec.lower),), spec.best_known, spec.source, spec.description)
        for name, spec in problems.items()
    ]


@cache
def catalogue() -> tuple[Entry, ...]:
    """All built-in problems, suite by suite. Listing them reads no data file.

    Returns:
        Entries with `name`, `dims`, `best_known`, `source`, `description` and `load(dim=None)`.
    """
    return (
        *_scalable("cec2010", cec2010.PROBLEMS, cec2010.SOURCE),
        *_fixed("cec2006", cec2006.PROBLEMS),
        *_fixed("engineering", engineering.PROBLEMS),
        *_scalable("cec2017", cec2017.PROBLEMS, cec2017.SOURCE),
        *_fixed("cec2020", cec2020.PROBLEMS),
    )


def load(name: str, dim: int | None = None) -> Problem:
    """A built-in problem.

    Args:
        name: its full name, such as "cec2010/C07", in any letter case.
        dim: of a scalable one; by default 10.

    Returns:
        The `Problem`.

    Raises:
        ValueError: for an unknown name or dimension.
        OSError: if its data files can be neither found nor fetched.
    """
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
    short = {name: name.partition("/")[2].lower() for name in names}
    nearest = get_close_matches(problem, short.values(), 1)
    meant = " or ".join(name for name in names if short[name] in nearest)
    hint = f"; did you mean {meant}?" if meant else ""
    return f"a name is suite/problem, and the suites are {', '.join(_SUITES)}{hint}"
