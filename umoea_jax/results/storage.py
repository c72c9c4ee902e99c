"""The one file format of results and checkpoints: a NumPy .npz archive with a JSON header, and no pickle."""

from __future__ import annotations

import io
import json
import zipfile
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np

from problems_jax.variables import PyTree, Variables
from umoea_jax.search.outcome import History, Outcome

FORMAT = "umoea-jax"
VERSION = 1
Arrays = dict[str, np.ndarray]
Json = dict[str, Any]  # an object of the header, as `json` reads it


def pack(header: Json, arrays: Arrays) -> bytes:
    text = json.dumps({"format": FORMAT, "version": VERSION, **header})
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, header=np.frombuffer(text.encode(), np.uint8), **arrays)
    return buffer.getvalue()


def unpack(file: BinaryIO) -> tuple[Json, Arrays]:
    if not zipfile.is_zipfile(file):
        raise ValueError("it is cut short, or another kind of file")
    file.seek(0)
    with np.load(file, allow_pickle=False) as archive:
        header = json.loads(archive["header"].tobytes())
        if header["format"] != FORMAT:
            raise ValueError("it is another program's file")
        if header["version"] > VERSION:
            raise ValueError(f"it has format version {header['version']}; upgrade umoea-jax to read it")
        if archive.zip.testzip():
            raise ValueError("it is damaged")
        return header, {name: archive[name] for name in archive.files if name != "header"}


@contextmanager
def reading(path: str | PathLike[str]) -> Iterator[tuple[Json, Arrays]]:
    """A file's header and arrays. Whatever proves wrong with them becomes a ValueError that names it."""
    if Path(path).is_dir():
        raise ValueError(f"{path} is a folder, not a umoea-jax file")
    with open(path, "rb") as file:
        try:
            yield unpack(file)
        except ValueError as error:
            raise ValueError(f"cannot read {path}: {error}") from error
        except MemoryError:
            raise
        except Exception as error:  # a damaged archive fails in a dozen ways
            raise ValueError(f"cannot read {path}: it is damaged, or not a umoea-jax file") from error


def outcome_arrays(outcome: Outcome) -> Arrays:
    fields = outcome._asdict()
    return {f"history.{name}": value for name, value in fields.pop("history")._asdict().items()} | fields


def outcome_from(arrays: Arrays) -> Outcome:
    arrays = {"unbounded": np.zeros_like(arrays["finished"])} | arrays  # older files lack it
    history = History(*(arrays[f"history.{name}"] for name in History._fields))
    return Outcome(**{name: arrays[name] for name in Outcome._fields if name != "history"}, history=history)


def variables_to_json(variables: Variables) -> Json:
    """Dicts, lists and tuples keep their structure. Any other container comes back as a dict by name."""

    def describe(node: PyTree) -> Json | int:
        if type(node) in (dict, OrderedDict) and all(type(key) in (str, int) for key in node):
            return {type(node).__name__: [[key, describe(value)] for key, value in node.items()]}
        if type(node) in (list, tuple):
            return {type(node).__name__: [describe(item) for item in node]}
        if type(node) is not int:
            raise TypeError(type(node))
        return node

    try:
        structure = describe(variables.structure.unflatten([0] * len(variables.shapes)))
    except (TypeError, ValueError, AttributeError):
        structure = describe(OrderedDict.fromkeys(variables.labels, 0))
    fields = {name: getattr(variables, name) for name in ("shapes", "labels", "integer", "choices")}
    return {"structure": structure, **fields}


def variables_from_json(stored: Json) -> Variables:
    def build(node: Json | int) -> PyTree:
        if not isinstance(node, dict):
            return node
        ((kind, items),) = node.items()
        if kind in ("dict", "OrderedDict"):
            return (dict if kind == "dict" else OrderedDict)((key, build(value)) for key, value in items)
        return {"list": list, "tuple": tuple}[kind](map(build, items))

    return Variables(
        jax.tree.structure(build(stored["structure"])),
        tuple(map(tuple, stored["shapes"])),
        tuple(stored["labels"]),
        tuple(stored["integer"]),
        tuple((position, tuple(values)) for position, values in stored["choices"]),
    )
