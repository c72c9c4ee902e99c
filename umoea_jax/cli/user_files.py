"""Problems and algorithms from the user's own files, named as `model.py:problem`."""

import inspect
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import TypeVar

T = TypeVar("T")

MODULE_NAME = "__umoea_file__"
_SPEC = re.compile(r"(.+\.py)(?::(.*))?", re.IGNORECASE)


def is_file(spec: str) -> bool:
    return _SPEC.fullmatch(spec) is not None


def find(spec: str, default_name: str) -> object:
    """Run the file, and return what it calls by the name after the colon."""
    match = _SPEC.fullmatch(spec)
    assert match
    path = Path(match[1]).expanduser()
    name = match[2] or default_name
    names = _run(path)
    if name not in names:
        kind = default_name.capitalize()
        options = ", ".join(key for key, value in names.items() if type(value).__name__ == kind)
        raise ValueError(
            f"{path} defines no {name!r}; " + (f"it has {options}" if options else f"nor any {kind}")
        )
    return names[name]


def build(found: object, kind: type[T], spec: str, *arguments: int) -> T:
    """`found` itself if it is a `kind`, or what it returns if it is a function."""
    if callable(found) and not isinstance(found, kind):
        try:
            inspect.signature(found).bind(*arguments)
        except TypeError as error:
            wanted = "the dimension" if arguments else "no argument, or the --dim that you give,"
            raise TypeError(f"{spec} must take {wanted} and return a {kind.__name__} ({error})") from None
        with redirect_stdout(sys.stderr):
            found = found(*arguments)
    if not isinstance(found, kind):
        raise TypeError(f"{spec} gives a {type(found).__name__}, not a umoea_jax.{kind.__name__}")
    return found


def _run(path: Path) -> dict[str, object]:
    # From bytes, so that a byte-order mark or a coding line is honoured.
    code = compile(path.read_bytes(), path, "exec", dont_inherit=True)
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.insert(0, folder)
    module = sys.modules[MODULE_NAME] = ModuleType(MODULE_NAME)
    module.__file__ = str(path.resolve())
    arguments = sys.argv
    sys.argv = [str(path)]
    try:
        with redirect_stdout(sys.stderr):
            exec(code, vars(module))
    except SystemExit:
        raise ValueError(f'{path} exits when run; put that under `if __name__ == "__main__":`') from None
    finally:
        # Dataclasses need the module while they are made. Without it, its functions reach workers by value.
        sys.argv = arguments
        del sys.modules[MODULE_NAME]
    return vars(module)
