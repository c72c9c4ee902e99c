"""The one file format of results and checkpoints: a NumPy .npz archive with a JSON header, and no pickle."""

from __future__ import annotations

import io
import json
import zipfile
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np

from problems_jax import naming
from problems_jax.variables import PyTree, Variables
from umoea_jax.results.files import check_replaceable
from umoea_jax.search.ends import Ends
from umoea_jax.search.outcome import History, Outcome

FORMAT = "umoea-jax"
VERSION = 4  # it added the record of calls to 3, whose files need no change
_PLAIN_FIELDS = ("shapes", "labels", "integer", "choices", "unordered", "options", "axes")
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
        arrays = {name: archive[name] for name in archive.files if name != "header"}
    for migrate in (_from_version_1, _from_version_2)[header["version"] - 1 :]:
        header, arrays = migrate(header, arrays)
    return header, arrays


def _from_version_1(header: Json, arrays: Arrays) -> tuple[Json, Arrays]:
    """It had no maximising, labels, patience or ends of episodes, and noted progress only in the history."""
    variables = header["setup"]["variables"] | {"unordered": [], "options": [], "axes": []}
    setup = header["setup"] | {"variables": variables, "maximize": False, "ineq_names": [], "eq_names": []}
    runs, dim = arrays["x"].shape
    is_final = (arrays["history.x"] == arrays["x"][:, None]).all(2)
    added = {
        "unbounded": np.zeros(runs, bool),
        "converged": np.zeros(runs, bool),
        "last_progress": np.where(is_final, arrays["history.evals"], arrays["evals"][:, None]).min(1),
        **_prefixed("ends", Ends.none(dim, arrays["x"].dtype, (runs,))),
    }
    return header | {"setup": setup}, added | arrays


def _from_version_2(header: Json, arrays: Arrays) -> tuple[Json, Arrays]:
    """Every equality was judged by `eq_tol`, every end was listed as an optimum, and no run stalled."""
    h = arrays["h"]
    eq_tol = np.zeros_like(h) + np.asarray(header["setup"]["eq_tol"] if h.size else 0, h.dtype)
    added = {
        "eq_tol": eq_tol,
        "ends.is_stationary": arrays["ends.met"] > 0,
        "stalled": np.zeros(len(h), bool),
    }
    return header, arrays | added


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


def check_expendable(path: str | PathLike[str]) -> None:
    """Raise an OSError if writing there would cost a job that has not ended."""
    check_replaceable(path)
    is_needed = Path(f"{path}.calls").exists()
    with suppress(OSError, ValueError), reading(path) as (header, arrays):
        if header["kind"] == "checkpoint":
            is_needed |= arrays["finished"].sum() < header.get("runs", len(arrays["finished"]))
    if is_needed:
        raise FileExistsError(f"{path} is the checkpoint of an unfinished job: choose another path")


def outcome_arrays(outcome: Outcome, maximize: bool) -> Arrays:
    """In the user's sign."""
    fields = (outcome.negated() if maximize else outcome)._asdict()
    return _prefixed("history", fields.pop("history")) | _prefixed("ends", fields.pop("ends")) | fields


def outcome_from(header: Json, arrays: Arrays) -> Outcome:
    outcome = Outcome(
        **{name: arrays[name] for name in Outcome._fields if name not in ("history", "ends")},
        ends=Ends(*(arrays[f"ends.{name}"] for name in Ends._fields)),
        history=History(*(arrays[f"history.{name}"] for name in History._fields)),
    )
    return outcome.negated() if header["setup"]["maximize"] else outcome


def _prefixed(prefix: str, group: History | Ends) -> Arrays:
    return {f"{prefix}.{name}": value for name, value in group._asdict().items()}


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
        blank = variables.structure.unflatten([0] * len(variables.shapes))
        structure = describe(naming.in_order(blank, variables.key_orders))
    except (TypeError, ValueError, AttributeError):
        structure = describe(OrderedDict.fromkeys(variables.labels, 0))
    return {"structure": structure} | {name: getattr(variables, name) for name in _PLAIN_FIELDS}


def variables_from_json(stored: Json) -> Variables:
    def build(node: Json | int) -> PyTree:
        if not isinstance(node, dict):
            return node
        ((kind, items),) = node.items()
        if kind in ("dict", "OrderedDict"):
            return (dict if kind == "dict" else OrderedDict)((key, build(value)) for key, value in items)
        return {"list": list, "tuple": tuple}[kind](map(build, items))

    blank = build(stored["structure"])
    fields = {name: frozen(stored[name]) for name in _PLAIN_FIELDS}
    return Variables(jax.tree.structure(blank), key_orders=naming.key_orders(blank), **fields)


def frozen(node: object) -> Any:
    """JSON's lists as tuples."""
    return tuple(map(frozen, node)) if isinstance(node, list) else node
