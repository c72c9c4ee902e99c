"""What a Python function holds and reads: its code, options, closure and globals, as a digest of each.

Stored runs can be reused only if all that is the same. A pickle would not do for the comparison: it names a
function without its code, it differs between processes, and it cannot say which part has changed.
"""

from __future__ import annotations

import hashlib
import pickle
import sys
import sysconfig
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from umoea_jax.support.jax_internals import digest_of

Holdings = dict[str, str]  # digests by path, such as "solve.options.n"
_Held = list[tuple[str, object]]  # each with its step in the path, or "" if it shares its owner's digest

_MOST_NAMED = 100  # the entries of a larger dict are data, and share one digest
_OURS = ("umoea_jax", "problems_jax")
_PLAIN = (type(None), bool, int, float, complex, str, bytes)
_SHARED_BY_CHANCE = (
    tuple,
    frozenset,
    CodeType,
    np.generic,
)  # Python may make one object of two that are equal


def holdings(**roots: object) -> Holdings:
    """The digests of all that the roots lead to, but for the code and the globals of installed libraries."""
    digests: defaultdict[str, Any] = defaultdict(hashlib.sha256)
    seen: dict[int, tuple[object, str]] = {}  # it keeps them alive, so that an id stays one object's
    waiting = deque(roots.items())
    while waiting:
        path, value = waiting.popleft()
        if type(value) in _PLAIN:
            text = repr(value)
        elif id(value) in seen and not isinstance(value, _SHARED_BY_CHANCE):
            text = f"the same as {seen[id(value)][1]}"
        else:
            seen[id(value)] = value, path
            text, parts = _opened(value)
            waiting += [(f"{path}.{step}" if step else path, part) for step, part in parts]
        digests[path].update(f"{text}\0".encode(errors="replace"))
    return {path: digest.hexdigest()[:16] for path, digest in digests.items()}


def changed(before: Holdings, after: Holdings) -> list[str]:
    """The paths that differ. One that only one side has is no change, since its owner's digest shows that."""
    return sorted(path for path in before.keys() & after.keys() if before[path] != after[path])


def _opened(value: Any) -> tuple[str, _Held]:
    """A text for the value itself, and the objects that it holds."""
    match value:
        case np.ndarray() if value.dtype.hasobject:
            return str(value.shape), [("", value.tolist())]
        case np.random.RandomState() if value is getattr(np.random.rand, "__self__", None):
            return (
                "NumPy's own generator",
                [],
            )  # it differs in each process, and SciPy's distributions hold it
        case np.random.RandomState() | np.random.Generator():  # as a whole, which any draw changes
            return repr(pickle.dumps(value)), []
        case np.generic():
            return repr(value), []
        case np.ndarray() | jax.Array():
            return digest_of(value), []
        case tuple() if len(value) <= _MOST_NAMED and any(isinstance(item, list | dict) for item in value):
            return f"{len(value)} items", _numbered(value)  # so that a log among them hides no other
        case list() | tuple():
            return f"{len(value)} items", [("", item) for item in value]
        case set() | frozenset():
            return f"{len(value)} members", [("", item) for item in sorted(value, key=repr)]
        case Mapping() if len(value) <= _MOST_NAMED and all(type(key) in _PLAIN for key in value):
            return repr(list(value)), [(str(key), item) for key, item in value.items()]
        case Mapping():
            return "mapping", [("", list(value.items()))]
        case CodeType():
            return repr((value.co_code, value.co_names)), [("", value.co_consts)]
        case FunctionType():
            return "function", list(_function_parts(value))
        case MethodType():
            return "method", [("", value.__func__), ("self", value.__self__)]
        case partial():
            return repr(list(value.keywords)), [
                ("", value.func),
                *_numbered(value.args),
                *value.keywords.items(),
            ]
        case property():
            return "property", [("", value.fget)]
        case ModuleType():
            return value.__name__, []
        case type():
            own = [kind for kind in value.__mro__ if not _is_installed(kind.__module__)]
            return value.__qualname__, [part for kind in own for part in _class_parts(kind)]
    return "object", [("class", type(value)), *_object_parts(value)]


def _numbered(items: tuple[object, ...]) -> _Held:
    return [(str(place), item) for place, item in enumerate(items)]


def _function_parts(function: FunctionType) -> Iterator[tuple[str, object]]:
    code = function.__code__
    parts = dict(
        zip(code.co_varnames[: code.co_argcount][::-1], (function.__defaults__ or ())[::-1], strict=False)
    )
    parts |= function.__kwdefaults__ or {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # the variable has no value yet
            parts[name] = cell.cell_contents
    names = list(dict.fromkeys(_names(code)))
    if _is_installed(function.__globals__.get("__name__")):
        yield "", f"{function.__module__}.{function.__qualname__}"
    else:
        yield "", code
        parts |= {name: function.__globals__[name] for name in names if name in function.__globals__}
    for name, part in parts.items():
        yield name, part
        if isinstance(part, ModuleType) and not _is_installed(part.__name__):  # as in `settings.SIZE`
            yield from ((f"{name}.{own}", vars(part)[own]) for own in names if own in vars(part))
    yield from vars(function).items()


def _names(code: CodeType) -> Iterator[str]:
    """Those of the globals and the attributes that the code uses, in its inner functions too."""
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _class_parts(kind: type) -> _Held:
    """Its methods and its settings, without what Python itself keeps in a class."""
    return [
        (name, part)
        for name, part in vars(kind).items()
        if isinstance(part, FunctionType) or not name.startswith(("__", "_abc_"))
    ]


def _object_parts(value: Any) -> _Held:
    """What pickling would keep of it, or else its attributes. Some, such as an open file, show nothing."""
    with suppress(Exception):  # an object's own methods may raise anything
        if hasattr(type(value), "__get__") and hasattr(value, "__wrapped__"):  # as by `jit` or `lru_cache`
            return [("", value.__wrapped__)]
        reduced = value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return [("", reduced)]
        state, items = reduced[2:3], [list(own) for own in reduced[3:5] if own]
        return [("new", reduced[1]), *(("", part) for part in [*state, *items])]
    return [("", getattr(value, "__dict__", None))]


def _is_installed(name: str | None) -> bool:
    """Whether a module belongs to Python, to an installed library or to us, and so is not the user's."""
    package = (name or "").partition(".")[0]
    if package in _OURS or package in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(name or ""), "__file__", None) or ""
    is_library = file.startswith(sysconfig.get_path("stdlib")) or "-packages" in file
    return is_library and package != "__main__"
