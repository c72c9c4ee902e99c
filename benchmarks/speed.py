"""Measure speed and memory against pygmo, evosax, SciPy and pymoo, on whatever device JAX finds.

    pip install '.[bench]'
    python benchmarks/speed.py
    python benchmarks/speed.py --only rates --json rates.json

It prints Markdown, and writes every measurement as JSON. Leave the machine otherwise idle.
"""

import argparse
import json
import os
import platform
import sys
import tempfile
from dataclasses import asdict
from importlib import metadata
from pathlib import Path

from timing.sections import SECTIONS, Bench, installed
from timing.solvers import cores

from umoea_jax.results.files import write_atomically
from umoea_jax.results.table import Table


def hardware() -> dict[str, str]:
    import jax
    import psutil

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    packages = ("umoea-jax", "jax", "numpy", "scipy", "pygmo", "evosax", "pymoo")
    return {
        "processor": f"{next(names, platform.machine())}, {cores()} cores",
        "memory": f"{psutil.virtual_memory().total / 2**30:.0f} GiB",
        "JAX devices": ", ".join(device.device_kind for device in jax.local_devices()),
        "system": f"{platform.system()}, Python {platform.python_version()}",
        **{name: metadata.version(name) if installed(name) else "not installed" for name in packages},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", action="extend", choices=SECTIONS, help="the sections to run")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it works; no verdicts")
    parser.add_argument("--json", type=Path, default="speed.json", help="where to write (speed.json)")
    options = parser.parse_args()
    if options.json.is_dir() or not options.json.parent.is_dir():
        parser.error(f"--json {options.json} must name a file in a folder that exists")
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # several processes share a GPU
    if not options.quick:  # compiling is among the things timed, in the first case of each shape
        os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
        cache = tempfile.TemporaryDirectory()
        os.environ["UMOEA_CACHE_DIR"] = cache.name

    bench, tables = (
        Bench(options.quick),
        [Table(["part", "what"], hardware().items(), "Hardware and versions")],
    )
    print(tables[0].to_markdown(), flush=True)
    for name in dict.fromkeys(options.only or SECTIONS):
        print(f"{name}:", file=sys.stderr)
        tables.append(SECTIONS[name](bench))
        print(tables[-1].to_markdown(), flush=True)
        floors = Table(["claim", "required", "measured", "verdict"], bench.floors, "Floors")
        record = {
            "quick": options.quick,
            "tables": [json.loads(table.to_json()) for table in (*tables, floors)],
            "timings": [asdict(timing) for timing in bench.timings.values()],
        }
        strict = json.loads(json.dumps(record), parse_constant=lambda _: None)  # infinity becomes null
        write_atomically(options.json, json.dumps(strict, indent=1).encode())
    print(floors.to_markdown())


if __name__ == "__main__":
    main()
