"""A function with a label on each of its loops and branches, by their place in its trace."""

from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any

import jax
from jax.extend.core import jaxpr_as_fun, jaxprs_in_params

Note = Callable[[str], None] | None  # is told of each turn of a loop or branch, as "label/branch"

_BODIES = {"while": "body_jaxpr", "scan": "jaxpr", "cond": "branches"}


def labelled(function: Callable[..., object], example: object, note: Note = None) -> Callable[..., object]:
    """The labels are the same for any number of runs, and stand in the names of the compiled operations."""
    return _with_labels(jax.make_jaxpr(function)(example), partial(next, count()), note)


def _with_labels(jaxpr: Any, next_label: Callable[[], int], note: Note) -> Callable[..., object]:
    def retraced(body: Any, turn: str | None) -> Any:
        call = _with_labels(body, next_label, note)

        def noting(*arguments: object) -> object:
            if note and turn:
                jax.debug.callback(partial(note, turn))
            return call(*arguments)

        return jax.make_jaxpr(noting)(*body.in_avals)

    def relabelled(step: Any) -> Any:
        if not _has_control_flow(step):
            return step
        if step.primitive.name == "jit":
            return step.replace(params=step.params | {"jaxpr": retraced(step.params["jaxpr"], None)})
        label = f"loop{next_label()}"
        key = _BODIES[step.primitive.name]
        if key == "branches":
            bodies: Any = tuple(retraced(body, f"{label}/{k}") for k, body in enumerate(step.params[key]))
        else:
            bodies = retraced(step.params[key], f"{label}/0")
        source = step.source_info.replace(name_stack=step.source_info.name_stack.extend(label))
        return step.replace(params=step.params | {key: bodies}, source_info=source)

    return jaxpr_as_fun(jaxpr.replace(eqns=list(map(relabelled, jaxpr.eqns))))


def _has_control_flow(step: Any) -> bool:
    """A choice by the platform is made before compiling, and is none."""
    if step.primitive.name in _BODIES and not step.params.get("branches_platforms"):
        return True
    inner = (part for jaxpr in jaxprs_in_params(step.params) for part in jaxpr.eqns)
    return step.primitive.name == "jit" and any(map(_has_control_flow, inner))
