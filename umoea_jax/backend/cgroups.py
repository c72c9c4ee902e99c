"""The memory limits of Linux's control groups, by which containers and Slurm confine a job."""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple


class _Names(NamedTuple):
    limit: str
    usage: str
    cache: tuple[str, ...]  # the rows of memory.stat that the kernel frees on demand


# By the type of file system, which tells version 1 from version 2.
_NAMES = {
    "cgroup": _Names(
        "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")
    ),
    "cgroup2": _Names("memory.max", "memory.current", ("active_file", "inactive_file")),
}


def memory_left(process: Path = Path("/proc/self")) -> Iterator[int]:
    """The bytes left under each limit that binds the process: its own group's, and those of all above it."""
    for folder, names in _groups(process):
        limit = _read(folder / names.limit).strip()
        if not limit.isdecimal():  # "max", or no such file
            continue
        usage = int(_read(folder / names.usage) or 0)
        rows = map(str.split, _read(folder / "memory.stat").splitlines())
        cache = sum(int(row[1]) for row in rows if row and row[0] in names.cache)
        yield max(0, int(limit) - max(0, usage - cache))


def _groups(process: Path) -> Iterator[tuple[Path, _Names]]:
    own: dict[str, PurePosixPath] = {}
    for line in _read(process / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _read(process / "mountinfo").splitlines():
        mount, _, file_system = line.partition(" - ")
        kind = file_system.partition(" ")[0]
        if kind not in own:
            continue
        # A container mounts only its own part of the tree. Mounts of other controllers lack the files.
        root, place = mount.split()[3:5]
        inner = own[kind].relative_to(root) if own[kind].is_relative_to(root) else PurePosixPath()
        for group in (inner, *inner.parents):
            yield Path(place, group), _NAMES[kind]


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
