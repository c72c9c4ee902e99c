"""Compiling a program once: it is kept in memory and on disk, and several are compiled side by side."""

from __future__ import annotations

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass

import jax
import joblib
import numpy as np
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree

from umoea_jax.backend import cache, memory
from umoea_jax.support import jax_internals
from umoea_jax.support.settings import is_ours

_MOST_IN_MEMORY = 200  # a shape has about twenty programs, of a few megabytes each
_MOST_MAPPINGS = 0.75  # of those allowed

_kept: OrderedDict[Hashable, Compiled] = OrderedDict()
_lock = threading.Lock()
_has_grown = threading.Event()


@dataclass(frozen=True)
class Recipe:
    """How to make a program.

    Attributes:
        identity: equal for recipes that make the same program. If it is all plain settings, the program is
            kept on disk as well.
        shapes: gives those of the function's arguments, with their places. It is called only if the program
            must be compiled.
        in_place: the arguments that the program may write over.
        effort: LLVM's level of optimising, on a CPU; by default XLA's choice.
    """

    identity: Hashable
    function: Callable[..., object]
    shapes: Callable[[], Sequence[PyTree[jax.ShapeDtypeStruct]]]
    devices: tuple[jax.Device, ...]
    in_place: tuple[int, ...] = ()
    effort: int | None = None

    def lower(self) -> Lowered:
        return jax_internals.lower(self.function, self.shapes(), self.in_place)


def find(recipe: Recipe) -> Compiled | None:
    """The program, if it needs no compiling."""
    with _lock:
        if (key := _memory_key(recipe)) in _kept:
            _kept.move_to_end(key)
            return _kept[key]
    if (name := _disk_key(recipe)) and (stored := cache.read(name)):
        with suppress(Exception):  # whatever this JAX cannot load is compiled again
            return _keep(key, jax_internals.load_program(stored, recipe.devices))
    return None


def build(recipes: Sequence[Recipe]) -> list[Compiled]:
    """Tracing stays in the caller's thread, with its JAX settings, while XLA works on the other cores."""
    _make_room()
    pool = ThreadPoolExecutor(joblib.cpu_count())
    try:
        started = [
            find(recipe)
            or pool.submit(_compile, recipe.lower(), recipe, _memory_key(recipe), _disk_key(recipe))
            for recipe in recipes
        ]
        return [program.result() if isinstance(program, Future) else program for program in started]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _make_room() -> None:
    """XLA aborts the process when it runs out of memory mappings, of which a program can take thousands.

    Only our own programs are dropped. JAX's caches let go of them once their functions are collected.
    """
    if not _has_grown.is_set():
        return
    _has_grown.clear()
    if memory.share_of_mappings() > _MOST_MAPPINGS:
        with _lock:
            _kept.clear()
        gc.collect()


def _compile(lowered: Lowered, recipe: Recipe, key: Hashable, name: str | None) -> Compiled:
    program = jax_internals.compile_afresh(lowered, recipe.devices[0], recipe.effort)
    if name and cache.folder():
        with suppress(Exception):  # not every program, or device, can be stored
            cache.write(name, jax_internals.store_program(program))
    return _keep(key, program)


def _keep(key: Hashable, program: Compiled) -> Compiled:
    with _lock:
        _kept[key] = program
        if len(_kept) > _MOST_IN_MEMORY:
            _kept.popitem(last=False)
    _has_grown.set()
    return program


def _memory_key(recipe: Recipe) -> Hashable:
    return recipe.identity, recipe.devices, jax_internals.settings()


def _disk_key(recipe: Recipe) -> str | None:
    if not _is_plain(recipe.identity):
        return None
    return repr((recipe.identity, jax_internals.settings(), jax_internals.toolchain(recipe.devices)))


def _is_plain(value: object) -> bool:
    """Whether its repr says all about it. That of a user's own member or function does not show its code."""
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    if is_dataclass(value):
        return is_ours(value) and all(_is_plain(getattr(value, field.name)) for field in fields(value))
    return value is None or isinstance(
        value, int | float | str | np.number | np.dtype | jax.tree_util.PyTreeDef
    )
