"""An interpreter of JAX's traces that recognises the operations with kinks, and can edit their results.

It enters calls and `scan` loops, and keeps a note beside each array of what that is made of. Any other
operation is done as it was traced.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Float, Int

from problems_jax.variables import is_traced
from umoea_jax.local.interior.task import Row
from umoea_jax.support.types import Point

Place: TypeAlias = tuple[int, ...]  # an operation's position in the trace, and in each call that it is within

_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
_RECTIFIERS = ("relu", "relu6")  # their custom rules only choose the slope at the kink itself
_COMPARISONS = ("lt", "le", "gt", "ge")
_ELEMENTWISE = ("add", "sub", "mul", "div", "neg", "select_n", "convert_element_type", "broadcast_in_dim")


class Edit(NamedTuple):
    """What is done to each kink."""

    lead: Int[Array, ...]  # the piece that stands in for it, or −1 to leave the choice to the function
    excess: Float[Array, ...]  # what is added to it


class Seen(NamedTuple):
    """What each kink chose from."""

    pieces: Array
    side: Array  # 1 if it chose the largest, −1 if the smallest, and 0 if that cannot be told


def traced(function: Callable[[Point, list[Array]], Row], x: Any, inputs: list[Any]) -> Any:
    """The trace that a `Replay` takes, for a point and data of these shapes."""
    return jax.make_jaxpr(function)(x, inputs)


@dataclass(frozen=True, eq=False)
class _Value:
    """An array with what is known of it. The functions are called on demand, to trace nothing in vain.

    Attributes:
        moves: whether it has a derivative in the point.
        kinks: the sites that its derivative passes through.
        levels: its two possible values, if it is a step that a comparison switches.
        roots: the numbers along a last axis whose squares add up to it.
        square: a smooth form of its square.
    """

    array: Any
    moves: bool = False
    kinks: frozenset[Place] = frozenset()
    levels: Callable[[], Sequence[Array]] | None = None
    roots: Callable[[], Array] | None = None
    square: Callable[[], _Value] | None = None


@dataclass
class Replay:
    """One pass over a trace. With `edits` of None it only looks, and notes every site."""

    edits: dict[Place, Edit] | None
    keeps_values: bool = False
    seen: dict[Place, Seen] = field(default_factory=dict)
    norms: set[Place] = field(default_factory=set)
    rewritten: set[Place] = field(default_factory=set)

    def values(self, trace: Any, x: Point, inputs: list[Array]) -> _Value:
        return self._call(trace, [_Value(x, moves=True), *map(_Value, inputs)], ())[0]

    def _call(self, callee: Any, operands: list[_Value], place: Place) -> list[_Value]:
        jaxpr = getattr(callee, "jaxpr", callee)
        known = dict(zip(jaxpr.constvars, map(_Value, getattr(callee, "consts", ())), strict=True))
        known.update(zip(jaxpr.invars, operands, strict=True))

        def read(atoms: Sequence[Any]) -> list[_Value]:
            return [_Value(atom.val) if isinstance(atom, Literal) else known[atom] for atom in atoms]

        for index, step in enumerate(jaxpr.eqns):
            known.update(zip(step.outvars, self._step(step, read(step.invars), (*place, index)), strict=True))
        return read(jaxpr.outvars)

    def _step(self, step: JaxprEqn, operands: list[_Value], place: Place) -> list[_Value]:
        name = step.primitive.name
        if name == "stop_gradient" or not any(value.moves or value.levels for value in operands):
            return list(map(_Value, _bind(step, operands)))
        if name == "scan":
            return self._scan(step, operands, place)
        if name == "jit" and step.params["name"] == "hypot":
            return [self._root(_sum(*map(_squared, operands)), place)]
        if name in _CALLS or _is_rectifier(step):
            return self._call(step.params[_CALLS.get(name, "call_jaxpr")], operands, place)

        first, power = operands[0], _power(step, operands)
        if power == 2 and first.square:
            self.rewritten.add(place)
            return [first.square()]
        if power == 0.5 and _is_real(first.array):
            return [self._root(first, place)]
        results = [_derived(array, operands) for array in _bind(step, operands)]
        if len(results) != 1:
            return results
        (result,) = results
        if levels := _levels(step, operands, result.array):
            return [_Value(result.array, levels=levels)]
        if not all(map(_is_real, (result.array, operands[-1].array))) or not result.array.size:
            return results
        if see := _choice(step, operands, result.array):
            result = replace(result, kinks=result.kinks | {place})
            if edit := self._edit(place, see):
                own = self._held(_led(edit, self.seen[place], result.array), result.array, edit.lead >= 0)
                result = replace(result, array=own + edit.excess.astype(own.dtype))
            return [replace(result, square=_smooth_square(step, operands, result))]
        return [replace(result, roots=_roots(step, operands, power))]

    def _root(self, radicand: _Value, place: Place) -> _Value:
        """A square root, which is a norm if it is taken of a sum of squares."""
        total = radicand.array

        def square() -> _Value:
            return replace(radicand, array=total + jnp.where(total < 0, jnp.nan, jnp.zeros_like(total)))

        if not (roots := radicand.roots) or not total.size:
            return replace(_derived(jnp.sqrt(total), [radicand]), square=square)
        # With this floor, a smooth function of the norm has its first two derivatives at zero as well.
        floor = float(jnp.finfo(total.dtype).tiny) ** 0.6
        floored = total + jnp.where(total < floor, floor, jnp.zeros_like(total))
        norm = jnp.sqrt(floored)
        self.norms.add(place)
        if edit := self._edit(place, lambda: _of_abs(roots())):
            is_held = (edit.lead >= 0).any(-1)
            parts = _led(edit, self.seen[place], jnp.abs(self.seen[place].pieces[..., 0]))
            norm = self._held(parts.sum(-1), norm, is_held) + edit.excess.sum(-1).astype(norm.dtype)
        return _Value(norm, True, radicand.kinks | {place}, square=square)

    def _edit(self, place: Place, see: Callable[[], Seen]) -> Edit | None:
        if self.edits is None or place in self.edits:
            self.seen[place] = see()
        return (self.edits or {}).get(place)

    def _held(self, stand_in: Array, own: Array, is_held: Array) -> Array:
        if self.keeps_values:
            stand_in += lax.stop_gradient(own - stand_in)
        return jnp.where(is_held, stand_in, own)

    def _scan(self, step: JaxprEqn, operands: list[_Value], place: Place) -> list[_Value]:
        """The loop takes its kinks' edits as one more input, and gives what it saw as one more output."""
        body = step.params["jaxpr"]
        # JAX's releases count these differently, but in all of them only what is scanned gains an axis.
        whole, carried = (
            sum(outer.aval.ndim == inner.ndim for outer, inner in zip(atoms, avals, strict=True))  # type: ignore[attr-defined]
            for atoms, avals in ((step.invars, body.in_avals), (step.outvars, body.out_avals))
        )
        fixed, first, scanned = (
            operands[: whole - carried],
            operands[whole - carried : whole],
            operands[whole:],
        )
        reached = set().union(*(value.kinks for value in operands))

        def turn(carry: list[Array], given: Any) -> tuple[list[Array], Any]:
            slices, edits = given
            replay = replace(self, edits=edits, seen={})
            own = [_derived(array, operands) for array in carry]
            own += [_derived(array, [value]) for array, value in zip(slices, scanned, strict=True)]
            results = replay._call(body, fixed + own, place)
            reached.update(*(value.kinks for value in results))
            arrays = [value.array for value in results]
            return arrays[:carried], (arrays[carried:], replay.seen)

        within = self.edits and {at: edit for at, edit in self.edits.items() if at[: len(place)] == place}
        last, (stacked, seen) = lax.scan(
            turn,
            [value.array for value in first],
            ([value.array for value in scanned], within),
            **{name: step.params[name] for name in ("length", "reverse", "unroll")},
        )
        self.seen.update(seen)
        return [_derived(array, [_Value(None, True, frozenset(reached))]) for array in last + stacked]


def _bind(step: JaxprEqn, operands: Sequence[_Value]) -> list[Array]:
    with step.ctx.manager:
        results = step.primitive.bind(
            *(value.array for value in operands), **step.primitive.get_bind_params(step.params)
        )
    return results if step.primitive.multiple_results else [results]


def _derived(array: Array, operands: Sequence[_Value]) -> _Value:
    if not jnp.issubdtype(jax.typeof(array).dtype, jnp.inexact):
        return _Value(array)
    kinks = frozenset[Place]().union(*(value.kinks for value in operands))
    return _Value(array, any(value.moves for value in operands), kinks)


def _is_real(array: Array) -> bool:
    return jnp.issubdtype(jax.typeof(array).dtype, jnp.floating)


def _is_rectifier(step: JaxprEqn) -> bool:
    is_custom = step.primitive.name == "custom_jvp_call"
    return is_custom and step.params["call_jaxpr"].jaxpr.debug_info.func_name in _RECTIFIERS


def _led(edit: Edit, seen: Seen, own: Array) -> Array:
    """Each kink's lead, or its own value if it has none."""
    leads = jnp.take_along_axis(seen.pieces, jnp.maximum(edit.lead, 0)[..., None], -1, mode="clip")
    return jnp.where(edit.lead >= 0, leads[..., 0], own)


def _choice(step: JaxprEqn, operands: list[_Value], result: Array) -> Callable[[], Seen] | None:
    """What an operation chooses from, if it is one that has kinks."""
    name, arrays = step.primitive.name, [value.array for value in operands]
    side = -1 if name.endswith("min") else 1

    def stacked(pieces: Sequence[Array]) -> Array:
        return jnp.stack([jnp.broadcast_to(piece, result.shape) for piece in pieces], -1)

    def switched() -> Seen:
        low, high = _at_levels(step, operands)
        return Seen(stacked([low, high]), jnp.sign((result - low) + (result - high)))

    if name == "abs":
        return lambda: _of_abs(arrays[0])
    if name in ("max", "min"):
        return lambda: Seen(stacked(arrays), jnp.full_like(result, side))
    if name in ("reduce_max", "reduce_min") and arrays[0].size > result.size:
        return lambda: Seen(_merged(arrays[0], step.params["axes"]), jnp.full_like(result, side))
    steps = [value for value in operands if value.levels]
    is_switch = name == "mul" or (name == "select_n" and steps == operands[:1])
    return switched if is_switch and len(steps) == 1 else None


def _of_abs(array: Array) -> Seen:
    return Seen(jnp.stack([array, -array], -1), jnp.ones_like(array))


def _levels(step: JaxprEqn, operands: list[_Value], result: Array) -> Callable[[], Sequence[Array]] | None:
    """The two values of a comparison or a sign, and of what is made of one with constants alone."""
    name = step.primitive.name
    if name in (*_COMPARISONS, "and", "or", "not") and result.dtype == bool:
        return lambda: (jnp.zeros_like(result), jnp.ones_like(result))
    if name == "sign" and _is_real(result):
        return lambda: (-jnp.ones_like(result), jnp.ones_like(result))
    varying = [value for value in operands if value.moves or value.levels]
    if name in _ELEMENTWISE and len(varying) == 1 and varying[0].levels:
        return lambda: _at_levels(step, operands)
    return None


def _at_levels(step: JaxprEqn, operands: list[_Value]) -> list[Array]:
    """An operation's result for each level of the one step among its operands."""
    levels = next(value.levels for value in operands if value.levels)()
    return [
        _bind(step, [_Value(level) if value.levels else value for value in operands])[0] for level in levels
    ]


def _constant(value: _Value) -> float | None:
    is_plain = not is_traced(value.array) and np.ndim(value.array) == 0 and _is_real(value.array)
    return float(value.array) if is_plain else None


def _power(step: JaxprEqn, operands: list[_Value]) -> float | None:
    """The constant power that an operation raises its first operand to, if it does."""
    name, last = step.primitive.name, operands[-1]
    if name == "pow":
        return _constant(last)
    if name == "mul" and last is operands[0]:
        return 2
    return step.params["y"] if name == "integer_pow" else {"square": 2, "sqrt": 0.5}.get(name)


def _roots(step: JaxprEqn, operands: list[_Value], power: float | None) -> Callable[[], Array] | None:
    name, first, last = step.primitive.name, operands[0], operands[-1]
    if power == 2:
        return lambda: first.array[..., None]
    if name == "dot_general" and first is last and first.array.ndim == 1:
        return (lambda: first.array) if step.params["dimension_numbers"][0][0] else None
    if not (roots := first.roots):
        return None
    if name == "reduce_sum":
        return lambda: _merged(roots(), (*step.params["axes"], first.array.ndim))
    if name == "div" and not (last.moves or last.levels):
        return lambda: roots() / jnp.sqrt(last.array)[..., None]
    return _side_by_side(roots, last.roots) if name == "add" and last.roots else None


def _smooth_square(step: JaxprEqn, operands: list[_Value], result: _Value) -> Callable[[], _Value] | None:
    """Neither |r|² nor max(r, 0)² has a kink of its own, so a model need not be compiled for one."""
    if step.primitive.name == "abs":
        return lambda: _squared(operands[0])
    if step.primitive.name in ("max", "min") and 0 in map(_constant, operands):
        return lambda: _squared(_derived(result.array, operands))
    return None


def _squared(value: _Value) -> _Value:
    return replace(_derived(jnp.square(value.array), [value]), roots=lambda: jnp.expand_dims(value.array, -1))


def _sum(first: _Value, second: _Value) -> _Value:
    """Of two sums of squares."""
    assert first.roots and second.roots
    total = _derived(first.array + second.array, [first, second])
    return replace(total, roots=_side_by_side(first.roots, second.roots))


def _side_by_side(*parts: Callable[[], Array]) -> Callable[[], Array]:
    def roots() -> Array:
        arrays = [part() for part in parts]
        shape = jnp.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        return jnp.concatenate([jnp.broadcast_to(a, (*shape, a.shape[-1])) for a in arrays], -1)

    return roots


def _merged(array: Array, axes: Sequence[int]) -> Array:
    """With these axes as one, which comes last."""
    moved = jnp.moveaxis(array, axes, range(-len(axes), 0))
    return moved.reshape(*moved.shape[: array.ndim - len(axes)], -1)
