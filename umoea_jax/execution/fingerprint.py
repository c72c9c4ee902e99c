"""Recognising Python functions in another process, without calling them."""

import hashlib
import secrets
from collections.abc import Iterator
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType

import joblib

_DEPTH = 3  # of calls, which is enough to leave the user's own code


def fingerprint(item: object) -> str:
    """A hash of code and of the data within its reach. What cannot be read makes it match nothing."""
    digest = hashlib.sha256()
    try:
        for piece in _pieces(item, _DEPTH):
            digest.update(piece.encode())
    except Exception:  # pickling may raise anything
        return secrets.token_hex()
    return digest.hexdigest()


def _pieces(item: object, depth: int) -> Iterator[str]:
    parts: list[object] = []
    if isinstance(item, FunctionType):
        yield from _pieces(item.__code__, depth)
        parts = _within_reach(item) if depth else []
        depth -= 1
    elif isinstance(item, CodeType):
        yield f"{item.co_code.hex()}{item.co_names}"
        parts = list(item.co_consts)
    elif isinstance(item, MethodType):
        parts = [item.__func__, item.__self__]
    elif isinstance(item, partial):
        parts = [item.func, item.args, item.keywords]
    elif isinstance(item, list | tuple):
        parts = list(item)
    elif isinstance(item, dict):
        parts = list(item.items())
    elif isinstance(item, ModuleType):
        yield item.__name__
    elif item is None or isinstance(item, int | float | str):
        yield f"{item!r},"
    else:
        yield joblib.hash(item)
        parts = [method.__code__ for method in vars(type(item)).values() if isinstance(method, FunctionType)]
    for part in parts:
        yield from _pieces(part, depth)


def _within_reach(function: FunctionType) -> list[object]:
    """Its defaults, its closure, the globals that it names, and what it names in the modules among them."""
    names = _names(function.__code__)
    found = [cell.cell_contents for cell in function.__closure__ or ()]
    found += [function.__globals__[name] for name in names if name in function.__globals__]
    modules = [vars(item) for item in found if isinstance(item, ModuleType)]
    found += [module[name] for module in modules for name in names if name in module]
    return [function.__defaults__, function.__kwdefaults__, *found]


def _names(code: CodeType) -> list[str]:
    inner = [name for part in code.co_consts if isinstance(part, CodeType) for name in _names(part)]
    return [*code.co_names, *inner]
