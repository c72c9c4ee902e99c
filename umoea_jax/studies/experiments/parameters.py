"""An algorithm's parameters by their dotted paths, such as `cycle.length` or `members.0.guide_share`."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass, replace
from typing import Any

from problems_jax.variables import is_traced
from umoea_jax import Algorithm, Relaxation
from umoea_jax.search.algorithm import as_algorithm
from umoea_jax.studies.experiments.external import External


def our_own(
    algorithm: Algorithm | External | str | None, lack: str = "has no settings that we know"
) -> Algorithm:
    if isinstance(algorithm, External):
        raise TypeError(f"the External {algorithm.name!r} {lack}; compare its variants in algorithm_study")
    return as_algorithm(algorithm)


def with_setting(algorithm: Algorithm | str | None, path: str, value: object) -> Algorithm:
    """Change one parameter of an algorithm.

    Args:
        algorithm: a name or an `Algorithm`.
        path: such as `cycle.length` or `members.0.guide_share`. A number picks one of a list, and `*` all of
            it. `relaxation` is short for `episodes.*.relaxation`.
        value: the new one. None for a relaxation relaxes nothing.

    Returns:
        The changed copy.

    Raises:
        ValueError: if there is no such parameter, or the value does not suit it.
    """
    ours, steps = our_own(algorithm), path.split(".")
    if steps[0] == "relaxation":
        steps = ["episodes", "*", *steps]
    try:
        return _changed(ours, steps, value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"cannot set {path}: {error}") from None


def parameters(node: object, path: str = "") -> Iterator[tuple[str, object]]:
    """Every parameter's path and value."""
    if is_dataclass(node) or (isinstance(node, tuple) and any(map(is_dataclass, node))):
        for step, child in _children(node).items():
            yield from parameters(child, f"{path}.{step}" if path else step)
    else:
        yield path, node


def _children(node: object) -> dict[str, object]:
    if isinstance(node, tuple):
        return {str(index): item for index, item in enumerate(node)}
    return {f.name: getattr(node, f.name) for f in fields(node) if f.repr} if is_dataclass(node) else {}


def _changed(node: Any, steps: list[str], value: object) -> Any:
    """`node` is a dataclass, a tuple or a plain value, and comes back as the same kind."""
    if not steps:
        return _like(node, value)
    (step, *rest) = steps
    children = _children(node)
    if step not in children and not (step == "*" and isinstance(node, tuple)):
        options = f"choose from {', '.join(children)}" if children else f"what comes before it is {node!r}"
        raise ValueError(f"there is no {step!r}; {options}")
    if isinstance(node, tuple):
        return tuple(
            _changed(item, rest, value) if step in ("*", i) else item for i, item in children.items()
        )
    return replace(node, **{step: _changed(children[step], rest, value)})


def _like(old: object, new: object) -> object:
    """`new` in the type of `old`, so that equal settings are written alike and find the same saved runs."""
    new = new.tolist() if hasattr(new, "tolist") and not is_traced(new) else new
    if isinstance(old, bool) and not isinstance(new, bool):
        raise ValueError(f"it must be true or false, not {new!r}")
    if isinstance(old, Relaxation) and new is None:
        return Relaxation(0.0, 0.0)
    if isinstance(old, float) and type(new) is int:
        return float(new)
    return tuple(new) if isinstance(new, list) else new
